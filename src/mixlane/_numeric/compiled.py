"""Array types, and the decorator that compiles inner loops."""

import functools
import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

from mixlane._numeric.compiler import Kernel
from mixlane._numeric.kernel_cache import KernelCache

Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]
Bools = NDArray[np.bool_]
Bytes = NDArray[np.uint8]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
"""There is no fastmath: results must not depend on the processor that a chunk happens to run on."""
_kernels: list[Kernel] = []
"""The kernels of all modules that are loaded."""


@functools.cache
def _warn_uncached() -> None:
    logging.getLogger("mixlane").warning(
        "Compiled code cannot be cached, so every start is slow. Set NUMBA_CACHE_DIR to a writable folder."
    )


class _CompileLog(event.Listener):  # type: ignore[misc]
    """Logs each kernel as its compilation starts, with the number of loaded kernels that have no code yet."""

    def on_start(self, started: Any) -> None:
        function = started.data["dispatcher"].py_func
        if (function.__module__ or "").startswith("mixlane."):
            left = {"left": sum(not one.has_code for one in _kernels)}
            logging.getLogger("mixlane.compile").debug("Compiling %s", function.__name__, extra=left)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileLog())


def _compile(function: _Function, **options: Any) -> _Function:
    if numba.config.DISABLE_JIT:
        return function
    compiled = Kernel(function, {}, _OPTIONS | options)
    _kernels.append(compiled)
    try:
        compiled._cache = KernelCache(function)  # what `cache=True` does, with a stricter cache
    except RuntimeError:  # neither the install folder nor the user's cache folder is writable
        _warn_uncached()
    return cast(_Function, compiled)


def kernel(function: _Function) -> _Function:
    """Compile on first use, cache on disk, and release the GIL so that threads can share the work."""
    return _compile(function)


def inline(function: _Function) -> _Function:
    """Compile a small kernel, which is always merged into its caller."""
    return _compile(function, forceinline=True)

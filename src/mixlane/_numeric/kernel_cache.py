"""A disk cache for kernels that notices a change in anything that a kernel uses.

Numba checks only the kernel's own file. But the machine code also holds the kernels that it calls and the
constants that it reads. After an upgrade that changed one of those, stale code would give wrong results.
"""

import contextlib
import functools
import hashlib
import inspect
import time
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.core.sigutils import normalize_signature
from numba.extending import is_jitted

_LONGEST_WAIT_S, _POLL_S = 30.0, 0.02
"""For another process that compiles the same kernel. One that takes longer may have been suspended."""


def _names(code: CodeType) -> Iterator[str]:
    """The globals and attributes that a function names, including those in its comprehensions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _globals_used(function: Any) -> Iterator[Any]:
    """The values of the function's globals, and of ``module.name`` for modules of its own package."""
    names, package = list(_names(function.__code__)), function.__module__.partition(".")[0]
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    for value in values:
        if not isinstance(value, ModuleType):
            yield value
        elif value.__name__.partition(".")[0] == package:
            yield from (vars(value)[name] for name in names if name in vars(value))


@functools.cache
def _source_digest(file: str) -> bytes:
    return hashlib.sha256(Path(file).read_bytes()).digest()


def _ingredients(function: Any, seen: set[Any]) -> Iterator[bytes]:
    """All that goes into the function's machine code: source files, constants and the fields of tuples."""
    if function in seen:
        return
    seen.add(function)
    yield _source_digest(inspect.getfile(function))
    for value in _globals_used(function):
        if is_jitted(value):
            yield from _ingredients(value.py_func, seen)
        elif hasattr(value, "__wrapped__"):  # an intrinsic, which writes machine code itself
            yield _source_digest(inspect.getfile(value.__wrapped__))
        elif isinstance(value, np.ndarray):
            yield value.tobytes()
        elif isinstance(value, int | float | str | tuple | np.generic):
            yield repr(value).encode()
        elif isinstance(value, type):
            yield repr(getattr(value, "_fields", ())).encode()


def _fields(value_type: Any) -> list[Any]:
    """The field names of the named tuples in an argument's type, whose order the machine code relies on."""
    parts = getattr(value_type, "types", ())
    return [getattr(value_type, "fields", ()) if parts else (), *map(_fields, parts)]


class KernelCache(FunctionCache):  # type: ignore[misc]
    """Numba's disk cache for one kernel, keyed also by all that goes into its machine code."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        _source_digest(inspect.getfile(function))  # now, in case the file changes while the process runs

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        """Wait until no other process compiles this kernel, so that it is loaded and not made twice.

        That only saves time. Where files cannot be locked, or after a long wait, the block runs regardless.
        """
        with contextlib.ExitStack() as held:
            with contextlib.suppress(OSError, ImportError):
                import fcntl

                lock = held.enter_context(
                    Path(self.cache_path, f"{self._impl.filename_base}.lock").open("ab")
                )
                for _ in range(round(_LONGEST_WAIT_S / _POLL_S)):
                    with contextlib.suppress(BlockingIOError):
                        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        break
                    time.sleep(_POLL_S)
            yield

    def _index_key(self, sig: Any, codegen: Any) -> tuple[Any, ...]:
        arguments, _ = normalize_signature(sig)
        digest = hashlib.sha256(repr([_fields(argument) for argument in arguments]).encode())
        for ingredient in _ingredients(self._py_func, set()):
            digest.update(ingredient + b"\0")
        return *super()._index_key(sig, codegen), digest.hexdigest()

    def save_overload(self, sig: Any, data: Any) -> None:
        # Numba reuses the names of outdated files, and writes its index before the code. Another process
        # could load an outdated file in between, and so could any later one if this one is killed then.
        indexed = set(self._cache_file._load_index().values())
        for file in Path(self.cache_path).glob(f"{self._impl.filename_base}.*.nbc"):
            if file.name not in indexed:
                file.unlink(missing_ok=True)
        super().save_overload(sig, data)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba's own method first imports all that compiling needs, which takes longer than the loading.
        rtsys.initialize(target_context)
        loaded = None
        try:
            with self._guard_against_spurious_io_errors():
                loaded = self._load_overload(sig, target_context)
        except (AttributeError, ImportError):  # the index names a type that an upgrade has removed
            self.flush()
            return None
        # Two processes that compile at once can store code for different types under the same name.
        arguments, _ = normalize_signature(sig)
        return loaded if loaded is not None and tuple(loaded.signature.args) == tuple(arguments) else None

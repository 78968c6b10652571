"""Compiling a kernel together with those that it calls, so that each is optimised only once.

Numba makes every function ready to be called from Python: it optimises it, wraps it and turns it into machine
code. It then optimises and translates it again inside each caller. Here a kernel that another one calls is
only a *part*: it is translated to LLVM's intermediate code, and finished with its caller.
"""

import contextlib
import functools
from typing import Any

from numba.core import compiler, event, types
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import CPUDispatcher
from numba.core.typing.templates import AbstractTemplate

from mixlane._numeric.kernel_cache import KernelCache


class _KernelCode(JITCodeLibrary):  # type: ignore[misc]
    """The code of a kernel that Python calls."""

    def add_ir_module(self, module: Any) -> None:
        if module.name == "wrapper":  # it only unpacks the arguments, once per call
            for function in module.functions:
                if not function.is_declaration:
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
        super().add_ir_module(module)


class _PartCode(JITCodeLibrary):  # type: ignore[misc]
    """The code of a part, which is only ever linked into other code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _KernelCompiler(compiler.Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        self.state.library = _KernelCode(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        self.state.library.enable_object_caching()
        return super().define_pipelines()


class _PartCompiler(compiler.Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        self.state.library = _PartCode(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        # Numba compiles `min`, `np.zeros` and the like anew for each set of flags. It has taken its copy of
        # them by now, so parts and whole kernels share those functions.
        self.state.flags.no_compile = self.state.flags.no_cpython_wrapper = True
        return super().define_pipelines()


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """A function that is compiled whole when Python calls it, and as a part when another kernel does."""

    def __init__(self, function: Any, local_types: dict[str, Any], options: dict[str, Any]) -> None:
        self._parts: dict[tuple[Any, ...], Any] = {}
        """The signature of the part for each list of argument types."""
        super().__init__(function, local_types, options, _KernelCompiler)

    @property
    def has_code(self) -> bool:
        return bool(self.signatures or self._parts)

    def compile(self, signature: Any) -> Any:
        with self._cache.turn() if isinstance(self._cache, KernelCache) else contextlib.nullcontext():
            return super().compile(signature)

    @functools.cached_property
    def _numba_type_(self) -> Any:
        """What Numba takes this object for, where another kernel names it."""
        kernel = self

        class Call(AbstractTemplate):  # type: ignore[misc]
            # Numba offers a template the plain types of constants first, so `f(0)` and `f(n)` share a part.
            key = kernel.py_func

            def generic(self, positional: Any, named: Any) -> Any:
                parameters, arguments = kernel.fold_argument_types(positional, named)
                return kernel._part(tuple(arguments)).replace(pysig=parameters)

        return types.Function(Call)

    def _part(self, arguments: tuple[Any, ...]) -> Any:
        """Compile the part for these types unless that is done, and return its signature."""
        if arguments not in self._parts:
            flags = compiler.Flags()
            self.targetdescr.options.parse_as_flags(flags, self.targetoptions)
            pipeline = _PartCompiler(self.typingctx, self.targetctx, None, arguments, None, flags, {})
            with event.trigger_event("numba:compile", data={"dispatcher": self, "args": arguments}):
                part = pipeline.compile_extra(self.py_func)
            self.targetctx.insert_user_function(self.py_func, part.fndesc, [part.library])
            self._parts[arguments] = part.signature
        return self._parts[arguments]

"""Numba's compiler, without the work that kernels do not need.

Numba makes every function ready to be called from Python: it optimises it, wraps it and turns it into machine
code. It then optimises and translates it again inside each caller. Here a kernel that another one calls is
only a *part*: it is translated to LLVM's intermediate code, and finished with its caller.
"""

import contextlib
import functools
from types import CodeType
from typing import Any, ClassVar

from numba.core import compiler, event, types
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import CPUDispatcher
from numba.core.typed_passes import NopythonRewrites
from numba.core.typing.templates import AbstractTemplate
from numba.core.untyped_passes import InlineClosureLikes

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


class _RememberingTypes:
    """Numba's typing context, with a memory. Inference asks thousands of times what `float * float` is."""

    _signatures: ClassVar[dict[Any, Any]] = {}

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, positional: Any, named: Any) -> Any:
        call = function, tuple(positional), tuple(dict(named).items())
        if self._signatures.get(call) is None:
            self._signatures[call] = self._context.resolve_function_type(function, positional, named)
        return self._signatures[call]


class _KernelCompiler(compiler.Compiler):  # type: ignore[misc]
    code = _KernelCode

    def define_pipelines(self) -> Any:
        state = self.state
        state.typingctx = _RememberingTypes(state.typingctx)
        state.library = self.code(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        [pipeline] = super().define_pipelines()
        # The first pass only fuses array expressions. The second is for comprehensions and inner functions.
        needless = [NopythonRewrites]
        if not any(isinstance(constant, CodeType) for constant in state.func_id.code.co_consts):
            needless.append(InlineClosureLikes)
        pipeline.passes = [entry for entry in pipeline.passes if entry[0] not in needless]
        pipeline.finalize()
        return [pipeline]


class _PartCompiler(_KernelCompiler):
    code = _PartCode

    def define_pipelines(self) -> Any:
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

"""How kernels are compiled and cached.

A `kernel` is called from Python, and a `helper` or an `allocator` from compiled code. Left to itself, numba would
optimise each function and turn it into machine code, then do so again inside every caller, and once more for each
constant argument. Here a helper is only translated, and LLVM optimises it once, as part of the kernel. That rests on
numba's internals, which is why `setup.cfg` bounds its version.
"""

import contextlib
import gc
import hashlib
import inspect
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

from llvmlite.binding import Linkage
from numba.core import compiler, types
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import CPUDispatcher, cpu_target
from numba.core.runtime import rtsys
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from .backend import as_array, can_fuse, chosen_back_end  # noqa: F401
from .background import announce, in_background
from .threads import for_each, in_threads, in_turns, serial_torch  # noqa: F401

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {
    "nopython": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",  # A division by zero gives infinity or NaN, and raises nothing.
    # Neither "nnan" nor "ninf": kernels use infinite bounds, and reject a step by its NaN loss.
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}


class _Code(JITCodeLibrary):
    """LLVM code whose functions are not optimised one by one as they arrive."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _HelperCode(_Code):
    """A helper's code, which is only ever linked into its callers."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _KernelCode(_Code):
    """A kernel's code, with that of all its helpers."""

    def _optimize_final_module(self) -> None:
        # Once nothing outside can call a helper, LLVM passes it only those fields of a record that it reads.
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and not function.name.startswith("NRT_"):
                function.linkage = Linkage.internal
        super()._optimize_final_module()


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """The compiler makes millions of objects. Searching them and torch's for cycles would take a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _KernelCompiler(compiler.Compiler):
    """numba makes one of these for each kernel that is not in the cache."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        announce()
        self.state.library = _KernelCode(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        with _without_garbage_collection():
            return super().compile_extra(function)


class _Cache(FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        """Machine code needs only numba's runtime. numba would first import all that it can compile."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


class _Kernel(CPUDispatcher):
    def enable_caching(self) -> None:
        self._cache = _Cache(self.py_func)

    def compile(self, signature: Any) -> Any:
        return in_background(partial(super().compile, signature))


@cache
def _digest() -> str:
    """Of every file that a kernel can draw on. numba itself watches only the file of the kernel that is called."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function when Python first calls it, and keep the machine code between runs. It releases the GIL."""
    function.__qualname__ += f"_{_digest()}"  # The cache's files are named after it.
    dispatcher = _Kernel(function, targetoptions=_OPTIONS | {"nogil": True}, pipeline_class=_KernelCompiler)
    with contextlib.suppress(RuntimeError):  # Neither the package's folder nor the user's cache is writable.
        dispatcher.enable_caching()
    return dispatcher


def declare(function: Callable[..., Any], signature_for: Callable[..., Any]) -> None:
    """Let compiled code call `function`. `signature_for` takes the arguments' types, and gives None to refuse them."""

    class Template(AbstractTemplate):
        key = function

        def generic(self, args: Any, keywords: Any) -> Any:
            return signature_for(*args, **keywords)

    infer_global(function, types.Function(Template))


def _linked_into_callers(function: Function, counts_references: bool) -> Function:
    parameters = inspect.signature(function)

    @cache
    def translate(*argument_types: Any) -> Any:
        flags: Any = compiler.Flags()
        cpu_target.options.parse_as_flags(flags, _OPTIONS | {"no_cpython_wrapper": True, "_nrt": counts_references})
        flags.no_compile = True
        target = cpu_target.target_context
        code = _HelperCode(target.codegen(), function.__qualname__)
        return compiler.compile_extra(
            cpu_target.typing_context, target, function, argument_types, None, flags, {}, library=code
        )

    def signature_for(*args: Any, **keywords: Any) -> Any:
        in_order = parameters.bind(*args, **keywords).args
        return translate(*map(types.unliteral, in_order)).signature.replace(pysig=parameters)

    def emit_call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        translated = translate(*signature.args)
        context.add_linking_libs([translated.library])
        return context.call_internal(builder, translated.fndesc, signature, args)

    declare(function, signature_for)
    lower_builtin(function, types.VarArg(types.Any))(emit_call)
    return function


def helper(function: Function) -> Function:
    """Let compiled code call a function that neither allocates nor returns an array.

    It counts no references to its arrays, which would take an atomic operation for every view and field.
    """
    return _linked_into_callers(function, counts_references=False)


def allocator(function: Function) -> Function:
    """Let a kernel, or another allocator, call a function that makes arrays."""
    return _linked_into_callers(function, counts_references=True)

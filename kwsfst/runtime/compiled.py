"""The one way hot loops are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import extending, types
from numba.core.compiler import Compiler

try:
    from kwsfst.runtime import kernel_cache
except ImportError:
    # This Numba's internals are not those that we know, so its own cache is used as it is.
    kernel_cache = None  # type: ignore[assignment]

Function = TypeVar("Function", bound=Callable[..., Any])


# In a kernel, this keeps a narrow integer from compiling a callee a second time.
whole_number = cast(Callable[[Any], int], np.int64)
# A function that is written in LLVM's own instructions.
intrinsic = cast(Callable[[Callable[..., Any]], Callable[..., Any]], extending.intrinsic)


# The release whose internals `compiler.py` knows. Any other compiles the same kernels, more slowly.
_KNOWN_NUMBA = numba.__version__.startswith("0.68.")


class _Compiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        if not _KNOWN_NUMBA:
            return super().compile_extra(function)
        from kwsfst.runtime.compiler import lean_compiler

        with lean_compiler():
            return super().compile_extra(function)


def _jit(function: Function, **options: Any) -> Any:
    compiled: Any = numba.njit(error_model="numpy", no_cfunc_wrapper=True, pipeline_class=_Compiler, **options)(
        function
    )
    if template_for := getattr(compiled, "get_call_template", None):
        # Numba would compile a callee again for each constant that it is given.
        compiled.get_call_template = lambda args, kws: template_for(tuple(map(_variable, args)), kws)
    return compiled


def _variable(kind: Any) -> Any:
    return kind.literal_type if isinstance(kind, types.IntegerLiteral | types.BooleanLiteral) else kind


def _compile(function: Function, **options: Any) -> Function:
    compiled = _jit(function, nogil=True, _nrt=True, forceinline=False, **options)
    if hasattr(compiled, "enable_caching"):
        # With nowhere to write, kernels are compiled on each run.
        with suppress(RuntimeError):
            kernel_cache.keep_on_disk(compiled) if kernel_cache else compiled.enable_caching()
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile on first use, keep the machine code on disk, and run without the GIL."""
    return _compile(function)


def fast_kernel(function: Function) -> Function:
    """A kernel whose float sums may be reordered, so that they vectorise. Infinities keep their meaning."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz", "arcp"})


def step(function: Function) -> Function:
    """A part of a kernel, which only kernels call. It allocates nothing, so its arrays need no reference counts."""
    return cast(Function, _jit(function, _nrt=False, no_cpython_wrapper=True, forceinline=True))


def inline(function: Function) -> Function:
    """A small step that is pasted into the kernels that call it."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))

"""The one way hot loops are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import extending

try:
    from kwsfst.runtime.kernel_cache import KernelCache
except ImportError:
    # This Numba's internals are not those that we know, so its own cache is used as it is.
    KernelCache = None  # type: ignore[assignment, misc]

Function = TypeVar("Function", bound=Callable[..., Any])


# In a kernel, this keeps a constant or a narrow integer from compiling a callee a second time.
whole_number = cast(Callable[[Any], int], np.int64)
# A function that is written in LLVM's own instructions.
intrinsic = cast(Callable[[Callable[..., Any]], Callable[..., Any]], extending.intrinsic)


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": True}
    compiled = numba.njit(**options)(function)
    if hasattr(compiled, "enable_caching"):
        # With nowhere to write, kernels are compiled on each run.
        with suppress(RuntimeError):
            if KernelCache is None:
                compiled.enable_caching()
            else:
                compiled._cache = KernelCache(function)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile on first use, keep the machine code on disk, and run without the GIL."""
    return _compile(function)


def fast_kernel(function: Function) -> Function:
    """A kernel whose float sums may be reordered, so that they vectorise. Infinities keep their meaning."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz", "arcp"})


def step(function: Function) -> Function:
    """A part of a kernel, which only kernels call. It allocates nothing, so its arrays need no reference counts."""
    options: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


def inline(function: Function) -> Function:
    """A small step that is pasted into the kernels that call it."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))

"""The one way hot loops are compiled, and how their machine code is kept."""

import logging
import os
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from types import CodeType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import extending
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger(__name__)

# In a kernel, this keeps a constant or a narrow integer from compiling a callee a second time.
whole_number = cast(Callable[[Any], int], np.int64)
# A function that is written in LLVM's own instructions.
intrinsic = cast(Callable[[Callable[..., Any]], Callable[..., Any]], extending.intrinsic)


@cache
def _announce() -> None:
    log.info("Compiling the kernels that this needs. It takes up to a minute, and only on their first use.")


def _names(code: CodeType) -> list[str]:
    return [
        *code.co_names,
        *(name for inner in code.co_consts if isinstance(inner, CodeType) for name in _names(inner)),
    ]


@cache
def _digest(source: str) -> int:
    """By content and not by date, which copying an installation into an image changes."""
    with open(source, "rb") as file:
        return zlib.crc32(file.read())


@cache
def _depends_on(function: Any) -> frozenset[tuple[str, Any]]:
    """The constants that a kernel compiles in, and the contents of the files of all that it calls."""
    found: set[tuple[str, Any]] = set()
    with suppress(OSError):
        found.add((function.__module__, _digest(function.__code__.co_filename)))
    for name in _names(function.__code__):
        value = function.__globals__.get(name)
        callee = getattr(value, "py_func", None) or getattr(value, "_defn", None)
        if isinstance(value, int | float):
            found.add((name, value))
        elif callee is not None and callee is not function:
            found |= _depends_on(callee)
    return frozenset(found)


class _Cache(FunctionCache):
    """Numba's cache, with three changes.

    It loads code without importing the compiler's back end, which is most of a command's start-up time. It notices
    changes to callees in other files, and to bounds checking. And it says why the first run is slow.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        loaded = None
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            loaded = self._load_overload(signature, context)
        if loaded is None:
            _announce()
            context.refresh()
        return loaded

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return super()._index_key(signature, codegen), _depends_on(self._py_func), os.environ.get("NUMBA_BOUNDSCHECK")


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": True}
    compiled = numba.njit(**options)(function)
    if hasattr(compiled, "enable_caching"):
        # With nowhere to write, kernels are compiled on each run.
        with suppress(RuntimeError):
            compiled.enable_caching()
            if all(
                hasattr(FunctionCache, name)
                for name in ("_load_overload", "_index_key", "_guard_against_spurious_io_errors")
            ):
                compiled._cache.__class__ = _Cache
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

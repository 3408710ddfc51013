"""How kernels' machine code is kept on disk. Only this module and `compiler.py` touch Numba's internals."""

import logging
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from itertools import count
from types import CodeType
from typing import Any

from llvmlite import binding as llvm
from numba.core.caching import (
    CompileResultCacheImpl,
    FunctionCache,
    IndexDataCacheFile,
    InTreeCacheLocator,
    UserProvidedCacheLocator,
)
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import _nrt_python

log = logging.getLogger(__name__)

# Each is told of a kernel's function that has no machine code yet.
listeners: list[Callable[[Any], None]] = []

_LOCK_WAIT = 60.0
_OVERRIDDEN = ("save_overload", "load_overload", "_index_key")
if not all(hasattr(FunctionCache, name) for name in _OVERRIDDEN) or not hasattr(_nrt_python, "c_helpers"):
    raise ImportError("this release of Numba keeps its cache in another way")


@cache
def announce() -> None:
    log.info("Compiling the kernels that this needs. That happens only on their first use.")


@cache
def _name_the_runtime() -> None:
    """Numba would also compile its runtime's other half, but each kernel has its own copy of that."""
    for name, address in _nrt_python.c_helpers.items():
        llvm.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)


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


class _ReadOnly:
    """Numba passes over a folder that it cannot write to, even if the kernels are there."""

    def ensure_cache_path(self) -> None:
        return None


class _InNamedFolder(_ReadOnly, UserProvidedCacheLocator):
    pass


class _InInstallation(_ReadOnly, InTreeCacheLocator):
    pass


class _Places(CompileResultCacheImpl):
    _locator_classes = [*CompileResultCacheImpl._locator_classes, _InInstallation]


class _Files(IndexDataCacheFile):
    def save(self, key: Any, data: Any) -> None:
        """The code goes first. Numba lists it first, so a reader could find an older kernel's file under its name."""
        listed = self._load_index()
        name = listed.get(key) or next(name for name in map(self._data_name, count(1)) if name not in listed.values())
        self._save_data(name, data)
        self._save_index(listed | {key: name})


class KernelCache(FunctionCache):
    """Numba's cache, with four changes.

    It loads code without importing the compiler's back end, which is most of a command's start-up time. It notices
    changes to callees in other files, and to bounds checking. A process that lacks a kernel waits for any other that is
    compiling it. And it loads what `kwsfst compile` left in a folder that this user can only read.
    """

    _impl_class = _Places

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _Files

    @cached_property
    def lock(self) -> Any:
        """Held from when a kernel is found to be missing until it is saved."""
        from filelock import FileLock

        return FileLock(os.path.join(self.cache_path, f"{self._impl.filename_base}.lock"), timeout=_LOCK_WAIT)

    def load_overload(self, signature: Any, context: Any) -> Any:
        if loaded := self._load(signature, context):
            return loaded
        announce()
        for listener in listeners:
            listener(self._py_func)
        with suppress(OSError):
            self.lock.acquire()
        context.refresh()
        return self._load(signature, context)

    def _load(self, signature: Any, context: Any) -> Any:
        _name_the_runtime()
        data = self.stored(signature, context)
        return None if data is None else self._impl.rebuild(context, data)

    def stored(self, signature: Any, context: Any) -> Any:
        key = self._index_key(signature, context.codegen())
        for file in self._files():
            with suppress(OSError):
                if (data := file.load(key)) is not None:
                    return data
        return None

    def _files(self) -> Iterator[IndexDataCacheFile]:
        yield self._cache_file
        function = self._py_func
        for kind in (_InNamedFolder, _InInstallation):
            place = kind.from_function(function, function.__code__.co_filename)
            if place is not None and place.get_cache_path() != self.cache_path:
                yield IndexDataCacheFile(place.get_cache_path(), self._impl.filename_base, place.get_source_stamp())

    def save_overload(self, signature: Any, data: Any) -> None:
        """With nowhere to write, or no room, a kernel is compiled again on the next run."""
        with suppress(OSError):
            super().save_overload(signature, data)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return super()._index_key(signature, codegen), _depends_on(self._py_func), os.environ.get("NUMBA_BOUNDSCHECK")


def cache_of(kernel: Any) -> KernelCache | None:
    """It is made on first use, since finding a folder for every kernel would slow each start."""
    if not isinstance(kernel._cache, KernelCache):
        with suppress(RuntimeError):  # The function has no file.
            kernel._cache = KernelCache(kernel.py_func)
    return kernel._cache if isinstance(kernel._cache, KernelCache) else None


def keep_on_disk(kernel: Any) -> None:
    compile_or_load = kernel.compile

    @global_compiler_lock
    def compile_once(signature: Any) -> Any:
        kept = cache_of(kernel)
        try:
            return compile_or_load(signature)
        finally:
            if kept and "lock" in vars(kept):
                kept.lock.release()

    kernel.compile = compile_once


def is_kept(kernel: Any, signature: Any) -> bool:
    kept = cache_of(kernel)
    return kept is not None and kept.stored(signature, kernel.targetctx) is not None


def is_being_compiled(kernel: Any) -> bool:
    """By another process."""
    if kept := cache_of(kernel):
        try:
            kept.lock.acquire(timeout=0)
        except OSError:
            return True
        kept.lock.release()
    return False

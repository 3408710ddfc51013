"""How kernels' machine code is kept on disk. Only this module and `compiler.py` touch Numba's internals."""

import logging
import os
import zlib
from contextlib import suppress
from functools import cache
from types import CodeType
from typing import Any

from numba.core.caching import (
    CompileResultCacheImpl,
    FunctionCache,
    IndexDataCacheFile,
    InTreeCacheLocator,
    UserProvidedCacheLocator,
)
from numba.core.runtime import rtsys

log = logging.getLogger(__name__)

_LOCK_WAIT = 10.0
_OVERRIDDEN = ("save_overload", "load_overload", "_load_overload", "_index_key", "_guard_against_spurious_io_errors")
if not all(hasattr(FunctionCache, name) for name in _OVERRIDDEN) or not hasattr(rtsys, "initialize"):
    raise ImportError("this release of Numba keeps its cache in another way")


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


class KernelCache(FunctionCache):
    """Numba's cache, with four changes.

    It loads code without importing the compiler's back end, which is most of a command's start-up time. It notices
    changes to callees in other files, and to bounds checking. It says why the first run is slow. And it loads what
    `kwsfst compile` left in a folder that this user can only read.
    """

    _impl_class = _Places

    def load_overload(self, signature: Any, context: Any) -> Any:
        loaded = None
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            loaded = self._load_overload(signature, context) or self._load_read_only(signature, context)
        if loaded is None:
            _announce()
            context.refresh()
        return loaded

    def _load_read_only(self, signature: Any, context: Any) -> Any:
        function, name = self._py_func, self._impl.filename_base
        for kind in (_InNamedFolder, _InInstallation):
            place = kind.from_function(function, function.__code__.co_filename)
            if place is not None and place.get_cache_path() != self.cache_path:
                file = IndexDataCacheFile(place.get_cache_path(), name, place.get_source_stamp())
                with suppress(OSError):
                    if (data := file.load(self._index_key(signature, context.codegen()))) is not None:
                        return self._impl.rebuild(context, data)
        return None

    def save_overload(self, signature: Any, data: Any) -> None:
        """With nowhere to write, or no room, a kernel is compiled again on the next run."""
        from filelock import FileLock

        # Two processes that saved different types of one kernel at once could give their files the same number.
        with suppress(OSError), FileLock(os.path.join(self.cache_path, "kernels.lock"), timeout=_LOCK_WAIT):
            super().save_overload(signature, data)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return super()._index_key(signature, codegen), _depends_on(self._py_func), os.environ.get("NUMBA_BOUNDSCHECK")

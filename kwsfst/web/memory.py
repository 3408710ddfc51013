"""Keeps a long-running server's memory flat while its index changes."""

import ctypes
import gc
import platform
from functools import cache

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


@cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def keep_the_heap_small() -> None:
    """glibc gives each thread a heap, and learns to put ever larger arrays there, where they leave holes."""
    if glibc := _glibc():
        glibc.mallopt(_M_ARENA_MAX, 1)
        glibc.mallopt(_M_MMAP_THRESHOLD, 1 << 20)
        glibc.mallopt(_M_TRIM_THRESHOLD, 4 << 20)


def release_old_versions() -> None:
    """A version of the index and its tables refer to each other, so many would pile up before a routine collection."""
    gc.collect()
    if glibc := _glibc():
        glibc.malloc_trim(0)

"""Keeps a long-running server's memory flat while its index changes."""

import ctypes
import gc
import platform
from functools import cache

_M_ARENA_MAX = -8


@cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def share_one_heap() -> None:
    """glibc gives each thread a heap, and each would grow to hold the tables of a whole index."""
    if glibc := _glibc():
        glibc.mallopt(_M_ARENA_MAX, 1)


def release_old_versions() -> None:
    """A version of the index and its tables refer to each other, so many would pile up before a routine collection."""
    gc.collect()
    if glibc := _glibc():
        glibc.malloc_trim(0)

"""Managing memory for work that comes in many batches."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

_OBJECTS_BETWEEN_COLLECTIONS = 100_000
# Just under the largest block that glibc learns to keep.
_LARGE_BLOCK = 30 << 20


@contextmanager
def in_batches() -> Iterator[None]:
    """Batches make many objects and no cycles, so garbage is seldom looked for. Each reuses the last one's pages."""
    # Once glibc has freed a large block, it stops giving smaller ones back to the system.
    np.empty(_LARGE_BLOCK, np.uint8)
    before = gc.get_threshold()
    if not 0 < before[0] < _OBJECTS_BETWEEN_COLLECTIONS:
        yield
        return
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS, *before[1:])
    try:
        yield
    finally:
        gc.set_threshold(*before)

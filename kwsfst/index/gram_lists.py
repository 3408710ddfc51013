"""Looking up grams' postings in a segment, whether they are listed or packed."""

import numpy as np

from kwsfst.index.access import require, rows, whole
from kwsfst.index.gaps import COSTS, unpack
from kwsfst.index.stored import GRAMS
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.branchless import only_if
from kwsfst.runtime.compiled import kernel, step

_KEY, _FIRST, _POSTINGS, _GAPS, _FIRST_BYTE = range(GRAMS, GRAMS + 5)


@kernel
def look_up(table: Array, g: int, keys: Array, begin: Array, end: Array) -> Array:
    """Verified postings, of which those from `begin[i]` up to `end[i]` are of `keys[i]`."""
    held = rows(table, g, _KEY, 0, table[g, _KEY, 1] // 4, np.int32, 4)
    first, is_packed, count = rows(table, g, _FIRST, 0, len(held) + 1, np.int32, 4), table[g, _GAPS, 1] > 0, 0
    positions = np.zeros(len(keys), np.int64)
    _find_all(held, keys, positions)
    for i in range(len(keys)):
        at = positions[i]
        begin[i], end[i] = (first[at], first[at + 1]) if at >= 0 else (first[0], first[0])
        count += end[i] - begin[i]
        if not is_packed:
            rows(table, g, _POSTINGS, begin[i], end[i], np.uint32, 4)
    if not is_packed:
        return whole(table, g, _POSTINGS, np.uint32, 4)
    postings, count, costs = np.empty(count, np.uint32), 0, rows(table, g, _GAPS, 0, COSTS, np.uint8, 1)
    for i in range(len(keys)):
        begin[i], end[i] = count, count + end[i] - begin[i]
        if end[i] > count:
            at, count = positions[i], end[i]
            bounds = rows(table, g, _FIRST_BYTE, at, at + 2, np.int64, 8)
            data = rows(table, g, _GAPS, bounds[0], bounds[1], np.uint8, 1)
            require(unpack(costs, data, postings[begin[i] : count]), g)
    return postings


@step
def _find_all(held: Array, keys: Array, positions: Array) -> None:
    """Each key's position, or -1. The searches go in step, so that their waits for memory overlap."""
    size = len(held)
    while size > 1:
        half = size >> 1
        for i in range(len(keys)):
            positions[i] += only_if(held[positions[i] + half] <= keys[i], half)
        size -= half
    for i in range(len(keys)):
        if not (size and held[positions[i]] == keys[i]):
            positions[i] = -1

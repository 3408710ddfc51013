"""Many lattices laid end to end, so that one kernel call serves them all."""

from collections.abc import Sequence, Sized
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import inline

# With this many arcs, a batch's own Python costs little beside its kernels, and it takes about 30 MB.
BATCH_ARCS = 1 << 17
# Fresh memory is cheapest in large pages, and costs nothing until it is written.
_PILE_BYTES = 64 << 20


class Arcs(NamedTuple):
    source: Array
    target: Array
    label: Array
    acoustic: Array
    graph: Array


ARC_TYPES = (np.int32, np.int32, np.int32, np.float32, np.float32)


class Batch(NamedTuple):
    """Lattice `i` has the arcs `first_arc[i]:first_arc[i + 1]`, and likewise states. Each numbers its states from 0."""

    arcs: Arcs
    time: Array
    first_arc: Array
    first_state: Array


def firsts(pieces: Sequence[Sized]) -> Array:
    """Where each piece begins once they are joined, and where the last ends."""
    return np.array([*accumulate(map(len, pieces), initial=0)], np.int64)


def joined(pieces: Sequence[Array], dtype: type) -> Array:
    """A writeable and contiguous copy, so that each kernel is compiled once."""
    return np.concatenate(pieces, dtype=dtype, casting="unsafe")


class Pile:
    """The values of one batch after another, in one array."""

    def __init__(self, dtype: type) -> None:
        self._room: Array = np.empty(0, dtype)
        self._count = 0

    def add(self, values: Array) -> None:
        end = self._count + values.size
        if end > len(self._room):
            held = self.values
            # A small index never needs more than its first batch.
            self._room = np.empty(max(2 * end, _PILE_BYTES // held.itemsize) if len(held) else end, held.dtype)
            self._room[: len(held)] = held
        self._room[self._count : end], self._count = values.ravel(), end

    @property
    def values(self) -> Array:
        return self._room[: self._count]


@inline
def arcs_between(arcs: Arcs, begin: int, end: int) -> Arcs:
    source, target, label, acoustic, graph = arcs
    return Arcs(source[begin:end], target[begin:end], label[begin:end], acoustic[begin:end], graph[begin:end])

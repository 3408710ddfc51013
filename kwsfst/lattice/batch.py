"""Many lattices laid end to end, so that one kernel call serves them all."""

from collections.abc import Sequence, Sized
from typing import NamedTuple

import numpy as np

from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import inline

# A batch of about this many arcs stays in the processor's cache from one kernel to the next.
BATCH_ARCS = 1 << 15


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
    return np.cumsum([0, *map(len, pieces)])


def joined(pieces: Sequence[Array], dtype: type) -> Array:
    """A writeable and contiguous copy, so that each kernel is compiled once."""
    return np.concatenate(pieces, dtype=dtype, casting="unsafe")


@inline
def arcs_between(arcs: Arcs, begin: int, end: int) -> Arcs:
    source, target, label, acoustic, graph = arcs
    return Arcs(source[begin:end], target[begin:end], label[begin:end], acoustic[begin:end], graph[begin:end])

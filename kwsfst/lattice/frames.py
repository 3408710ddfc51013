"""A lattice as Kaldi's decoders leave it: arcs carry frames, and states have no times yet."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kwsfst.errors import InputError
from kwsfst.lattice.arranging import Arranged, Graphs, arrange
from kwsfst.lattice.batch import ARC_TYPES, Arcs, firsts, joined
from kwsfst.lattice.lattice import Lattice, fault_of, lattices_in
from kwsfst.lattice.vocabulary import Vocabulary
from kwsfst.runtime.arrays import Array, Seconds


class FrameLattice(NamedTuple):
    """Arcs in any order. Final weights are arcs into `end`, the last state, since they too may carry frames.

    `ids` holds the transition id of each frame, arc after arc, or nothing if they were skipped. In a `compact`
    lattice an arc spans about a word; in the other kind it spans at most a frame.
    """

    source: Array
    target: Array
    label: Array
    acoustic: Array
    graph: Array
    frames: Array
    ids: Array
    start: int
    end: int
    compact: bool = True

    def timed(self, utterance: str, vocabulary: Vocabulary, frame_shift: Seconds, **fields: Any) -> Lattice:
        """The lattice in which each word lasts as long as its own arc's frames."""
        (lattice,) = timed([self], [utterance], vocabulary, frame_shift, fields)
        if isinstance(lattice, InputError):
            raise lattice
        return lattice

    def joined(self) -> "FrameLattice":
        """The compact form, with no ids: an arc takes in the unbranched run of empty arcs that follows it."""
        count, states = len(self.source), self.end + 1
        single = (np.bincount(self.source, minlength=states) == 1) & (np.bincount(self.target, minlength=states) == 1)
        follows = single[self.source] & (self.label == 0) & (self.source != self.start)
        entering = np.zeros(states, np.int64)
        entering[self.target] = np.arange(count)
        # Kaldi expands a compact arc into a run of new, rising states with all its weight in front, so a weight or
        # an earlier state marks another arc, such as a silence. A decoder's own lattice weighs every frame.
        weightless = (self.acoustic == 0) & (self.graph == 0)
        if 2 * np.count_nonzero(follows & weightless) > np.count_nonzero(follows):
            follows &= weightless & (self.source[entering[self.source]] < self.source)
        head = np.where(follows, entering[self.source], np.arange(count))
        for _ in range(count.bit_length()):
            head = head[head]
        goes_on = np.zeros(states, bool)
        goes_on[self.source[follows]] = True
        target, tails = self.target.copy(), ~goes_on[self.target]
        target[head[tails]] = self.target[tails]
        with np.errstate(all="ignore"):  # `timed` reports weights that are not numbers.
            acoustic, graph, frames = (np.bincount(head, column, count)[~follows] for column in self[3:6])
            acoustic, graph = acoustic.astype(np.float32), graph.astype(np.float32)
        columns = self.source[~follows], target[~follows], self.label[~follows], acoustic, graph, frames
        return FrameLattice(*columns, self.ids[:0], self.start, self.end)


class Plain(NamedTuple):
    """A batch arranged with its frames where they were. `frames` counts them for each arc as it was given."""

    arranged: Arranged
    frames: Array
    errors: dict[int, InputError]


def arranged_plainly(
    lattices: Sequence[FrameLattice], names: Sequence[str], vocabulary: Vocabulary, frame_shift: Seconds
) -> Plain:
    *columns, counts, _, start, end, _ = zip(*lattices, strict=True)
    arcs, frames = Arcs._make(map(joined, columns, ARC_TYPES)), joined(counts, np.int32)
    graphs = Graphs(arcs, frames * float(frame_shift), firsts(counts), np.array(start), np.array(end), np.empty(0))
    arranged = arrange(graphs, vocabulary.defined)
    faulty = np.flatnonzero(arranged.fault).tolist()
    return Plain(arranged, frames, {i: fault_of(graphs, arranged, i, vocabulary).at(None, names[i]) for i in faulty})


def timed(
    lattices: Sequence[FrameLattice],
    names: Sequence[str],
    vocabulary: Vocabulary,
    frame_shift: Seconds,
    fields: dict[str, Any],
) -> list[Lattice | InputError]:
    """`FrameLattice.timed` for a batch, with each error in its lattice's place."""
    arranged, _, errors = arranged_plainly(lattices, names, vocabulary, frame_shift)
    made = lattices_in(arranged.batch, names, vocabulary, None, fields)
    return [errors.get(i, lattice) for i, lattice in enumerate(made)]

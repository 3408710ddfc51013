"""A lattice as Kaldi's decoders leave it: arcs carry frames, and states have no times yet."""

from typing import Any, NamedTuple

from kwsfst.arrays import Array, Seconds
from kwsfst.lattice.lattice import Finals, Lattice
from kwsfst.lattice.vocabulary import Vocabulary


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
        return Lattice.from_arcs(
            utterance,
            vocabulary,
            *self[:5],
            finals=Finals([self.end]),
            start=self.start,
            length=self.frames * frame_shift,
            **fields,
        )

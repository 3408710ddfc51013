"""Word alignment: moves a Kaldi lattice's frames onto the arcs of the words that they belong to."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kwsfst.errors import InputError
from kwsfst.lattice import alignment_kernels as kernels
from kwsfst.lattice.frames import FrameLattice
from kwsfst.lattice.lattice import Finals, Lattice, PhoneTimes
from kwsfst.lattice.transitions import Transitions, WordShapes
from kwsfst.lattice.vocabulary import Vocabulary
from kwsfst.runtime.arrays import Array, Seconds

# A lattice whose alignment needs more partial words than this is not determinized, and not pruned.
MOST_TOKENS = 1 << 23
_REMEDY = "Pass the final.mdl and the lang folder's files that these lattices were decoded with."


@dataclass(frozen=True)
class Aligner:
    """`phones` are the phones' names, and the label among them of each of the model's phone ids."""

    transitions: Transitions
    shapes: WordShapes
    phones: tuple[Vocabulary, Array] | None = None

    def __post_init__(self) -> None:
        largest, position = int(self.transitions.phone.max()), self.shapes.position
        if len(position) and (largest >= len(position) or not position[self.transitions.phone[1:]].all()):
            raise InputError(f"the model has phones that word_boundary.int lacks.\n{_REMEDY}")
        if self.phones and largest >= len(self.phones[1]):
            raise InputError(f"the model has phone {largest}, which phones.txt lacks.\n{_REMEDY}")

    def align(
        self, lattice: FrameLattice, utterance: str, vocabulary: Vocabulary, frame_shift: Seconds, **fields: Any
    ) -> Lattice:
        """The same paths and weights, with each word on an arc that spans just its own phones."""
        ids, known = lattice.ids, len(self.transitions.phone) - 1
        if len(ids) and not 1 <= ids.min() <= ids.max() <= known:
            wrong = ids.max() if ids.min() >= 1 else ids.min()
            cause = f"the model does not fit: transition id {wrong} is not among its {known}.\n{_REMEDY}"
            raise InputError(cause, utterance=utterance)
        # Each arc goes through checking and sorting with one stand-in phone, which says where its frames are.
        first_id = (np.cumsum(lattice.frames) - lattice.frames).astype(np.int32)
        marks = PhoneTimes(vocabulary, np.arange(len(first_id) + 1), first_id, lattice.frames, np.empty(0))
        plain = lattice.timed(utterance, vocabulary, frame_shift, phones=marks, **fields)
        assert plain.phones is not None
        marked = np.diff(plain.phones.first) > 0
        spans = np.zeros((2, plain.num_arcs), np.int32)
        spans[:, marked] = plain.phones.label, plain.phones.length
        leaving = np.searchsorted(plain.source, np.arange(plain.num_states + 1)).astype(np.int32)
        graph = kernels.Graph(leaving, plain.target, plain.label, plain.acoustic, plain.graph, spans[0], spans[1], ids)

        # A path that no pronunciation explains is dropped, which would silently change every posterior.
        for forced in (False, True):
            aligned = self._words(graph, plain, frame_shift, forced, fields)
            if aligned and (len(self.shapes.position) or _keeps_its_weight(plain, aligned)):
                return aligned
        file = "word_boundary.int" if len(self.shapes.position) else "align_lexicon.int"
        cause = f"the model or {file} does not fit: the lattice's phones do not make its words.\n{_REMEDY}"
        raise InputError(cause, utterance=utterance)

    def _words(
        self, graph: kernels.Graph, plain: Lattice, frame_shift: Seconds, forced: bool, fields: dict[str, Any]
    ) -> Lattice | None:
        room = 1 << max(10, (4 * plain.num_arcs).bit_length())
        scales = float(plain.acoustic_scale), float(plain.lm_scale)
        while True:
            work = kernels.workspace(min(room, MOST_TOKENS), plain.num_states)
            status = kernels.align(graph, self.transitions, self.shapes, scales, forced, work)
            if status != kernels.FULL:
                break
            if room >= MOST_TOKENS:
                cause = "the lattice is too dense to align. Pass it through Kaldi's lattice-determinize-pruned first."
                raise InputError(cause, utterance=plain.utterance)
            room *= 4
        if status == kernels.MISFIT:
            return None
        source, target, label, first, count = work.arcs[: work.used[kernels.ARCS]].T
        acoustic, graph_cost = work.arc_costs[: len(source)].T
        # A token's phones lie in the pool as pairs of a phone and its frames.
        bounds = np.concatenate([[0], np.cumsum(count)])
        rows = 2 * np.arange(bounds[-1]) + np.repeat(first - 2 * bounds[:-1], count)
        frames = work.pool[rows + 1]
        phones = None
        if self.phones:
            lengths = (frames * frame_shift).astype(np.float32)
            names, labels = self.phones
            phones = PhoneTimes(
                names, bounds.astype(np.int32), labels[work.pool[rows]], lengths, np.empty(0, np.float32)
            )
        length = np.diff(np.concatenate([[0], np.cumsum(frames)])[bounds]) * frame_shift
        try:
            return Lattice.from_arcs(
                plain.utterance,
                plain.vocabulary,
                source,
                target,
                label,
                acoustic,
                graph_cost,
                finals=Finals([kernels.END_NODE]),
                length=length,
                phones=phones,
                **fields,
            )
        except InputError:
            return None


def _keeps_its_weight(plain: Lattice, aligned: Lattice) -> bool:
    total = plain.posteriors.total
    return aligned.posteriors.total > total - 0.001 - 1e-6 * abs(total)

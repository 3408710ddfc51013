"""Word alignment: moves a Kaldi lattice's frames onto the arcs of the words that they belong to."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kwsfst.errors import InputError
from kwsfst.lattice import alignment_kernels as kernels
from kwsfst.lattice.arranging import Graphs, arrange
from kwsfst.lattice.batch import Arcs, Batch, joined
from kwsfst.lattice.frames import FrameLattice, arranged_plainly
from kwsfst.lattice.lattice import Lattice, PhoneTimes, lattices_in, scaled
from kwsfst.lattice.transitions import Transitions, WordShapes
from kwsfst.lattice.vocabulary import Vocabulary
from kwsfst.lattice.weights import push
from kwsfst.runtime.arrays import Array, Seconds

# A lattice whose alignment needs more partial words than this is not determinized, and not pruned.
MOST_TOKENS = 1 << 23
_TOO_DENSE = "the lattice is too dense to align. Pass it through Kaldi's lattice-determinize-pruned first."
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
        self,
        lattices: Sequence[FrameLattice],
        names: Sequence[str],
        vocabulary: Vocabulary,
        frame_shift: Seconds,
        fields: dict[str, Any],
        forced: bool = False,
    ) -> list[Lattice | InputError]:
        """The same paths and weights, with each word on an arc that spans just its own phones; or each one's error.

        With a lexicon, paths that end inside a word are kept only if `forced`, as they are in a second attempt.
        """
        (plain, taken, _, _), frames, errors = arranged_plainly(lattices, names, vocabulary, frame_shift)
        ids, frames = joined([lattice.ids for lattice in lattices], np.int32), frames.astype(np.int64)
        errors |= self._foreign_ids(lattices, ids, names)
        arcs = kernels.Frames(plain.arcs, (np.cumsum(frames) - frames)[taken], frames[taken], ids)
        scales = float(fields.get("acoustic_scale", 1)), float(fields.get("lm_scale", 1))
        status = np.full(len(names), kernels.WAITING)
        status[list(errors)] = kernels.MISFIT
        words = self._words(plain, arcs, kernels.Rules(self.transitions, self.shapes, *scales, forced), status)
        graphs, phones = self._graphs(words, frame_shift)
        batch, taken, fault, _ = arrange(graphs, vocabulary.defined)
        aligned = lattices_in(batch, names, vocabulary, phones and phones.take(taken), fields)
        results: list[Lattice | InputError] = [errors.get(i, lattice) for i, lattice in enumerate(aligned)]
        for i in np.flatnonzero(status == kernels.FULL).tolist():
            results[i] = errors[i] = InputError(_TOO_DENSE, utterance=names[i])
        failed = fault > 0
        if not len(self.shapes.position):
            # A path that no pronunciation explains is dropped, which would silently change every posterior.
            before = _totals(lattices_in(plain, names, vocabulary, None, fields), failed)
            failed |= _totals(aligned, failed) < before - 0.001 - 1e-6 * abs(before)
        if again := [i for i in np.flatnonzero(failed).tolist() if i not in errors]:
            some, their_names = [lattices[i] for i in again], [names[i] for i in again]
            later = (
                self._misfits(their_names)
                if forced
                else self.align(some, their_names, vocabulary, frame_shift, fields, True)
            )
            for i, result in zip(again, later, strict=True):
                results[i] = result
        return results

    def _misfits(self, names: Sequence[str]) -> list[Lattice | InputError]:
        file = "word_boundary.int" if len(self.shapes.position) else "align_lexicon.int"
        cause = f"the model or {file} does not fit: the lattice's phones do not make its words.\n{_REMEDY}"
        return [InputError(cause, utterance=name) for name in names]

    def _foreign_ids(self, lattices: Sequence[FrameLattice], ids: Array, names: Sequence[str]) -> dict[int, InputError]:
        known, errors = len(self.transitions.phone) - 1, {}
        if len(ids) and not 1 <= ids.min() <= ids.max() <= known:
            for i, own in enumerate(lattice.ids for lattice in lattices):
                if len(own) and not 1 <= own.min() <= own.max() <= known:
                    wrong = own.max() if own.min() >= 1 else own.min()
                    cause = f"the model does not fit: transition id {wrong} is not among its {known}.\n{_REMEDY}"
                    errors[i] = InputError(cause, utterance=names[i])
        return errors

    def _words(self, plain: Batch, arcs: kernels.Frames, rules: kernels.Rules, status: Array) -> kernels.Words:
        """Align the lattices that are WAITING. One that needs more than the most room is left FULL, with no arcs."""
        largest, states = (int(np.diff(first).max()) for first in (plain.first_arc, plain.first_state))
        room, counts = 1 << max(10, (4 * largest).bit_length()), np.zeros(len(status), np.int64)
        words, used = kernels.room_for_words(2 * len(arcs.frames) + 64, counts), np.zeros(2, np.int64)
        work = kernels.workspace(min(room, MOST_TOKENS), states)
        while (i := kernels.align(plain.first_arc, plain.first_state, arcs, rules, work, words, used, status)) >= 0:
            if status[i] == kernels.WAITING:
                words = kernels.more_room(words)
            elif len(work.tokens) < MOST_TOKENS:
                work, status[i] = kernels.workspace(min(4 * len(work.tokens), MOST_TOKENS), states), kernels.WAITING
        return kernels.Words(words.arcs[: used[0]], words.costs[: used[0]], words.phones[: used[1]], counts)

    def _graphs(self, words: kernels.Words, frame_shift: Seconds) -> tuple[Graphs, PhoneTimes | None]:
        source, target, label, phone_count, frames = words.arcs.T.copy()
        arcs, count = Arcs(source, target, label, *words.costs.T.copy()), len(words.counts)
        ends = np.full(count, kernels.START_NODE), np.full(count, kernels.END_NODE)
        graphs = Graphs(arcs, frames * float(frame_shift), np.append(0, np.cumsum(words.counts)), *ends, np.empty(0))
        if not self.phones:
            return graphs, None
        (names, labels), (phone, frames) = self.phones, words.phones.T
        first, lengths = np.append(0, np.cumsum(phone_count)), (frames * frame_shift).astype(np.float32)
        return graphs, PhoneTimes(names, first, labels[phone], lengths, np.empty(0, np.float32))


def _totals(lattices: Sequence[Lattice], left_out: Array) -> Array:
    """Each lattice's log weight. It is NaN for those left out, and for those that indexing will refuse."""
    totals, chosen = np.full(len(lattices), np.nan), np.flatnonzero(~left_out).tolist()
    while chosen:
        batch, cost, errors = scaled([lattices[i] for i in chosen])
        if not errors:
            totals[chosen] = push(batch.arcs.source, batch.arcs.target, cost, batch.first_arc, batch.first_state).total
            break
        chosen = [i for position, i in enumerate(chosen) if position not in errors]
    return totals

"""The recogniser's lattices, weighed again with the phone network's opinion of every word in them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kwsfst.audio.alignment import SILENCE, Chains, Stretches, Variant, align
from kwsfst.audio.filterbank import STEP
from kwsfst.confidence.acoustic.passages import Passage
from kwsfst.index.snapshot import Snapshot
from kwsfst.lattice.lattice import TimedWord
from kwsfst.lattice.vocabulary import SILENCE as PAUSE
from kwsfst.lattice.vocabulary import WORD
from kwsfst.runtime.arrays import Array
from kwsfst.text.folding import fold

# A path's log weight is this much of the recogniser's, and this much of the network's log likelihood ratio.
_RECOGNISER, _NETWORK = 1.0, 0.25
_UNPRONOUNCED = -0.3  # the ratio, for each frame, of a word that cannot be aligned
_TOO_SHORT = -6.0


class Reheard(NamedTuple):
    """Each utterance's best path before and after, if it was decoded in words, and the arcs' new posteriors.

    `mass` is their running sum in order of `keys`, which number the pairs of a word and its middle frame.
    """

    first_paths: list[list[TimedWord] | None]
    paths: list[list[TimedWord] | None]
    ids: dict[str, int]
    frames: int
    keys: Array
    mass: Array

    def expected_count(self, words: Array, start: Array, end: Array) -> Array:
        """Of each word, given by its entry in `ids` or as -1, with its middle in the frames `start:end`."""
        low, high = (self.keys.searchsorted(words * self.frames + frame) for frame in (start, end))
        return self.mass[high] - self.mass[low]


def rehear(
    snapshot: Snapshot,
    passage: Passage,
    scores: Array,
    phones: Sequence[str],
    pronounce: Callable[[list[str]], list[list[Variant]]],
) -> Reheard:
    """`scores` are the likelihood ratios of the passage's frames."""
    decoded = snapshot.twins("word")[passage.rows] >= 0 if "word" in snapshot.units else [False] * len(passage.rows)
    lattices = {u: snapshot.lattice(row) for u, row in enumerate(passage.rows) if decoded[u]}
    first_paths = [lattices[u].best_words() if u in lattices else None for u in range(len(passage.rows))]
    paths = list(first_paths)
    ids: dict[str, int] = {}
    if not lattices:
        return Reheard(first_paths, paths, ids, len(scores), np.empty(0, np.int64), np.zeros(1))
    first, columns = np.cumsum([0, *passage.lengths]), []
    for u, lattice in lattices.items():
        frame = first[u] + np.minimum(np.rint(lattice.time / STEP), passage.lengths[u]).astype(np.int64)
        labels, inverse = np.unique(lattice.label, return_inverse=True)
        kinds, vocabulary = lattice.vocabulary.kinds()[labels], lattice.vocabulary
        entries = np.where(kinds == PAUSE, -1, -2)
        entries[kinds == WORD] = [ids.setdefault(fold(vocabulary[w]), len(ids)) for w in labels[kinds == WORD].tolist()]
        columns.append((entries[inverse], frame[lattice.source], frame[lattice.target]))
    entry, start, end = map(np.concatenate, zip(*columns, strict=True))
    ratios = _arc_ratios(scores, Chains.of(pronounce(list(ids)), phones), entry, start, end)
    posteriors = []
    for (u, old), ratio in zip(
        lattices.items(), np.split(ratios, np.cumsum([len(c[0]) for c in columns])), strict=False
    ):
        cost = (_RECOGNISER * old.cost - _NETWORK * ratio).astype(np.float32)
        new = old.replace(graph=cost, acoustic_scale=0.0, lm_scale=1.0, word_penalty=0.0)
        paths[u] = new.best_words()
        posteriors.append(new.arc_posterior)
    keys = (entry * len(scores) + np.minimum((start + end) // 2, len(scores) - 1))[entry >= 0]
    keys, inverse = np.unique(keys, return_inverse=True)
    mass = np.bincount(inverse, np.concatenate(posteriors)[entry >= 0], len(keys))
    return Reheard(first_paths, paths, ids, len(scores), keys, np.append(0, np.cumsum(mass)))


def _arc_ratios(scores: Array, chains: Chains, entry: Array, start: Array, end: Array) -> Array:
    """An entry of -1 is a pause, and -2 an unknown word. Arcs of one word and the same frames are aligned once."""
    silence = np.append(0, np.cumsum(scores[:, SILENCE], dtype=np.float64))
    ratios = np.where(entry == -1, silence[end] - silence[start], _UNPRONOUNCED * (end - start))
    arcs = np.flatnonzero(np.append(np.diff(chains.variants) > 0, [False, False])[entry])
    span = len(scores) + 1
    keys, inverse = np.unique(
        (start[arcs] * span + end[arcs]) * len(chains.variants) + entry[arcs], return_inverse=True
    )
    frames, words = np.divmod(keys, len(chains.variants))
    low, high = np.divmod(frames, span)
    found = align(scores, chains, Stretches(words, low, high, low, high)).score
    ratios[arcs] = np.where(np.isnan(found), _TOO_SHORT * (1 + high - low), found)[inverse]
    return ratios

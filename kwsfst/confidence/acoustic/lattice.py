"""The recogniser's lattices, weighed again with the phone network's opinion of every word in them.

None of this depends on the term, and it is most of the work. So it is kept in the index's cache.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from kwsfst.audio.alignment import SILENCE, Chains, Stretches, align
from kwsfst.audio.filterbank import STEP
from kwsfst.audio.speech import UNLABELLED, Speech
from kwsfst.confidence.acoustic.cache import FeatureCache, read_matrix
from kwsfst.confidence.acoustic.passages import Passage
from kwsfst.confidence.acoustic.phone_model import PhoneModel
from kwsfst.confidence.acoustic.pronunciations import pronounce
from kwsfst.index.segment import key_of
from kwsfst.index.snapshot import Snapshot
from kwsfst.lattice.lattice import Lattice, TimedWord
from kwsfst.lattice.vocabulary import SILENCE as PAUSE
from kwsfst.lattice.vocabulary import WORD
from kwsfst.runtime.arrays import Array
from kwsfst.text.folding import fold

# Part of the cache's keys. Raise it when the results change.
_VERSION = 1
# A path's log weight is this much of the recogniser's, and this much of the network's log likelihood ratio.
_RECOGNISER, _NETWORK = 1.0, 0.25
_UNPRONOUNCED = -0.3  # the ratio, for each frame, of a word that cannot be aligned
_TOO_SHORT = -6.0
_NEGLIGIBLE = 1e-7
# As many as a float32 tells apart.
_WORD_KEYS = 1 << 24


def word_key(word: str) -> int:
    return key_of(fold(word)) % _WORD_KEYS


class Paths(NamedTuple):
    """What each frame adds to three paths.

    `free_loop` is the log likelihood of the best phones. Against that, `rival` is the ratio of the lattice's new best
    path, and `decoded` that of the recogniser's own. They are 0 where no words were decoded.
    """

    free_loop: Array
    rival: Array
    decoded: Array

    def at(self, frames: Array) -> "Paths":
        return Paths(*(column[frames] for column in self))


class Words(NamedTuple):
    """The new posterior of each word, by its `word_key`, with its middle at each frame. They are in that order."""

    key: Array
    frame: Array
    posterior: Array


class Reheard(NamedTuple):
    """Utterances end to end: utterance `u` has the frames `first[u]:first[u + 1]`.

    `mass` is the running sum of the words' posteriors, in the order of their `cells`.
    """

    first: Array
    frames: Paths
    cells: Array
    mass: Array

    @classmethod
    def of(cls, lengths: list[int], tables: list[Array]) -> "Reheard":
        """An utterance's table has a row of `Paths` for each of its frames, and then its `Words`."""
        first, pairs = np.cumsum([0, *lengths]), list(zip(tables, lengths, strict=True))
        paths = Paths(*np.concatenate([table[:length] for table, length in pairs]).T)
        words = Words(*np.concatenate([table[length:] for table, length in pairs]).T)
        utterance = np.repeat(np.arange(len(pairs)), [len(table) - length for table, length in pairs])
        cells = _cells(first, utterance, words.key.astype(np.int64), words.frame.astype(np.int64))
        return cls(first, paths, cells, np.append(0, np.cumsum(words.posterior, dtype=np.float64)))

    def expected_count(self, keys: Array, start: Array, end: Array) -> Array:
        """Of each word, with its middle in the frames `start:end`."""
        u = self.first.searchsorted(start, "right") - 1
        low, high = (self.cells.searchsorted(_cells(self.first, u, keys, at - self.first[u])) for at in (start, end))
        return self.mass[high] - self.mass[low]

    def clarity(self, frames: Array) -> Array:
        """The mean ratio of the best path, over the utterance that holds each of these frames."""
        means = np.add.reduceat(self.frames.rival, self.first[:-1], dtype=np.float64) / np.diff(self.first)
        return means[self.first.searchsorted(frames, "right") - 1]


def _cells(first: Array, utterance: Array, key: Array, frame: Array) -> Array:
    """Numbers that rise with the utterance, then with the word, and then with the frame."""
    return first[utterance] * _WORD_KEYS + key * np.diff(first)[utterance] + frame


def rehear(snapshot: Snapshot, model: PhoneModel, passage: Passage) -> Reheard:
    cache, lengths = FeatureCache(snapshot), list(map(len, passage.utterances))
    digest = f"reheard {_VERSION}, {model.digest}, {snapshot.manifest.attachments.get('lexicon')}"
    twins = snapshot.twins("word")[passage.rows].tolist() if "word" in snapshot.units else [-1] * len(lengths)
    paths = [
        cache.path(f"{digest}, {_stored_at(snapshot, twin)}", snapshot.utterances[row])
        for row, twin in zip(passage.rows, twins, strict=True)
    ]
    kept = enumerate(map(read_matrix, paths))
    tables = {u: table for u, table in kept if table is not None and len(table) >= lengths[u] and table.shape[1] == 3}
    if missing := [u for u in range(len(paths)) if u not in tables]:
        lattices = {at: snapshot.lattice(twins[u]) for at, u in enumerate(missing) if twins[u] >= 0}
        made = _tables(snapshot, model, [passage.utterances[u] for u in missing], lattices)
        for u, table in zip(missing, made, strict=True):
            cache.write(paths[u], tables.setdefault(u, table))
    return Reheard.of(lengths, [tables[u] for u in range(len(paths))])


def _stored_at(snapshot: Snapshot, row: int) -> str:
    """It changes if the row's lattice does, since a segment's file never changes."""
    if row < 0:
        return ""
    segment, u = snapshot.utterances.locate(row)
    return f"{segment.info.file} {u}"


def _tables(
    snapshot: Snapshot, model: PhoneModel, utterances: list[Array], lattices: dict[int, Lattice]
) -> list[Array]:
    """`lattices` are keyed by the position of their utterance. One that was not decoded in words has none."""
    first = np.cumsum([0, *map(len, utterances)])
    scores = np.concatenate([model.likelihoods(frames) for frames in utterances])
    free_loop = np.concatenate([model.free_loop(own) for own in np.split(scores, first[1:-1])])
    scores -= free_loop[:, None]
    reweighed, words = _reweighed(snapshot, model, scores, first, lattices)
    rival, decoded = (
        _path_ratios(snapshot, model, scores, first, {u: lattice.best_words() for u, lattice in each.items()})
        for each in (reweighed, lattices)
    )
    paths = np.split(np.column_stack(Paths(free_loop, rival, decoded)), first[1:-1])
    return [
        np.vstack([own, np.column_stack(words[u])] if u in words else [own], dtype=np.float32)
        for u, own in enumerate(paths)
    ]


def _reweighed(
    snapshot: Snapshot, model: PhoneModel, scores: Array, first: Array, lattices: dict[int, Lattice]
) -> tuple[dict[int, Lattice], dict[int, Words]]:
    if not lattices:
        return {}, {}
    ids, arcs = dict[str, int](), []
    for u, lattice in lattices.items():
        frame = np.minimum(first[u] + np.rint(lattice.time / STEP), first[u + 1]).astype(np.int64)
        labels, inverse = np.unique(lattice.label, return_inverse=True)
        kinds, vocabulary = lattice.vocabulary.kinds()[labels], lattice.vocabulary
        entries = np.where(kinds == PAUSE, -1, -2)
        entries[kinds == WORD] = [ids.setdefault(fold(vocabulary[w]), len(ids)) for w in labels[kinds == WORD].tolist()]
        arcs.append((entries[inverse], frame[lattice.source], frame[lattice.target]))
    chains, keys = Chains.of(pronounce(snapshot, list(ids)), model.phones), np.array(list(map(word_key, ids)), int)
    ratios = _arc_ratios(scores, chains, *map(np.concatenate, zip(*arcs, strict=True)))
    by_lattice = np.split(ratios, np.cumsum([len(entry) for entry, _, _ in arcs]))
    reweighed, words = {}, {}
    for (u, old), (entry, start, end), ratio in zip(lattices.items(), arcs, by_lattice, strict=False):
        cost = (_RECOGNISER * old.cost - _NETWORK * ratio).astype(np.float32)
        reweighed[u] = new = old.replace(graph=cost, acoustic_scale=0.0, lm_scale=1.0, word_penalty=0.0)
        kept, length = (entry >= 0) & (new.arc_posterior > _NEGLIGIBLE), first[u + 1] - first[u]
        middle = np.minimum((start + end)[kept] // 2 - first[u], length - 1)
        cells, inverse = np.unique(keys[entry[kept]] * length + middle, return_inverse=True)
        words[u] = Words(*np.divmod(cells, length), np.bincount(inverse, new.arc_posterior[kept], len(cells)))
    return reweighed, words


def _path_ratios(
    snapshot: Snapshot, model: PhoneModel, scores: Array, first: Array, paths: dict[int, list[TimedWord]]
) -> Array:
    """Each frame's likelihood ratio for the words of its utterance's path; 0 where there is none."""
    lengths, utterances = np.diff(first).tolist(), range(len(first) - 1)
    words = [paths.get(u, []) for u in utterances]
    states = Speech.of(lengths, words, STEP, partial(pronounce, snapshot), model.phones).realign(scores).state
    known = (states != UNLABELLED) & np.repeat([u in paths for u in utterances], lengths)
    return np.where(known, scores[np.arange(len(scores)), states], 0.0)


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

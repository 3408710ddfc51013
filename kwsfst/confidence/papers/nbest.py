"""The N-best likelihood ratio of Weintraub, "LVCSR Log-Likelihood Ratio Scoring for Keyword Spotting"."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, NamedTuple, Self

import numpy as np

from kwsfst.confidence.papers.evidence import Claims, Phrases, Words
from kwsfst.confidence.papers.stored import read_weights, write_weights
from kwsfst.confidence.rescorer import TrainingData
from kwsfst.errors import InputError
from kwsfst.index.snapshot import Snapshot, snapshot_of
from kwsfst.lattice.nbest import NBest, nbest, written_lists
from kwsfst.runtime.arrays import Array, ranges
from kwsfst.runtime.compiled import kernel
from kwsfst.runtime.workers import map_in_threads
from kwsfst.text.folding import fold
from kwsfst.values.hits import Hits
from kwsfst.values.term import Term

FRAME = 0.01
TIE_WEIGHT = 1e-4
# Seconds of silence allowed inside a phrase, as in NIST's scoring.
_LONGEST_PAUSE = 0.5 + 1e-6

# The columns of a putative hit. PER_FRAME is equation 1 at its best, and BEST_PER_FRAME in the first hypothesis.
_PHRASE, _START, _END, _RATIO, _PER_FRAME, _BEST_PER_FRAME, _RANK, _ROW = range(8)


@dataclass(frozen=True)
class NBestRescorer:
    """Equation 5: the share of an N-best list's likelihood that has the term at the hit's place.

    The result is the ratio, not its log. It is 0 for a hit that no hypothesis has, and NaN for a term with an
    unknown word. With `whole_lattice`, the sums run over all paths (equation 4). `n` is for lists that are
    drawn from lattices.
    """

    name: ClassVar[str] = "nbest"
    n: int = 500
    whole_lattice: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.n, int) or self.n < 1:
            raise InputError(f"an N-best list needs a whole number of hypotheses, at least 1, not {self.n!r}.")

    @classmethod
    def train(cls, data: TrainingData) -> tuple[Self, Hits]:
        """The method has no weights to fit."""
        rescorer = cls()
        return rescorer, rescorer(data.hits)

    @classmethod
    def load(cls, folder: Path) -> Self:
        with read_weights(folder, cls.name) as (header, _):
            return cls(header["n"], bool(header["whole_lattice"]))

    def save(self, folder: Path) -> None:
        write_weights(folder, self.name, {"n": self.n, "whole_lattice": self.whole_lattice})

    def __call__(self, hits: Hits) -> Hits:
        words = Words.of(snapshot_of(hits))
        claims = Claims.of(hits, words)
        judged = claims.phrases.known()[claims.phrase] & words.decoded(claims.row)
        putative, written = self._putative_hits(words, claims.phrases, np.unique(claims.row[judged]))
        mine = np.vstack([putative, np.full(putative.shape[1], np.nan)])[_pair(claims, putative)]
        posterior = np.nan_to_num(hits.features.get("exact", hits.posterior)).clip(0, 1) * claims.exact
        # Written lists count in full. A phrase that runs from one into the next is in neither, but has a posterior.
        whole = self.whole_lattice | (np.isin(claims.row, written) & np.isnan(mine[:, _RATIO]))
        ratio = np.where(whole, posterior, np.nan_to_num(mine[:, _RATIO]))
        return hits.with_features(
            {
                self.name: np.where(judged, _untied(ratio, mine[:, _PER_FRAME]), np.nan),
                "nbest.rank": mine[:, _RANK],
                "nbest.per_frame": mine[:, _PER_FRAME],
                "nbest.best_per_frame": mine[:, _BEST_PER_FRAME],
            }
        )

    def spot(self, snapshot: Snapshot, terms: Sequence[Term]) -> Hits:
        """The paper's own keyword spotter: the putative hits of every utterance's list, scored by equation 5.

        The features are its two baselines. It reads the whole index.
        """
        words = Words.of(snapshot)
        phrases = Phrases.of((fold(term.text).split() for term in terms), words.ids)
        found, _ = self._putative_hits(words, phrases, snapshot.primary[snapshot.rows()])
        row = found[:, _ROW].astype(int)
        start, end = snapshot.column("offset")[row] + found[:, [_START, _END]].T
        ratio, score = found[:, _RATIO], _untied(found[:, _RATIO], found[:, _PER_FRAME])
        features = {"nbest.per_frame": found[:, _PER_FRAME], "nbest.best_per_frame": found[:, _BEST_PER_FRAME]}
        hits = Hits.from_columns(terms, snapshot.utterances, found[:, _PHRASE], row, start, end, ratio, score)
        return hits.replace(features=features, duration=snapshot.duration, snapshot=snapshot).ranked()

    def _putative_hits(self, words: Words, phrases: Phrases, rows: Array) -> tuple[Array, list[int]]:
        """The putative hits in these utterances, and the rows of those that were indexed as lists."""
        written = []
        known = np.flatnonzero(phrases.known())
        known = known[np.argsort(phrases.ids[phrases.first[known]], kind="stable")]
        by_word = np.searchsorted(phrases.ids[phrases.first[known]], np.arange(len(words.folded) + 1))
        keywords = _Keywords(phrases.first, phrases.ids, by_word, known)

        def in_utterance(row: int) -> Array:
            lattice = words.lattice(row)
            if hypotheses := written_lists(lattice):
                written.append(row)
            else:
                hypotheses = nbest(lattice, self.n)
            word = words.ids_of(lattice.vocabulary)[lattice.label]
            arcs = _Arcs(word, lattice.time[lattice.source], lattice.time[lattice.target], lattice.acoustic)
            room = 256
            while len(found := _spot(keywords, hypotheses, arcs, room)) == room:
                room *= 8
            found[:, _ROW] = row
            return found.copy()

        return np.vstack([np.empty((0, _ROW + 1)), *map_in_threads(in_utterance, rows.tolist())]), written


def _untied(ratio: Array, per_frame: Array) -> Array:
    """Adds a small weight times equation 1 to the log ratio. Equation 1 is first bounded, so the sum stays below 0."""
    bounded = np.nan_to_num(per_frame / (10 + np.abs(per_frame)), nan=-1) - 1
    return np.minimum(ratio, 1) * np.exp(TIE_WEIGHT * bounded)


def _pair(claims: Claims, putative: Array) -> Array:
    """For each claim, the likeliest of the putative hits that overlap it more than they do any other; or -1."""
    size = len(claims.phrases.first)
    key = claims.row.astype(np.int64) * size + claims.phrase
    order = np.argsort(key, kind="stable")
    wanted = putative[:, _ROW].astype(np.int64) * size + putative[:, _PHRASE].astype(np.int64)
    found, at = ranges(np.searchsorted(key[order], wanted), np.searchsorted(key[order], wanted, "right"))
    claim = order[at]
    start, end = putative[found, _START], putative[found, _END]
    overlap = np.minimum(end, claims.end[claim]) - np.maximum(start, claims.start[claim])
    touching = np.flatnonzero((overlap > 1e-6) | ((overlap > -1e-6) & (end - start < 1e-6)))
    touching = touching[np.lexsort((-overlap[touching], found[touching]))]
    nearest = touching[np.unique(found[touching], return_index=True)[1]]
    nearest = nearest[np.argsort(-putative[found[nearest], _RATIO], kind="stable")]
    paired, likeliest = np.unique(claim[nearest], return_index=True)
    result = np.full(len(key), -1)
    result[paired] = found[nearest[likeliest]]
    return result


class _Keywords(NamedTuple):
    """The phrases that open with word `w` are `opening[by_word[w]:by_word[w + 1]]`."""

    first: Array
    ids: Array
    by_word: Array
    opening: Array


class _Arcs(NamedTuple):
    word: Array
    start: Array
    end: Array
    acoustic: Array


@kernel
def _spot(keywords: _Keywords, hypotheses: NBest, arcs: _Arcs, room: int) -> Array:
    """The putative hits of an utterance, by the rules of section 2.2. There are `room` of them if that was too few."""
    first, ids, by_word, opening = keywords
    word, starts, ends, acoustic = arcs
    path = hypotheses.arcs
    found = np.empty((room, _ROW + 1))
    # Each phrase's hits form a chain, numbered from 1. `voter` is the last hypothesis that added to a hit.
    latest, earlier, voter = np.zeros(len(first), np.int32), np.empty(room, np.int32), np.empty(room, np.int32)
    count = 0
    for h in range(len(hypotheses.share)):
        stop = hypotheses.first[h + 1]
        for i in range(hypotheses.first[h], stop):
            for k in range(by_word[word[path[i]]], by_word[word[path[i]] + 1]):
                phrase = opening[k]
                length = first[phrase + 1] - first[phrase]
                start, end, cost, matched = starts[path[i]], starts[path[i]], 0.0, 0
                while matched < length and i + matched < stop:
                    a = path[i + matched]
                    if word[a] != ids[first[phrase] + matched] or starts[a] - end > _LONGEST_PAUSE:
                        break
                    end, cost, matched = ends[a], cost + acoustic[a], matched + 1
                if matched < length:
                    continue
                per_frame = -cost / max((end - start) / FRAME, 1.0)
                same, most, other = -1, 0.0, latest[phrase] - 1
                while other >= 0:
                    overlap = min(end, found[other, _END]) - max(start, found[other, _START])
                    if start == found[other, _START] and end == found[other, _END]:
                        overlap += FRAME
                    # A repeat within one hypothesis is another hit.
                    if overlap > most and voter[other] != h:
                        same, most = other, overlap
                    other = earlier[other] - 1
                if same < 0:
                    if count == room:
                        return found
                    same = count
                    count += 1
                    earlier[same], latest[phrase] = latest[phrase], count
                    found[same, _PHRASE], found[same, _RATIO], found[same, _RANK] = phrase, 0.0, hypotheses.rank[h]
                    found[same, _PER_FRAME] = -np.inf
                    found[same, _BEST_PER_FRAME] = per_frame if hypotheses.rank[h] == 0 else np.nan
                voter[same] = h
                found[same, _RATIO] += hypotheses.share[h]
                if per_frame > found[same, _PER_FRAME]:
                    found[same, _START], found[same, _END], found[same, _PER_FRAME] = start, end, per_frame
    return found[:count]

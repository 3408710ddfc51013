"""Spoken samples of any term, cut from the training speech or joined from its pieces."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kwsfst.audio.alignment import SILENCE, phone_of, ranges
from kwsfst.audio.dtw import Segments, distances, unit_rows
from kwsfst.audio.filterbank import STEP
from kwsfst.audio.speech import UNLABELLED, Speech
from kwsfst.confidence.acoustic.passages import thinned
from kwsfst.runtime.arrays import Array
from kwsfst.text.folding import fold

MOST_SAMPLES = 6
MOST_FRAMES = 400_000  # 3.3 hours
_LEVELS = 6
_LONGEST_PAUSE = round(0.3 / STEP)
_POOR_SHARE = 0.05
_ODD_RATIO = 1.35


class SampleSource(IntEnum):
    """How a term's samples were come by, best first."""

    WHOLE = 0
    WORDS = 1
    SUBWORDS = 2
    NONE = 3


class Units(NamedTuple):
    """Words or phones in the order spoken. `joins` says that a unit follows the one before with no long pause."""

    symbol: Array
    start: Array
    end: Array
    joins: Array
    gender: Array
    quality: Array

    def checked(self, frames: int) -> "Units":
        fits = all(column.shape == self.symbol.shape for column in self) and self.symbol.ndim == 1
        if not fits or not ((0 <= self.start) & (self.start < self.end) & (self.end <= frames)).all():
            raise ValueError("a sample lies outside the stored frames")
        return self


class _Finder:
    """Finds runs of units. A unit that sounds least like its phones is dropped, unless it is all there is."""

    def __init__(self, units: Units) -> None:
        self._units = units
        self._order = np.argsort(units.symbol, kind="stable")
        self._sorted = units.symbol[self._order]
        self._next = np.append(np.where(units.joins, units.symbol, -2), -2)
        self._sums = np.concatenate([[0], np.cumsum(units.quality, dtype=np.float64)])
        self._poor = np.quantile(units.quality, _POOR_SHARE) if len(units.quality) else 0.0

    def longest(self, symbols: Sequence[int], gender: int | None) -> tuple[int, list[Array]]:
        """How many of `symbols`, from the first, were ever said in a row; and the frames of the best such runs."""
        units, first = self._units, self._sorted.dtype.type(symbols[0])
        at = self._order[self._sorted.searchsorted(first) : self._sorted.searchsorted(first, "right")]
        at = at if gender is None else at[units.gender[at] == gender]
        if not len(at):
            return 0, []
        count = 1
        while count < len(symbols) and len(further := at[self._next[at + count] == symbols[count]]):
            at, count = further, count + 1
        quality = (self._sums[at + count] - self._sums[at]) / count
        best = np.argsort(-quality, kind="stable")[:MOST_SAMPLES]
        best = best[quality[best] >= min(self._poor, quality[best[0]])]
        return count, [np.arange(units.start[i], units.end[i + count - 1]) for i in at[best].tolist()]


@dataclass(frozen=True, eq=False)
class Samples:
    """The training speech as coarsely rounded `points`, with its words and phones marked."""

    points: Array
    vocabulary: list[str]
    phone_set: list[str]
    words: Units
    phones: Units

    @classmethod
    def of(cls, speech: Speech, points: Array, states: Array, genders: Array, chosen: Array) -> "Samples":
        """From the `chosen` utterances of `speech`. `genders` numbers each utterance's, and `states` are per frame."""
        chosen = _within_budget(speech, chosen)
        utterance = np.repeat(np.arange(len(chosen)), np.diff(speech.first))
        tokens = np.flatnonzero(chosen[speech.utterance])
        start, end = speech.tokens.start[tokens], speech.tokens.end[tokens]
        phone = np.where(states == UNLABELLED, SILENCE, phone_of(states)) * chosen[utterance]
        changes = np.diff(phone, prepend=-1) | np.diff(utterance, prepend=-1) | (np.diff(states, prepend=0) < 0)
        edges = np.append(np.flatnonzero(changes), len(phone))
        spoken = phone[edges[:-1]] != SILENCE
        # A frame's quality is its cosine with the mean of its state.
        means = np.stack([np.bincount(states + 1, column) for column in points.T], axis=1)
        fit = np.append(0, np.cumsum(np.einsum("td,td->t", points, unit_rows(means)[states + 1]), dtype=np.float64))
        kept = np.zeros(len(points), bool)
        kept[ranges(start, end - start)] = True
        kept |= phone != SILENCE
        position = np.append(0, np.cumsum(kept))

        def units(symbol: Array, start: Array, end: Array, pause: int) -> Units:
            joins = np.zeros(len(start), bool)
            joins[1:] = (np.diff(utterance[start]) == 0) & (start[1:] - end[:-1] <= pause) & (np.diff(start) >= 0)
            joins[1:] &= np.diff(end) >= 0
            quality = ((fit[end] - fit[start]) / (end - start)).astype(np.float16)
            symbol, first, last = (column.astype(np.int32) for column in (symbol, position[start], position[end]))
            return Units(symbol, first, last, joins, genders[utterance[start]].astype(np.int8), quality)

        words = units(speech.tokens.entry[tokens], start, end, _LONGEST_PAUSE)
        phones = units(phone[edges[:-1]][spoken] - 1, edges[:-1][spoken], edges[1:][spoken], 0)
        peaks = np.abs(points[kept]).max(axis=1, keepdims=True) + 1e-9
        rounded = np.rint(_LEVELS * points[kept] / peaks).astype(np.int8)
        return cls(rounded, speech.words, list(speech.phones), words, phones)

    def arrays(self) -> dict[str, Array]:
        """For a compressed file: steps between positions pack better than positions."""
        found = {"points": self.points}
        for name, units in (("words", self.words), ("phones", self.phones)):
            packed = units._replace(start=np.diff(units.start, prepend=np.int32(0)), end=units.end - units.start)
            found |= {f"{name}.{field}": column for field, column in packed._asdict().items()}
        return found

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], vocabulary: list[str], phone_set: list[str]) -> "Samples":
        points, tiers = arrays["points"], []
        for name in ("words", "phones"):
            packed = Units(*(arrays[f"{name}.{field}"] for field in Units._fields))
            start = np.cumsum(packed.start, dtype=np.int32)
            tiers.append(packed._replace(start=start, end=start + packed.end).checked(len(points)))
        return cls(points, vocabulary, phone_set, *tiers)

    @cached_property
    def _finders(self) -> tuple[_Finder, _Finder]:
        return _Finder(self.words), _Finder(self.phones)

    @cached_property
    def _ids(self) -> tuple[dict[str, int], dict[str, int]]:
        return {word: i for i, word in enumerate(self.vocabulary)}, {name: i for i, name in enumerate(self.phone_set)}

    @cached_property
    def _genders(self) -> list[int]:
        return list(np.unique(self.words.gender).tolist())

    def find(self, words: Sequence[str], phones: Sequence[Sequence[str]] = ()) -> tuple[SampleSource, list[Array]]:
        """Samples of a term, given its words and, if known, the phones of each; and the origin of the best.

        Whole occurrences come first. The rest are joined from speakers of one gender: from words, and for a word
        that they never said, from the longest runs of its phones that they did.
        """
        symbols = [self._ids[0].get(fold(word), -1) for word in words]
        count, whole = self._finders[0].longest(symbols, None) if symbols else (0, [])
        found = [(SampleSource.WHOLE, frames) for frames in whole if count == len(symbols)]
        if len(found) < MOST_SAMPLES // 2:
            if len(phones) != len(symbols):
                symbols = [-1] * len(phones) if phones else symbols
            for gender in self._genders:
                origin, pieces = self._pieces(symbols, phones, gender)
                takes = min(max(map(len, pieces), default=0), -(-MOST_SAMPLES // len(self._genders)))
                found += [(origin, np.concatenate([runs[i % len(runs)] for runs in pieces])) for i in range(takes)]
        found.sort(key=lambda pair: pair[0])
        distinct = list({frames.tobytes(): frames for _, frames in found}.values())[:MOST_SAMPLES]
        return found[0][0] if found else SampleSource.NONE, drop_odd(
            [thinned(self.points[frames]) for frames in distinct]
        )

    def _pieces(
        self, symbols: list[int], phones: Sequence[Sequence[str]], gender: int
    ) -> tuple[SampleSource, list[list[Array]]]:
        """The runs to choose from for each piece of a term. None if some piece was never said."""
        origin, pieces = SampleSource.WORDS, []
        for number, symbol in enumerate(symbols):
            if runs := self._finders[0].longest([symbol], gender)[1]:
                pieces.append(runs)
                continue
            if not phones:
                return SampleSource.NONE, []
            origin, left = SampleSource.SUBWORDS, [self._ids[1].get(phone, -1) for phone in phones[number]]
            while left:
                count, runs = self._finders[1].longest(left, gender)
                if not count:
                    return SampleSource.NONE, []
                pieces.append(runs)
                left = left[count:]
        return origin, pieces


def drop_odd(samples: list[Array]) -> list[Array]:
    """Without the samples that are much further from the others than is usual: mislabelled, noisy or badly cut."""
    if len(samples) < 4:
        return samples
    apart = distances(Segments.of(samples)).sum(axis=1)
    return [sample for sample, keep in zip(samples, apart <= _ODD_RATIO * np.median(apart), strict=True) if keep]


def _within_budget(speech: Speech, chosen: Array) -> Array:
    """As many of the chosen utterances as may be stored, those richest in rare words first."""
    tokens = speech.tokens
    rarity = np.bincount(speech.utterance, 1 / np.bincount(tokens.entry)[tokens.entry], len(chosen))
    size = np.bincount(speech.utterance, tokens.end - tokens.start, len(chosen)) * chosen
    order = np.argsort(-rarity / np.maximum(size, 1), kind="stable")
    fits = np.empty(len(chosen), bool)
    fits[order] = np.cumsum(size[order]) - size[order] < MOST_FRAMES
    return chosen & fits

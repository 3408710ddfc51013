"""The words around a hit."""

from bisect import bisect_right
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kwsfst.index.manifest import StoredFile
from kwsfst.index.snapshot import Snapshot
from kwsfst.lattice.lattice import TimedWord
from kwsfst.runtime.arrays import Seconds
from kwsfst.values.hits import Hits
from kwsfst.values.transcript import Written

_ROUNDING: Seconds = 1e-6


class Context(NamedTuple):
    """The words before a hit, in its place, and after it: as they were written, or else the recogniser's best."""

    before: list[str]
    during: list[str]
    after: list[str]


def best_words(snapshot: Snapshot, row: int) -> list[TimedWord]:
    """An utterance's best path, with times in the utterance."""
    return snapshot.lattice(row, snapshot.utterances.locate(row)[0].info.unit).best_words()


def written_words(snapshot: Snapshot, row: int) -> Written:
    """An utterance's words as written. A lattice has its best path, as one turn."""
    segment, u = snapshot.utterances.locate(row)
    if written := segment.written(u):
        return written
    kept = _kept_path(segment.info.file, u)
    if not kept:
        path = best_words(snapshot, row)
        start, end = np.array([word.start for word in path]), np.array([word.end for word in path])
        kept.append(Written([f" {word.word}" for word in path], start, end, np.zeros(1, np.int64), [""]))
    return kept[0]


@lru_cache(maxsize=4096)
def _kept_path(file: StoredFile, utterance: int) -> list[Written]:
    """A place for one best path. It outlives the snapshot, as the segment's file does, and does not hold it open."""
    return []


class _Passage:
    """One utterance's words. A hit's context stays within what one speaker said without another's turn between."""

    def __init__(self, snapshot: Snapshot, row: int) -> None:
        self.written = written = written_words(snapshot, row)
        self.middles = np.maximum.accumulate((written.start + written.end) / 2)
        segment, u = snapshot.utterances.locate(row)
        # The turns of a further layer may be far apart.
        apart = bool(segment.within(u))
        turns = zip(written.first[1:].tolist(), written.speakers, written.speakers[1:], strict=False)
        self.bounds = [0, *(first for first, a, b in turns if apart or (a and b and a != b)), len(written.text)]

    def context(self, start: Seconds, end: Seconds, words: int) -> Context:
        first, last = self._between(start, end)
        turn = min(bisect_right(self.bounds, first), len(self.bounds) - 1)
        low, high = self.bounds[turn - 1 : turn + 1]
        spans = (max(first - words, low), first), (first, last), (last, min(last + words, high))
        return Context(*("".join(self.written.text[a:b]).split() for a, b in spans))

    def _between(self, start: Seconds, end: Seconds) -> tuple[int, int]:
        """The words whose middles lie in a hit; or else the one written word of which it is a part."""
        starts, ends = self.written.start, self.written.end
        first, last = self.middles.searchsorted([start - _ROUNDING, end + _ROUNDING]).tolist()
        # Notes and punctuation take no time, and may lie on the hit's edges.
        while first < last and ends[first] - _ROUNDING <= start < end:
            first += 1
        while first < last and starts[last - 1] + _ROUNDING >= end > start:
            last -= 1
        holder = int(starts.searchsorted(start + _ROUNDING)) - 1
        is_part = first == last and holder >= 0 and ends[holder] >= end - _ROUNDING
        return (holder, holder + 1) if is_part else (first, last)


def contexts(snapshot: Snapshot, hits: Hits, words: int = 5) -> list[Context]:
    if hits.snapshot is None:
        hits = _found_again(snapshot, hits)
    passages = {row: _Passage(snapshot, row) for row in set(hits.utterance.tolist())}
    offsets = hits.offsets()
    places = zip(hits.utterance.tolist(), (hits.start - offsets).tolist(), (hits.end - offsets).tolist(), strict=True)
    return [passages[row].context(start, end, words) for row, start, end in places]


def _found_again(snapshot: Snapshot, hits: Hits) -> Hits:
    """Hits that stand alone number their utterances in their own way, so those are looked up by name."""
    used, which = np.unique(hits.utterance, return_inverse=True)
    rows = np.array([snapshot.row_of(hits.utterances[number].name) for number in used.tolist()], np.int32)
    return hits.replace(utterance=rows[which], utterances=snapshot.utterances, snapshot=snapshot)

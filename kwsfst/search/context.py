"""The words around a hit."""

from typing import NamedTuple

import numpy as np

from kwsfst.index.snapshot import Snapshot
from kwsfst.lattice.lattice import TimedWord
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.values.hits import Hits
from kwsfst.values.transcript import Written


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
    path = best_words(snapshot, row)
    start, end = np.array([word.start for word in path]), np.array([word.end for word in path])
    return Written([f" {word.word}" for word in path], start, end, np.zeros(1, np.int64), [""])


def contexts(snapshot: Snapshot, hits: Hits, words: int = 5) -> list[Context]:
    if hits.snapshot is None:
        hits = _found_again(snapshot, hits)
    written = {row: written_words(snapshot, row) for row in set(hits.utterance.tolist())}
    middles = {row: np.maximum.accumulate((own.start + own.end) / 2) for row, own in written.items()}
    offsets = hits.offsets()
    places = zip(hits.utterance.tolist(), (hits.start - offsets).tolist(), (hits.end - offsets).tolist(), strict=True)
    return [_context(snapshot, row, written[row], middles[row], start, end, words) for row, start, end in places]


def _context(
    snapshot: Snapshot, row: int, written: Written, middles: Array, start: Seconds, end: Seconds, words: int
) -> Context:
    first, last = middles.searchsorted([start - 1e-6, end + 1e-6]).tolist()
    # Notes and punctuation take no time, and may lie on the hit's edges.
    while first < last and written.end[first] <= start < end:
        first += 1
    while first < last and written.start[last - 1] >= end > start:
        last -= 1
    if first == last:
        # The hit may be a part of one written word.
        holder = int(written.start.searchsorted(start + 1e-6)) - 1
        first, last = (holder, holder + 1) if holder >= 0 and written.end[holder] >= end - 1e-6 else (first, last)
    low, high = 0, len(written.text)
    segment, u = snapshot.utterances.locate(row)
    if segment.within(u):
        # The turns of a further layer may be far apart.
        turn = int(written.first.searchsorted(first, "right"))
        low, high = [*written.first, high][turn - 1 : turn + 1]
    spans = (max(first - words, low), first), (first, last), (last, min(last + words, high))
    return Context(*("".join(written.text[a:b]).split() for a, b in spans))


def _found_again(snapshot: Snapshot, hits: Hits) -> Hits:
    """Hits that stand alone number their utterances in their own way, so those are looked up by name."""
    used, which = np.unique(hits.utterance, return_inverse=True)
    rows = np.array([snapshot.row_of(hits.utterances[number].name) for number in used.tolist()], np.int32)
    return hits.replace(utterance=rows[which], utterances=snapshot.utterances, snapshot=snapshot)

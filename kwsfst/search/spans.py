"""Stretches of speech at which terms may lie: ranking them, and keeping one where several overlap."""

from typing import NamedTuple

import numpy as np

from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel
from kwsfst.values.hits import Hits

# The bits of a sorting key that hold a score and that settle ties. The rest hold the term.
_SCORE_BITS, _TIE_BITS, _STEPS_A_NAT = 23, 29, 1024
MOST_RANKED_TERMS = 1 << (63 - _SCORE_BITS - _TIE_BITS)
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Spans(NamedTuple):
    """Each is of a `term`, by its number, and in a `row` of the index."""

    term: Array
    row: Array
    start: Array
    end: Array

    @classmethod
    def of(cls, hits: Hits) -> "Spans":
        return cls(hits.term, hits.utterance, hits.start, hits.end)

    @property
    def group(self) -> Array:
        """One number for each term and row."""
        return self.term.astype(np.int64) << 32 | self.row

    def take(self, chosen: Array | slice) -> "Spans":
        return Spans._make([column[chosen] for column in self])


def joined(*parts: Spans) -> Spans:
    return Spans._make(map(np.concatenate, zip(*parts, strict=True)))


def ranks(term: Array, nats: Array, ties: Array) -> Array:
    """Each score's place among its term's, best first. Equal ones are shuffled by their numbers in `ties`."""
    middle = 1 << (_SCORE_BITS - 1)
    cost = (middle - nats * _STEPS_A_NAT).clip(0, 2 * middle - 1).astype(np.int64)
    shuffled = (ties.astype(np.uint64) * _MIXER >> np.uint64(64 - _TIE_BITS)).astype(np.int64)
    order = np.argsort((term.astype(np.int64) << _SCORE_BITS | cost) << _TIE_BITS | shuffled)
    rank, counts = np.empty(len(term), np.int64), np.bincount(term)
    rank[order] = np.arange(len(term)) - np.repeat(np.cumsum(counts) - counts, counts)
    return rank


@kernel
def _covering(group: Array, start: Array, end: Array, by_time: Array, by_rank: Array, fixed: int) -> Array:
    place, longest = np.empty(len(group), np.int64), 0.0
    for at in range(len(group)):
        place[by_time[at]], longest = at, max(longest, end[at] - start[at])
    cover = np.empty(len(group), np.int64)
    for i in range(len(group)):
        cover[i] = i if i < fixed else -1
    for i in by_rank:
        if i < fixed:
            continue
        at, most, cover[i] = place[i], 0.0, i
        while at and group[by_time[at - 1]] == group[i] and start[by_time[at - 1]] > start[i] - longest:
            at -= 1
        while at < len(group) and group[by_time[at]] == group[i] and start[by_time[at]] < end[i]:
            j, at = by_time[at], at + 1
            shared = min(end[i], end[j]) - max(start[i], start[j])
            if j != i and cover[j] == j and shared > max(most, 0.25 * min(end[i] - start[i], end[j] - start[j])):
                cover[i], most = j, shared
    return cover


def covering(spans: Spans, rank: Array, fixed: int = 0) -> Array:
    """For each span, the position of the one that stays in its place; -1 if its `rank` is infinite.

    The first `fixed` spans stay. So does any other, unless one of its term that stays overlaps it, and is fixed or
    of lower rank.
    """
    group, start, end = spans.group, spans.start.astype(float), spans.end.astype(float)
    by_rank = np.argsort(rank, kind="stable")[: np.count_nonzero(rank < np.inf)]
    # Complex numbers sort as pairs do, and spans mostly come in sorted runs, which a stable sort only merges.
    by_time = np.argsort(spans.term * float(1 << 32) + spans.row + 1j * start, kind="stable")
    return _covering(group, start, end, by_time, by_rank, fixed)


def apart(spans: Spans, rank: Array, fixed: int = 0) -> Array:
    """The positions of the spans that stay, as `covering` chooses them."""
    return np.flatnonzero(covering(spans, rank, fixed) == np.arange(len(rank)))

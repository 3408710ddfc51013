"""Merging the matches of one term in one utterance into hits.

The likeliest span leads a hit and gives it its times; each other span joins the leader that it overlaps most.
Spans that cannot be one occurrence, because one begins where another ends or their posteriors exceed one, are
parted again, so that a long hypothesis never fuses a word said twice.
"""

import numpy as np

from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import step

# A span is a row of 64-bit floats, which hold its milliseconds and positions exactly.
START, END, MASS, TAG, LEADER, TOTAL, FIELDS = range(7)
_FREE, _COVERED = -1.0, -2.0
_CERTAIN = 1.001
_LONGEST_CHAIN = 4096


@step
def add_span(spans: Array, count: int, start: float, end: float, mass: float, tag: float) -> int:
    """Append a span, or add it to an equal one among the last with this start. TOTAL ranks the tags."""
    i = count - 1
    while i >= 0 and spans[i, START] == start and spans[i, END] != end and count - i < 64:
        i -= 1
    if i >= 0 and spans[i, START] == start and spans[i, END] == end:
        spans[i, MASS] += mass
        if mass > spans[i, TOTAL]:
            spans[i, TAG], spans[i, TOTAL] = tag, mass
    else:
        spans[count, START], spans[count, END], spans[count, MASS] = start, end, mass
        spans[count, TAG], spans[count, TOTAL] = tag, mass
        count += 1
    return count


@step
def _overlap(spans: Array, i: int, j: int) -> float:
    """Positive if the spans overlap. A span of no length counts as half a millisecond."""
    end_i, end_j = max(spans[i, END], spans[i, START] + 0.5), max(spans[j, END], spans[j, START] + 0.5)
    return min(end_i, end_j) - max(spans[i, START], spans[j, START])


@step
def sort_spans(spans: Array, count: int) -> int:
    """Order by start and end (Shell's sort), and add up equal spans."""
    gap = 1
    while gap * 9 < count:
        gap = 3 * gap + 1
    while gap:
        for i in range(gap, count):
            j = i
            while j >= gap and (spans[j - gap, START], spans[j - gap, END]) > (spans[j, START], spans[j, END]):
                for field in range(FIELDS):
                    spans[j, field], spans[j - gap, field] = spans[j - gap, field], spans[j, field]
                j -= gap
        gap //= 3
    kept = 0
    for i in range(count):
        kept = add_span(spans, kept, spans[i, START], spans[i, END], spans[i, MASS], spans[i, TAG])
    return kept


@step
def _part(spans: Array, begin: int, end: int, leader: int, phrase: bool) -> int:
    """Total a leader's spans. If they are several occurrences, free those away from its middle and count them."""
    freed = 0
    middle = (spans[leader, START] + spans[leader, END]) / 2
    for attempt in range(3):
        total, first_end, last_start = 0.0, np.inf, -np.inf
        for i in range(begin, end):
            if spans[i, LEADER] == leader:
                total += spans[i, MASS]
                first_end, last_start = min(first_end, spans[i, END]), max(last_start, spans[i, START])
        spans[leader, TOTAL] = total
        several = total > _CERTAIN and (first_end <= last_start or phrase)
        if attempt == 0 and first_end <= last_start and not several:
            for i in range(begin, end):
                if spans[i, LEADER] == leader and spans[i, START] < spans[i, END] <= last_start:
                    j = i + 1
                    while j < end and spans[j, START] <= spans[i, END] and not several:
                        several = spans[j, LEADER] == leader and spans[j, START] == spans[i, END]
                        j += 1
        if not several or attempt == 2:
            break
        for i in range(begin, end):
            if spans[i, LEADER] == leader and i != leader:
                if attempt == 0:
                    apart = not spans[i, START] <= middle < spans[i, END]
                else:  # A phrase such as "no no" can overlap itself on one path.
                    shift = abs((spans[i, START] + spans[i, END]) / 2 - middle)
                    apart = 6 * shift > spans[leader, END] - spans[leader, START]
                if apart:
                    spans[i, LEADER] = _FREE
                    freed += 1
    return freed


@step
def merge_spans(spans: Array, count: int, phrase: bool, leaders: Array) -> int:
    """Given spans in order of start, list those that lead hits. A leader's TOTAL is its hit's posterior."""
    hits = begin = 0
    while begin < count:
        end, reach, first_end, total, likeliest = begin, spans[begin, START] + 0.5, np.inf, 0.0, begin
        # A long chain of overlaps is cut where a new start follows, since the work in one grows as its square.
        while (
            end < count
            and spans[end, START] < reach
            and (end - begin < _LONGEST_CHAIN or spans[end, START] == spans[end - 1, START])
        ):
            reach, first_end = max(reach, spans[end, END]), min(first_end, spans[end, END])
            total, spans[end, LEADER] = total + spans[end, MASS], _FREE
            likeliest = end if spans[end, MASS] > spans[likeliest, MASS] else likeliest
            end += 1
        free = end - begin
        # Most often the spans all share a moment, and are plainly one hit.
        if free == 1 or (first_end > spans[end - 1, START] and not (phrase and total > _CERTAIN)):
            leaders[hits], spans[likeliest, TOTAL], free = likeliest, total, 0
            hits += 1
        while free:
            first = hits
            while free:
                best = -1
                for i in range(begin, end):
                    if spans[i, LEADER] == _FREE and (best < 0 or spans[i, MASS] > spans[best, MASS]):
                        best = i
                leaders[hits] = best
                hits += 1
                for i in range(begin, end):
                    if spans[i, LEADER] == _FREE and _overlap(spans, i, best) > 0:
                        spans[i, LEADER] = _COVERED
                        free -= 1
            for i in range(begin, end):
                if spans[i, LEADER] == _COVERED:
                    best = first
                    for h in range(first + 1, hits):
                        if _overlap(spans, i, leaders[h]) > _overlap(spans, i, leaders[best]):
                            best = h
                    spans[i, LEADER] = leaders[best]
            for h in range(first, hits):
                free += _part(spans, begin, end, leaders[h], phrase)
        begin = end
    return hits

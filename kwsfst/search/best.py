"""Kernels that read single words' hits from their postings, and that keep only a query's best hits."""

from typing import NamedTuple

import numpy as np

from kwsfst.index.access import BLOCK_BITS, CHECKED, FILE, FIRST_ROW, LIVE, TO_SEGMENT, rows, whole
from kwsfst.index.postings import is_ordered, open_postings, posting_range, span_of
from kwsfst.index.stored import LABEL_BEST, LABEL_COUNT, OFFSET
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel, step, whole_number
from kwsfst.runtime.prefetch import prefetch
from kwsfst.search.room import NO_ROOM

# A hit is a row of 64-bit floats. PATH is where its labels begin in `Room.paths`, and ends at a zero.
QUERY, ROW, BEGIN, FINISH, MASS, PATH, PATH_HASH, HIT_FIELDS = range(8)
_CHUNK = 64


class Best(NamedTuple):
    """How many of each query's hits to keep, or 0 for all; each row's key; and a place for each query's whole count.

    Hits rank by posterior, then by their utterances' keys, and then by time.
    """

    limit: int
    keys: Array
    expected: Array


class Wanted(NamedTuple):
    """The rows that are allowed (empty for all), and a stretch of the recording.

    Unless `enough` is 0, hits may be left out that have a lower posterior than so many others.
    """

    rows: Array
    start: float
    end: float
    enough: int


@step
def _ranks_lower(hits: Array, one: int, other: int, keys: Array) -> bool:
    if hits[one, MASS] != hits[other, MASS]:
        return hits[one, MASS] < hits[other, MASS]
    if hits[one, ROW] != hits[other, ROW]:
        return keys[np.int64(hits[one, ROW])] > keys[np.int64(hits[other, ROW])]
    return hits[one, BEGIN] > hits[other, BEGIN]


@step
def _is_full(first: int, count: int, best: Best) -> bool:
    return 0 < best.limit <= count - first


@step
def falls_short(hits: Array, first: int, count: int, best: Best) -> bool:
    """Whether the hit in row `count` ranks below all of a full set of best hits, which are in the rows from `first`."""
    return _is_full(first, count, best) and not _ranks_lower(hits, first, count, best.keys)


@step
def keep(hits: Array, first: int, count: int, best: Best) -> int:
    """Take the hit in row `count` among the best, and return the new count. They are a heap, with the worst on top."""
    is_full, at = _is_full(first, count, best), count
    while best.limit:
        if is_full:
            # It changes places with the worst, and then sinks.
            to = first if at == count else 2 * at - first + 1
            if at < count and to + 1 < count and _ranks_lower(hits, to + 1, to, best.keys):
                to += 1
            lower, higher = to, at
        else:
            to = first + (at - first - 1) // 2
            lower, higher = at, to
        if not (first <= to < count and _ranks_lower(hits, lower, higher, best.keys)):
            break
        for field in range(HIT_FIELDS):
            hits[at, field], hits[to, field] = hits[to, field], hits[at, field]
        at = to
    return count if is_full else count + 1


@kernel
def read_postings(table: Array, labels: Array, wanted: Wanted, best: Best, hits: Array) -> int:
    """Put the wanted hits of single words in `hits`, and return their number or NO_ROOM."""
    count, heads = 0, np.empty((len(table), HIT_FIELDS))
    for i in range(len(labels)):
        best.expected[i], floor, first = _survey(table, whole_number(labels[i]), heads, best.keys), 0.0, count
        for turn in range(len(table)):
            g = _likeliest(heads, best.keys) if best.limit else turn
            if _is_full(first, count, best) and _cannot_pass(heads, g, hits, first, best.keys):
                break
            if heads[g, MASS] > 0 and heads[g, MASS] >= floor:
                _, begin, end = posting_range(table, g, whole_number(labels[i]))
                count, floor = _read_best(table, g, begin, end, floor, wanted, best, hits, first, count)
            if count == NO_ROOM:
                return NO_ROOM
            heads[g, MASS] = 0
        for h in range(first, count):
            hits[h, QUERY] = i
    return count


@step
def _survey(table: Array, label: int, heads: Array, keys: Array) -> float:
    """Note the row and the posterior of a word's best hit in each segment, and return its count in them all."""
    for g in range(len(table)):
        own = whole(table, g, TO_SEGMENT, np.int32, 4)[label]
        _prefetch_row(table, g, LABEL_BEST, 8 * own)
        _prefetch_row(table, g, LABEL_COUNT, 8 * own)
    count = 0.0
    for g in range(len(table)):
        own = whole_number(whole(table, g, TO_SEGMENT, np.int32, 4)[label])
        # A segment that does not say, as in format 1, may hold any hit.
        heads[g, ROW], heads[g, MASS], heads[g, BEGIN] = table[g, FIRST_ROW, 0], np.inf if own >= 0 else 0.0, 0.0
        if own >= 0:
            count += _live_count(table, g, label, own)
            if table[g, LABEL_BEST, 1]:
                head = rows(table, g, LABEL_BEST, 2 * own, 2 * own + 2, np.float32, 4)
                heads[g, ROW], heads[g, MASS] = heads[g, ROW] + head[0], head[1]
                prefetch(whole_number(keys.ctypes.data) + 8 * whole_number(heads[g, ROW]))
    return count


@step
def _prefetch_row(table: Array, g: int, column: int, offset: int) -> None:
    """Start to fetch what `rows` will read, so many bytes into a plain column."""
    address = table[g, column, 0] + offset
    prefetch(address)
    prefetch(table[g, CHECKED, 0] + ((address - table[g, FILE, 0]) >> BLOCK_BITS))


@step
def _likeliest(heads: Array, keys: Array) -> int:
    found = 0
    for g in range(1, len(heads)):
        if heads[g, MASS] > 0 and _ranks_lower(heads, found, g, keys):
            found = g
    return found


@step
def _cannot_pass(heads: Array, g: int, hits: Array, worst: int, keys: Array) -> bool:
    if heads[g, MASS] != hits[worst, MASS]:
        return heads[g, MASS] < hits[worst, MASS]
    return keys[np.int64(heads[g, ROW])] > keys[np.int64(hits[worst, ROW])]


@step
def _live_count(table: Array, g: int, label: int, own: int) -> float:
    """A word's summed posterior in a segment. The stored sum will do, unless utterances have been removed."""
    removed = table[g, FIRST_ROW, 1]
    if not removed:
        return rows(table, g, LABEL_COUNT, own, own + 1, np.float64, 8)[0]
    live, count = whole(table, g, LIVE, np.uint8, 1), 0.0
    _, begin, end = posting_range(table, g, label)
    postings = open_postings(table, g, begin, end)
    for p in range(end - begin):
        if live[postings.utterance[p]]:
            count += postings.posterior[p]
    return count


@step
def _read_best(
    table: Array,
    g: int,
    begin: int,
    end: int,
    floor: float,
    wanted: Wanted,
    best: Best,
    hits: Array,
    first: int,
    count: int,
) -> tuple[int, float]:
    """Add a word's postings, best first, down to the `floor`, which rises once enough of them are taken."""
    live, first_row, taken = whole(table, g, LIVE, np.uint8, 1), table[g, FIRST_ROW, 0], 0
    # In chunks, so that only what is read is checked.
    for chunk in range(begin, end, _CHUNK):
        postings = open_postings(table, g, chunk, min(chunk + _CHUNK, end))
        for p in range(len(postings.utterance)):
            u, mass = postings.utterance[p], postings.posterior[p]
            if mass < floor:
                return count, floor
            if count == len(hits):
                return NO_ROOM, floor
            if not live[u]:
                continue
            start, until = span_of(table, g, postings, p)
            hits[count, ROW], hits[count, MASS] = first_row + u, mass
            hits[count, BEGIN], hits[count, FINISH] = start, until
            if falls_short(hits, first, count, best):
                if is_ordered(table, g) or mass < hits[first, MASS]:
                    return count, floor
            elif _is_wanted(table, g, u, (start + until) / 2000, wanted):
                count, taken = keep(hits, first, count, best), taken + 1
                floor = mass if taken == wanted.enough else floor
    return count, floor


@step
def _is_wanted(table: Array, g: int, u: int, middle: float, wanted: Wanted) -> bool:
    if len(wanted.rows) and not wanted.rows[table[g, FIRST_ROW, 0] + u]:
        return False
    if wanted.start > 0 or wanted.end < np.inf:
        return wanted.start <= rows(table, g, OFFSET, u, u + 1, np.float64, 8)[0] + middle <= wanted.end
    return True


@kernel
def rank(hits: Array, keys: Array, offsets: Array, numbers: Array, values: Array) -> None:
    """Order the hits by query and best first, as columns.

    `numbers` gets their places in `hits`, their queries and their rows. `values` gets their starts and ends, in
    seconds of the recording, and their posteriors.
    """
    order, spare, width = numbers[0], numbers[1], 1
    for h in range(len(hits)):
        order[h] = h
    while width < len(hits):
        for begin in range(0, len(hits), 2 * width):
            _merge(hits, keys, order, spare, begin, min(begin + width, len(hits)), min(begin + 2 * width, len(hits)))
        order, spare, width = spare, order, 2 * width
    for i in range(len(hits)):
        h = order[i]
        numbers[0, i], numbers[1, i], numbers[2, i] = h, hits[h, QUERY], hits[h, ROW]
        values[0, i] = np.rint((hits[h, BEGIN] / 1000 + offsets[numbers[2, i]]) * 1e6) / 1e6
        values[1, i] = np.rint((hits[h, FINISH] / 1000 + offsets[numbers[2, i]]) * 1e6) / 1e6
        values[2, i] = hits[h, MASS]


@step
def _merge(hits: Array, keys: Array, runs: Array, merged: Array, begin: int, middle: int, end: int) -> None:
    left, right = begin, middle
    for at in range(begin, end):
        takes_right = left == middle
        if left < middle and right < end:
            one, other = whole_number(runs[left]), whole_number(runs[right])
            later = hits[one, QUERY] - hits[other, QUERY]
            takes_right = later > 0 or (later == 0 and _ranks_lower(hits, one, other, keys))
        merged[at] = runs[right if takes_right else left]
        left, right = left + (not takes_right), right + takes_right

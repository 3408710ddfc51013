"""The kernels of seeding: a term's likely n-grams, and the places at which their postings agree in time.

Each position of the term votes once at a place, with the log of one plus its grams' summed odds. As in composition,
the odds are flattened and a posting weighs the square root of its mass. Votes are counted in the steps of a stored
cost, so that one fits a byte.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from kwsfst.index.access import FIRST_ROW, LIVE, rows, whole
from kwsfst.index.gram_lists import look_up
from kwsfst.index.grams import MARGIN, TICK, gram_key
from kwsfst.index.merged import STEP
from kwsfst.index.stored import FIRST_TICK
from kwsfst.query.confusion import SHARPNESS
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.branchless import COMPARED, lift, lowest_bit, only_if, reaching
from kwsfst.runtime.compiled import kernel, step, whole_number
from kwsfst.search.windows import first_from, unsigned

# How many of the units that a said unit may be heard as make grams.
CHOICES = 6
_TICKS_A_PLACE = 2
# Votes are counted in tiles of places that fit a core's cache. A peak depends on a few places beyond the edges.
TILE, _EDGE = 1 << 16, 4
# The bar is raised after the peaks of so many places.
_PART = 1 << 12
# A gram that the term is less likely than this to be heard as is not looked up.
_LEAST_LIKELY = 0.0015
# Nor is one with less than `Said.least_odds`, unless its position has little better. Such grams have the most postings
# and decide the least.
_LEAST_SHARE = 0.2
# What a vote is worth within the term, and at an end of it. A unit there is in one gram alone, and others are in three.
_WORTH = np.array([1.0, 1.4])
_MOST_VOTE = int(255 / _WORTH.max())
# Speech is uneven, so a vote also counts for most of its worth at the places beside its own. By worth and by vote, this
# has what it gives to the three.
_GIVEN = (_WORTH[:, None, None] * np.arange(256)[:, None] * [0.85, 1, 0.85, 0]).astype(np.uint16).view(np.int64)[..., 0]
_MOST_SHIFT = MARGIN - 6
_SLOTS = 2048
# A vote is kept above the stamp of the position that gave it, so that the next one need not clear it.
_STAMP, _LAST_STAMP = 1 << 8, 255 << 8
MOST_UNITS = 64
_LEVELS = 255 * MOST_UNITS + 1
# By 512 plus the lead of a new gram's log odds over a vote: what the vote gains from it.
_EVEN = 512
_GAIN = np.rint(np.logaddexp(0, STEP * np.arange(-_EVEN, _EVEN)) / STEP).astype(np.int16)
_gram_key = step(gram_key)

# The `probability` of hearing the tier's `unit`, which has this `hash`.
CHOICE = np.dtype([("hash", np.int64), ("probability", float), ("unit", np.int64)])
# `shift` is the ticks from the term's middle to the gram's `position` in it, and `level` its log odds, in steps.
GRAM = np.dtype([(name, np.int32) for name in ("key", "position", "shift", "level", "is_at_end")])
PLACE = np.dtype([("query", np.int32), ("row", np.int32), ("middle", np.int32), ("level", np.int32)])


class Said(NamedTuple):
    """Query `q` has the spellings from `first[q]`, and spelling `s` has a `weight` and the `units` from `start[s]`.

    By unit: the `choices` that it is most often heard as, likeliest first; whether it is a gram `alone`; and its
    `length` in milliseconds. Unit 0 is a wildcard, and is heard as nothing, for sure.

    `odds` has a row for each of the `units`, with those of its choices between its neighbours, and a last row of ones.
    """

    first: Array
    start: Array
    weight: Array
    units: Array
    choices: Array
    alone: Array
    length: Array
    odds: Array
    least_odds: float


class Bar(NamedTuple):
    """Which of a query's scores pass. All that reach its `high` do, and none under its `low`.

    Between the two, the best `usual` pass. Whatever their scores, so do the best `fewest`.
    """

    fewest: int
    usual: int
    low: Array
    high: Array

    def passes(self, query: Array, score: Array, rank: Array) -> Array:
        return (rank < self.fewest) | (rank < self.usual) & (score >= self.low[query]) | (score >= self.high[query])


class Grams(NamedTuple):
    """Query `q` has the GRAM records from `first[q]`, in order of position. A `perfect` match would get such votes."""

    first: Array
    records: Array
    perfect: Array


class _Ballots(NamedTuple):
    """For each place of a tile and its margins, the `total` of the votes.

    Of the position that voted there last, its `vote`, and what it has `given` to the total.

    For each gram, the rows of the segment's postings: the `first`, the `next` to be read, and the `end`.
    """

    total: Array
    vote: Array
    given: Array
    first: Array
    next: Array
    end: Array


class _Speech(NamedTuple):
    """A segment's utterances: where each begins on its time line, which are live, and the first one's row."""

    first_tick: Array
    live: Array
    first_row: int


@kernel
def likely_grams(said: Said) -> Grams:
    """The grams to look up."""
    size = len(said.first) - 1
    grams = Grams(np.zeros(size + 1, np.int64), np.empty(len(said.units) * CHOICES**3, GRAM), np.zeros(size))
    keys, odds, slots = np.empty(_SLOTS, np.int64), np.empty(_SLOTS), np.empty(_SLOTS, np.int16)
    for q in range(size):
        grams.first[q + 1] = _add_grams(said, q, grams, keys, odds, slots)
    return grams


@step
def _add_grams(said: Said, q: int, grams: Grams, keys: Array, odds: Array, slots: Array) -> int:
    """Add a query's grams, and return the new count. Positions are timed by its first spelling."""
    begin, end, count = said.start[said.first[q]], said.start[said.first[q] + 1], grams.first[q]
    time, depth = 0.0, 0
    for at in range(begin, end):
        time -= said.length[said.units[at]] / 2
    for spelling in range(said.first[q], said.first[q + 1]):
        depth = max(depth, said.start[spelling + 1] - said.start[spelling])
    for m in range(depth):
        length = said.length[said.units[begin + m]] if begin + m < end else 0.0
        shift, time = (time + length / 2) / TICK, time + length
        found, best, highest = _grams_at(said, q, m, keys, odds, slots) if abs(shift) <= _MOST_SHIFT else 0, 0.0, 0
        is_at_end = whole_number((m == 1 or m >= end - begin - 2) and not said.alone[said.units[begin]])
        for i in range(found):
            best = max(best, odds[i])
        for i in range(found):
            if odds[i] >= min(said.least_odds, _LEAST_SHARE * best):
                gram = grams.records[count]
                gram.key, gram.position, gram.shift, gram.is_at_end = keys[i], m, np.rint(shift), is_at_end
                gram.level = min(max(np.rint(math.log(odds[i] + 1e-9) / STEP), 0), _MOST_VOTE)
                count, highest = count + 1, max(highest, gram.level)
        grams.perfect[q] += highest * _WORTH[is_at_end]
    return count


@step
def _said_gram(said: Said, spelling: int, m: int) -> tuple[int, int, int]:
    """The units of the gram at a position of a spelling; all zeros if there is none."""
    units, at, end = said.units, said.start[spelling] + m, said.start[spelling + 1]
    if at < end and said.alone[units[at]]:
        return 0, 0, units[at]
    if m and at + 1 < end and units[at - 1] and units[at] and units[at + 1]:
        return units[at - 1], units[at], units[at + 1]
    return 0, 0, 0


@step
def _grams_at(said: Said, q: int, m: int, keys: Array, odds: Array, slots: Array) -> int:
    """Fill `keys` and `odds` with the distinct grams of one position, and return how many there are."""
    for slot in range(_SLOTS):
        slots[slot] = -1
    count = 0
    for spelling in range(said.first[q], said.first[q + 1]):
        gram, weight, is_new = _said_gram(said, spelling, m), 0.0, True
        for other in range(said.first[q], said.first[q + 1]):
            if _said_gram(said, other, m) == gram:
                weight += said.weight[other]
                is_new &= other >= spelling
        if is_new and gram[2]:
            count = _expand(said, gram, said.start[spelling] + m, weight, keys, odds, slots, count)
    return count


@step
def _expand(
    said: Said, gram: tuple[int, int, int], at: int, weight: float, keys: Array, odds: Array, slots: Array, count: int
) -> int:
    """Add what the gram around unit `at` may be heard as. `slots` is a hash table of the positions in `keys`."""
    rows, flattened = (at - 1, at, at + 1) if gram[0] else (-1, -1, at), weight**SHARPNESS
    for i in range(CHOICES):
        for j in range(CHOICES):
            first, second = said.choices[gram[0], i], said.choices[gram[1], j]
            for k in range(CHOICES):
                third = said.choices[gram[2], k]
                if weight * first.probability * second.probability * third.probability <= _LEAST_LIKELY:
                    break
                key = _gram_key(first.hash, second.hash, third.hash)
                slot = key % _SLOTS
                while slots[slot] >= 0 and keys[slots[slot]] != key:
                    slot = (slot + 1) % _SLOTS
                if slots[slot] < 0:
                    slots[slot], keys[count], odds[count] = count, key, 0.0
                    count += 1
                odds[slots[slot]] += flattened * said.odds[rows[0], i] * said.odds[rows[1], j] * said.odds[rows[2], k]
    return count


@kernel
def elect(table: Array, grams: Grams, bar: Bar) -> Array:
    """The peaks of each query's votes that pass the bar, with all that tie with the last, in order of row and time."""
    size, most = TILE + 2 * _EDGE + COMPARED, grams.first[-1]
    total, vote, given = np.zeros(size, np.uint16), np.zeros(size, np.uint16), np.zeros(size, np.uint16)
    ballots = _Ballots(total, vote, given, np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most, np.int64))
    found, count, stamp = np.empty(TILE, PLACE), 0, 0
    for q in range(len(grams.perfect)):
        own, begin, tally = grams.records[grams.first[q] : grams.first[q + 1]], count, np.zeros(_LEVELS, np.int32)
        least = _raised(1, tally, bar, q)
        for g in range(len(table) if len(own) else 0):
            first_tick = rows(table, g, FIRST_TICK, 0, table[g, FIRST_TICK, 1] // 4, np.int32, 4)
            speech = _Speech(first_tick, whole(table, g, LIVE, np.uint8, 1), table[g, FIRST_ROW, 0])
            postings = look_up(table, g, own["key"], ballots.first, ballots.end)
            for i in range(len(own)):
                ballots.next[i] = ballots.first[i]
            places = first_tick[len(speech.live)] // _TICKS_A_PLACE
            for low in range(0, places, TILE):
                # Peaks are at least three places apart.
                if len(found) - count <= TILE // 2:
                    count = _keep_from(found, begin, count, least)
                    if len(found) - count <= TILE // 2 + count // 2:
                        found = np.concatenate((found, found))
                stamp = _count_votes(postings, own, low, stamp, ballots)
                for part in range(0, min(TILE, places - low), _PART):
                    before = count
                    count = _find_peaks(total, part, min(part + _PART, places - low), least, found, count)
                    count = _place_peaks(q, low, speech, found, before, count, tally)
                    least = _raised(least, tally, bar, q)
        count = _keep_from(found, begin, count, least)
    return found[:count]


@step
def _count_votes(postings: Array, grams: Array, low: int, stamp: int, ballots: _Ballots) -> int:
    """Total the votes of the tile that starts at place `low`. Returns the last stamp that is used."""
    for place in range(len(ballots.total)):
        ballots.total[place] = 0
    for i in range(len(grams)):
        if i == 0 or grams[i - 1].position != grams[i].position:
            stamp = _next_stamp(stamp, ballots)
        gram, begin = grams[i], ballots.next[i]
        origin = (low - _EDGE + 1) * _TICKS_A_PLACE + gram.shift
        end = begin + _cast(postings[begin : ballots.end[i]], origin, gram, stamp, ballots)
        # The next tile overlaps this one, and reads these postings again.
        while end > ballots.first[i] and (postings[end - 1] >> 8) - origin >= TILE * _TICKS_A_PLACE:
            end -= 1
        ballots.next[i] = end
    return stamp


@step
def _next_stamp(stamp: int, ballots: _Ballots) -> int:
    if stamp < _LAST_STAMP:
        return stamp + _STAMP
    for place in range(len(ballots.vote)):
        ballots.vote[place] = 0
    for place in range(len(ballots.given)):
        ballots.given[place] = 0
    return 0


@step
def _cast(postings: Array, origin: int, gram: Any, stamp: int, ballots: _Ballots) -> int:
    """Add the postings that lie in the tile, and return how many they are. Its second place is at tick `origin`.

    A position gives a place the greatest of its votes there.
    """
    vote, level, given = ballots.vote, whole_number(gram.level), _GIVEN[gram.is_at_end]
    for p in range(len(postings)):
        tick, cost = whole_number(postings[p]) >> 8, whole_number(postings[p]) & 255
        place = unsigned(tick - origin) // unsigned(_TICKS_A_PLACE)
        if place >= unsigned(TILE + 2 * _EDGE - 2):
            return p
        held = only_if(vote[place] ^ stamp < _STAMP, vote[place] & 255)
        held = min(held + _GAIN[unsigned(_EVEN + level - (cost >> 1) - held)], _MOST_VOTE)
        vote[place] = stamp + held
        lift(ballots.given, ballots.total, place, stamp, given[unsigned(held)])
    return len(postings)


@step
def _find_peaks(total: Array, begin: int, end: int, least: int, found: Array, count: int) -> int:
    """Add the peaks between two places of a tile, with that place as their `middle`. Returns the new count."""
    for block in range(begin, end, COMPARED):
        high = reaching(total, block + _EDGE, least)
        while high:
            place, high = block + lowest_bit(high), high & high - 1
            near = total[place + _EDGE - 2 :]
            found[count].middle, found[count].level = place, near[2]
            count += (near[2] > near[0]) & (near[2] > near[1]) & (near[2] >= near[3]) & (near[2] >= near[4])
    return count


@step
def _place_peaks(q: int, low: int, speech: _Speech, found: Array, begin: int, end: int, tally: Array) -> int:
    """Give rows and times to peaks of the tile that starts at place `low`, and tally them. Returns the new count."""
    first_tick, live, first_row = speech
    count, u = begin, max(first_from(first_tick, _TICKS_A_PLACE * (low + found[begin].middle)) - 1, 0)
    for at in range(begin, end):
        tick, level, peak = _TICKS_A_PLACE * (low + found[at].middle), found[at].level, found[count]
        while u + 1 < len(live) and first_tick[u + 1] <= tick:
            u += 1
        if live[u]:
            peak.query, peak.row, peak.level = q, first_row + u, level
            peak.middle, count = (tick + 1 - first_tick[u] - MARGIN) * TICK, count + 1
            tally[level] += 1
    tally[0] += count - begin
    return count


@step
def _raised(least: int, tally: Array, bar: Bar, q: int) -> int:
    """The least vote that passes, judging by the places so far. More places can only raise it.

    `tally` counts the places of each level; and at 0, all that reach `least`.
    """
    while least < min(bar.high[q], len(tally) - 1):
        above = tally[0] - tally[least]
        if above < bar.fewest or (above < bar.usual and least >= bar.low[q]):
            break
        tally[0], least = above, least + 1
    return least


@step
def _keep_from(found: Array, begin: int, count: int, least: int) -> int:
    kept = begin
    for i in range(begin, count):
        found[kept] = found[i]
        kept += found[kept].level >= least
    return kept

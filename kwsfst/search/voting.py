"""The kernels of seeding: a term's likely n-grams, and the places at which their postings agree in time.

Each position of the term votes once at a place, with the log of one plus its grams' summed odds. Votes are counted
in the steps of a stored cost, so that one fits a byte.
"""

import math
from typing import NamedTuple

import numpy as np

from kwsfst.index.access import FIRST_ROW, LIVE, rows, whole
from kwsfst.index.gram_lists import look_up
from kwsfst.index.grams import MARGIN, TICK, gram_key
from kwsfst.index.merged import STEP
from kwsfst.index.stored import FIRST_TICK
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel, step, whole_number
from kwsfst.search.windows import first_from, unsigned

# How many of the units that a said unit may be heard as make grams.
CHOICES = 6
_TICKS_A_PLACE = 2
# Votes are counted in tiles of places that fit the fastest cache. A peak depends on a few places beyond the edges.
_TILE, _EDGE = 1 << 14, 4
# Most blocks of a tile hold no vote that is worth a closer look.
_BLOCK = 32
# A gram that the term is less likely than this to be heard as is not looked up.
_LEAST_LIKELY = 0.0015
# Nor is one that chance explains nearly as well, unless its position has little better. Such grams have the most
# postings and decide the least.
_LEAST_ODDS, _LEAST_SHARE = 100.0, 0.1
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

# `probability` and `odds` are those of hearing a unit with this `hash`.
CHOICE = np.dtype([("hash", np.int64), ("probability", float), ("odds", float)])
# `shift` is the ticks from the term's middle to the gram's `position` in it, and `level` its log odds, in steps.
GRAM = np.dtype([("key", np.int32), ("position", np.int32), ("shift", np.int32), ("level", np.int32)])
PLACE = np.dtype([("query", np.int32), ("row", np.int32), ("middle", np.int32), ("level", np.int32)])


class Said(NamedTuple):
    """Query `q` has the spellings from `first[q]`, and spelling `s` has a `weight` and the `units` from `start[s]`.

    By unit: the `choices` that it is most often heard as, likeliest first; whether it is a gram `alone`; and its
    `length` in milliseconds. Unit 0 is a wildcard, and is heard as nothing, for sure.
    """

    first: Array
    start: Array
    weight: Array
    units: Array
    choices: Array
    alone: Array
    length: Array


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
        for i in range(found):
            best = max(best, odds[i])
        for i in range(found):
            if odds[i] >= min(_LEAST_ODDS, _LEAST_SHARE * best):
                gram = grams.records[count]
                gram.key, gram.position, gram.shift = keys[i], m, np.rint(shift)
                gram.level = min(max(np.rint(math.log(odds[i] + 1e-9) / STEP), 0), 255)
                count, highest = count + 1, max(highest, gram.level)
        grams.perfect[q] += highest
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
            count = _expand(said.choices, gram, weight, keys, odds, slots, count)
    return count


@step
def _expand(
    choices: Array, gram: tuple[int, int, int], weight: float, keys: Array, odds: Array, slots: Array, count: int
) -> int:
    """Add what one gram may be heard as. `slots` is a hash table of the positions in `keys`."""
    for first in choices[gram[0]]:
        for second in choices[gram[1]]:
            for third in choices[gram[2]]:
                if weight * first.probability * second.probability * third.probability <= _LEAST_LIKELY:
                    break
                key = _gram_key(first.hash, second.hash, third.hash)
                slot = key % _SLOTS
                while slots[slot] >= 0 and keys[slots[slot]] != key:
                    slot = (slot + 1) % _SLOTS
                if slots[slot] < 0:
                    slots[slot], keys[count], odds[count] = count, key, 0.0
                    count += 1
                odds[slots[slot]] += weight * first.odds * second.odds * third.odds
    return count


@kernel
def elect(table: Array, grams: Grams, bar: Bar) -> Array:
    """The peaks of each query's votes that pass the bar, with all that tie with the last, in order of row and time."""
    size, most = _TILE + 2 * _EDGE, grams.first[-1]
    total, vote, given = np.zeros(size, np.uint16), np.zeros(size, np.uint16), np.zeros(size, np.uint16)
    ballots = _Ballots(total, vote, given, np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most, np.int64))
    found, count, stamp = np.empty(_TILE, PLACE), 0, 0
    for q in range(len(grams.perfect)):
        own, begin, tally = grams.records[grams.first[q] : grams.first[q + 1]], count, np.zeros(_LEVELS, np.int32)
        least = _raised(1, tally, bar, q)
        for g in range(len(table) if len(own) else 0):
            first_tick = rows(table, g, FIRST_TICK, 0, table[g, FIRST_TICK, 1] // 4, np.int32, 4)
            speech = _Speech(first_tick, whole(table, g, LIVE, np.uint8, 1), table[g, FIRST_ROW, 0])
            postings = look_up(table, g, own["key"], ballots.first, ballots.end)
            for i in range(len(own)):
                ballots.next[i] = ballots.first[i]
            for low in range(0, first_tick[len(speech.live)] // _TICKS_A_PLACE, _TILE):
                # Peaks are at least three places apart.
                if len(found) - count <= _TILE // 3 + 1:
                    count = _keep_from(found, begin, count, least)
                    if len(found) - count <= _TILE // 3 + 1 + count // 2:
                        found = np.concatenate((found, found))
                stamp = _count_votes(postings, own, low, stamp, ballots)
                before, count = count, _add_peaks(total, low, least, speech, found, count)
                for at in range(before, count):
                    found[at].query = q
                    tally[found[at].level] += 1
                tally[0] += count - before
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
        end = begin + _cast(postings[begin : ballots.end[i]], origin, whole_number(gram.level), stamp, ballots)
        # The next tile overlaps this one, and reads these postings again.
        while end > ballots.first[i] and (postings[end - 1] >> 8) - origin >= _TILE * _TICKS_A_PLACE:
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
def _cast(postings: Array, origin: int, level: int, stamp: int, ballots: _Ballots) -> int:
    """Add the postings that lie in the tile, and return how many they are. Its second place is at tick `origin`."""
    vote, one = ballots.vote, unsigned(1)
    for p in range(len(postings)):
        tick, cost = whole_number(postings[p]) >> 8, whole_number(postings[p]) & 255
        place = unsigned(tick - origin) // unsigned(_TICKS_A_PLACE) + one
        if place + one >= unsigned(len(vote)):
            return p
        held = max(whole_number(vote[place]), stamp) - stamp
        held = min(held + _GAIN[unsigned(_EVEN + level - cost - held)], 255)
        vote[place] = stamp + held
        # Speech is uneven, so a vote also counts for most of its worth at the places beside its own.
        _give(ballots, place - one, held * 13 >> 4, stamp)
        _give(ballots, place, held, stamp)
        _give(ballots, place + one, held * 13 >> 4, stamp)
    return len(postings)


@step
def _give(ballots: _Ballots, place: int, vote: int, stamp: int) -> None:
    """A position gives a place the greatest of its votes there."""
    given = max(whole_number(ballots.given[place]), stamp)
    ballots.given[place] = max(stamp + vote, given)
    ballots.total[place] += max(stamp + vote, given) - given


@step
def _add_peaks(total: Array, low: int, least: int, speech: _Speech, found: Array, count: int) -> int:
    """Add the peaks of the tile that starts at place `low`, and return the new count."""
    first_tick, live, first_row = speech
    u = max(first_from(first_tick, _TICKS_A_PLACE * low) - 1, 0)
    for begin in range(_EDGE, _EDGE + _TILE, _BLOCK):
        block, highest = total[begin : begin + _BLOCK], np.uint16(0)
        for i in range(_BLOCK):
            highest = max(highest, block[i])
        if highest < least:
            continue
        for at in range(begin, begin + _BLOCK):
            level, tick = total[at], _TICKS_A_PLACE * (low + at - _EDGE)
            if level < least or level <= max(total[at - 2], total[at - 1]) or level < max(total[at + 1], total[at + 2]):
                continue
            while u + 1 < len(live) and first_tick[u + 1] <= tick:
                u += 1
            if live[u]:
                peak = found[count]
                peak.row, peak.middle, peak.level = first_row + u, (tick + 1 - first_tick[u] - MARGIN) * TICK, level
                count += 1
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

"""The kernels of seeding: a term's likely n-grams, and the places at which their postings agree in time.

Each position of the term votes once at a place, with the log of one plus its grams' summed odds. Votes are counted
in the steps of a stored cost, so that one fits a byte.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from kwsfst.index.access import FIRST_ROW, LIVE, rows, whole
from kwsfst.index.gram_lists import look_up
from kwsfst.index.grams import MARGIN, TICK, gram_key
from kwsfst.index.merged import STEP
from kwsfst.index.stored import FIRST_TICK
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel, step, whole_number
from kwsfst.search.windows import first_from

# How many of the units that a said unit may be heard as make grams.
CHOICES = 6
_TICKS_A_PLACE = 2
# Votes are counted in tiles of places that fit the fastest cache. A peak depends on a few places beyond the edges.
_TILE, _EDGE = 1 << 14, 4
# Most blocks of a tile hold no vote that is worth a closer look.
_BLOCK = 64
# A gram that the term is less likely than this to be heard as is not looked up.
_LEAST_LIKELY = 0.0015
# Nor is one that chance explains nearly as well, unless its position has little better. Such grams have the most
# postings and decide the least.
_LEAST_ODDS, _LEAST_SHARE = 100.0, 0.1
_MOST_SHIFT = MARGIN - 6
_SLOTS = 2048
# By 512 plus the lead of a new gram's log odds over a vote: what the vote gains from it.
_EVEN = 512
_GAIN = np.rint(np.logaddexp(0, STEP * np.arange(-_EVEN, _EVEN)) / STEP).astype(np.int16)
_gram_key = step(gram_key)
# An unsigned index is not tested for counting from the end.
_unsigned = cast(Callable[[Any], int], np.uint64)

CHOICE = np.dtype([("hash", np.int64), ("probability", float), ("odds", float)])
# `shift` is the ticks from the term's middle to the gram's `position` in it, and `level` its log odds, in steps.
GRAM = np.dtype([("key", np.int32), ("position", np.int32), ("shift", np.int32), ("level", np.int32)])
PLACE = np.dtype([("row", np.int64), ("middle", np.int32), ("level", np.int32)])


class Said(NamedTuple):
    """A term's spellings: `units` has a row for each, padded with zeros, of rows of `choices` and `alone`.

    `choices` has what each unit is most often heard as, likeliest first, and `alone` whether it is a gram by itself.
    Unit 0 is heard as nothing, for sure. `middles` are the milliseconds from the term's middle to each position's.
    """

    units: Array
    weight: Array
    choices: Array
    alone: Array
    middles: Array


class Bar(NamedTuple):
    """Which scores pass. All that reach `high` do, and none under `low`. Between the two, the best `usual` pass.

    Whatever their scores, so do the best `fewest`.
    """

    fewest: int
    usual: int
    low: float
    high: float


class _Ballots(NamedTuple):
    """For each place of a tile and its margins, the `total` of the votes.

    Of the position that is voting, its `vote` at each place, and what it has `given` to the total there.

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
def likely_grams(said: Said) -> Array:
    """The grams to look up, in order of position."""
    spellings, depth = said.units.shape
    grams = np.empty(spellings * depth * CHOICES**3, GRAM)
    keys, odds, slots = np.empty(_SLOTS, np.int64), np.empty(_SLOTS), np.empty(_SLOTS, np.int16)
    count = 0
    for m in range(depth):
        if abs(said.middles[m]) > _MOST_SHIFT * TICK:
            continue
        found, best = _grams_at(said, m, keys, odds, slots), 0.0
        for i in range(found):
            best = max(best, odds[i])
        for i in range(found):
            if odds[i] >= min(_LEAST_ODDS, _LEAST_SHARE * best):
                gram = grams[count]
                gram.key, gram.position, gram.shift = keys[i], m, np.rint(said.middles[m] / TICK)
                gram.level = min(max(np.rint(math.log(odds[i] + 1e-9) / STEP), 0), 255)
                count += 1
    return grams[:count]


@step
def _said_gram(said: Said, spelling: int, m: int) -> tuple[int, int, int]:
    """The units of the gram at a position of a spelling; all zeros if there is none."""
    units = said.units[spelling]
    if said.alone[units[m]]:
        return 0, 0, units[m]
    if 0 < m < len(units) - 1 and units[m - 1] and units[m] and units[m + 1]:
        return units[m - 1], units[m], units[m + 1]
    return 0, 0, 0


@step
def _grams_at(said: Said, m: int, keys: Array, odds: Array, slots: Array) -> int:
    """Fill `keys` and `odds` with the distinct grams of one position, and return how many there are."""
    for slot in range(_SLOTS):
        slots[slot] = -1
    count = 0
    for spelling in range(len(said.units)):
        gram, weight, is_new = _said_gram(said, spelling, m), 0.0, True
        for other in range(len(said.units)):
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
def elect(table: Array, grams: Array, bar: Bar) -> Array:
    """The peaks of the votes that pass the bar, with all that tie with the last, in order of row and time."""
    size, cursors = _TILE + 2 * _EDGE, np.empty((3, len(grams)), np.int64)
    total, vote, given = np.zeros(size, np.uint16), np.zeros(size, np.uint8), np.zeros(size, np.uint8)
    ballots = _Ballots(total, vote, given, cursors[0], cursors[1], cursors[2])
    found, count, least = np.empty(2 * max(bar.fewest, bar.usual) + _TILE // 2, PLACE), whole_number(0), whole_number(1)
    for g in range(len(table)):
        first_tick = rows(table, g, FIRST_TICK, 0, table[g, FIRST_TICK, 1] // 4, np.int32, 4)
        speech = _Speech(first_tick, whole(table, g, LIVE, np.uint8, 1), table[g, FIRST_ROW, 0])
        postings = look_up(table, g, grams["key"], ballots.first, ballots.end)
        for i in range(len(grams)):
            ballots.next[i] = ballots.first[i]
        for low in range(0, first_tick[len(speech.live)] // _TICKS_A_PLACE, _TILE):
            # Peaks are at least three places apart.
            if len(found) - count <= _TILE // 3 + 1:
                least = _least_level(found[:count], bar)
                count = _keep_from(found, count, least)
                if len(found) - count <= _TILE // 3 + 1 + count // 2:
                    found = np.concatenate((found, found))
            _count_votes(postings, grams, low, ballots)
            count = _add_peaks(ballots.total, low, least, speech, found, count)
    return found[: _keep_from(found, count, _least_level(found[:count], bar))]


@step
def _count_votes(postings: Array, grams: Array, low: int, ballots: _Ballots) -> None:
    """Total the votes of the tile that starts at place `low`."""
    for place in range(len(ballots.total)):
        ballots.total[place] = 0
    for i in range(len(grams)):
        gram, begin = grams[i], ballots.next[i]
        origin = (low - _EDGE + 1) * _TICKS_A_PLACE + gram.shift
        end = begin + _cast(postings[begin : ballots.end[i]], origin, whole_number(gram.level), ballots)
        # The next tile overlaps this one, and reads these postings again.
        while end > ballots.first[i] and (postings[end - 1] >> 8) - origin >= _TILE * _TICKS_A_PLACE:
            end -= 1
        ballots.next[i] = end
        if i + 1 == len(grams) or grams[i + 1].position != gram.position:
            for place in range(len(ballots.vote)):
                ballots.vote[place] = 0
            for place in range(len(ballots.given)):
                ballots.given[place] = 0


@step
def _cast(postings: Array, origin: int, level: int, ballots: _Ballots) -> int:
    """Add the postings that lie in the tile, and return how many they are. Its second place is at tick `origin`."""
    vote, one = ballots.vote, _unsigned(1)
    for p in range(len(postings)):
        tick, cost = whole_number(postings[p]) >> 8, whole_number(postings[p]) & 255
        place = _unsigned(tick - origin) // _unsigned(_TICKS_A_PLACE) + one
        if place + one >= _unsigned(len(vote)):
            return p
        held = whole_number(vote[place])
        held = min(held + _GAIN[_unsigned(_EVEN + level - cost - held)], 255)
        vote[place] = held
        # Speech is uneven, so a vote also counts for most of its worth at the places beside its own.
        _give(ballots, place - one, held * 13 >> 4)
        _give(ballots, place, held)
        _give(ballots, place + one, held * 13 >> 4)
    return len(postings)


@step
def _give(ballots: _Ballots, place: int, vote: int) -> None:
    """A position gives a place the greatest of its votes there."""
    given = whole_number(ballots.given[place])
    ballots.given[place] = max(vote, given)
    ballots.total[place] += max(vote, given) - given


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


@kernel
def _least_level(found: Array, bar: Bar) -> int:
    """The least vote that passes, judging by these places. More places can only raise it."""
    highest = 1
    for place in found:
        highest = max(highest, place.level)
    at_least = np.zeros(highest + 2, np.int32)
    for place in found:
        at_least[place.level] += 1
    of_fewest = of_usual = 1
    for level in range(highest, 0, -1):
        at_least[level] += at_least[level + 1]
        of_fewest = max(of_fewest, level if at_least[level] >= bar.fewest else 1)
        of_usual = max(of_usual, level if at_least[level] >= bar.usual else 1)
    return math.ceil(min(of_fewest, max(of_usual, bar.low), bar.high))


@step
def _keep_from(found: Array, count: int, least: int) -> int:
    kept = 0
    for i in range(count):
        found[kept] = found[i]
        kept += found[kept].level >= least
    return kept

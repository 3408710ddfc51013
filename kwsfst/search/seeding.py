"""Where to compose: the places at which the postings of a term's likely n-grams agree in time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kwsfst.index.access import FIRST_ROW, LIVE, rows, whole
from kwsfst.index.grams import MARGIN, TICK, gram_key, stands_alone, unit_hashes
from kwsfst.index.merged import STEP
from kwsfst.index.snapshot import FIRST_TICK, GRAMS
from kwsfst.index.table import Table
from kwsfst.lattice.lexicon import Pronunciations
from kwsfst.query.confusion import Channel
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel, step

# A gram that the term is less likely than this to be heard as is not looked up.
_LEAST_LIKELY = 0.0015
_CHOICES = 6
_MOST_SHIFT = MARGIN - 6
_LEVELS, _LEVELS_A_NAT = 4096, 64
_SLOTS = 2048
_MASS = np.exp(-STEP * np.arange(256)).astype(np.float32)
_gram_key = step(gram_key)


class Grams(NamedTuple):
    """The keys to look up, by position in the term; the position's ticks from the term's middle; and their odds."""

    key: Array
    position: Array
    shift: Array
    odds: Array


class Seeder:
    """Finds places in one tier. `keys` are the rows' own, which settle ties however the index was built."""

    def __init__(self, table: Table, channel: Channel, kind: str, keys: Array) -> None:
        self.table, self.channel, self.kind, self.keys = table, channel, kind, keys
        self._hashes = unit_hashes(channel.units)
        self._choices: dict[str, tuple[bool, Array]] = {}
        ticks = (segment.container.read("first_tick", segment.info.utterances)[0] for segment in table.segments)
        self._places = int(max(ticks)) // 2 + 8
        # Zeroed ballots, kept between searches: fresh memory costs more than the votes do.
        self._spare: list[tuple[Array, Array]] = []

    def _heard_as(self, unit: str) -> tuple[bool, Array]:
        """Whether a unit is a gram alone; and rows of hash, probability and odds of what it is most often heard as."""
        if unit not in self._choices:
            probability = self.channel.heard(unit)
            best = np.lexsort((self._hashes[2:], -probability[2:].round(9)))[:_CHOICES] + 2
            choices = np.zeros((3, _CHOICES))
            choices[:, : len(best)] = (
                self._hashes[best],
                probability[best],
                probability[best] / self.channel.background[best],
            )
            self._choices[unit] = bool(stands_alone([unit], self.kind)[0]), choices
        return self._choices[unit]

    def grams(self, spellings: Pronunciations, lengths: Sequence[float]) -> Grams:
        """`lengths` are the milliseconds of the first spelling's units."""
        known = {unit: self._heard_as(unit) for units, _ in spellings for unit in units}
        number = {unit: i for i, unit in enumerate(known, 1)}
        wanted: dict[tuple[int, int, int, int], float] = {}
        for units, weight in spellings:
            for m, unit in enumerate(units):
                if (alone := known[unit][0]) or 0 < m < len(units) - 1:
                    gram = (
                        (m, 0, 0, number[unit])
                        if alone
                        else (m, number[units[m - 1]], number[unit], number[units[m + 1]])
                    )
                    wanted[gram] = wanted.get(gram, 0.0) + weight
        said = np.array([(*gram, weight) for gram, weight in sorted(wanted.items())], float).reshape(-1, 5)
        choices = np.array([_NOTHING, *(entry for _, entry in known.values())])
        return Grams(*_expand(said, choices, np.array(lengths, float)))

    def places(self, grams: Grams, wanted: int) -> tuple[Array, Array]:
        """The rows, and the milliseconds of the middles, of the best `wanted` places."""
        size = 4 * wanted + 1024
        with self.table.reading() as addresses:
            while True:
                try:
                    ballots = self._spare.pop()
                except IndexError:
                    ballots = np.zeros((3, self._places), np.float32), np.empty(self._places, np.int32)
                found = np.empty((size, 3), np.int64)
                count, least = _vote(addresses, grams, wanted, _MASS, *ballots, np.zeros(_LEVELS, np.int64), found)
                if count >= 0:
                    break
                size *= 8
        self._spare.append(ballots)
        row, middle, level = found[:count][found[:count, 2] >= least].T
        best = np.lexsort((middle, self.keys[row], -level))[:wanted]
        return row[best], middle[best]


_NOTHING = np.array([[0], [1], [1]]) * np.eye(1, _CHOICES)


@kernel
def _expand(said: Array, choices: Array, lengths: Array) -> tuple[Array, Array, Array, Array]:
    """Given rows of position, three units and weight: the fields of `Grams`, with equal keys of a position summed."""
    room = len(said) * _CHOICES**3
    key, position, shift = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room, np.int64)
    odds, slots = np.empty(room, np.float32), np.zeros(_SLOTS, np.int64)
    count = first = 0
    for row in range(len(said)):
        m, a, b, c = int(said[row, 0]), int(said[row, 1]), int(said[row, 2]), int(said[row, 3])
        first = first if row and said[row - 1, 0] == m else count
        middle = 0.0
        for other in range(len(lengths)):
            middle += lengths[other] * ((other < m) - (other > m)) / 2
        for n in range(_CHOICES**3 if abs(middle) <= _MOST_SHIFT * TICK else 0):
            i, j, k = n // _CHOICES**2, n // _CHOICES % _CHOICES, n % _CHOICES
            if said[row, 4] * choices[a, 1, i] * choices[b, 1, j] * choices[c, 1, k] > _LEAST_LIKELY:
                gram = _gram_key(int(choices[a, 0, i]), int(choices[b, 0, j]), int(choices[c, 0, k]))
                slot = gram % _SLOTS
                while slots[slot] > first and key[slots[slot] - 1] != gram:
                    slot = (slot + 1) % _SLOTS
                if slots[slot] <= first:
                    key[count], position[count], shift[count], odds[count] = gram, m, np.rint(middle / TICK), 0
                    count += 1
                    slots[slot] = count
                odds[slots[slot] - 1] += said[row, 4] * choices[a, 2, i] * choices[b, 2, j] * choices[c, 2, k]
    return key[:count], position[:count], shift[:count], odds[:count]


@kernel
def _vote(
    table: Array,
    wanted_grams: Grams,
    wanted: int,
    mass: Array,
    votes: Array,
    touched: Array,
    tally: Array,
    found: Array,
) -> tuple[int, int]:
    """Rows of (row, middle, level) for the peaks of the votes: how many, and the level that `wanted` of them reach.

    Each position of the term votes once at a place, with the log of its grams' summed odds. A place is two ticks.
    """
    keys, positions, shift, odds = wanted_grams
    total, summed, voted = votes[0], votes[1], votes[2]
    count, least, above = 0, 1, 0
    for g in range(len(table)):
        first_tick = rows(table, g, FIRST_TICK, 0, table[g, FIRST_TICK, 1] // 4, np.int32, 4)
        grams = rows(table, g, GRAMS, 0, table[g, GRAMS, 1] // 4, np.int32, 4)
        first = rows(table, g, GRAMS + 1, 0, len(grams) + 1, np.int32, 4)
        i = 0
        while i < len(keys):
            position, places = positions[i], np.uint64(0)
            while i < len(keys) and positions[i] == position:
                low, size = 0, len(grams)
                while size > 1:
                    low += (size >> 1) * (grams[low + (size >> 1)] <= keys[i])
                    size -= size >> 1
                if size and grams[low] == keys[i]:
                    postings, moved, weight = (
                        rows(table, g, GRAMS + 2, first[low], first[low + 1], np.uint32, 4),
                        shift[i],
                        odds[i],
                    )
                    for p in range(len(postings)):
                        at = np.uint64(((np.int64(postings[p]) >> 8) - moved) >> 1)
                        touched[places] = at
                        places += np.uint64(summed[at] == 0)
                        summed[at] += mass[postings[p] & 255] * weight
                i += 1
            for t in range(np.int64(places)):
                vote = _log_of_one_plus(summed[np.uint64(touched[t])])
                for side in range(3):
                    at = np.uint64(touched[t] + side - 1)
                    near = max(vote if side == 1 else np.float32(0.8) * vote, voted[at])
                    total[at] += near - voted[at]
                    voted[at] = near
            for t in range(np.int64(places)):
                summed[np.uint64(touched[t])] = 0
                for side in range(3):
                    voted[np.uint64(touched[t] + side - 1)] = 0
        live, u, floor = whole(table, g, LIVE, np.uint8, 1), 0, np.float32(least / _LEVELS_A_NAT)
        for place in range(2, first_tick[len(live)] // 2):
            vote = total[place]
            if (
                vote < floor
                or vote <= max(total[place - 2], total[place - 1])
                or vote < max(total[place + 1], total[place + 2])
            ):
                continue
            while first_tick[u + 1] <= 2 * place:
                u += 1
            if not live[u]:
                continue
            if count == len(found):
                count = 0
                for k in range(len(found)):
                    found[count, 0], found[count, 1], found[count, 2] = found[k, 0], found[k, 1], found[k, 2]
                    count += found[k, 2] >= least
                if 2 * count > len(found):
                    return -1, 0
            level = min(int(vote * _LEVELS_A_NAT), _LEVELS - 1)
            found[count, 0], found[count, 2] = table[g, FIRST_ROW, 0] + u, level
            found[count, 1] = (2 * place + 1 - first_tick[u] - MARGIN) * TICK
            count += 1
            tally[level] += 1
            above += 1
            while above - tally[least] >= wanted:
                above -= tally[least]
                least += 1
            floor = np.float32(least / _LEVELS_A_NAT)
        for place in range(first_tick[len(live)] // 2 + 4):
            total[place] = 0
    return count, least


_LOG_OF_TWO = math.log(2)


@step
def _log_of_one_plus(odds: float) -> float:
    """To within 0.06, from the float's own exponent and fraction: a vote needs no more."""
    bits = np.float32(np.float32(1) + odds).view(np.int32) - np.int32(127 << 23)
    return np.float32(bits) * np.float32(_LOG_OF_TWO / (1 << 23))  # type: ignore[return-value]

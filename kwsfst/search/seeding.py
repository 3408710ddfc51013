"""Where to compose: the places at which the postings of a term's likely n-grams agree in time."""

import math
from collections.abc import Sequence

import numpy as np

from kwsfst.arrays import Array
from kwsfst.compiled import kernel
from kwsfst.index.access import FIRST_ROW, LIVE, rows, whole
from kwsfst.index.grams import MARGIN, TICK, gram_key
from kwsfst.index.merged import STEP
from kwsfst.index.snapshot import FIRST_TICK, GRAMS
from kwsfst.index.table import Table
from kwsfst.lattice.lexicon import Pronunciations
from kwsfst.query.confusion import Channel

# A gram that the term is less likely than this to be heard as is not looked up.
_LEAST_LIKELY = 0.0015
_MOST_SHIFT = MARGIN - 6
_LEVELS, _LEVELS_A_NAT = 4096, 64


def expand_grams(
    spellings: Pronunciations,
    channel: Channel,
    hashes: Array,
    alone: Sequence[Sequence[bool]],
    lengths: Sequence[float],
) -> tuple[Array, Array, Array]:
    """The keys to look up, in order of position; each one's ticks from the term's middle; and its odds.

    `alone` says which units of each spelling are grams by themselves. `lengths` are the first spelling's units'.
    """
    wanted: dict[tuple[int, str, str, str], float] = {}
    for (units, weight), by_itself in zip(spellings, alone, strict=True):
        for m, unit in enumerate(units):
            if by_itself[m] or 0 < m < len(units) - 1:
                gram = (m, "", "", unit) if by_itself[m] else (m, units[m - 1], unit, units[m + 1])
                wanted[gram] = wanted.get(gram, 0.0) + weight
    if not wanted:
        return np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, np.float32)
    names = {unit: i for i, unit in enumerate({unit: 0 for gram in wanted for unit in gram[1:] if unit}, 1)}
    likely = [channel.likely(unit) for unit in names]
    certain = np.eye(1, len(likely[0].units))[0]
    hashed = np.array([0 * likely[0].units, *(hashes[entry.units] for entry in likely)])
    probability = np.array([certain, *(entry.probability for entry in likely)])
    odds = np.array([certain, *(entry.odds for entry in likely)])
    position, first, second, third = np.array([(m, *(names.get(unit, 0) for unit in gram)) for m, *gram in wanted]).T
    weights = np.fromiter(wanted.values(), float)
    chance = (weights[:, None] * probability[first])[:, :, None] * probability[second][:, None, :]
    gram, i, j, k = np.nonzero(chance[..., None] * probability[third][:, None, None, :] > _LEAST_LIKELY)
    first, second, third = first[gram], second[gram], third[gram]
    keys = position[gram] << 32 | gram_key(hashed[first, i], hashed[second, j], hashed[third, k])
    keys, which = np.unique(keys, return_inverse=True)
    summed = np.bincount(which, weights[gram] * odds[first, i] * odds[second, j] * odds[third, k], len(keys))
    middles = np.cumsum(lengths) - np.divide(lengths, 2) - sum(lengths) / 2
    shift = np.rint(middles[np.minimum(keys >> 32, len(middles) - 1)] / TICK).astype(np.int64)
    near = np.abs(shift) <= _MOST_SHIFT
    return keys[near], shift[near], summed[near].astype(np.float32)


@kernel
def _vote(table: Array, keys: Array, shift: Array, odds: Array, wanted: int, found: Array) -> tuple[int, int]:
    """Rows of (row, middle, level) for the peaks of the votes: how many, and the level that `wanted` of them reach.

    Each position of the term votes once at a place, with the log of its grams' summed odds.
    """
    mass = np.empty(256, np.float32)
    for step in range(256):
        mass[step] = math.exp(-STEP * step)
    widest = 0
    for g in range(len(table)):
        last = table[g, FIRST_TICK, 1] // 4
        widest = max(widest, rows(table, g, FIRST_TICK, last - 1, last, np.int32, 4)[0] // 2)
    votes, touched = np.zeros((widest + 8, 3), np.float32), np.empty(widest + 8, np.int32)
    total, summed, voted = 0, 1, 2
    tally = np.zeros(_LEVELS, np.int64)
    count, least, above = 0, 1, 0
    for g in range(len(table)):
        first_tick = rows(table, g, FIRST_TICK, 0, table[g, FIRST_TICK, 1] // 4, np.int32, 4)
        grams = rows(table, g, GRAMS, 0, table[g, GRAMS, 1] // 4, np.int32, 4)
        first = rows(table, g, GRAMS + 1, 0, len(grams) + 1, np.int32, 4)
        i = 0
        while i < len(keys):
            position, places = keys[i] >> 32, 0
            while i < len(keys) and keys[i] >> 32 == position:
                key, low, size = keys[i] & 0xFFFFFFFF, 0, len(grams)
                while size > 1:
                    low += (size >> 1) * (grams[low + (size >> 1)] <= key)
                    size -= size >> 1
                if size and grams[low] == key:
                    for posting in rows(table, g, GRAMS + 2, first[low], first[low + 1], np.uint32, 4):
                        place = ((np.int64(posting) >> 8) - shift[i]) >> 1
                        touched[places] = place
                        places += votes[place, summed] == 0
                        votes[place, summed] += mass[posting & 255] * odds[i]
                i += 1
            for t in range(places):
                vote = math.log(np.float32(1) + votes[touched[t], summed])
                for place in range(touched[t] - 1, touched[t] + 2):
                    near = max(vote if place == touched[t] else np.float32(0.8) * vote, votes[place, voted])
                    votes[place, total] += near - votes[place, voted]
                    votes[place, voted] = near
            for t in range(places):
                place = touched[t]
                votes[place, summed] = votes[place - 1, voted] = votes[place, voted] = votes[place + 1, voted] = 0
        live, u = whole(table, g, LIVE, np.uint8, 1), 0
        for place in range(2, first_tick[-1] // 2):
            vote = votes[place, total]
            if vote * _LEVELS_A_NAT < least or vote <= max(votes[place - 2, total], votes[place - 1, total]):
                continue
            if vote < max(votes[place + 1, total], votes[place + 2, total]):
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
        for place in range(first_tick[-1] // 2 + 4):
            votes[place, total] = 0
    return count, least


def best_places(table: Table, keys: Array, grams: tuple[Array, Array, Array], wanted: int) -> tuple[Array, Array]:
    """The rows, and the milliseconds of the middles, of the best `wanted` places. `keys` are the rows' own."""
    size = 4 * wanted + 1024
    with table.reading() as addresses:
        while True:
            found = np.empty((size, 3), np.int64)
            count, least = _vote(addresses, *grams, wanted, found)
            if count >= 0:
                break
            size *= 8
    row, middle, level = found[:count][found[:count, 2] >= least].T
    # Ties go by the utterances' keys, which do not depend on how the index was built.
    best = np.lexsort((middle, keys[row], -level))[:wanted]
    return row[best], middle[best]

"""Postings of sub-word n-grams, across word boundaries: where a fuzzy search begins.

A gram is three units, or one unit that is rare enough by itself: a morph, or a character that is a syllable.
Its key comes from its units' spellings, so it is the same in every segment. A posting is a tick of the segment's
time line above one byte of cost.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xxhash

from kwsfst.index.merged import ENDLESS, STEP, Merged
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel, step

# Milliseconds: about one phone.
TICK = 80
# Empty ticks on each side of an utterance, so that its votes never reach another's.
MARGIN = 20
MOST_TICKS = 1 << 24
_LEAST_MASS = 0.005
_HISTORIES = 12
_LONGEST_PAUSE = 500
_FIRST, _SECOND, _KEY = 0x9E3779B1, 0x85EBCA6B, 0x7FFFFFFF


class Units(NamedTuple):
    """A `Spelling`'s arrays, and each unit's hash and whether it is a gram by itself."""

    first: Array
    start: Array
    symbols: Array
    probability: Array
    hashes: Array
    alone: Array


def unit_hashes(units: Sequence[str]) -> Array:
    return np.array([xxhash.xxh32_intdigest(unit.encode("utf-8", "surrogateescape")) for unit in units], np.int64)


def stands_alone(units: Sequence[str], tier: str) -> Array:
    return np.array([tier == "morph" or "\u2e80" <= unit[:1] for unit in units], bool)


def gram_key(first: Any, second: Any, third: Any) -> Any:
    """The key of three units' hashes, or of arrays of them. A unit alone has zeros before it."""
    return (first * _FIRST + second * _SECOND + third) & _KEY


_gram_key = step(gram_key)


@step
def _count(slots: Array, masses: Array, key: int, tick: int, mass: float) -> None:
    """Add to a gram's mass at a tick. A full table loses it: postings only propose places."""
    entry = (key << 32 | tick) + 1
    slot = ((key ^ tick * 0x9E3779B1) * 0x2545F491 >> 20) & (len(slots) - 1)
    for _ in range(32):
        if slots[slot] == 0 or slots[slot] == entry:
            slots[slot] = entry
            masses[slot] += mass
            break
        slot = (slot + 1) & (len(slots) - 1)


@kernel
def find_grams(merged: Merged, units: Units, cell: int, first_tick: int) -> Array:
    """One utterance's postings, each below its key."""
    starts, lengths, labels, heard, _, _ = merged
    first, start, symbols, probability, hashes, alone = units
    size = 64
    for a in range(len(starts)):
        size += 3 + start[first[labels[a]] + 1] - start[first[labels[a]]]
    size = 1 << int(math.log2(size) + 0.7)
    slots, masses = np.zeros(size, np.int64), np.zeros(size, np.float32)
    # The likeliest last two units before each of the next 256 cells. Row 0 of a cell says which cell it now holds.
    before, weight = np.zeros((256, _HISTORIES + 1, 2), np.int32), np.zeros((256, _HISTORIES + 1), np.float32)
    mass = np.empty(256, np.float32)
    for cost in range(256):
        mass[cost] = math.exp(-STEP * cost)
    end = 0
    while end < len(starts):
        begin, node, leaving = end, starts[end], 0.0
        while end < len(starts) and starts[end] == node:
            leaving += mass[heard[end]]
            end += 1
        here = node & 255
        known = before[here, 0, 1] if before[here, 0, 0] == node else 0
        entering = 0.0
        for h in range(1, known + 1):
            entering += weight[here, h]
        scale, tick = 1 / max(leaving, entering), first_tick + (node * cell + TICK // 2) // TICK
        for a in range(begin, end):
            there = (node + lengths[a]) & 255
            for row in range(first[labels[a]], first[labels[a] + 1]):
                s, n, p = start[row], start[row + 1] - start[row], mass[heard[a]] * probability[row]
                x = symbols[s]
                if x == 1 or (x == 0 and lengths[a] * cell > _LONGEST_PAUSE):
                    continue
                for i in range(n):
                    middle = first_tick + int((node + lengths[a] * (i + 0.5) / n) * cell) // TICK
                    if alone[symbols[s + i]]:
                        if x:
                            _count(slots, masses, hashes[symbols[s + i]] & _KEY, middle, np.float64(p))
                    elif 0 < i < n - 1:
                        key = _gram_key(hashes[symbols[s + i - 1]], hashes[symbols[s + i]], hashes[symbols[s + i + 1]])
                        _count(slots, masses, key, middle, np.float64(p))
                # Pass 0 is for the word by itself, and the others for each history.
                for h in range(known + 1):
                    share, older, newer = p, symbols[s + n - 2] if n > 1 else 0, symbols[s + n - 1]
                    if h:
                        share, older, newer = p * weight[here, h] * scale, before[here, h, 0], before[here, h, 1]
                        if share < _LEAST_MASS / 5:
                            continue
                        if x:
                            if older and not alone[newer]:
                                _count(
                                    slots, masses, _gram_key(hashes[older], hashes[newer], hashes[x]), tick - 1, share
                                )
                            if n > 1:
                                if not alone[x]:
                                    key = _gram_key(hashes[newer], hashes[x], hashes[symbols[s + 1]])
                                    _count(slots, masses, key, tick, share)
                                continue
                            older, newer = newer, x
                    elif x == 0 or (n == 1 and known):
                        continue
                    if lengths[a] == ENDLESS:
                        continue
                    if before[there, 0, 0] != node + lengths[a]:
                        before[there, 0, 0], before[there, 0, 1] = node + lengths[a], 0
                    held, j, weakest = before[there, 0, 1], 1, 1
                    while j <= held and not (before[there, j, 0] == older and before[there, j, 1] == newer):
                        weakest = j if weight[there, j] < weight[there, weakest] else weakest
                        j += 1
                    if j <= held:
                        weight[there, j] += share
                    elif held < _HISTORIES or share > weight[there, weakest]:
                        j = j if held < _HISTORIES else weakest
                        before[there, j, 0], before[there, j, 1], weight[there, j] = older, newer, share
                        before[there, 0, 1] = max(held, j)
    kept = 0
    for slot in range(size):
        if masses[slot] >= _LEAST_MASS:
            entry, cost = slots[slot] - 1, int(0.5 - math.log(min(masses[slot], 1.0)) / STEP)
            slots[kept] = (entry >> 32 << 32) | (entry & (MOST_TICKS - 1)) << 8 | cost
            kept += 1
    return slots[:kept]


def invert(postings: Array) -> tuple[Array, Array, Array]:
    """The distinct keys in order, where each one's postings begin, and the postings."""
    postings.sort()
    keys = (postings >> 32).astype(np.int32)
    first = np.flatnonzero(np.diff(keys, prepend=-1))
    return keys[first], np.append(first, len(keys)).astype(np.int32), postings.astype(np.uint32)

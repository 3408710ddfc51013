"""Postings of sub-word n-grams, across word boundaries: where a fuzzy search begins.

A gram is three units, or one unit that is rare enough by itself: a morph, or a character that is a syllable.
Its key comes from its units' spellings, so it is the same in every segment. A posting is a tick of the segment's
time line above one byte of cost.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xxhash

from kwsfst.index import gaps
from kwsfst.index.merged import ENDLESS, STEP, Merged, MergedBatch
from kwsfst.lattice.weights import unsigned
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel, step, whole_number

# Milliseconds: about one phone.
TICK = 80
# Empty ticks on each side of an utterance, so that its votes never reach another's.
MARGIN = 20
MOST_TICKS = 1 << 24
_LEAST_MASS = 0.005
_HISTORIES = 12
_LONGEST_PAUSE = 500
_MOST_PROBES = 32
_SILENT, _UNSPELLED = 0, 1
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


class _Tally(NamedTuple):
    """The distinct `entries` of a key above a tick, with their `masses`. `slots` is a hash table of their rows.

    `counts` has the number of entries, and the first of the present utterance: slots that hold an earlier one are free.
    """

    slots: Array
    entries: Array
    masses: Array
    counts: Array


class _Histories(NamedTuple):
    """The likeliest pairs of last units before each of the next 256 cells, and which `cell` each row now holds."""

    cell: Array
    known: Array
    pair: Array
    weight: Array


class _Word(NamedTuple):
    """One spelling of one arc. `tick` is that of its start, and `target` the cell of its end, or -1."""

    units: Array
    mass: float
    tick: int
    target: int


_ENTRIES, _FIRST_ENTRY = range(2)
_MASS = np.exp(-STEP * np.arange(256)).astype(np.float32)


def find_grams(merged: MergedBatch, units: Units, cell: int, first_tick: Array) -> Array:
    """A batch's postings, each below its key. `first_tick` is where each utterance's speech begins."""
    sizes = 3 + np.diff(units.start[units.first[:-1]], append=units.start[-1]).take(merged.arcs.label)
    needed = np.diff(np.append(0, np.cumsum(sizes))[merged.first]) + 64
    slots, room = np.full(1 << int(1.5 * needed.max()).bit_length(), -1, np.int32), 2 * int(needed.sum())
    tally = _Tally(slots, np.empty(room, np.int64), np.empty(room, np.float32), np.zeros(2, np.int64))
    count = _find_grams(merged.arcs, merged.first, units, cell, first_tick, tally)
    cost = np.float32(0.5) - np.log(np.minimum(tally.masses[:count], 1)) * np.float32(1 / STEP)
    return tally.entries[:count] | cost.astype(np.int64)


@kernel
def _find_grams(merged: Merged, first: Array, units: Units, cell: int, first_tick: Array, tally: _Tally) -> int:
    pairs, weights = np.empty((256, _HISTORIES), np.int64), np.empty((256, _HISTORIES), np.float32)
    histories = _Histories(np.empty(256, np.int64), np.empty(256, np.int64), pairs, weights)
    for i in range(len(first) - 1):
        for row in range(256):
            histories.cell[row] = -1
        tally.counts[_FIRST_ENTRY], begin = tally.counts[_ENTRIES], first[i]
        while begin < first[i + 1]:
            begin = _leave_cell(merged, begin, first[i + 1], units, cell, first_tick[i], histories, tally)
    kept = 0
    for row in range(tally.counts[_ENTRIES]):
        tally.entries[unsigned(kept)], tally.masses[unsigned(kept)] = tally.entries[row], tally.masses[row]
        kept += tally.masses[row] >= _LEAST_MASS
    return kept


@step
def _leave_cell(
    merged: Merged,
    begin: int,
    last: int,
    units: Units,
    cell: int,
    first_tick: int,
    histories: _Histories,
    tally: _Tally,
) -> int:
    """Count the grams of the arcs that start where arc `begin` does, and return the next arc."""
    node, end, leaving, entering = whole_number(merged.start[begin]), begin, 0.0, 0.0
    while end < last and merged.start[unsigned(end)] == node:
        leaving += _MASS[merged.heard[unsigned(end)]]
        end += 1
    here = node & 255
    known = histories.known[here] if histories.cell[here] == node else 0
    for h in range(known):
        entering += histories.weight[here, h]
    scale, tick = 1 / max(leaving, entering), first_tick + (node * cell + TICK // 2) // TICK
    for arc in range(begin, end):
        label, length = unsigned(merged.label[unsigned(arc)]), whole_number(merged.length[unsigned(arc)])
        for row in range(units.first[label], units.first[label + 1]):
            spelled = units.symbols[unsigned(units.start[unsigned(row)]) : unsigned(units.start[unsigned(row + 1)])]
            if spelled[0] == _UNSPELLED or (spelled[0] == _SILENT and length * cell > _LONGEST_PAUSE):
                continue
            mass = _MASS[merged.heard[unsigned(arc)]] * units.probability[unsigned(row)]
            word = _Word(spelled, np.float64(mass), tick, -1 if length == ENDLESS else node + length)
            _count_within(word, units, node, length, cell, first_tick, tally)
            _count_across(word, units, histories, here, known, scale, tally)
    return end


@step
def _count_within(word: _Word, units: Units, node: int, length: int, cell: int, first_tick: int, tally: _Tally) -> None:
    """The units share the word's time evenly."""
    spelled, hashes, n = word.units, units.hashes, len(word.units)
    for i in range(n):
        unit = unsigned(spelled[i])
        if units.alone[unit] and unit != _SILENT:
            key = hashes[unit] & _KEY
        elif 0 < i < n - 1 and not units.alone[unit]:
            key = _gram_key(hashes[unsigned(spelled[i - 1])], hashes[unit], hashes[unsigned(spelled[i + 1])])
        else:
            continue
        _count(tally, key, first_tick + unsigned((node + length * (i + 0.5) / n) * cell) // TICK, word.mass)


@step
def _count_across(
    word: _Word, units: Units, histories: _Histories, here: int, known: int, scale: float, tally: _Tally
) -> None:
    """Count the grams that join a word to each history of its start, and leave the histories of its end."""
    spelled, hashes, n = word.units, units.hashes, len(word.units)
    unit = unsigned(spelled[0])
    if unit != _SILENT and (n > 1 or not known):
        _remember(histories, word.target, (spelled[n - 2] << 32 if n > 1 else 0) | spelled[n - 1], word.mass)
    for h in range(known):
        share, pair = word.mass * histories.weight[here, h] * scale, histories.pair[here, h]
        if share < _LEAST_MASS / 5:
            continue
        older, newer = unsigned(pair >> 32), unsigned(pair)
        if unit != _SILENT and older and not units.alone[newer]:
            _count(tally, _gram_key(hashes[older], hashes[newer], hashes[unit]), word.tick - 1, share)
        if unit == _SILENT or n == 1:
            _remember(histories, word.target, pair if unit == _SILENT else pair << 32 | unit, share)
        elif not units.alone[unit]:
            _count(tally, _gram_key(hashes[newer], hashes[unit], hashes[unsigned(spelled[1])]), word.tick, share)


@step
def _remember(histories: _Histories, cell: int, pair: int, share: float) -> None:
    """Add to a history of a cell. If the cell has too many, the weakest goes."""
    if cell < 0:
        return
    there, pairs, weight = cell & 255, histories.pair, histories.weight
    held, j = histories.known[there] if histories.cell[there] == cell else 0, 0
    while j < held and pairs[there, unsigned(j)] != pair:
        j += 1
    histories.cell[there], histories.known[there] = cell, min(max(held, j + 1), _HISTORIES)
    if j < held:
        weight[there, unsigned(j)] += share
        return
    if held == _HISTORIES:
        j = 0
        for other in range(_HISTORIES):
            j = other if weight[there, other] < weight[there, unsigned(j)] else j
        if share <= weight[there, j]:
            return
    pairs[there, unsigned(j)], weight[there, unsigned(j)] = pair, share


@step
def _count(tally: _Tally, key: int, tick: int, mass: float) -> None:
    """Add to a gram's mass at a tick. A full table loses it: postings only propose places."""
    slots, entries, masses, counts = tally
    entry, mask, new = key << 32 | tick << 8, len(slots) - 1, counts[_ENTRIES]
    slot = ((key ^ tick * 0x9E3779B1) * 0x2545F491 >> 20) & mask
    for _ in range(_MOST_PROBES):
        row = slots[unsigned(slot)]
        if row < counts[_FIRST_ENTRY]:
            if new < len(entries):
                slots[unsigned(slot)], entries[unsigned(new)], masses[unsigned(new)] = new, entry, mass
                counts[_ENTRIES] = new + 1
            return
        if entries[unsigned(row)] == entry:
            masses[unsigned(row)] += mass
            return
        slot = (slot + 1) & mask


class Inverted(NamedTuple):
    """The distinct keys in order, and where each one's postings begin.

    Either the `postings` are listed, or each key's are packed into `gaps` from its `first_byte`.
    """

    key: Array
    first: Array
    postings: Array
    gaps: Array
    first_byte: Array


def invert(postings: Array, packing: bool) -> Inverted:
    postings.sort()
    halves = postings.view(np.uint32).reshape(-1, 2)
    keys, listed = halves[:, 1].view(np.int32), halves[:, 0]
    first = np.flatnonzero(np.append(len(keys) > 0, keys[1:] != keys[:-1]))
    key, first = keys[first], np.append(first, len(keys)).astype(np.int32)
    if packing:
        return Inverted(key, first, np.empty(0, np.uint32), *gaps.pack(postings, first))
    return Inverted(key, first, listed.copy(), np.empty(0, np.uint8), np.empty(0, np.int64))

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
# An arc, or a path across two, that has less than this is not counted at all.
_LEAST_SHARE = _LEAST_MASS / 5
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


class _Cell(NamedTuple):
    """The cell numbered `node`, of `width` milliseconds, in an utterance that begins at `first_tick`.

    It has so many `known` histories, whose weights times `scale` are their shares of each word that starts in it.
    """

    node: int
    width: int
    first_tick: int
    known: int
    scale: float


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
def _find_grams(merged: Merged, first: Array, units: Units, width: int, first_tick: Array, tally: _Tally) -> int:
    pairs, weights = np.empty((256, _HISTORIES), np.int64), np.empty((256, _HISTORIES), np.float32)
    histories = _Histories(np.empty(256, np.int64), np.empty(256, np.int64), pairs, weights)
    words = np.zeros((len(units.first), 2), np.float32)
    for i in range(len(first) - 1):
        for row in range(256):
            histories.cell[row] = -1
        tally.counts[_FIRST_ENTRY], begin = tally.counts[_ENTRIES], first[i]
        while begin < first[i + 1]:
            end, leaving = _sum_words(merged, begin, first[i + 1], words)
            cell = _entered(whole_number(merged.start[begin]), width, first_tick[i], leaving, histories)
            for arc in range(begin, end):
                _follow(merged, unsigned(arc), units, cell, words, histories, tally)
            begin = end
    kept = 0
    for row in range(tally.counts[_ENTRIES]):
        tally.entries[unsigned(kept)], tally.masses[unsigned(kept)] = tally.entries[row], tally.masses[row]
        kept += tally.masses[row] >= _LEAST_MASS
    return kept


@step
def _sum_words(merged: Merged, begin: int, last: int, words: Array) -> tuple[int, float]:
    """Of the arcs that start where arc `begin` does, sum each word's mass, and its mass times its length.

    Returns the next arc, and the mass of them all.
    """
    end, leaving = begin, 0.0
    while end < last and merged.start[unsigned(end)] == merged.start[unsigned(begin)]:
        mass, label = _MASS[merged.heard[unsigned(end)]], unsigned(merged.label[unsigned(end)])
        words[label, 0] += mass
        words[label, 1] += mass * np.float32(merged.length[unsigned(end)])
        end, leaving = end + 1, leaving + float(mass)
    return end, leaving


@step
def _entered(node: int, width: int, first_tick: int, leaving: float, histories: _Histories) -> _Cell:
    known, entering = histories.known[node & 255] if histories.cell[node & 255] == node else 0, 0.0
    for h in range(known):
        entering += histories.weight[node & 255, h]
    return _Cell(node, width, whole_number(first_tick), known, 1 / max(leaving, entering))


@step
def _follow(
    merged: Merged, arc: int, units: Units, cell: _Cell, words: Array, histories: _Histories, tally: _Tally
) -> None:
    """A word's first arc in a cell counts the grams of all its arcs there. Each leaves the histories of its end."""
    label, length, mass = unsigned(merged.label[arc]), whole_number(merged.length[arc]), _MASS[merged.heard[arc]]
    summed, lengths = np.float64(words[label, 0]), words[label, 1]
    words[label, 0], words[label, 1] = 0.0, 0.0
    if max(summed, mass) < _LEAST_SHARE:
        return
    for row in range(units.first[label], units.first[label + 1]):
        spelled = units.symbols[unsigned(units.start[unsigned(row)]) : unsigned(units.start[unsigned(row + 1)])]
        probability = units.probability[unsigned(row)]
        if spelled[0] == _UNSPELLED or (spelled[0] == _SILENT and length * cell.width > _LONGEST_PAUSE):
            continue
        if summed and spelled[0] != _SILENT:
            _count_within(spelled, summed * probability, lengths / summed, units, cell, tally)
            _count_across(spelled, summed * probability, units, cell, histories, tally)
        if mass >= _LEAST_SHARE and length != ENDLESS:
            _leave(spelled, np.float64(mass * probability), cell.node + length, cell, histories)


@step
def _count_within(spelled: Array, mass: float, length: float, units: Units, cell: _Cell, tally: _Tally) -> None:
    """The units share the word's time evenly."""
    hashes, n = units.hashes, len(spelled)
    share = length / n
    for i in range(n):
        unit = unsigned(spelled[i])
        if units.alone[unit] and unit != _SILENT:
            key = hashes[unit] & _KEY
        elif 0 < i < n - 1 and not units.alone[unit]:
            key = _gram_key(hashes[unsigned(spelled[i - 1])], hashes[unit], hashes[unsigned(spelled[i + 1])])
        else:
            continue
        _count(tally, key, cell.first_tick + unsigned((cell.node + share * (i + 0.5)) * cell.width) // TICK, mass)


@step
def _count_across(spelled: Array, mass: float, units: Units, cell: _Cell, histories: _Histories, tally: _Tally) -> None:
    """Count the grams that join a word to each history of its start."""
    hashes, unit, here = units.hashes, unsigned(spelled[0]), cell.node & 255
    tick = cell.first_tick + (cell.node * cell.width + TICK // 2) // TICK
    for h in range(cell.known):
        share, pair = mass * histories.weight[here, h] * cell.scale, histories.pair[here, h]
        if share < _LEAST_SHARE:
            continue
        older, newer = unsigned(pair >> 32), unsigned(pair)
        if older and not units.alone[newer]:
            _count(tally, _gram_key(hashes[older], hashes[newer], hashes[unit]), tick - 1, share)
        if len(spelled) > 1 and not units.alone[unit]:
            _count(tally, _gram_key(hashes[newer], hashes[unit], hashes[unsigned(spelled[1])]), tick, share)


@step
def _leave(spelled: Array, mass: float, target: int, cell: _Cell, histories: _Histories) -> None:
    """Leave an arc's last two units at its end. A silence or a single unit takes the rest from its start."""
    n, here, is_silent = len(spelled), cell.node & 255, spelled[0] == _SILENT
    if not is_silent and (n > 1 or not cell.known):
        _remember(histories, target, (spelled[n - 2] << 32 if n > 1 else 0) | spelled[n - 1], mass)
        return
    for h in range(cell.known):
        share, pair = mass * histories.weight[here, h] * cell.scale, histories.pair[here, h]
        if share >= _LEAST_SHARE:
            _remember(histories, target, pair if is_silent else pair << 32 | spelled[0], share)


@step
def _remember(histories: _Histories, cell: int, pair: int, share: float) -> None:
    """Add to a history of a cell. If the cell has too many, the weakest goes."""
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

"""The time-merged lattice, which the sub-word tiers spell out.

States that fall in one cell of time become one, and arcs that then agree become one. So any word may follow any
other that ends where it starts. A word the recogniser lacks is heard as a string of words that its language
model dislikes, so arcs are weighed by a second forward-backward pass that leans on the acoustic scores.
"""

import math
from typing import NamedTuple

import numpy as np

from kwsfst.index.pushed import Pushed, arc_posteriors
from kwsfst.lattice.weights import push, unsigned
from kwsfst.runtime.arrays import Array, ranges
from kwsfst.runtime.compiled import kernel, step

# Probabilities are stored as a byte: their cost, in steps of this many nats.
STEP = 1 / 20
# An arc of this length is longer than a byte can say, and leads nowhere.
ENDLESS = 255
# An arc's true phone times: their number, then where each later one starts, in 255ths of the arc.
CUTS = 16
_ACOUSTIC_WEIGHT, _LM_WEIGHT = 1.4, 0.3
_LEAST_MASS = 0.001


class Merged(NamedTuple):
    """Arcs in order of start. Silence has label 0. `heard` is the acoustic pass's posterior."""

    start: Array
    length: Array
    label: Array
    heard: Array
    posterior: Array
    cuts: Array


def cell_of(unit: str) -> int:
    """The milliseconds in a cell. A separately decoded unit is too short to be rounded."""
    return 30 if unit == "word" else 10


class MergedBatch(NamedTuple):
    """Lattice `i` has the `arcs` from `first[i]` up to `first[i + 1]`. `likeliest` is the best arc merged in each."""

    arcs: Merged
    first: Array
    likeliest: Array


class _Cells(NamedTuple):
    """Arcs to merge: each state's `cell`, and each arc's ends, label and two posteriors."""

    cell: Array
    source: Array
    target: Array
    label: Array
    heard: Array
    posterior: Array


# The rows of a merged arc's keys, and of its sums.
_START, _LENGTH, _LABEL, _LIKELIEST = range(4)
_HEARD, _POSTERIOR, _BEST = range(3)


def merge(pushed: Pushed, posterior: Array, label: Array, acoustic_scale: Array, unit: str) -> MergedBatch:
    """`posterior` is each arc's, and `label` has 0 for all silences. The result has no `cuts`."""
    cell = (pushed.time + np.int32(cell_of(unit) // 2)) // np.int32(cell_of(unit))
    cells = _Cells(cell, pushed.source, pushed.target, label, _heard(pushed, posterior, acoustic_scale), posterior)
    keys, sums, first = _merge(cells, pushed.first_arc, pushed.first_state)
    keys, (heard, summed) = keys[: first[-1]].T, _as_bytes(np.ascontiguousarray(sums[: first[-1], :_BEST].T))
    columns = keys[_START].copy(), keys[_LENGTH].astype(np.uint8), keys[_LABEL].copy(), heard, summed
    return MergedBatch(Merged(*columns, np.empty(0, np.uint8)), first, keys[_LIKELIEST])


def _heard(pushed: Pushed, posterior: Array, acoustic_scale: Array) -> Array:
    """Each arc's posterior by the acoustic pass, or its own in a lattice that has no acoustic costs."""
    is_heard = np.logical_or.reduceat(pushed.acoustic != 0, pushed.first_arc[:-1])
    if not is_heard.any():
        return posterior
    sizes = np.diff(pushed.first_arc)
    cost = np.repeat((_ACOUSTIC_WEIGHT - _LM_WEIGHT) * acoustic_scale, sizes)
    cost *= pushed.acoustic
    cost -= _LM_WEIGHT * pushed.probability
    given, state, _ = push(pushed.source, pushed.target, cost, pushed.first_arc, pushed.first_state)
    heard = arc_posteriors(pushed._replace(probability=given.astype(np.float32), posterior=state.astype(np.float32)))
    return heard if is_heard.all() else np.where(np.repeat(is_heard, sizes), heard, posterior)


@kernel
def _merge(cells: _Cells, first_arc: Array, first_state: Array) -> tuple[Array, Array, Array]:
    """The keys and the sums of the merged arcs that are likely enough, and where each lattice's begin."""
    arcs = len(cells.source)
    keys, sums = np.empty((arcs, 4), np.int32), np.empty((arcs, 3), np.float32)
    first, size = np.empty(len(first_arc), np.int64), 1024
    while size < 2 * arcs:
        size *= 2
    slots, first[0] = np.empty(size, np.int32), 0
    for i in range(len(first) - 1):
        cell, count, begin = cells.cell[first_state[i] :], first[i], first_arc[i]
        while begin < first_arc[i + 1]:
            end, start = begin + 1, cell[unsigned(cells.source[begin])]
            while end < first_arc[i + 1] and cell[unsigned(cells.source[unsigned(end)])] == start:
                end += 1
            count, begin = _merge_cell(cells, cell, begin, end, slots, keys, sums, count), end
        first[i + 1] = count
    return keys, sums, first


@step
def _merge_cell(
    cells: _Cells, cell: Array, begin: int, end: int, slots: Array, keys: Array, sums: Array, first: int
) -> int:
    """Merge arcs that start in one cell, into rows from `first`. Returns the next free row."""
    start, count, mask = cell[unsigned(cells.source[begin])], first, 15
    while mask < 4 * (end - begin) and mask < len(slots) - 1:
        mask = 2 * mask + 1
    for slot in range(mask + 1):
        slots[slot] = -1
    for arc in range(begin, end):
        a = unsigned(arc)
        label, length = cells.label[a], min(cell[unsigned(cells.target[a])] - start, ENDLESS)
        if length == 0 and label == 0:
            continue
        length = max(length, 1)
        slot = ((label * 257 + length) * 40503 >> 4) & mask
        while slots[unsigned(slot)] >= 0:
            row = unsigned(slots[unsigned(slot)])
            if (keys[row, _LABEL] == label) & (keys[row, _LENGTH] == length):
                break
            slot = (slot + 1) & mask
        if slots[unsigned(slot)] < 0:
            row, slots[unsigned(slot)] = unsigned(count), count
            keys[row, _START], keys[row, _LENGTH], keys[row, _LABEL], keys[row, _LIKELIEST] = start, length, label, a
            sums[row, _HEARD], sums[row, _POSTERIOR], sums[row, _BEST] = 0.0, 0.0, -1.0
            count += 1
        row = unsigned(slots[unsigned(slot)])
        sums[row, _HEARD] += cells.heard[a]
        sums[row, _POSTERIOR] += cells.posterior[a]
        keys[row, _LIKELIEST] = arc if cells.heard[a] > sums[row, _BEST] else keys[row, _LIKELIEST]
        sums[row, _BEST] = max(sums[row, _BEST], cells.heard[a])
    kept = first
    for merged in range(first, count):
        row, to = unsigned(merged), unsigned(kept)
        for field in range(4):
            keys[to, field] = keys[row, field]
        sums[to, _HEARD], sums[to, _POSTERIOR] = sums[row, _HEARD], sums[row, _POSTERIOR]
        kept += sums[to, _HEARD] + sums[to, _POSTERIOR] >= _LEAST_MASS
    return kept


def _as_bytes(probability: Array) -> Array:
    return np.rint(np.log(probability.clip(math.exp(-255 * STEP), 1)) * np.float32(-1 / STEP)).astype(np.uint8)


def cuts_of(first: Array, lengths: Array, arc: Array) -> Array:
    """The `cuts` of these arcs of a lattice, from its true phones' `lengths` and each arc's `first` phone."""
    counts = first[arc + 1] - first[arc]
    counts[counts >= CUTS] = 0
    owner, phone = ranges(first[arc], first[arc] + counts)
    elapsed = np.append(0, np.cumsum(lengths, dtype=float))
    began, total = elapsed[first[arc]], elapsed[first[arc + 1]] - elapsed[first[arc]]
    cuts = np.zeros((len(arc), CUTS), np.uint8)
    cuts[owner, phone - first[arc][owner]] = np.rint(255 * (elapsed[phone] - began[owner]) / (total[owner] + 1e-9))
    cuts[:, 0] = counts
    return cuts.reshape(-1)

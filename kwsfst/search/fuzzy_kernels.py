"""Kernels that compose a query and its confusions with windows of a tier's merged lattices.

A match is a path of sub-words, which may start and end inside a word. Each heard unit stands for the query's next
unit, for the one after (the next is deleted), or for none (it is inserted). Words are spelled as they are met.
A word may follow any that ended within `gap` cells of its start.
"""

import math
from typing import NamedTuple

import numpy as np

from kwsfst.arrays import Array
from kwsfst.compiled import fast_kernel, inline, kernel
from kwsfst.index.access import FIRST_ROW, TO_INDEX, piece, rows, whole
from kwsfst.index.merged import CUTS, ENDLESS, STEP
from kwsfst.index.snapshot import ARCS, SPELLING

# A window: the ranges, in milliseconds, of a match's start and end; and a word of the segment's to leave out.
ROW, START_FROM, START_TO, END_FROM, END_TO, MASKED, WINDOW_FIELDS = range(7)
# A best path. WORD_COST sums its words' posterior costs; the overhangs count their units that lie outside it.
ODDS, START, END, OVERHANG_BEFORE, OVERHANG_AFTER, WORDS, WORD_COST, RIGHT, INSERTED, DELETED, WORST, STEPS = range(12)
# What surrounds it: the confidence of the best words there, how many compete, and how likely a word boundary is.
RIVAL, DENSITY, BOUNDARY_BEFORE, BOUNDARY_AFTER, PATH_FIELDS = range(12, 17)
# A step of that path. POSITION counts the query's units so far. LABEL is set on the first step in each word.
POSITION, ADVANCE, UNIT, CONTEXT, LABEL = range(5)
STEP_FIELDS = 7
_RING, _TRACE = 512, 1 << 17
_LOOK_BACK = 1000


class Lanes(NamedTuple):
    """A query's spellings side by side: column `m * len(entry) + lane` is unit `m` of one of them.

    `substitute` has a row for each heard unit or pair of them. `skip` weighs deleting the unit before a column's,
    `final` ending at it. `same` is the tier's own unit for each column.
    """

    substitute: Array
    skip: Array
    final: Array
    insert: Array
    entry: Array
    same: Array


class Rules(NamedTuple):
    """An arc weighs its mass to the `power`. `inside` weighs starting or ending inside a word, `pause` a silence."""

    cell: int
    gap: int
    longest_pause: int
    by_posterior: int
    power: float
    inside: float
    pause: float
    beam: float


GAP_DECAY = 0.3


@kernel
def _open(table: Array, row: int) -> tuple[int, Array, Array, Array, Array, Array, Array]:
    """A row's segment and merged arcs. A row that the table lacks has none."""
    g, size = 0, len(table)
    while size > 1:
        g += (size >> 1) * (table[g + (size >> 1), FIRST_ROW, 0] <= row)
        size -= size >> 1
    u = row - table[g, FIRST_ROW, 0]
    held = 0 <= u < table[g, ARCS + 1, 1] // 8 - 1
    u *= held
    start = piece(table, g, ARCS, u, np.int32, 4)
    length, label = piece(table, g, ARCS + 2, u, np.uint8, 1), piece(table, g, ARCS + 4, u, np.int32, 4)
    heard, posterior = piece(table, g, ARCS + 6, u, np.uint8, 1), piece(table, g, ARCS + 8, u, np.uint8, 1)
    return g, start[: len(start) * held], length, label, heard, posterior, piece(table, g, ARCS + 10, u, np.uint8, 1)


@kernel
def _spelling(table: Array, g: int) -> tuple[Array, Array, Array, Array, Array]:
    return (
        rows(table, g, SPELLING, 0, table[g, SPELLING, 1] // 4, np.int32, 4),
        rows(table, g, SPELLING + 1, 0, table[g, SPELLING + 1, 1] // 4, np.int32, 4),
        rows(table, g, SPELLING + 2, 0, table[g, SPELLING + 2, 1] // 4, np.int32, 4),
        rows(table, g, SPELLING + 3, 0, table[g, SPELLING + 3, 1] // 4, np.float32, 4),
        whole(table, g, TO_INDEX, np.int32, 4),
    )


@kernel
def _first_from(start: Array, cell: int) -> int:
    low, high = 0, len(start)
    while low < high:
        middle = (low + high) >> 1
        if start[middle] < cell:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _powers(power: float) -> Array:
    """For each stored cost, its probability and that to the `power`; and the weight of each gap."""
    table = np.empty((3, 256), np.float32)
    for step in range(256):
        table[0, step], table[1, step] = math.exp(-STEP * step), math.exp(-STEP * step * power)
        table[2, step] = math.exp(math.log(GAP_DECAY) * min(step, 9))
    return table


@kernel
def _leaving(start: Array, cost: Array, powers: Array, a: int, gap: int) -> float:
    """The mass of the arcs that start near arc `a`, which is the first of its cell."""
    node, total = start[a], np.float32(0)
    while a and start[a - 1] >= node - gap:
        a -= 1
    while a < len(start) and start[a] <= node + gap:
        total += powers[0, cost[a]] * powers[2, abs(start[a] - node)]
        a += 1
    return total


@inline
def _arrive(nodes: Array, node: int, unit: int) -> None:
    """Note that an arc ends at a node. The unit heard before a node is known if all that end there agree."""
    slot = node & (_RING - 1)
    if nodes[slot, 0] != node:
        nodes[slot, 0], nodes[slot, 1], nodes[slot, 2] = node, unit, 0
    elif nodes[slot, 1] != unit:
        nodes[slot, 1] = 0


@fast_kernel
def total_odds(table: Array, windows: Array, lanes: Lanes, rules: Rules) -> Array:
    """For each window and lane, the summed weight of all matches."""
    substitute, skip, final, insert, entry, _ = lanes
    cell, gap, longest_pause, by_posterior, power, inside, pause, beam = rules
    width, count = len(skip), len(entry)
    contexts = len(insert) * (len(substitute) > len(insert))
    totals = np.zeros((len(windows), count), np.float32)
    powers, arrived = _powers(power), np.empty((_RING, width), np.float32)
    # Each slot's node, the unit heard before it, and whether `arrived` holds anything. Nodes count on across windows.
    nodes, origin = np.zeros((_RING, 3), np.int64), 0
    # A column's value sits two units in, after the places of the start and of a unit before it.
    vectors, entering = np.zeros((2, width + 2 * count), np.float32), np.empty(width, np.float32)
    ended = np.empty(width, np.float32)
    for w in range(len(windows)):
        g, start, length, label, heard, posterior, _ = _open(table, windows[w, ROW])
        first, begin, symbols, probability, to_index = _spelling(table, g)
        cost = posterior if by_posterior else heard
        start_from, start_to = windows[w, START_FROM] / cell, windows[w, START_TO] / cell
        end_from, end_to = windows[w, END_FROM] / cell, windows[w, END_TO] / cell
        origin += 1 << 32
        for j in range(width):
            ended[j] = 0
        node, strongest, context = -1, np.float32(0), 0
        for a in range(_first_from(start, int(start_from) - _LOOK_BACK // cell), len(start)):
            if start[a] >= end_to:
                break
            if start[a] + length[a] < start_from - 1 or label[a] == windows[w, MASKED]:
                continue
            if start[a] != node:
                node, strongest, scale = start[a], np.float32(0), np.float32(0)
                slot = (origin + node) & (_RING - 1)
                context = nodes[slot, 1] if gap == 0 and nodes[slot, 0] == origin + node else 0
                for j in range(width):
                    entering[j] = 0
                for near in range(origin + node - gap, origin + node + gap + 1):
                    slot = near & (_RING - 1)
                    if nodes[slot, 0] == near and nodes[slot, 2]:
                        if scale == 0:
                            scale = np.float32(_leaving(start, cost, powers, a, gap) ** -power)
                        factor = scale * powers[2, abs(near - origin - node)]
                        for j in range(width):
                            entering[j] += factor * arrived[slot, j]
                if scale:
                    for j in range(width):
                        strongest += entering[j]
            target = origin + node + length[a]
            for variant in range(first[label[a]], first[label[a] + 1]):
                weight, units = powers[1, cost[a]] * probability[variant], begin[variant + 1] - begin[variant]
                if contexts and gap == 0:
                    _arrive(nodes, target, to_index[symbols[begin[variant + 1] - 1]])
                silent = symbols[begin[variant]] == 0
                if (silent or node > start_to) and strongest * weight <= beam:
                    continue
                if silent and length[a] * cell > longest_pause:
                    continue
                old, new, factor = vectors[0], vectors[1], weight * np.float32(pause if silent else 1)
                values = old[2 * count :]
                for j in range(width):
                    values[j] = entering[j] * factor
                before, each = context, length[a] / units
                for i in range(0 if silent else units):
                    unit, time = to_index[symbols[begin[variant] + i]], node + each * i
                    opening = weight * np.float32((start_from <= time <= start_to) * (inside if i else 1))
                    closing = np.float32((end_from <= time + each <= end_to) * (inside if i < units - 1 else 1))
                    for lane in range(count):
                        old[count + lane] = opening * entry[lane]
                    heard_as, inserted = substitute[before * contexts + unit], insert[unit]
                    previous, stayed, values = old[count:], old[2 * count :], new[2 * count :]
                    for j in range(width):
                        moved = (previous[j] + old[j] * skip[j]) * heard_as[j]
                        ended[j] += moved * closing
                        values[j] = moved + stayed[j] * inserted
                    old, new, before = new, old, unit
                if length[a] < ENDLESS:
                    slot = target & (_RING - 1)
                    if nodes[slot, 0] != target:
                        _arrive(nodes, target, 0)
                    sums, kept = arrived[slot], nodes[slot, 2]
                    for j in range(width):
                        sums[j] = (sums[j] if kept else np.float32(0)) + values[j]
                    nodes[slot, 2] = 1
        for j in range(width):
            totals[w, j % count] += ended[j] * final[j]
    return totals


@kernel
def best_paths(table: Array, windows: Array, lane_of: Array, lanes: Lanes, rules: Rules, steps: Array) -> Array:
    """For each window, the heaviest match of one lane; and in `steps`, that match backwards."""
    substitute, skip, final, insert, entry, same = lanes
    cell, gap, longest_pause, _, power, inside, pause, beam = rules
    count = len(entry)
    depth, contexts = len(skip) // count, len(insert) * (len(substitute) > len(insert))
    paths, powers = np.zeros((len(windows), PATH_FIELDS), np.float64), _powers(power)
    nodes, origin = np.zeros((_RING, 3), np.int64), 0
    # For each number of the query's units so far, a weight and the last entry of its trace. The last two rows are
    # for what enters a cell, and for the word being spelled.
    weights, traces = np.empty((_RING + 2, depth + 1), np.float64), np.empty((_RING + 2, depth + 1), np.int64)
    entering, word = _RING, _RING + 1
    trace, used = np.empty((_TRACE, 8), np.int32), 0
    for w in range(len(windows)):
        g, start, length, label, heard, posterior, cuts = _open(table, windows[w, ROW])
        first, begin, symbols, probability, to_index = _spelling(table, g)
        start_from, start_to = windows[w, START_FROM] / cell, windows[w, START_TO] / cell
        end_from, end_to = windows[w, END_FROM] / cell, windows[w, END_TO] / cell
        origin += 1 << 32
        lane, node, strongest, context = lane_of[w], -1, 0.0, 0
        for a in range(_first_from(start, int(start_from) - _LOOK_BACK // cell), len(start)):
            if start[a] >= end_to:
                break
            if start[a] + length[a] < start_from - 1 or label[a] == windows[w, MASKED]:
                continue
            if start[a] != node:
                node, strongest, scale = start[a], 0.0, 0.0
                slot = (origin + node) & (_RING - 1)
                context = nodes[slot, 1] if gap == 0 and nodes[slot, 0] == origin + node else 0
                for m in range(depth + 1):
                    weights[entering, m] = 0
                for near in range(origin + node - gap, origin + node + gap + 1):
                    slot = near & (_RING - 1)
                    if nodes[slot, 0] == near and nodes[slot, 2]:
                        if scale == 0:
                            scale = _leaving(start, heard, powers, a, gap) ** -power
                        for m in range(1, depth + 1):
                            value = weights[slot, m] * scale * powers[2, abs(near - origin - node)]
                            if value > weights[entering, m]:
                                weights[entering, m], traces[entering, m] = value, traces[slot, m]
                                strongest = max(strongest, value)
            target = origin + node + length[a]
            for variant in range(first[label[a]], first[label[a] + 1]):
                weight, units = powers[1, heard[a]] * probability[variant], begin[variant + 1] - begin[variant]
                if gap == 0:
                    _arrive(nodes, target, to_index[symbols[begin[variant + 1] - 1]])
                silent = symbols[begin[variant]] == 0
                if (silent or node > start_to) and strongest * weight <= beam:
                    continue
                if silent and length[a] * cell > longest_pause:
                    continue
                for m in range(1, depth + 1):
                    weights[word, m] = weights[entering, m] * weight * (pause if silent else 1)
                    traces[word, m] = traces[entering, m]
                before, each = context, length[a] / units
                for i in range(0 if silent else units):
                    unit, time = to_index[symbols[begin[variant] + i]], node + each * i
                    weights[word, 0] = weight * entry[lane] * (start_from <= time <= start_to) * (inside if i else 1)
                    traces[word, 0] = -1
                    closing = (end_from <= time + each <= end_to) * (inside if i < units - 1 else 1.0)
                    row = before * contexts + unit
                    for m in range(depth, 0, -1):
                        j, moved, advance = (m - 1) * count + lane, weights[word, m - 1], 1
                        if m > 1 and weights[word, m - 2] * skip[j] > moved:
                            moved, advance = weights[word, m - 2] * skip[j], 2
                        moved *= substitute[row, j]
                        stayed, ending = weights[word, m] * insert[unit], moved * closing * final[j]
                        weights[word, m] = 0
                        # The first pass is for a match that ends here, and the second for one that goes on.
                        for going in range(0 if ending > paths[w, ODDS] else 1, 2 if max(moved, stayed) > beam else 1):
                            advance *= not going or moved >= stayed
                            k, parent = used & (_TRACE - 1), traces[word, m - advance]
                            used += 1
                            trace[k, 0], trace[k, 1], trace[k, 2], trace[k, 3] = parent, m, advance, unit
                            trace[k, 4], trace[k, 5], trace[k, 6], trace[k, 7] = before, a, i, units
                            if going:
                                weights[word, m], traces[word, m] = max(moved, stayed), k
                                continue
                            paths[w, ODDS], taken = ending, 0
                            while k >= 0 and taken < steps.shape[1]:
                                for field in range(7):
                                    steps[w, taken, field] = trace[k, field + 1]
                                k, taken = trace[k, 0], taken + 1
                            paths[w, STEPS] = taken
                    before = unit
                if length[a] < ENDLESS:
                    slot = target & (_RING - 1)
                    if nodes[slot, 0] != target:
                        _arrive(nodes, target, 0)
                    for m in range(1, depth + 1):
                        if not nodes[slot, 2] or weights[word, m] > weights[slot, m]:
                            weights[slot, m], traces[slot, m] = weights[word, m], traces[word, m]
                    nodes[slot, 2] = 1

        taken = int(paths[w, STEPS])
        paths[w, WORST] = np.inf
        for t in range(taken, steps.shape[1]):
            steps[w, t, POSITION] = steps[w, t, LABEL] = 0
        for t in range(taken):
            m, advance, unit, before, a, i, units = steps[w, t]
            j = (m - 1) * count + lane
            for edge in range(2):
                if t == (taken - 1, 0)[edge]:
                    share = (i + edge) / units
                    if len(cuts) and 0 < share < 1 and cuts[a * CUTS] == units:
                        share = cuts[a * CUTS + i + edge] / 255
                    paths[w, START + edge] = (start[a] + length[a] * share) * cell
                    paths[w, OVERHANG_BEFORE + edge] = units - 1 - i if edge else i
            opens = i == 0 or t == taken - 1
            steps[w, t, LABEL] = label[a] * opens
            paths[w, WORDS] += opens
            paths[w, WORD_COST] += opens * STEP * posterior[a]
            paths[w, RIGHT] += advance > 0 and unit == same[j]
            paths[w, INSERTED] += advance == 0
            paths[w, DELETED] += (advance == 2) + (t == 0 and j + count < len(final) and final[j + count] > 0)
            paths[w, WORST] = min(paths[w, WORST], substitute[before * contexts + unit, j] if advance else np.inf)
        if taken:
            _surroundings(start, length, label, posterior, powers, cell, windows[w, MASKED], paths[w])
    return paths


@kernel
def _surroundings(
    start: Array, length: Array, label: Array, cost: Array, powers: Array, cell: int, masked: int, path: Array
) -> None:
    begin, end = path[START] / cell, path[END] / cell
    # Posteriors by word at five times in the span. Words that share a slot are rare enough to ignore.
    masses, near = np.zeros((5, 128), np.float32), 60 / cell
    for a in range(_first_from(start, int(begin) - _LOOK_BACK // cell), len(start)):
        if start[a] > end + near:
            break
        mass, stop = powers[0, cost[a]] * (label[a] != masked), start[a] + length[a]
        path[BOUNDARY_BEFORE] += mass * (abs(start[a] - begin) <= near and label[a] != 0)
        path[BOUNDARY_AFTER] += mass * (abs(stop - end) <= near and label[a] != 0)
        for k in range(5):
            if start[a] <= begin + (end - begin) * (k + 0.5) / 5 < stop:
                masses[k, label[a] * 40503 >> 5 & 127] += mass
                path[DENSITY] += 0.2
    for k in range(5):
        best = np.float32(0)
        for slot in range(128):
            best = max(best, masses[k, slot])
        path[RIVAL] += best / 5

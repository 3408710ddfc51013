"""Kernels that compose a query and its confusions with windows of a tier's merged lattices.

A match is a path of sub-words, which may start and end inside a word. Each heard unit stands for the query's next
unit, for the one after (the next is deleted), or for none (it is inserted). Words are spelled as they are met.
A word may follow any that ended within `gap` cells of its start.
"""

import math
from typing import NamedTuple

import numpy as np

from kwsfst.index.access import FIRST_ROW, TO_INDEX, piece, rows, whole
from kwsfst.index.merged import CUTS, ENDLESS, STEP
from kwsfst.index.snapshot import ARCS, SPELLING
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel, step, whole_number
from kwsfst.runtime.simd import WIDTH, load, spread, store, total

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
    """A query's spellings side by side: each array has a column for each of WIDTH lanes, and a row for each position.

    `substitute` has those rows for each heard unit, or pair of them. `skip` weighs deleting the unit before a
    position, and `final` ending at it. `same` is the tier's own unit there. `insert` is by heard unit alone.
    """

    substitute: Array
    skip: Array
    final: Array
    insert: Array
    entry: Array
    same: Array


class Rules(NamedTuple):
    """An arc weighs its mass to the `power`, 1 or 0.5, unless its stored cost is over `costliest`.

    `inside` weighs starting or ending inside a word, and `pause` a silence. Partial matches under `beam` are dropped.
    """

    cell: int
    gap: int
    longest_pause: int
    by_posterior: int
    costliest: int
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


@step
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
    plain, raised, down, raised_down = 1.0, 1.0, math.exp(-STEP), math.exp(-STEP * power)
    for cost in range(256):
        table[0, cost], table[1, cost], table[2, cost] = plain, raised, GAP_DECAY ** min(cost, 4)
        plain, raised = plain * down, raised * raised_down
    return table


@step
def _share(start: Array, cost: Array, powers: Array, a: int, gap: int, power: float) -> float:
    """What makes the weights of the arcs that start near arc `a` conditional on being there."""
    node, mass = start[a], 0.0
    while a and start[a - 1] >= node - gap:
        a -= 1
    while a < len(start) and start[a] <= node + gap:
        mass += powers[0, cost[a]] * powers[2, abs(start[a] - node)]
        a += 1
    return 1 / mass if power == 1 else 1 / math.sqrt(mass)


@step
def _arrive(nodes: Array, node: int, unit: int) -> None:
    """Note that an arc ends at a node. The unit heard before a node is known if all that end there agree."""
    slot = node & (_RING - 1)
    if nodes[slot, 0] != node:
        nodes[slot, 0], nodes[slot, 1], nodes[slot, 2] = node, unit, 0
    elif nodes[slot, 1] != unit:
        nodes[slot, 1] = 0


@kernel
def total_odds(table: Array, windows: Array, lanes: Lanes, rules: Rules) -> Array:
    """For each window and lane, the summed weight of all matches."""
    substitute, skip, final, insert, entry, _ = lanes
    cell, gap, longest_pause, by_posterior, costliest, power, inside, pause, beam = rules
    depth = len(skip)
    contexts = len(insert) * (len(substitute) > len(insert) * depth)
    totals, powers = np.empty((len(windows), WIDTH), np.float32), _powers(power)
    # The weight of each length of partial match: at each slot's node, on entering a cell, and in the present word.
    partial = np.empty(((_RING + 2) * depth, WIDTH), np.float32)
    entering, word, nothing = _RING * depth, (_RING + 1) * depth, spread(0.0)
    # Each slot's node, the unit heard before it, and whether it holds any weight. Nodes count on across windows.
    nodes, origin = np.zeros((_RING, 3), np.int64), 0
    for w in range(len(windows)):
        g, start, length, label, heard, posterior, _ = _open(table, windows[w, ROW])
        first, begin, symbols, probability, to_index = _spelling(table, g)
        cost, masked = posterior if by_posterior else heard, windows[w, MASKED]
        start_from, start_to = windows[w, START_FROM] / cell, windows[w, START_TO] / cell
        end_from, end_to = windows[w, END_FROM] / cell, windows[w, END_TO] / cell
        origin += 1 << 32
        node, strongest, context, ended = -1, 0.0, 0, nothing
        for a in range(_first_from(start, int(start_from) - _LOOK_BACK // cell), _first_from(start, math.ceil(end_to))):
            if (start[a] + length[a] < start_from - 1) | (label[a] == masked) | (cost[a] > costliest):
                continue
            if start[a] != node:
                node, scale, summed = start[a], 0.0, nothing
                slot = (origin + node) & (_RING - 1)
                context = nodes[slot, 1] if gap == 0 and nodes[slot, 0] == origin + node else 0
                for m in range(depth):
                    store(partial, entering + m, nothing)
                for near in range(origin + node - gap, origin + node + gap + 1):
                    slot = near & (_RING - 1)
                    if nodes[slot, 0] == near and nodes[slot, 2]:
                        scale = scale or _share(start, cost, powers, a, gap, power)
                        factor = spread(scale * powers[2, abs(near - origin - node)])
                        for m in range(depth):
                            value = factor * load(partial, slot * depth + m)
                            store(partial, entering + m, load(partial, entering + m) + value)
                            summed = summed + value
                strongest = total(summed)
            target = origin + node + length[a]
            for variant in range(first[label[a]], first[label[a] + 1]):
                weight, units = powers[1, cost[a]] * probability[variant], begin[variant + 1] - begin[variant]
                if contexts and gap == 0:
                    _arrive(nodes, target, whole_number(to_index[symbols[begin[variant + 1] - 1]]))
                silent = symbols[begin[variant]] == 0
                if (silent or node > start_to) and strongest * weight <= beam:
                    continue
                if silent and length[a] * cell > longest_pause:
                    continue
                factor = spread(weight * pause if silent else weight)
                for m in range(depth):
                    store(partial, word + m, load(partial, entering + m) * factor)
                before, each = context, length[a] / units
                for i in range(0 if silent else units):
                    unit, time = to_index[symbols[begin[variant] + i]], node + each * i
                    opening = weight * ((start_from <= time) & (time <= start_to)) * (inside if i else 1.0)
                    closing = ((end_from <= time + each) & (time + each <= end_to)) * (inside if i < units - 1 else 1.0)
                    row, inserted = (before * contexts + unit) * depth, spread(insert[unit])
                    previous, earlier, summed = spread(opening) * load(entry, 0), nothing, nothing
                    for m in range(depth):
                        stayed = load(partial, word + m)
                        moved = (previous + earlier * load(skip, m)) * load(substitute, row + m)
                        store(partial, word + m, moved + stayed * inserted)
                        summed = summed + moved * load(final, m)
                        earlier, previous = previous, stayed
                    ended, before = ended + summed * spread(closing), unit
                if length[a] < ENDLESS:
                    slot = target & (_RING - 1)
                    if nodes[slot, 0] != target:
                        _arrive(nodes, target, whole_number(0))
                    for m in range(depth):
                        held = load(partial, slot * depth + m) if nodes[slot, 2] else nothing
                        store(partial, slot * depth + m, held + load(partial, word + m))
                    nodes[slot, 2] = 1
        store(totals, w, ended)
    return totals


@kernel
def best_paths(table: Array, windows: Array, lane_of: Array, lanes: Lanes, rules: Rules, steps: Array) -> Array:
    """For each window, the heaviest match of one lane; and in `steps`, that match backwards."""
    substitute, skip, final, insert, entry, same = lanes
    cell, gap, longest_pause, _, costliest, power, inside, pause, beam = rules
    depth = len(skip)
    contexts = len(insert) * (len(substitute) > len(insert) * depth)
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
            if start[a] + length[a] < start_from - 1 or label[a] == windows[w, MASKED] or heard[a] > costliest:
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
                        scale = scale or _share(start, heard, powers, a, gap, power)
                        for m in range(1, depth + 1):
                            value = weights[slot, m] * scale * powers[2, abs(near - origin - node)]
                            if value > weights[entering, m]:
                                weights[entering, m], traces[entering, m] = value, traces[slot, m]
                                strongest = max(strongest, value)
            target = origin + node + length[a]
            for variant in range(first[label[a]], first[label[a] + 1]):
                weight, units = powers[1, heard[a]] * probability[variant], begin[variant + 1] - begin[variant]
                if gap == 0:
                    _arrive(nodes, target, whole_number(to_index[symbols[begin[variant + 1] - 1]]))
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
                    weights[word, 0] = weight * entry[0, lane] * (start_from <= time <= start_to) * (inside if i else 1)
                    traces[word, 0] = -1
                    closing = (end_from <= time + each <= end_to) * (inside if i < units - 1 else 1.0)
                    row = (before * contexts + unit) * depth
                    for m in range(depth, 0, -1):
                        moved, advance = weights[word, m - 1], 1
                        if m > 1 and weights[word, m - 2] * skip[m - 1, lane] > moved:
                            moved, advance = weights[word, m - 2] * skip[m - 1, lane], 2
                        moved *= substitute[row + m - 1, lane]
                        stayed, ending = weights[word, m] * insert[unit], moved * closing * final[m - 1, lane]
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
                        _arrive(nodes, target, whole_number(0))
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
            paths[w, RIGHT] += advance > 0 and unit == same[m - 1, lane]
            paths[w, INSERTED] += advance == 0
            paths[w, DELETED] += (advance == 2) + (t == 0 and m < depth and final[m, lane] > 0)
            heard_as = substitute[(before * contexts + unit) * depth + m - 1, lane]
            paths[w, WORST] = min(paths[w, WORST], heard_as if advance else np.inf)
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

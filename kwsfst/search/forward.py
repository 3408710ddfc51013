"""Query, confusions and tier, composed in the log semiring: the summed weight of a window's matches.

The query's spellings advance together, one in each vector lane.
"""

from typing import Any, NamedTuple

import numpy as np

from kwsfst.index.merged import ENDLESS, Merged
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel, step, whole_number
from kwsfst.runtime.simd import WIDTH, load, spread, store, total
from kwsfst.search.windows import (
    NODE,
    RING,
    SILENT,
    UNSPELLED,
    Lanes,
    Limits,
    Rules,
    Scales,
    Spelled,
    Windows,
    arcs_within,
    arrive,
    closing_weight,
    context_at,
    context_stride,
    is_left_out,
    is_waiting,
    limits_of,
    open_row,
    opening_weight,
    scales_of,
    share,
    wait_at,
)


class _Partial(NamedTuple):
    """The weights of partial matches, with a row for each position of the query.

    `waiting` has those rows for each slot of `nodes`, `entering` for the present cell, and `word` for the present word.
    """

    nodes: Array
    waiting: Array
    entering: Array
    word: Array


@kernel
def total_odds(table: Array, windows: Windows, lanes: Lanes, rules: Rules) -> Array:
    """For each window and lane, the summed weight of all matches."""
    depth = len(lanes.skip)
    rows = np.empty(((RING + 2) * depth, WIDTH), np.float32)
    partial = _Partial(np.zeros(RING, NODE), rows[2 * depth :], rows[:depth], rows[depth : 2 * depth])
    totals = np.empty((len(windows.row), WIDTH), np.float32)
    _sum_windows(table, windows, lanes, rules, scales_of(rules.power), partial, totals)
    return totals


@step
def _sum_windows(
    table: Array, windows: Windows, lanes: Lanes, rules: Rules, scales: Scales, partial: _Partial, totals: Array
) -> None:
    w = 0
    while w < len(totals):
        row = windows.row[w]
        arcs, spelled = open_row(table, row)
        while w < len(totals) and windows.row[w] == row:
            # Cells count on from one window to the next, so the ring need not be cleared.
            origin = (w + 1) << 32
            limits = limits_of(windows, w, rules.cell)
            store(totals, w, _sum_window(arcs, spelled, limits, origin, lanes, rules, scales, partial))
            w += 1


@step
def _sum_window(
    arcs: Merged,
    spelled: Spelled,
    limits: Limits,
    origin: int,
    lanes: Lanes,
    rules: Rules,
    scales: Scales,
    partial: _Partial,
) -> Any:
    cost = arcs.posterior if rules.by_posterior else arcs.heard
    cell, strongest, context, ended = -1, 0.0, 0, spread(0.0)
    begin, end = arcs_within(arcs, limits, rules.cell)
    for a in range(begin, end):
        if is_left_out(arcs, cost, a, limits, rules):
            continue
        if arcs.start[a] != cell:
            cell = arcs.start[a]
            context = context_at(partial.nodes, origin + cell, rules)
            strongest = _enter(arcs, cost, a, origin + cell, rules, scales, partial)
        target = origin + cell + arcs.length[a]
        for variant in range(spelled.first[arcs.label[a]], spelled.first[arcs.label[a] + 1]):
            units = spelled.symbols[spelled.start[variant] : spelled.start[variant + 1]]
            weight, silent = scales.weight[cost[a]] * spelled.probability[variant], units[0] == SILENT
            if context_stride(lanes) and rules.gap == 0:
                arrive(partial.nodes, target, whole_number(spelled.to_index[units[len(units) - 1]]))
            if (silent or cell > limits.start_to) and strongest * weight <= rules.beam:
                continue
            if silent and arcs.length[a] * rules.cell > rules.longest_pause:
                continue
            _begin_word(partial, weight * rules.pause if silent else weight)
            before, each = whole_number(context), arcs.length[a] / len(units)
            for i in range(0 if silent else len(units)):
                unit, time = whole_number(spelled.to_index[units[i]]), cell + each * i
                opening = weight * opening_weight(limits, time, i == 0, rules)
                closing = closing_weight(limits, time + each, i == len(units) - 1, rules)
                # Apart, so that the loop with no ending to weigh is compiled without that work.
                if closing > 0:
                    ended = ended + _hear(partial.word, lanes, before, unit, opening) * spread(closing)
                else:
                    _hear(partial.word, lanes, before, unit, opening)
                before = unit
            if len(lanes.wildcard) and units[0] > UNSPELLED:
                _pass_wildcards(partial, lanes, scales.mass[cost[a]] * spelled.probability[variant])
            if arcs.length[a] < ENDLESS:
                _end_word(partial, target)
    return ended


@step
def _enter(arcs: Merged, cost: Array, a: int, cell: int, rules: Rules, scales: Scales, partial: _Partial) -> float:
    """Gather the partial matches that wait near the cell where arc `a` starts, and return their summed weight."""
    depth, scale, summed = len(partial.word), 0.0, spread(0.0)
    for m in range(depth):
        store(partial.entering, m, summed)
    for near in range(cell - rules.gap, cell + rules.gap + 1):
        if is_waiting(partial.nodes, near):
            if scale == 0:
                scale = share(arcs.start, cost, scales, a, rules)
            factor, first = spread(scale * scales.gap[abs(near - cell)]), (near & (RING - 1)) * depth
            for m in range(depth):
                value = factor * load(partial.waiting, first + m)
                store(partial.entering, m, load(partial.entering, m) + value)
                summed = summed + value
    return total(summed)


@step
def _begin_word(partial: _Partial, weight: float) -> None:
    factor = spread(weight)
    for m in range(len(partial.word)):
        store(partial.word, m, load(partial.entering, m) * factor)


@step
def _hear(word: Array, lanes: Lanes, before: int, unit: int, opening: float) -> Any:
    """Advance the partial matches by one heard unit, and return the weight of those that could end with it."""
    first, inserted = (before * context_stride(lanes) + unit) * len(word), spread(lanes.insert[unit])
    one_back, two_back, finished = spread(opening) * load(lanes.entry, 0), spread(0.0), spread(0.0)
    for m in range(len(word)):
        stayed = load(word, m)
        moved = (one_back + two_back * load(lanes.skip, m)) * load(lanes.substitute, first + m)
        store(word, m, moved + stayed * inserted)
        finished = finished + moved * load(lanes.final, m)
        two_back, one_back = one_back, stayed
    return finished


@step
def _pass_wildcards(partial: _Partial, lanes: Lanes, mass: float) -> None:
    """The whole word may stand for a wildcard. It weighs its plain mass, so that it is no evidence for the term."""
    for m in range(1, len(partial.word)):
        passed = load(partial.entering, m - 1) * load(lanes.wildcard, m) * spread(mass)
        store(partial.word, m, load(partial.word, m) + passed)


@step
def _end_word(partial: _Partial, cell: int) -> None:
    had_some, first = wait_at(partial.nodes, cell), (cell & (RING - 1)) * len(partial.word)
    for m in range(len(partial.word)):
        held = load(partial.waiting, first + m) if had_some else spread(0.0)
        store(partial.waiting, first + m, held + load(partial.word, m))

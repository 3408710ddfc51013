"""Query, confusions and tier, composed in the tropical semiring: each window's best match, and what it is like."""

from typing import Any, NamedTuple

import numpy as np

from kwsfst.index.merged import CUTS, ENDLESS, STEP, Merged
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel, step, whole_number
from kwsfst.search.windows import (
    LOOK_BACK,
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
    first_from,
    is_left_out,
    is_waiting,
    limits_of,
    open_row,
    opening_weight,
    scales_of,
    share,
    wait_at,
)

PATH = np.dtype(
    [
        ("odds", float),
        ("steps", np.int64),
        # In milliseconds. `in_wildcards` is the time that the words of its wildcards take.
        ("start", float),
        ("end", float),
        ("in_wildcards", float),
        # The units of its first and last word that lie outside it.
        ("overhang_before", float),
        ("overhang_after", float),
        # Its words, and the sum of their posterior costs.
        ("words", float),
        ("word_cost", float),
        # Counts of units, and the least weight of any that was heard.
        ("right", float),
        ("inserted", float),
        ("deleted", float),
        ("worst", float),
        # Around it: the confidence of the best words, how many compete, and how likely a word boundary is.
        ("rival", float),
        ("density", float),
        ("boundary_before", float),
        ("boundary_after", float),
    ]
)
# One heard unit of a match. It is unit `offset` of the `size` that spell its `arc`, and follows the unit `context`.
# It takes the query on by `advance` units, to `position`. `label` is set on the first step in each word.
PATH_STEP = np.dtype(
    [(name, np.int32) for name in ("position", "advance", "unit", "context", "arc", "offset", "size", "label")]
)
# The `unit` of a step in which a whole word stands for a wildcard.
WHOLE_WORD = -1
# A ring of heard units, far more than lie between the ends of one match.
_TRACE = 1 << 15
_NO_STEP = -1
_RIVAL_TIMES, _RIVAL_SLOTS = 5, 128
# In milliseconds: a word that starts or ends this near to an end of the match is a boundary there.
_NEAR = 60


class _Partial(NamedTuple):
    """For each number of the query's units so far, the `weight` of the best partial match and its `last` step.

    They have a row for each slot of `nodes`, one for what enters the present cell, and one for the present word.
    """

    nodes: Array
    weight: Array
    last: Array


_ENTERING, _WORD = RING, RING + 1


class _Trace(NamedTuple):
    """Each `heard` unit; and for each position, how far the best match advanced with it and the step `before`."""

    heard: Array
    advance: Array
    before: Array


class _Search(NamedTuple):
    """What stays the same from one window to the next."""

    lanes: Lanes
    rules: Rules
    scales: Scales
    partial: _Partial
    trace: _Trace


class Paths(NamedTuple):
    """Each window's `best` match (a PATH), its `steps` from last to first, and the `lane` of the spelling."""

    best: Array
    steps: Array
    lane: Array


@kernel
def find_paths(table: Array, windows: Windows, lanes: Lanes, rules: Rules, paths: Paths) -> None:
    """Fill `paths`, which start as zeros."""
    size = len(lanes.skip) + 1
    partial = _Partial(np.zeros(RING, NODE), np.empty((RING + 2, size)), np.empty((RING + 2, size), np.int32))
    trace = _Trace(np.empty(_TRACE, PATH_STEP), np.empty((_TRACE, size), np.uint8), np.empty((_TRACE, size), np.int32))
    search = _Search(lanes, rules, scales_of(rules.power), partial, trace)
    _search_windows(table, windows, search, paths, np.zeros((_RIVAL_TIMES, _RIVAL_SLOTS), np.float32))


@step
def _search_windows(table: Array, windows: Windows, search: _Search, paths: Paths, rivals: Array) -> None:
    for w in range(len(windows.row)):
        arcs, spelled = open_row(table, windows.row[w])
        limits = limits_of(windows, w, search.rules.cell)
        path, steps, lane = paths.best[w], paths.steps[w], paths.lane[w]
        # Cells count on from one window to the next, so the ring need not be cleared.
        _search_window(arcs, spelled, limits, (w + 1) << 32, search, lane, path, steps)
        path.worst = np.inf
        if path.steps:
            _place(arcs, steps[path.steps - 1], steps[0], search.rules.cell, path)
            _tally(arcs, steps, search, lane, path)
            _survey(arcs, limits.masked, search, rivals, path)


@step
def _search_window(
    arcs: Merged, spelled: Spelled, limits: Limits, origin: int, search: _Search, lane: int, path: Any, steps: Array
) -> None:
    lanes, rules, scales, partial, trace = search
    cell, strongest, context, k = -1, 0.0, 0, 0
    begin, end = arcs_within(arcs, limits, rules.cell)
    for a in range(begin, end):
        if is_left_out(arcs, arcs.heard, a, limits, rules):
            continue
        if arcs.start[a] != cell:
            cell = arcs.start[a]
            context = context_at(partial.nodes, origin + cell, rules)
            strongest = _enter(arcs, a, origin + cell, search)
        target = origin + cell + arcs.length[a]
        for variant in range(spelled.first[arcs.label[a]], spelled.first[arcs.label[a] + 1]):
            units = spelled.symbols[spelled.start[variant] : spelled.start[variant + 1]]
            weight, silent = scales.weight[arcs.heard[a]] * spelled.probability[variant], units[0] == SILENT
            if rules.gap == 0:
                arrive(partial.nodes, target, whole_number(spelled.to_index[units[len(units) - 1]]))
            if (silent or cell > limits.start_to) and strongest * weight <= rules.beam:
                continue
            if silent and arcs.length[a] * rules.cell > rules.longest_pause:
                continue
            _begin_word(partial, weight * rules.pause if silent else weight)
            before, each = context, arcs.length[a] / len(units)
            for i in range(0 if silent else len(units)):
                unit, time = spelled.to_index[units[i]], cell + each * i
                k = (k + 1) & (_TRACE - 1)
                heard = trace.heard[k]
                heard.unit, heard.context, heard.arc, heard.offset, heard.size = unit, before, a, i, len(units)
                _open(search, lane, weight * opening_weight(limits, time, i == 0, rules))
                closing = closing_weight(limits, time + each, i == len(units) - 1, rules)
                if closing > 0:
                    _close(search, lane, k, closing, path, steps)
                _hear(search, lane, k)
                before = unit
            if len(lanes.wildcard) and units[0] > UNSPELLED:
                k = (k + 1) & (_TRACE - 1)
                _pass_wildcards(search, lane, k, a, scales.mass[arcs.heard[a]] * spelled.probability[variant])
            if arcs.length[a] < ENDLESS:
                _end_word(partial, target)


@step
def _enter(arcs: Merged, a: int, cell: int, search: _Search) -> float:
    """Gather the best partial matches that wait near the cell where arc `a` starts, and return the greatest weight."""
    nodes, weight, last = search.partial
    strongest = scale = 0.0
    for m in range(weight.shape[1]):
        weight[_ENTERING, m] = 0
    for near in range(cell - search.rules.gap, cell + search.rules.gap + 1):
        if is_waiting(nodes, near):
            if scale == 0:
                scale = share(arcs.start, arcs.heard, search.scales, a, search.rules)
            slot, factor = near & (RING - 1), scale * search.scales.gap[abs(near - cell)]
            for m in range(1, weight.shape[1]):
                value, held = weight[slot, m] * factor, weight[_ENTERING, m]
                theirs, ours = last[slot, m], last[_ENTERING, m]
                weight[_ENTERING, m], last[_ENTERING, m] = max(value, held), theirs if value > held else ours
                strongest = max(strongest, value)
    return strongest


@step
def _begin_word(partial: _Partial, factor: float) -> None:
    for m in range(1, partial.weight.shape[1]):
        partial.weight[_WORD, m] = partial.weight[_ENTERING, m] * factor
        partial.last[_WORD, m] = partial.last[_ENTERING, m]


@step
def _open(search: _Search, lane: int, weight: float) -> None:
    """The empty match, which the next unit may begin."""
    search.partial.weight[_WORD, 0], search.partial.last[_WORD, 0] = weight * search.lanes.entry[0, lane], _NO_STEP


@step
def _substitutes(lanes: Lanes, heard: Any) -> int:
    """The row of `lanes.substitute` for the query's first position, given a step."""
    return (heard.context * context_stride(lanes) + heard.unit) * len(lanes.skip)


@step
def _move(search: _Search, lane: int, first_row: int, m: int) -> tuple[float, int]:
    """The best way to reach position `m` with a heard unit that is not inserted: its weight, and its advance."""
    weight, lanes = search.partial.weight, search.lanes
    # No unit lies before the first, so its `skip` is zero.
    by_one, by_two = weight[_WORD, m - 1], weight[_WORD, max(m - 2, 0)] * lanes.skip[m - 1, lane]
    return max(by_one, by_two) * lanes.substitute[first_row + m - 1, lane], 2 if by_two > by_one else 1


@step
def _hear(search: _Search, lane: int, k: int) -> None:
    """Advance the partial matches by heard unit `k`. The longest go first, as each is made from shorter ones."""
    (_, weight, last), trace = search.partial, search.trace
    first_row, inserted = _substitutes(search.lanes, trace.heard[k]), search.lanes.insert[trace.heard[k].unit]
    for m in range(weight.shape[1] - 1, 0, -1):
        moved, advance = _move(search, lane, first_row, m)
        stayed = weight[_WORD, m] * inserted
        advance = advance if moved >= stayed else 0
        best = max(moved, stayed)
        trace.advance[k, m], trace.before[k, m] = advance, last[_WORD, m - advance]
        weight[_WORD, m], last[_WORD, m] = best if best > search.rules.beam else 0.0, k


@step
def _close(search: _Search, lane: int, k: int, closing: float, path: Any, steps: Array) -> None:
    """Keep a match that ends with heard unit `k`, if it is the best so far."""
    first_row = _substitutes(search.lanes, search.trace.heard[k])
    for m in range(len(search.lanes.final), 0, -1):
        final = search.lanes.final[m - 1, lane]
        if final > 0:
            moved, advance = _move(search, lane, first_row, m)
            if moved * closing * final > path.odds:
                search.trace.advance[k, m] = advance
                search.trace.before[k, m] = search.partial.last[_WORD, m - advance]
                path.odds, path.steps = moved * closing * final, _trace_back(search.trace, k, m, steps)


@step
def _trace_back(trace: _Trace, k: int, m: int, steps: Array) -> int:
    taken = 0
    while k != _NO_STEP and m > 0 and taken < len(steps):
        advance = trace.advance[k, m]
        steps[taken] = trace.heard[k]
        steps[taken].position, steps[taken].advance, steps[taken].label = m, advance, 0
        k, m, taken = trace.before[k, m], m - advance, taken + 1
    return taken


@step
def _pass_wildcards(search: _Search, lane: int, k: int, a: int, mass: float) -> None:
    """The whole word may stand for a wildcard. It weighs its plain mass, so that it is no evidence for the term."""
    (_, weight, last), trace = search.partial, search.trace
    heard = trace.heard[k]
    heard.unit, heard.context, heard.arc, heard.offset, heard.size = WHOLE_WORD, 0, a, 0, 1
    for m in range(2, weight.shape[1]):
        passed = weight[_ENTERING, m - 1] * search.lanes.wildcard[m - 1, lane] * mass
        if passed > weight[_WORD, m]:
            trace.advance[k, m], trace.before[k, m] = 1, last[_ENTERING, m - 1]
            weight[_WORD, m], last[_WORD, m] = passed, k


@step
def _end_word(partial: _Partial, cell: int) -> None:
    nodes, weight, last = partial
    had_some, slot = wait_at(nodes, cell), cell & (RING - 1)
    for m in range(1, weight.shape[1]):
        value, held = weight[_WORD, m], weight[slot, m] if had_some else -1.0
        ours, theirs = last[_WORD, m], last[slot, m]
        weight[slot, m], last[slot, m] = max(value, held), ours if value > held else theirs


@step
def _time_of(arcs: Merged, a: int, units_before: int, size: int) -> float:
    """The cell of a boundary between an arc's units: by their true times if it has them, and else by even shares."""
    elapsed = units_before / size
    if len(arcs.cuts) and 0 < units_before < size and arcs.cuts[a * CUTS] == size:
        elapsed = arcs.cuts[a * CUTS + units_before] / 255
    return arcs.start[a] + arcs.length[a] * elapsed


@step
def _place(arcs: Merged, first: Any, last: Any, cell: int, path: Any) -> None:
    path.start = _time_of(arcs, first.arc, whole_number(first.offset), first.size) * cell
    path.end = _time_of(arcs, last.arc, whole_number(last.offset + 1), last.size) * cell
    path.overhang_before, path.overhang_after = first.offset, last.size - 1 - last.offset


@step
def _tally(arcs: Merged, steps: Array, search: _Search, lane: int, path: Any) -> None:
    """Count the match's words and errors, and label the step that opens each word."""
    lanes = search.lanes
    cut_short = steps[0].position < len(lanes.final) and lanes.final[steps[0].position, lane] > 0
    path.deleted = cut_short
    for t in range(path.steps):
        heard = steps[t]
        opens_a_word = heard.offset == 0 or t == path.steps - 1
        heard.label = arcs.label[heard.arc] if opens_a_word else 0
        if heard.unit == WHOLE_WORD:
            path.in_wildcards += arcs.length[heard.arc] * search.rules.cell
            continue
        if opens_a_word:
            path.words += 1
            path.word_cost += STEP * arcs.posterior[heard.arc]
        if heard.advance == 0:
            path.inserted += 1
            continue
        path.right += heard.unit == lanes.same[heard.position - 1, lane]
        path.deleted += heard.advance == 2
        path.worst = min(path.worst, lanes.substitute[_substitutes(lanes, heard) + heard.position - 1, lane])
    # An earlier, longer match may have left steps beyond this one's.
    for t in range(path.steps, len(steps)):
        steps[t].position = steps[t].label = 0


@step
def _survey(arcs: Merged, masked: int, search: _Search, rivals: Array, path: Any) -> None:
    """Look at the words around the match. `rivals` sums their posteriors at a few times, and is left as zeros."""
    cell = search.rules.cell
    begin, end, near = path.start / cell, path.end / cell, _NEAR / cell
    for a in range(first_from(arcs.start, int(begin) - LOOK_BACK // cell), len(arcs.start)):
        start, stop, label = arcs.start[a], arcs.start[a] + arcs.length[a], arcs.label[a]
        if start > end + near:
            break
        if stop < begin - near:
            continue
        mass = search.scales.mass[arcs.posterior[a]] if label != masked else np.float32(0)
        if label != SILENT:
            path.boundary_before += mass if abs(start - begin) <= near else 0
            path.boundary_after += mass if abs(stop - end) <= near else 0
        # Words that share a slot are rare enough to ignore.
        slot = (label * 40503 >> 5) & (_RIVAL_SLOTS - 1)
        for at in range(_RIVAL_TIMES):
            if start <= begin + (end - begin) * (at + 0.5) / _RIVAL_TIMES < stop:
                rivals[at, slot] += mass
                path.density += 1 / _RIVAL_TIMES
    for at in range(_RIVAL_TIMES):
        best = np.float32(0)
        for slot in range(_RIVAL_SLOTS):
            best = max(best, rivals[at, slot])
            rivals[at, slot] = 0
        path.rival += best / _RIVAL_TIMES

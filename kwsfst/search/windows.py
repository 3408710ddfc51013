"""How the fuzzy kernels read a stretch of a tier: its merged arcs, their spellings, and how words join.

A match is a path of sub-words, which may start and end inside a word. Each heard unit stands for the query's next
unit, for the one after (the next is deleted), or for none (it is inserted). Words are spelled as they are met.
A word may follow any that ended within `Rules.gap` cells of its start.
"""

import math
from typing import NamedTuple

import numpy as np

from kwsfst.index.access import FIRST_ROW, LIVE, TO_INDEX, rows, whole
from kwsfst.index.merged import STEP, Merged
from kwsfst.index.stored import SPELLING, open_merged
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel, step

GAP_DECAY = 0.3
# Partial matches wait at the cell where their last word ended. No arc is half as long as this ring of cells.
RING = 512
# The units that spell silence, and a word with no spelling.
SILENT, UNSPELLED = 0, 1
# In milliseconds: a word that starts this long before a window may still reach into it.
LOOK_BACK = 1000
_WHOLE = float(1 << 29)

# A slot of the ring: its cell, the unit heard before that cell (0 if arcs disagree), and whether any match waits there.
NODE = np.dtype([("cell", np.int64), ("context", np.int32), ("waiting", np.int32)])


class Windows(NamedTuple):
    """Where matches are sought: they start and end within `slack` of these milliseconds of an utterance.

    `masked` is a word to leave out, by the label that the row's segment gives it, or -1.
    """

    row: Array
    start: Array
    end: Array
    slack: Array
    masked: Array

    @classmethod
    def around(cls, row: Array, start: Array, end: Array, slack: Array | float) -> "Windows":
        size = len(row)
        return cls(row.astype(np.int64), start * 1.0, end * 1.0, np.full(size, slack, float), np.full(size, -1))

    @classmethod
    def whole(cls, row: Array) -> "Windows":
        middle = np.full(len(row), _WHOLE)
        return cls.around(row, middle, middle, _WHOLE)

    def take(self, chosen: Array) -> "Windows":
        return Windows._make([column[chosen] for column in self])


class Lanes(NamedTuple):
    """A query's spellings side by side: each array has a column for each lane, and a row for each position.

    `substitute` has those rows for each heard unit, or pair of them. `skip` weighs deleting the unit before a
    position, and `final` ending at it. `same` is the tier's own unit there. `insert` is by heard unit alone.
    `wildcard` is 1 where a position stands for one whole heard word, and has no rows if none does.
    """

    substitute: Array
    skip: Array
    final: Array
    insert: Array
    entry: Array
    same: Array
    wildcard: Array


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


class Spelled(NamedTuple):
    """A segment's `Spelling`, and the map from its units to the whole tier's."""

    first: Array
    start: Array
    symbols: Array
    probability: Array
    to_index: Array


class Limits(NamedTuple):
    """One window, in cells."""

    start_from: float
    start_to: float
    end_from: float
    end_to: float
    masked: int


class Scales(NamedTuple):
    """By stored cost: an arc's `mass`, and the `weight` that the rules give it. By distance in cells: a `gap`'s."""

    mass: Array
    weight: Array
    gap: Array


@kernel
def scales_of(power: float) -> Scales:
    table = np.empty((3, 256), np.float32)
    mass, weight = 1.0, 1.0
    for cost in range(256):
        table[0, cost], table[1, cost], table[2, cost] = mass, weight, GAP_DECAY ** min(cost, 4)
        mass, weight = mass * math.exp(-STEP), weight * math.exp(-STEP * power)
    return Scales(table[0], table[1], table[2])


@kernel
def open_row(table: Array, row: int) -> tuple[Merged, Spelled]:
    """A row's arcs, and how their labels are spelled. A row that the table lacks has no arcs."""
    g, size = 0, len(table)
    while size > 1:
        if table[g + (size >> 1), FIRST_ROW, 0] <= row:
            g += size >> 1
        size -= size >> 1
    u = row - table[g, FIRST_ROW, 0]
    held = 0 <= u < table[g, LIVE, 1]
    start, length, label, heard, posterior, cuts = open_merged(table, g, u if held else 0)
    arcs = Merged(start[: len(start) if held else 0], length, label, heard, posterior, cuts)
    spelled = Spelled(
        rows(table, g, SPELLING, 0, table[g, SPELLING, 1] // 4, np.int32, 4),
        rows(table, g, SPELLING + 1, 0, table[g, SPELLING + 1, 1] // 4, np.int32, 4),
        rows(table, g, SPELLING + 2, 0, table[g, SPELLING + 2, 1] // 4, np.int32, 4),
        rows(table, g, SPELLING + 3, 0, table[g, SPELLING + 3, 1] // 4, np.float32, 4),
        whole(table, g, TO_INDEX, np.int32, 4),
    )
    return arcs, spelled


@step
def limits_of(windows: Windows, w: int, cell: int) -> Limits:
    start, end, slack = windows.start[w], windows.end[w], windows.slack[w]
    return Limits(
        int(start - slack) / cell,
        int(start + slack) / cell,
        int(end - slack) / cell,
        int(end + slack) / cell,
        windows.masked[w],
    )


@step
def first_from(start: Array, cell: int) -> int:
    """The first of these times, which are in order, that is this one or later."""
    low, size = 0, len(start)
    while size > 1:
        half = size >> 1
        low += half if start[low + half - 1] < cell else 0
        size -= half
    return low + 1 if size and start[low] < cell else low


@step
def arcs_within(arcs: Merged, limits: Limits, cell: int) -> tuple[int, int]:
    """The range of the arcs that a match in the window may use."""
    begin = first_from(arcs.start, int(limits.start_from) - LOOK_BACK // cell)
    return begin, first_from(arcs.start, math.ceil(limits.end_to))


@step
def is_left_out(arcs: Merged, cost: Array, a: int, limits: Limits, rules: Rules) -> bool:
    too_early = arcs.start[a] + arcs.length[a] < limits.start_from - 1
    return too_early | (arcs.label[a] == limits.masked) | (cost[a] > rules.costliest)


@step
def share(start: Array, cost: Array, scales: Scales, a: int, rules: Rules) -> float:
    """What makes the weights of the arcs that start near arc `a` conditional on being there."""
    cell, mass = start[a], 0.0
    while a and start[a - 1] >= cell - rules.gap:
        a -= 1
    while a < len(start) and start[a] <= cell + rules.gap:
        mass += scales.mass[cost[a]] * scales.gap[abs(start[a] - cell)]
        a += 1
    return 1 / mass if rules.power == 1 else 1 / math.sqrt(mass)


@step
def opening_weight(limits: Limits, time: float, is_first: bool, rules: Rules) -> float:
    """Of a match that starts with the unit that starts at `time`, and may be the first of its word."""
    allowed = (limits.start_from <= time) & (time <= limits.start_to)
    return (1.0 if is_first else rules.inside) if allowed else 0.0


@step
def closing_weight(limits: Limits, time: float, is_last: bool, rules: Rules) -> float:
    allowed = (limits.end_from <= time) & (time <= limits.end_to)
    return (1.0 if is_last else rules.inside) if allowed else 0.0


@step
def arrive(nodes: Array, cell: int, unit: int) -> None:
    """Note that an arc ends at a cell. The unit heard before a cell is known if all that end there agree."""
    node = nodes[cell & (RING - 1)]
    if node.cell != cell:
        node.cell, node.context, node.waiting = cell, unit, 0
    elif node.context != unit:
        node.context = 0


@step
def context_at(nodes: Array, cell: int, rules: Rules) -> int:
    node = nodes[cell & (RING - 1)]
    return node.context if rules.gap == 0 and node.cell == cell else 0


@step
def is_waiting(nodes: Array, cell: int) -> bool:
    node = nodes[cell & (RING - 1)]
    return (node.cell == cell) & (node.waiting != 0)


@step
def wait_at(nodes: Array, cell: int) -> bool:
    """Take the cell's slot for partial matches, and say whether it had some already."""
    had_some, node = is_waiting(nodes, cell), nodes[cell & (RING - 1)]
    if node.cell != cell:
        node.cell, node.context = cell, 0
    node.waiting = 1
    return had_some


@step
def context_stride(lanes: Lanes) -> int:
    """What the unit heard before is multiplied by, to find a row of `substitute`: 0 where it does not count."""
    return len(lanes.insert) if len(lanes.substitute) > len(lanes.insert) * len(lanes.skip) else 0

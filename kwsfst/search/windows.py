"""How the fuzzy kernels read a stretch of a tier: as a list of weighted words, and how those join.

A match is a path of sub-words, which may start and end inside a word. A word may follow any that ended within
`Rules.gap` cells of its start.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from kwsfst.index.access import FIRST_ROW, LIVE, TO_INDEX, rows, whole
from kwsfst.index.merged import STEP, Merged
from kwsfst.index.stored import SPELLING, open_merged
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.branchless import only_if
from kwsfst.runtime.compiled import kernel, step, whole_number

# One word may overlap the next, or fall short of it, by so many cells. Each weighs this much.
MOST_GAP, GAP_DECAY = 2, 0.3
# Partial matches wait at the cell where their last word ended. No arc is half as long as this ring of cells.
RING = 512
# The units that spell silence, and a word with no spelling.
SILENT, UNSPELLED = 0, 1
# In milliseconds: a word that starts this long before a window may still reach into it.
LOOK_BACK = 1000
# A time in milliseconds that, with as much slack, makes a window of a whole utterance.
WHOLE = 1 << 29
# By stored cost, an arc's mass; and by distance in cells, a gap's weight.
MASS = np.exp(-STEP * np.arange(256)).astype(np.float32)
GAP_WEIGHT = np.append(GAP_DECAY ** np.arange(MOST_GAP + 1), 0).astype(np.float32)
# Whole numbers add up exactly, so the difference of two running sums of them is exact too.
_WHOLE_MASS = 2.0**36
_COUNTED_MASS = (MASS * _WHOLE_MASS).astype(np.int64)
# An unsigned index is not tested for counting from the end.
unsigned = cast(Callable[[Any], int], np.uint64)

# One spelling of a merged `arc`. It has `size` units from symbol `first` on; silence has none. `weight` is what the
# rules make of its `mass`, and `share` makes the weights of the words that start near it conditional on being there.
WORD = np.dtype(
    [(name, np.int32) for name in ("arc", "start", "length", "first", "size")]
    + [(name, np.float32) for name in ("mass", "weight", "share")]
)


class Word(NamedTuple):
    """A WORD as a value, which the compiler need not read again after each store."""

    start: int
    length: int
    first: int
    size: int
    mass: Any
    weight: Any
    share: Any


class _Sifted(NamedTuple):
    """The arcs that are `kept`. By cell from `origin`: each `share`; and the `mass` that starts there, with margins."""

    kept: Array
    origin: int
    mass: Array
    share: Array


class Windows(NamedTuple):
    """Where matches of each `query` are sought: they start and end within `slack` of these milliseconds of a `row`.

    `masked` is a word to leave out, by the label that the row's segment gives it, or -1.
    """

    query: Array
    row: Array
    start: Array
    end: Array
    slack: Array
    masked: Array

    @classmethod
    def around(cls, query: Array | int, row: Array, start: Array, end: Array, slack: Array | float) -> "Windows":
        return cls._make(np.full(len(row), column, np.int64) for column in (query, row, start, end, slack, -1))

    @classmethod
    def whole(cls, query: Array | int, row: Array) -> "Windows":
        return cls.around(query, row, np.array(WHOLE), np.array(WHOLE), WHOLE)

    def take(self, chosen: Array) -> "Windows":
        return Windows._make([column[chosen] for column in self])


class Window(NamedTuple):
    """One of `Windows`."""

    start: int
    end: int
    slack: int
    masked: int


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
def first_from(start: Array, cell: int) -> int:
    """The first of these times, which are in order, that is this one or later."""
    low, size = 0, len(start)
    while size > 1:
        half = size >> 1
        low += only_if(start[unsigned(low + half - 1)] < cell, half)
        size -= half
    return low + 1 if size and start[low] < cell else low


@step
def window_at(windows: Windows, w: int) -> Window:
    return Window(windows.start[w], windows.end[w], windows.slack[w], windows.masked[w])


@kernel
def words_in(arcs: Merged, spelled: Spelled, window: Window, rules: Rules) -> Array:
    """The WORD records that a match in the window may use, in order of start."""
    begin = first_from(arcs.start, (window.start - window.slack - LOOK_BACK) // rules.cell)
    end = first_from(arcs.start, (window.end + window.slack) // rules.cell + 1 + rules.gap)
    origin, cells = (arcs.start[begin], arcs.start[end - 1] - arcs.start[begin] + 1) if begin < end else (0, 0)
    by_cell = np.empty(2 * (cells + MOST_GAP), np.float32)
    sifted = _Sifted(np.empty(end - begin, np.int32), origin, by_cell[cells:], by_cell[:cells])
    kept, count = _sift(arcs, begin, end, window, rules, sifted), 0
    for k in range(kept):
        label = unsigned(arcs.label[sifted.kept[k]])
        count += spelled.first[label + unsigned(1)] - spelled.first[label]
    _share_out(sifted, rules)
    words = np.empty(count, WORD)
    _spell(arcs, spelled, rules, sifted, kept, words)
    return words


@step
def _sift(arcs: Merged, begin: int, end: int, window: Window, rules: Rules, sifted: _Sifted) -> int:
    """Fill in the kept arcs and the masses, and return how many are kept. Nothing branches: no guess would be good."""
    cost = arcs.posterior if rules.by_posterior else arcs.heard
    earliest, latest = (window.start - window.slack - 1) // rules.cell, (window.end + window.slack - 1) // rules.cell
    cell, mass, kept = -1, 0, 0
    for at in range(len(sifted.mass)):
        sifted.mass[at] = 0
    for a in range(begin, end):
        start, own = arcs.start[a], cost[a]
        cell, mass = start, only_if(start == cell, mass) + _COUNTED_MASS[unsigned(own)]
        sifted.mass[unsigned(start - sifted.origin + MOST_GAP)], sifted.kept[unsigned(kept)] = mass, a
        is_near = (start + arcs.length[a] >= earliest) & (start <= latest)
        kept += is_near & (arcs.label[a] != window.masked) & (own <= rules.costliest)
    return kept


@step
def _share_out(sifted: _Sifted, rules: Rules) -> None:
    """A cell's share is one over the mass that starts near it, each as much less as its gap weighs."""
    mass, share, one, two = sifted.mass, sifted.share, gap_weight(1, rules.gap), gap_weight(2, rules.gap)
    for at in range(len(share)):
        near = mass[at + 2] + one * (mass[at + 1] + mass[at + 3]) + two * (mass[at] + mass[at + 4])
        whole_share = np.float32(_WHOLE_MASS) / near
        share[at] = whole_share if rules.power == 1 else math.sqrt(whole_share)


@step
def _spell(arcs: Merged, spelled: Spelled, rules: Rules, sifted: _Sifted, kept: int, words: Array) -> None:
    cost, count = arcs.posterior if rules.by_posterior else arcs.heard, 0
    for k in range(kept):
        a = whole_number(sifted.kept[k])
        start, length, label, mass = arcs.start[a], arcs.length[a], unsigned(arcs.label[a]), MASS[unsigned(cost[a])]
        weight, share = mass if rules.power == 1 else math.sqrt(mass), sifted.share[unsigned(start - sifted.origin)]
        as_pause = np.float32(rules.pause if length * rules.cell <= rules.longest_pause else 0.0)
        for variant in range(spelled.first[label], spelled.first[label + unsigned(1)]):
            first, end = spelled.start[unsigned(variant)], spelled.start[unsigned(variant + 1)]
            probability, is_heard = spelled.probability[unsigned(variant)], spelled.symbols[unsigned(first)] != SILENT
            word, count = words[unsigned(count)], count + 1
            word.arc, word.start, word.length, word.first, word.size = a, start, length, first, (end - first) * is_heard
            word.mass, word.share = mass * probability, share
            word.weight = weight * probability * (np.float32(1) if is_heard else as_pause)


@step
def word_at(words: Array, j: int) -> Word:
    word, whole = words[unsigned(j)], whole_number
    return Word(
        whole(word.start), whole(word.length), whole(word.first), whole(word.size), word.mass, word.weight, word.share
    )


@step
def gap_weight(distance: int, gap: int) -> Any:
    return GAP_WEIGHT[unsigned(distance if distance <= gap else MOST_GAP + 1)]


@step
def unit_of(spelled: Spelled, word: Any, i: int) -> int:
    return whole_number(spelled.to_index[unsigned(spelled.symbols[unsigned(word.first + i)])])

"""Query, confusions and tier, composed by a forward pass over a window's words.

Each heard unit stands for the query's next unit, for the one after (the next is deleted), or for none (it is
inserted). A query's spellings lie end to end in vector lanes, so that one step advances all its partial matches.
"""

from typing import Any, NamedTuple

import numpy as np

from kwsfst.index.merged import ENDLESS
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.branchless import only_if
from kwsfst.runtime.compiled import kernel, step, whole_number
from kwsfst.runtime.simd import empty_rows, load, plus, shifted, spread, store, total
from kwsfst.search.windows import (
    GAP_WEIGHT,
    MOST_GAP,
    RING,
    UNSPELLED,
    Rules,
    Spelled,
    Window,
    Windows,
    Word,
    open_row,
    unit_of,
    unsigned,
    window_at,
    word_at,
    words_in,
)

# A block's rows of `Lanes.weights`. They weigh reaching a lane from the one before, from the one before that, and
# from the start; ending at it; and its being a wildcard. Then comes a row for each heard unit, or pair of them.
FOLLOW, SKIP, ENTRY, FINAL, WILDCARD, HEARD = range(6)
# A slot of the ring: the cell at which matches are `waiting`; and the one at which words have `ended`, with their
# last `unit`, or 0 if they disagree.
_NODE = np.dtype([("waiting", np.int64), ("ended", np.int64), ("unit", np.int64)])
# The sets of partial matches in `Pass.partial`, after those that wait in the ring.
_NONE, _ENTERING, TRACE = RING, RING + 1, RING + 2


class Lanes(NamedTuple):
    """Blocks of lanes, with a lane for each unit of each spelling. Query `q` has `blocks[q]` from `first[q]`.

    A block has `height` rows of `weights`. The unit heard before another counts `stride` rows, or none if that is 0.
    `insert` is by heard unit.
    """

    first: Array
    blocks: Array
    has_wildcard: Array
    weights: Array
    height: int
    stride: int
    insert: Array


class Pass(NamedTuple):
    """A pass through one window. Its query has `blocks` from row `top` of the weights, as has each set of `partial`.

    Cells count on from `origin`, which differs for each window, so that the ring of `nodes` need not be cleared.
    `edge` weighs a match's start or end: where there may be none, inside a word, and at its edge.
    """

    lanes: Lanes
    rules: Rules
    spelled: Spelled
    window: Window
    origin: int
    top: int
    blocks: int
    has_wildcard: bool
    nodes: Array
    partial: Array
    edge: Array


class Room(NamedTuple):
    """What the passes of one call write to, and their `Pass.edge`."""

    nodes: Array
    partial: Array
    edge: Array

    @classmethod
    def of(cls, lanes: Lanes, rules: Rules, sets: int = 1) -> "Room":
        """For the ring, and for so many sets of partial matches from TRACE on."""
        partial = empty_rows((TRACE + sets) * int(lanes.blocks.max()))
        return cls(np.zeros(RING, _NODE), partial, np.array([0, rules.inside, 1], np.float32))


@step
def begin_pass(windows: Windows, w: int, spelled: Spelled, lanes: Lanes, rules: Rules, room: Room) -> Pass:
    """Only a step may call this, since a kernel would take the arrays that it returns for its own."""
    q, window = windows.query[w], window_at(windows, w)
    top, blocks = lanes.first[q] * lanes.height, lanes.blocks[q]
    for block in range(blocks):
        store(room.partial, _NONE * blocks + block, spread(0.0))
    origin, has_wildcard = (w + 1) << 32, lanes.has_wildcard[q]
    return Pass(lanes, rules, spelled, window, origin, top, blocks, has_wildcard, room.nodes, room.partial, room.edge)


@kernel
def total_odds(table: Array, windows: Windows, lanes: Lanes, rules: Rules, room: Room) -> Array:
    """For each window, the summed weight of all matches: the composition in the log semiring."""
    totals, w = np.empty(len(windows.row), np.float32), 0
    while w < len(totals):
        row = windows.row[w]
        arcs, spelled = open_row(table, row)
        while w < len(totals) and windows.row[w] == row:
            words = words_in(arcs, spelled, window_at(windows, w), rules)
            totals[w] = _sum_window(windows, w, words, spelled, lanes, rules, room)
            w += 1
    return totals


@step
def _sum_window(
    windows: Windows, w: int, words: Array, spelled: Spelled, lanes: Lanes, rules: Rules, room: Room
) -> Any:
    walk, tropical, own = begin_pass(windows, w, spelled, lanes, rules, room), False, TRACE
    cell, strongest, context, ended = -1, np.float32(0), 0, spread(0.0)
    for j in range(len(words)):
        word = word_at(words, j)
        if word.start != cell:
            cell, strongest, context = word.start, enter(walk, word, tropical), context_at(walk, word)
        if walk.lanes.stride:
            arrive(walk, word)
        if is_hopeless(walk, word, strongest):
            continue
        begin_word(walk, word, own)
        before = whole_number(context)
        for i in range(whole_number(word.size)):
            unit = unit_of(walk.spelled, word, i)
            finished = hear(walk, own, own, before, unit, opening(walk, word, i), tropical)
            ended, before = plus(ended, finished * spread(closing(walk, word, i)), tropical), unit
        if may_be_wildcard(walk, word):
            pass_wildcards(walk, word, own, own, tropical)
        end_word(walk, word, own, tropical)
    return total(ended, tropical)


@step
def enter(walk: Pass, word: Word, tropical: Any) -> Any:
    """Gather the partial matches that wait near the word's start, and return their total."""
    cell, partial, blocks, summed = walk.origin + word.start, walk.partial, walk.blocks, spread(0.0)
    for block in range(blocks):
        entering = spread(0.0)
        for offset in range(-MOST_GAP, MOST_GAP + 1):
            slot = (cell + offset) & (RING - 1)
            is_waiting = (walk.nodes[unsigned(slot)].waiting == cell + offset) & (abs(offset) <= walk.rules.gap)
            waiting = load(partial, (_NONE + only_if(is_waiting, slot - _NONE)) * blocks + block)
            entering = plus(entering, waiting * spread(GAP_WEIGHT[abs(offset)]), tropical)
        entering = entering * spread(word.share)
        store(partial, _ENTERING * blocks + block, entering)
        summed = plus(summed, entering, tropical)
    return total(summed, tropical)


@step
def arrive(walk: Pass, word: Word) -> None:
    """Note the word's last unit at its end. The unit heard before a cell is known if all that end there agree."""
    cell = walk.origin + word.start + word.length
    node, unit = walk.nodes[cell & (RING - 1)], unit_of(walk.spelled, word, max(word.size - 1, 0))
    node.unit, node.ended = unit if node.ended != cell or node.unit == unit else 0, cell


@step
def context_at(walk: Pass, word: Word) -> int:
    cell = walk.origin + word.start
    node = walk.nodes[unsigned(cell & (RING - 1))]
    return node.unit if walk.rules.gap == 0 and node.ended == cell else 0


@step
def is_hopeless(walk: Pass, word: Word, strongest: Any) -> bool:
    """Whether no match may start in the word, and those that enter it are under the beam."""
    is_late = word.start * walk.rules.cell > walk.window.start + walk.window.slack
    return (is_late | (word.size == 0)) & (strongest * word.weight <= walk.rules.beam)


@step
def _edge_weight(walk: Pass, word: Word, units_before: int, time: int, is_at_edge: bool) -> Any:
    """Of a match that should start or end near `time`, and does so after this many of the word's units."""
    distance = (word.start * walk.rules.cell - time) * word.size + word.length * walk.rules.cell * units_before
    reach = walk.window.slack * word.size
    return walk.edge[unsigned((unsigned(distance + reach) <= unsigned(2 * reach)) << is_at_edge)]


@step
def opening(walk: Pass, word: Word, i: int) -> Any:
    """The weight of a match that starts with the word's unit `i`."""
    return word.weight * _edge_weight(walk, word, i, walk.window.start, i == 0)


@step
def closing(walk: Pass, word: Word, i: int) -> Any:
    return _edge_weight(walk, word, i + 1, walk.window.end, i + 1 == word.size)


@step
def begin_word(walk: Pass, word: Word, into: int) -> None:
    for block in range(walk.blocks):
        entering = load(walk.partial, _ENTERING * walk.blocks + block)
        store(walk.partial, into * walk.blocks + block, entering * spread(word.weight))


@step
def hear(walk: Pass, source: int, into: int, before: int, unit: int, opened: float, tropical: Any) -> Any:
    """Advance a set of partial matches by one heard unit, and return the weights of those that could end with it."""
    weights, top, heard = walk.lanes.weights, walk.top, HEARD + before * walk.lanes.stride + unit
    inserted, earlier, finished = spread(walk.lanes.insert[unsigned(unit)]), spread(0.0), spread(0.0)
    for block in range(walk.blocks):
        stayed = load(walk.partial, source * walk.blocks + block)
        one_back, two_back = shifted(earlier, stayed)
        moved = plus(spread(opened) * load(weights, top + ENTRY), one_back * load(weights, top + FOLLOW), tropical)
        moved = plus(moved, two_back * load(weights, top + SKIP), tropical) * load(weights, top + heard)
        store(walk.partial, into * walk.blocks + block, plus(moved, stayed * inserted, tropical))
        finished = plus(finished, moved * load(weights, top + FINAL), tropical)
        earlier, top = stayed, top + walk.lanes.height
    return finished


@step
def may_be_wildcard(walk: Pass, word: Word) -> bool:
    return walk.has_wildcard and walk.spelled.symbols[word.first] > UNSPELLED


@step
def pass_wildcards(walk: Pass, word: Word, source: int, into: int, tropical: Any) -> None:
    """The whole word may stand for a wildcard. It weighs its plain mass, so that it is no evidence for the term."""
    partial, blocks, earlier = walk.partial, walk.blocks, spread(0.0)
    for block in range(blocks):
        entering = load(partial, _ENTERING * blocks + block)
        wildcard = load(walk.lanes.weights, walk.top + block * walk.lanes.height + WILDCARD)
        passed = shifted(earlier, entering)[0] * wildcard * spread(word.mass)
        store(partial, into * blocks + block, plus(load(partial, source * blocks + block), passed, tropical))
        earlier = entering


@step
def end_word(walk: Pass, word: Word, source: int, tropical: Any) -> None:
    """Leave a set of partial matches to wait at the word's end."""
    if word.length < ENDLESS:
        cell, partial, blocks = walk.origin + word.start + word.length, walk.partial, walk.blocks
        slot = cell & (RING - 1)
        held = _NONE + only_if(walk.nodes[unsigned(slot)].waiting == cell, slot - _NONE)
        walk.nodes[unsigned(slot)].waiting = cell
        for block in range(blocks):
            both = plus(load(partial, held * blocks + block), load(partial, source * blocks + block), tropical)
            store(partial, slot * blocks + block, both)

"""The forward pass in the tropical semiring: each window's best match, and what it is like."""

from typing import Any, NamedTuple

import numpy as np

from kwsfst.index.merged import CUTS, ENDLESS, STEP, Merged
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel, step, whole_number
from kwsfst.runtime.simd import WIDTH, total
from kwsfst.search import forward
from kwsfst.search.forward import ENTRY, FINAL, FOLLOW, HEARD, SKIP, TRACE, Lanes, Pass, Room
from kwsfst.search.windows import (
    LOOK_BACK,
    MASS,
    SILENT,
    Rules,
    Spelled,
    Windows,
    first_from,
    gap_weight,
    open_row,
    unit_of,
    window_at,
    word_at,
    words_in,
)

PATH = np.dtype(
    [
        ("odds", float),
        ("steps", np.int64),
        # Which of all the queries' spellings it is a match of.
        ("spelling", np.int64),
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
# What a lane stands for: its `spelling`, its `position` there from 1, the spelling's `size`, and the tier's `unit`.
LANE = np.dtype([(name, np.int32) for name in ("spelling", "position", "size", "unit")])
# One heard `unit` of a match. It is at an `offset` in its `word`, follows the unit `context`, and takes the query on
# by `advance` units, to a `lane`. `label` is the word's, and is set on the first step in each.
PATH_STEP = np.dtype([(name, np.int32) for name in ("lane", "advance", "unit", "context", "word", "offset", "label")])
# The `unit` of a step in which a whole word stands for a wildcard.
WHOLE_WORD = -1
# The partial matches are kept after each of so many heard units: far more than lie between the ends of one match.
TRACED = 1 << 15
# For a word: the numbers of its `first` and `last` kept sets, or -1 if it was pruned; and the unit heard before it.
_VISIT = np.dtype([(name, np.int64) for name in ("first", "last", "context")])
_RIVAL_TIMES, _RIVAL_SLOTS = 5, 128
# In milliseconds: a word that starts or ends this near to an end of the match is a boundary there.
_NEAR = 60


class Paths(NamedTuple):
    """Each window's `best` match (a PATH); and their `steps` end to end, each match's from last to first."""

    best: Array
    steps: Array

    @property
    def window(self) -> Array:
        """That of each step."""
        return np.repeat(np.arange(len(self.best)), self.best["steps"])


class _Search(NamedTuple):
    """What stays the same from one window to the next."""

    windows: Windows
    lanes: Lanes
    meanings: Array
    rules: Rules
    room: Room
    rivals: Array
    best: Array


@kernel
def find_paths(
    table: Array, windows: Windows, lanes: Lanes, meanings: Array, rules: Rules, room: Room, paths: Paths
) -> int:
    """Fill `paths`, whose `best` start as zeros, and return the number of steps. No match takes more than its share.

    `meanings` has a LANE record for each lane, and `room` has TRACED sets.
    """
    rivals = np.zeros((_RIVAL_TIMES, _RIVAL_SLOTS), np.float32)
    search = _Search(windows, lanes, meanings, rules, room, rivals, paths.best)
    w, taken, most = 0, 0, len(paths.steps) // max(len(paths.best), 1)
    while w < len(windows.row):
        row = windows.row[w]
        arcs, spelled = open_row(table, row)
        while w < len(windows.row) and windows.row[w] == row:
            words = words_in(arcs, spelled, window_at(windows, w), rules)
            _find_path(search, w, arcs, spelled, words, np.empty(len(words), _VISIT), paths.steps[taken : taken + most])
            w, taken = w + 1, taken + paths.best[w].steps
    return taken


@step
def _find_path(
    search: _Search, w: int, arcs: Merged, spelled: Spelled, words: Array, visits: Array, steps: Array
) -> None:
    walk = forward.begin_pass(search.windows, w, spelled, search.lanes, search.rules, search.room)
    path = search.best[w]
    _search_window(walk, words, visits, path, steps)
    path.worst = np.inf
    if path.steps:
        _tally(walk, arcs, words, search.meanings, steps, path)
        _survey(arcs, walk.window.masked, walk.rules.cell, search.rivals, path)


@step
def _kept(number: int) -> int:
    return TRACE + (number & (TRACED - 1))


@step
def _search_window(walk: Pass, words: Array, visits: Array, path: Any, steps: Array) -> None:
    tropical, cell, strongest, context, k = True, -1, np.float32(0), 0, 0
    best_word, best_unit = -1, 0
    for j in range(len(words) + 1):
        # The best match is traced at the end, or before the sets that it needs are written over.
        if best_word >= 0 and (j == len(words) or k - visits[best_word].first > TRACED // 2):
            path.steps, best_word = _trace_back(walk, words, visits, best_word, best_unit, steps), -1
        if j == len(words):
            break
        word, visit = word_at(words, j), visits[j]
        if word.start != cell:
            cell, strongest, context = word.start, forward.enter(walk, word, tropical), forward.context_at(walk, word)
        if walk.rules.gap == 0:
            forward.arrive(walk, word)
        visit.first, visit.last, visit.context = k, -1, context
        if forward.is_hopeless(walk, word, strongest):
            continue
        forward.begin_word(walk, word, _kept(k))
        before = whole_number(context)
        for i in range(whole_number(word.size)):
            unit = unit_of(walk.spelled, word, i)
            ended = forward.hear(walk, _kept(k), _kept(k + 1), before, unit, forward.opening(walk, word, i), tropical)
            odds, before, k = total(ended, tropical) * forward.closing(walk, word, i), unit, k + 1
            if odds > path.odds:
                path.odds, best_word, best_unit = odds, j, i
        if forward.may_be_wildcard(walk, word):
            forward.pass_wildcards(walk, word, _kept(k), _kept(k + 1), tropical)
            k += 1
        forward.end_word(walk, word, _kept(k), tropical)
        visit.last, k = k if word.length < ENDLESS else -1, k + 1


@step
def _held(walk: Pass, number: int, lane: int) -> Any:
    """The weight of the best partial match at one of the query's lanes, in a kept set."""
    return walk.partial[_kept(number) * walk.blocks + lane // WIDTH, lane % WIDTH] if lane >= 0 else np.float32(0)


@step
def _weight(walk: Pass, row: int, lane: int) -> Any:
    return walk.lanes.weights[walk.top + lane // WIDTH * walk.lanes.height + row, lane % WIDTH]


@step
def _heard_row(walk: Pass, heard: Any) -> int:
    return HEARD + heard.context * walk.lanes.stride + heard.unit


@step
def _move(walk: Pass, heard: Any, number: int, opened: float, lane: int) -> tuple[Any, int, bool]:
    """The best way into a lane with a heard unit that is not inserted: its weight, its advance, and if it is first."""
    by_one = _held(walk, number, lane - 1) * _weight(walk, FOLLOW, lane)
    by_two = _held(walk, number, lane - 2) * _weight(walk, SKIP, lane)
    fresh = opened * _weight(walk, ENTRY, lane)
    is_first = fresh >= max(by_one, by_two)
    deletes = _weight(walk, FOLLOW, lane) > 0 if is_first else by_two > by_one
    return max(fresh, by_one, by_two) * _weight(walk, _heard_row(walk, heard), lane), 1 + deletes, is_first


@step
def _trace_back(walk: Pass, words: Array, visits: Array, j: int, i: int, steps: Array) -> int:
    """Fill in the steps of the best match that ends with unit `i` of word `j`, and return how many they are."""
    taken, lane = 0, -1
    while taken < len(steps) and j >= 0:
        word, visit, heard = word_at(words, j), visits[j], steps[taken]
        if i < 0:
            j = _word_before(walk, words, visits, j, lane)
            i = whole_number(words[j].size) - 1
            if j >= 0 and _held(walk, visits[j].last, lane) > _held(walk, visits[j].first + i + 1, lane):
                heard.lane, heard.advance, heard.unit, heard.word, heard.offset = lane, 1, WHOLE_WORD, j, 0
                taken, lane, i = taken + 1, lane - 1, -1
            continue
        heard.unit, heard.word, heard.offset = unit_of(walk.spelled, word, i), j, i
        heard.context = unit_of(walk.spelled, word, i - 1) if i else visit.context
        number, opened = visit.first + i, forward.opening(walk, word, i)
        lane = lane if taken else _last_lane(walk, heard, number, opened)
        moved, advance, is_first = _move(walk, heard, number, opened, lane)
        if taken and moved < _held(walk, number, lane) * walk.lanes.insert[heard.unit]:
            advance, is_first = 0, False
        heard.lane, heard.advance = lane, advance
        taken, lane, i, j = taken + 1, lane - advance, i - 1, -1 if is_first else j
    return taken


@step
def _last_lane(walk: Pass, heard: Any, number: int, opened: float) -> int:
    best, most = 0, 0.0
    for lane in range(walk.blocks * WIDTH):
        if _weight(walk, FINAL, lane):
            weight = _weight(walk, FINAL, lane) * _move(walk, heard, number, opened, lane)[0]
            best, most = lane if weight > most else best, max(weight, most)
    return best


@step
def _word_before(walk: Pass, words: Array, visits: Array, j: int, lane: int) -> int:
    """The word from which the best partial match at a lane entered word `j`."""
    start, best, most = words[j].start, -1, 0.0
    for other in range(j - 1, -1, -1):
        word = words[other]
        if word.start < start - ENDLESS - walk.rules.gap:
            break
        gap = gap_weight(abs(word.start + word.length - start), walk.rules.gap)
        if gap and word.start < start and visits[other].last >= 0:
            weight = gap * _held(walk, visits[other].last, lane)
            best, most = other if weight >= most else best, max(weight, most)
    return best


@step
def _time_of(arcs: Merged, a: int, units_before: int, size: int) -> float:
    """The cell of a boundary between an arc's units: by their true times if it has them, and else by even shares."""
    elapsed = units_before / size
    if len(arcs.cuts) and 0 < units_before < size and arcs.cuts[a * CUTS] == size:
        elapsed = arcs.cuts[a * CUTS + units_before] / 255
    return arcs.start[a] + arcs.length[a] * elapsed


@step
def _tally(walk: Pass, arcs: Merged, words: Array, meanings: Array, steps: Array, path: Any) -> None:
    """Place the match, count its words and errors, and label the step that opens each word."""
    first_lane, cell = walk.top // walk.lanes.height * WIDTH, walk.rules.cell
    first, last = steps[path.steps - 1], steps[0]
    opened, closed, ending = words[first.word], words[last.word], meanings[first_lane + last.lane]
    path.start = _time_of(arcs, opened.arc, whole_number(first.offset), opened.size) * cell
    path.end = _time_of(arcs, closed.arc, whole_number(last.offset + 1), closed.size) * cell
    path.overhang_before, path.overhang_after = first.offset, closed.size - 1 - last.offset
    path.spelling, path.deleted = ending.spelling, ending.size - ending.position
    for t in range(path.steps):
        heard, lane = steps[t], whole_number(steps[t].lane)
        arc, opens_a_word = words[heard.word].arc, heard.offset == 0 or t == path.steps - 1
        heard.lane, heard.label = first_lane + lane, arcs.label[arc] if opens_a_word else 0
        if heard.unit == WHOLE_WORD:
            path.in_wildcards += arcs.length[arc] * cell
            continue
        if opens_a_word:
            path.words += 1
            path.word_cost += STEP * arcs.posterior[arc]
        if heard.advance == 0:
            path.inserted += 1
            continue
        path.right += heard.unit == meanings[heard.lane].unit
        path.deleted += heard.advance == 2
        path.worst = min(path.worst, _weight(walk, _heard_row(walk, heard), lane))


@step
def _survey(arcs: Merged, masked: int, cell: int, rivals: Array, path: Any) -> None:
    """Look at the words around the match. `rivals` sums their posteriors at a few times, and is left as zeros."""
    begin, end, near = path.start / cell, path.end / cell, _NEAR / cell
    for a in range(first_from(arcs.start, int(begin) - LOOK_BACK // cell), len(arcs.start)):
        start, stop, label = arcs.start[a], arcs.start[a] + arcs.length[a], arcs.label[a]
        if start > end + near:
            break
        if stop < begin - near:
            continue
        mass = MASS[arcs.posterior[a]] if label != masked else np.float32(0)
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

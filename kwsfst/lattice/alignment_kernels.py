"""The compiled pass behind word alignment. `Aligner` checks its arguments.

A token stands at a state of the input, and holds the words and phones that it has passed since the last word
boundary, its origin. Once its first word and all of that word's phones are in hand, it gives up an arc and
goes on as a node: a token that is its own origin, and a state of the output. A word's label may come well
before or after its phones, so what is left over is part of the node's identity.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from kwsfst.lattice.batch import Arcs
from kwsfst.lattice.transitions import BEGIN, END, INTERNAL, NONWORD, Transitions, WordShapes
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel, step

OK, FULL, MISFIT, WAITING = range(4)
START_NODE, END_NODE = 0, 1
TOKENS, POOL, ARCS, NODES = range(4)
# A token's columns. In the pool, from AT, lie its words and then its pairs of a phone and its frames. TAIL is
# the state of its last phone: OPEN, WHOLE, or else the transition state whose self-loops may still follow.
STATE, ORIGIN, TAIL, WORDS, PHONES, AT, NODE, NEXT, SLOT = range(9)
OPEN, WHOLE, NO_ORIGIN = 0, -1, -1
# A decoder that stops early may have passed the labels of the words just ahead.
MOST_WORDS_AHEAD = 2
# Arguments of one width keep each kernel to one compilation.
_wide: Any = np.int64


class Frames(NamedTuple):
    """A batch's arcs. Each has so many `frames`, whose transition `ids` begin at its `first_id`."""

    arcs: Arcs
    first_id: Array
    frames: Array
    ids: Array


class Rules(NamedTuple):
    model: Transitions
    shapes: WordShapes
    acoustic_scale: float
    lm_scale: float
    forced: bool


class Words(NamedTuple):
    """The aligned lattices, each with `counts` arcs from START_NODE to END_NODE.

    A row of `arcs` is a source, a target, a label, and counts of phones and frames. Of `phones`, one and its frames.
    """

    arcs: Array
    costs: Array
    phones: Array
    counts: Array


def room_for_words(arcs: int, counts: Array) -> Words:
    return Words(
        np.empty((arcs, 5), np.int32), np.empty((arcs, 2), np.float32), np.empty((4 * arcs, 2), np.int32), counts
    )


def more_room(words: Words) -> Words:
    arcs, costs, phones = (np.concatenate([rows, rows]) for rows in words[:3])
    return Words(arcs, costs, phones, words.counts)


class Workspace(NamedTuple):
    """`arcs` has rows of a source, a target, a label, and the place and count of its phones in the pool."""

    tokens: Array
    costs: Array
    pool: Array
    table: Array
    waiting: Array
    loops: Array
    arcs: Array
    arc_costs: Array
    used: Array


def workspace(room: int, states: int) -> Workspace:
    """Room for this many tokens, a power of two."""
    return Workspace(
        np.empty((room, SLOT + 1), np.int32),
        np.empty((room, 2)),
        np.empty(24 * room, np.int32),
        np.full(2 * room, -1, np.int32),
        np.empty(states, np.int32),
        np.empty(states, np.uint8),
        np.empty((room, 5), np.int32),
        np.empty((room, 2)),
        np.zeros(4, np.int64),
    )


@step
def _keep(work: Workspace) -> int:
    """Keep the token drafted in the first free row, unless there is one like it; say which row that is.

    Tokens that differ only in where their phones meet are alike, or a state-level lattice would explode.
    """
    tokens, pool, table, used = work.tokens, work.pool, work.table, work.used
    new = used[TOKENS]
    at, words = tokens[new, AT], tokens[new, WORDS]
    size = words + 2 * tokens[new, PHONES]
    stride = 1 if tokens[new, ORIGIN] == NO_ORIGIN else 2
    code = _wide(0)
    for column in range(AT):
        code = code * 1000003 + tokens[new, column]
    i = 0
    while i < size:
        code = code * 1000003 + pool[at + i]
        i += 1 if i < words else stride
    slot = (code * 6364136223846793005 >> 32) & (len(table) - 1)
    while table[slot] >= 0:
        old, same = table[slot], True
        for column in range(AT):
            same &= tokens[old, column] == tokens[new, column]
        i = 0
        while same and i < size:
            same = pool[tokens[old, AT] + i] == pool[at + i]
            i += 1 if i < words else stride
        if same:
            return old
        slot = (slot + 1) & (len(table) - 1)
    table[slot], tokens[new, SLOT] = new, slot
    used[TOKENS] += 1
    used[POOL] += size
    tokens[new, NEXT], work.waiting[tokens[new, STATE]] = work.waiting[tokens[new, STATE]], new
    return new


@step
def _emit(work: Workspace, t: int, label: int, words: int, phones: int, last: bool) -> int:
    """Make an arc of a token's first words and phones, into the node that holds the rest."""
    tokens, pool, used = work.tokens, work.pool, work.used
    new, a, at = used[TOKENS], used[ARCS], tokens[t, AT]
    words_left, phones_left = tokens[t, WORDS] - words, tokens[t, PHONES] - phones
    if new == len(tokens) or a == len(work.arcs) or used[POOL] + words_left + 2 * phones_left > len(pool):
        return FULL
    first_phone, target = at + tokens[t, WORDS], _wide(END_NODE)
    if not last or words_left or phones_left:
        for i in range(words_left):
            pool[used[POOL] + i] = pool[at + words + i]
        for i in range(2 * phones_left):
            pool[used[POOL] + words_left + i] = pool[first_phone + 2 * phones + i]
        tokens[new, STATE], tokens[new, ORIGIN], tokens[new, TAIL] = tokens[t, STATE], NO_ORIGIN, tokens[t, TAIL]
        tokens[new, WORDS], tokens[new, PHONES], tokens[new, AT] = words_left, phones_left, used[POOL]
        tokens[new, NODE], work.costs[new, 0], work.costs[new, 1] = used[NODES], 0.0, 0.0
        node = _keep(work)
        used[NODES] += node == new
        target = tokens[node, NODE]
    arcs = work.arcs
    arcs[a, 0], arcs[a, 1], arcs[a, 2], arcs[a, 3], arcs[a, 4] = tokens[t, NODE], target, label, first_phone, phones
    work.arc_costs[a, 0], work.arc_costs[a, 1] = work.costs[t, 0], work.costs[t, 1]
    used[ARCS] += 1
    return OK


@step
def _advance(work: Workspace, t: int, a: int, lattice: Frames, rules: Rules) -> int:
    """Move a token along an arc."""
    tokens, costs, pool, used = work.tokens, work.costs, work.pool, work.used
    model, loops, scales = rules.model, work.loops, (rules.acoustic_scale, rules.lm_scale)
    new, at, to = used[TOKENS], tokens[t, AT], used[POOL]
    words, phones, tail = tokens[t, WORDS], tokens[t, PHONES], tokens[t, TAIL]
    if new == len(tokens) or to + words + 1 + 2 * (phones + lattice.frames[a]) > len(pool):
        return FULL
    for i in range(words):
        pool[to + i] = pool[at + i]
    p = to + words
    if lattice.arcs.label[a]:
        pool[p] = lattice.arcs.label[a]
        p += 1
    tokens[new, WORDS] = p - to
    for i in range(2 * phones):
        pool[p + i] = pool[at + words + i]
    p += 2 * phones
    for i in range(lattice.first_id[a], lattice.first_id[a] + lattice.frames[a]):
        transition = lattice.ids[i]
        # Kaldi's graphs put a state's self-loops after the transition that leaves it.
        if tail != OPEN and not (model.is_loop[transition] and model.state[transition] == tail):
            pool[p], pool[p + 1] = model.phone[transition], 0
            p, phones, tail = p + 2, phones + 1, OPEN
        if pool[p - 2] != model.phone[transition]:
            return MISFIT
        pool[p - 1] += 1
        if model.is_final[transition]:
            tail = model.state[transition]
    state = lattice.arcs.target[a]
    tokens[new, STATE], tokens[new, TAIL] = state, tail if tail == OPEN or loops[state] else WHOLE
    tokens[new, ORIGIN], tokens[new, NODE] = tokens[t, NODE], tokens[t, NODE]
    tokens[new, PHONES], tokens[new, AT] = phones, to
    costs[new, 0], costs[new, 1] = costs[t, 0] + lattice.arcs.acoustic[a], costs[t, 1] + lattice.arcs.graph[a]
    old = _keep(work)
    if old != new:
        # The better alignment stands for both, and takes on the other's weight.
        lead = scales[0] * (costs[old, 0] - costs[new, 0]) + scales[1] * (costs[old, 1] - costs[new, 1])
        if lead > 0:
            costs[old, 0], costs[old, 1] = costs[new, 0], costs[new, 1]
            for i in range(p - to):
                pool[tokens[old, AT] + i] = pool[to + i]
        side = 1 if scales[1] else 0
        if scales[side]:
            costs[old, side] -= math.log1p(math.exp(-abs(lead))) / scales[side]
    return OK


@step
def _cut_by_position(work: Workspace, t: int, whole: int, position: Array, last: bool) -> tuple[int, bool]:
    """Emit the token's first word or silence if it is all there; and say whether the token must go on instead."""
    tokens, pool = work.tokens, work.pool
    words, phones, at = tokens[t, WORDS], tokens[t, PHONES], tokens[t, AT]
    size, kind = _wide(0), 0
    for i in range(phones):
        kind = position[pool[at + words + 2 * i]]
        if (kind == INTERNAL or kind == END) != (i > 0):
            return MISFIT, False
        if kind != BEGIN and kind != INTERNAL:
            size = i + 1
            break
    taken = 0 if kind == NONWORD else min(words, 1)
    if not last and (size == 0 or size > whole or (kind != NONWORD and words == 0)):
        return OK, True
    if last and size == 0:
        size = phones
    if last and ((phones == 0 and words > MOST_WORDS_AHEAD) or (kind != NONWORD and words == 0 and size < phones)):
        return MISFIT, False
    return _emit(work, t, _wide(pool[at] if taken else 0), taken, size, last), False


@step
def _cut_by_lexicon(
    work: Workspace, t: int, whole: int, shapes: WordShapes, last: bool, forced: bool
) -> tuple[int, bool]:
    """Emit each pronunciation that the token's phones begin with, once no other can still come true."""
    tokens, pool = work.tokens, work.pool
    words, phones, at = _wide(tokens[t, WORDS]), _wide(tokens[t, PHONES]), tokens[t, AT]
    if words == 0 and not last:
        return OK, True
    word = _wide(pool[at] if words else 0)
    low, high = 0, len(shapes.word)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if shapes.word[middle] < word else (low, middle)
    unfinished, emitted = words == 0, False
    for emitting in range(2):
        for taken in range(2 if words else 1):
            e = low if taken else 0
            while e < len(shapes.word) and shapes.word[e] == word * taken:
                size = _wide(shapes.first[e + 1] - shapes.first[e])
                fits = True
                for i in range(min(size, phones)):
                    fits &= shapes.phone[shapes.first[e] + i] == pool[at + words + 2 * i]
                unfinished |= fits and size > whole
                if emitting and fits and size <= whole:
                    emitted = True
                    if _emit(work, t, _wide(shapes.new_word[e]), taken, size, last) == FULL:
                        return FULL, False
                e += 1
        if unfinished and not last:
            return OK, True
    # What is left at the end may be nothing, or a word that the decoder did not finish.
    if unfinished and not emitted and (forced or words + phones == 0):
        return _emit(work, t, word, min(words, 1), phones, last), False
    return OK, False


@kernel
def align(
    first_arc: Array,
    first_state: Array,
    arcs: Frames,
    rules: Rules,
    work: Workspace,
    words: Words,
    used: Array,
    status: Array,
) -> int:
    """Align each lattice that is WAITING, and return -1; or return the first that lacks room.

    Its status is then FULL if the workspace is, and still WAITING if `words` is. `used` counts their arcs and phones.
    """
    for i in range(len(status)):
        if status[i] != WAITING:
            continue
        states = first_state[i + 1] - first_state[i]
        _begin(arcs, first_arc[i], first_arc[i + 1], states, rules.model, work)
        outcome = _align_one(arcs, first_arc[i], first_arc[i + 1], states, rules, work)
        if outcome == OK and not _hand_over(work, words, used):
            return i
        status[i], words.counts[i] = outcome, work.used[ARCS] if outcome == OK else 0
        if outcome == FULL:
            return i
    return -1


@step
def _begin(lattice: Frames, begin: int, end: int, states: int, model: Transitions, work: Workspace) -> None:
    """Clear the workspace of the last lattice, and put a token at the start of this one."""
    tokens, loops, used = work.tokens, work.loops, work.used
    for t in range(used[TOKENS]):
        work.table[tokens[t, SLOT]] = -1
    used[TOKENS], used[POOL], used[ARCS], used[NODES] = 0, 0, 0, END_NODE + 1
    for s in range(states):
        work.waiting[s], loops[s] = -1, 0
    # Where no self-loop can follow, a phone is known to be whole without looking further, and fewer nodes arise.
    for a in range(end - 1, begin - 1, -1):
        if lattice.frames[a]:
            loops[lattice.arcs.source[a]] |= model.is_loop[lattice.ids[lattice.first_id[a]]]
        else:
            loops[lattice.arcs.source[a]] |= loops[lattice.arcs.target[a]]
    for column in range(NEXT):
        tokens[0, column] = 0
    tokens[0, ORIGIN], tokens[0, TAIL], work.costs[0, 0], work.costs[0, 1] = NO_ORIGIN, WHOLE, 0.0, 0.0
    _keep(work)


@step
def _align_one(lattice: Frames, begin: int, end: int, states: int, rules: Rules, work: Workspace) -> int:
    """Fill the workspace with the aligned arcs of the lattice that has these rows."""
    tokens, shapes = work.tokens, rules.shapes
    for s in range(states):
        last, stop = s == states - 1, begin
        while stop < end and lattice.arcs.source[stop] == s:
            stop += 1
        while work.waiting[s] >= 0:
            t = _wide(work.waiting[s])
            work.waiting[s] = tokens[t, NEXT]
            whole = _wide(tokens[t, PHONES]) - (tokens[t, TAIL] != WHOLE)
            if len(shapes.position):
                status, going_on = _cut_by_position(work, t, whole, shapes.position, last)
            else:
                status, going_on = _cut_by_lexicon(work, t, whole, shapes, last, rules.forced)
            a = begin
            while going_on and status == OK and a < stop:
                status = _advance(work, t, a, lattice, rules)
                a += 1
            if status != OK:
                return status
        begin = stop
    return OK


@step
def _hand_over(work: Workspace, words: Words, used: Array) -> bool:
    """Add the workspace's arcs to `words`, if there is room."""
    arc, phone = used[0], used[1]
    for a in range(work.used[ARCS]):
        at, count, frames = work.arcs[a, 3], work.arcs[a, 4], 0
        if arc == len(words.arcs) or phone + count > len(words.phones):
            return False
        for i in range(count):
            words.phones[phone + i, 0], words.phones[phone + i, 1] = work.pool[at + 2 * i], work.pool[at + 2 * i + 1]
            frames += work.pool[at + 2 * i + 1]
        for column in range(3):
            words.arcs[arc, column] = work.arcs[a, column]
        words.arcs[arc, 3], words.arcs[arc, 4] = count, frames
        words.costs[arc, 0], words.costs[arc, 1] = work.arc_costs[a, 0], work.arc_costs[a, 1]
        arc, phone = arc + 1, phone + count
    used[0], used[1] = arc, phone
    return True

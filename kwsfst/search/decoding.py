"""Any query automaton, the confusions and a tier, composed by passing tokens: which phrases may have been said.

It is Viterbi decoding under a beam, with the query as the grammar and a start at every heard unit. Only the live
states cost anything, so the query may be large, and have branches and cycles. Matches are as in `windows`.
"""

from typing import Any, NamedTuple

import numpy as np

from kwsfst.index.merged import ENDLESS
from kwsfst.query.unit_automaton import ANY_WORD, NO_OUTPUT
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel, step, whole_number
from kwsfst.search.windows import (
    RING,
    UNSPELLED,
    WHOLE,
    Rules,
    Spelled,
    Window,
    gap_weight,
    open_row,
    unit_of,
    words_in,
)

# The most partial matches at one time, and the most heard units in one.
MOST_TOKENS, LONGEST = 1 << 12, 56
# A partial match: its query `state`, its last entry of the `history`, the cell where it began, its heard units,
# its weight, and the greatest weight that it has had.
TOKEN = np.dtype(
    [(name, np.int32) for name in ("state", "history", "start", "units")] + [("weight", "f4"), ("peak", "f4")]
)
# A match has its `outputs` from last to first, and then NO_OUTPUT. Its times are in cells.
MATCH = np.dtype([("row", np.int64), ("start", float), ("end", float), ("odds", float), ("outputs", np.int32, 64)])
_WRITTEN = np.dtype([("output", np.int32), ("before", np.int32)])
# A ring of outputs, far more than are written between the ends of one match.
_HISTORY = 1 << 20
_NO_HISTORY = -1
# The fields of `_Room.counts`.
_STAMP, _USED, _FOUND, _OVERFLOWED = range(4)


class Machine(NamedTuple):
    """A `UnitAutomaton` with its confusions. `substitute` is by heard unit and said unit; its row 0 weighs deletions.

    `ending` weighs ending in a state, perhaps by deleting a last unit, whose arc writes `ending_output`.
    `most_deleted` is the greatest weight of leaving a state by a deletion.
    """

    first: Array
    arcs: Array
    final: Array
    ending: Array
    ending_output: Array
    most_deleted: Array
    substitute: Array
    insert: Array


class Pruning(NamedTuple):
    """A token is dropped under the `floor` for its number of heard units, or under `drop` times its own peak.

    A match needs `least` odds.
    """

    floor: Array
    drop: float
    least: float


class _Room(NamedTuple):
    """Sets of tokens: one for each slot in the ring of `cells`, and the three named below. Each has its `size`.

    A state is in the set that is being filled if its `stamp` is the present one; it is then that set's token `place`.
    """

    cells: Array
    tokens: Array
    size: Array
    stamp: Array
    place: Array
    history: Array
    counts: Array
    matches: Array


# What enters the present cell; and two that take turns as the word's units are heard.
_ENTERING, _WORD = RING, RING + 1


class _Decoder(NamedTuple):
    machine: Machine
    rules: Rules
    pruning: Pruning
    room: _Room


class _Unit(NamedTuple):
    """A heard unit: which it is, the cells of its start and end, and the weight of ending a match with it."""

    unit: int
    start: float
    end: float
    closing: float


@kernel
def decode(
    table: Array, rows: Array, machine: Machine, rules: Rules, pruning: Pruning, matches: Array
) -> tuple[int, bool]:
    """Fill `matches` with the best of each run of overlapping ones.

    Returns their number, which is too great if they did not fit; and whether tokens were lost for lack of room.
    """
    states = len(machine.final)
    room = _Room(
        np.zeros(RING, np.int64),
        np.empty((RING + 3, MOST_TOKENS), TOKEN),
        np.zeros(RING + 3, np.int64),
        np.zeros(states, np.int64),
        np.empty(states, np.int32),
        np.empty(_HISTORY, _WRITTEN),
        np.zeros(4, np.int64),
        matches,
    )
    decoder = _Decoder(machine, rules, pruning, room)
    for number in range(len(rows)):
        arcs, spelled = open_row(table, rows[number])
        words = words_in(arcs, spelled, Window(WHOLE, WHOLE, WHOLE, -1), rules)
        _decode_row(decoder, words, spelled, rows[number], (number + 1) << 32)
    return room.counts[_FOUND], room.counts[_OVERFLOWED] > 0


@step
def _decode_row(decoder: _Decoder, words: Array, spelled: Spelled, row: int, origin: int) -> None:
    rules, room, cell = decoder.rules, decoder.room, -1
    for word in words:
        if word.start != cell:
            cell = word.start
            _enter(decoder, origin + cell, float(word.share))
        if not word.weight:
            continue
        tokens, each = whole_number(_WORD), word.length / max(word.size, 1)
        _clear(room, tokens)
        _pour(decoder, whole_number(_ENTERING), tokens, float(word.weight))
        for i in range(word.size):
            closing = 1.0 if i == word.size - 1 else rules.inside
            heard = _Unit(unit_of(spelled, word, whole_number(i)), cell + each * i, cell + each * (i + 1), closing)
            other = 2 * _WORD + 1 - tokens
            _hear(decoder, tokens, other, heard, word.weight * (rules.inside if i else 1.0), row)
            tokens = other
        if spelled.symbols[word.first] > UNSPELLED:
            whole = _Unit(whole_number(ANY_WORD), float(cell), float(cell + word.length), 1.0)
            _pass_wildcards(decoder, tokens, whole, float(word.mass), row)
        if word.length < ENDLESS and room.size[tokens]:
            _end_word(decoder, tokens, origin + cell + word.length)


@step
def _clear(room: _Room, which: int) -> None:
    """Empty a set, and make it the one that is being filled."""
    room.size[which] = 0
    room.counts[_STAMP] += 1


@step
def _offer(room: _Room, which: int, state: int, weight: float, source: Any, history: int, units: int) -> None:
    """Put a token that comes from `source` in the set that is being filled, unless its state has a better one."""
    if room.stamp[state] != room.counts[_STAMP]:
        if room.size[which] == MOST_TOKENS:
            room.counts[_OVERFLOWED] = 1
            return
        room.stamp[state], room.place[state] = room.counts[_STAMP], room.size[which]
        room.size[which] += 1
    elif room.tokens[which, room.place[state]].weight >= weight:
        return
    token = room.tokens[which, room.place[state]]
    token.state, token.history, token.start, token.units = state, history, source.start, units
    token.weight, token.peak = weight, max(weight, source.peak)


@step
def _pour(decoder: _Decoder, source: int, into: int, factor: float) -> None:
    room = decoder.room
    for t in range(room.size[source]):
        token = room.tokens[source, t]
        state, history, units = whole_number(token.state), whole_number(token.history), whole_number(token.units)
        _offer(room, into, state, token.weight * factor, token, history, units)


@step
def _enter(decoder: _Decoder, cell: int, share: float) -> None:
    gap, room = decoder.rules.gap, decoder.room
    _clear(room, whole_number(_ENTERING))
    for near in range(cell - gap, cell + gap + 1):
        if room.cells[near & (RING - 1)] == near:
            _pour(decoder, near & (RING - 1), whole_number(_ENTERING), share * gap_weight(abs(near - cell), gap))


@step
def _end_word(decoder: _Decoder, word: int, cell: int) -> None:
    room, slot = decoder.room, cell & (RING - 1)
    if room.cells[slot] != cell:
        room.cells[slot], room.size[slot] = cell, 0
    room.counts[_STAMP] += 1
    for t in range(room.size[slot]):
        state = room.tokens[slot, t].state
        room.stamp[state], room.place[state] = room.counts[_STAMP], t
    _pour(decoder, word, slot, 1.0)


@step
def _write(room: _Room, history: int, output: int) -> int:
    """The history with one more output."""
    if output == NO_OUTPUT:
        return history
    used = room.counts[_USED] = (room.counts[_USED] + 1) & (_HISTORY - 1)
    room.history[used].output, room.history[used].before = output, history
    return used


@step
def _begin(room: _Room, which: int, time: float, weight: float) -> int:
    """Put the empty match after a set's last token, and return how many tokens that makes."""
    size = min(room.size[which], MOST_TOKENS - 1)
    token = room.tokens[which, size]
    token.state, token.history, token.start, token.units = 0, _NO_HISTORY, int(time), 0
    token.weight, token.peak = weight, 0.0
    return size + 1


@step
def _hear(decoder: _Decoder, source: int, into: int, heard: _Unit, opening: float, row: int) -> None:
    """Advance a set of tokens by one heard unit, with which a new match may also begin."""
    machine, room = decoder.machine, decoder.room
    _clear(room, into)
    for t in range(_begin(room, source, heard.start, opening)):
        token = room.tokens[source, t]
        state, history = whole_number(token.state), whole_number(token.history)
        if token.units == LONGEST:
            continue
        least = max(decoder.pruning.floor[token.units], token.peak * decoder.pruning.drop)
        if token.units and token.weight * machine.insert[heard.unit] > least:
            _offer(room, into, state, token.weight * machine.insert[heard.unit], token, history, token.units + 1)
        _read(decoder, into, token, state, float(token.weight), history, heard, least, row)
        if token.weight * machine.most_deleted[state] <= least:
            continue
        for arc in machine.arcs[machine.first[state] : machine.first[state + 1]]:
            deleted = float(token.weight * arc.weight * machine.substitute[0, max(arc.said, 0)])
            if deleted > least and arc.said != ANY_WORD:
                onward = _write(room, history, whole_number(arc.output))
                _read(decoder, into, token, whole_number(arc.target), deleted, onward, heard, least, row)


@step
def _read(
    decoder: _Decoder,
    into: int,
    token: Any,
    state: int,
    weight: float,
    history: int,
    heard: _Unit,
    least: float,
    row: int,
) -> None:
    """Take each arc of a state, with the heard unit standing for the one that it says."""
    machine, room = decoder.machine, decoder.room
    for arc in machine.arcs[machine.first[state] : machine.first[state + 1]]:
        moved = weight * arc.weight * machine.substitute[heard.unit, max(arc.said, 0)]
        if moved > least and arc.said != ANY_WORD:
            onward, target = _write(room, history, whole_number(arc.output)), whole_number(arc.target)
            _offer(room, into, target, moved, token, onward, token.units + 1)
            odds = moved * heard.closing * machine.ending[target]
            if odds > decoder.pruning.least:
                whole = _write(room, onward, whole_number(machine.ending_output[target]))
                _report(room, row, float(token.start), heard.end, odds, whole)


@step
def _pass_wildcards(decoder: _Decoder, word: int, heard: _Unit, mass: float, row: int) -> None:
    """The whole word may stand for a wildcard. `word` is still the set that is being filled."""
    machine, room = decoder.machine, decoder.room
    for t in range(_begin(room, whole_number(_ENTERING), heard.start, 1.0)):
        token = room.tokens[_ENTERING, t]
        for arc in machine.arcs[machine.first[token.state] : machine.first[token.state + 1]]:
            if arc.said != ANY_WORD or token.units == LONGEST:
                break
            moved, target = token.weight * arc.weight * mass, whole_number(arc.target)
            onward = _write(room, whole_number(token.history), whole_number(arc.output))
            _offer(room, word, target, moved, token, onward, token.units + 1)
            if moved * machine.final[target] > decoder.pruning.least:
                _report(room, row, float(token.start), heard.end, moved * machine.final[target], onward)


@kernel
def _report(room: _Room, row: int, start: float, end: float, odds: float, history: int) -> None:
    """Add a match, or let it replace the last one if it overlaps and beats that."""
    found = room.counts[_FOUND]
    last = room.matches[min(max(found, 1), len(room.matches)) - 1]
    if found and last.row == row and min(end, last.end) - max(start, last.start) > 0.25 * (end - start):
        if odds <= last.odds:
            return
    else:
        room.counts[_FOUND] = found + 1
        last = room.matches[min(found, len(room.matches) - 1)]
    last.row, last.start, last.end, last.odds = row, start, end, odds
    for i in range(len(last.outputs)):
        last.outputs[i] = NO_OUTPUT if history == _NO_HISTORY else room.history[history].output
        history = history if history == _NO_HISTORY else room.history[history].before

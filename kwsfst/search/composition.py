"""Kernels that compose word automata with the factor transducer: a forward pass from the postings."""

import math
from typing import NamedTuple

import numpy as np

from kwsfst.index.access import FIRST_ROW, LIVE, TO_INDEX, rows, whole
from kwsfst.index.postings import open_postings, posting_range, span_of
from kwsfst.index.record import Graph
from kwsfst.index.spans import END, START, TAG, TOTAL, add_span, merge_spans, sort_spans
from kwsfst.index.stored import LABEL_COUNT, OFFSET, open_graph, step_of
from kwsfst.lattice.vocabulary import SILENCE, WORD
from kwsfst.query.automaton import ANY_WORD, Automaton
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel, step, whole_number

DONE, NO_ROOM, TOO_COSTLY, STOPPED = 0, -1, -2, -3
# A hit is a row of 64-bit floats. PATH is where its labels begin in `Room.paths`, and ends at a zero.
QUERY, ROW, BEGIN, FINISH, MASS, PATH, PATH_HASH, HIT_FIELDS = range(8)
# A token is a partial match that has reached a lattice state. PARENT and LABEL spell its likeliest words.
_NEXT, _STATE, _START, _WORD_END, _PARENT, _LABEL, TOKEN_FIELDS = range(7)
# The steps that one utterance may take, for each of its arcs.
_STEPS_AN_ARC = 20_000
_CHUNK = 256
# Above a label's kind: whether the query can begin with it, and whether it can go on with it.
_KIND, _BEGINS, _CONTINUES = 3, 4, 8
# The columns of `Room.token_mass`: of all the paths to a token, and of the likeliest.
_SUMMED, _BEST = range(2)
# The columns of `Queries.seed`.
_GROUP, _SEED_LABEL = range(2)
# What a composition counts: tokens, spans and steps in the present utterance; hits and their labels in all.
_TOKENS, _SPANS, _STEPS_LEFT, _HITS, _SPELLED, _COUNTS = range(6)


class Queries(NamedTuple):
    """Automata joined into one. Query `i` has the states from `start[i]`, and is a plain phrase if `phrase[i]`.

    Rows `first_seed[i]:first_seed[i + 1]` of `seed` are a group, from 0, and a label. Every match of the query
    holds a label of each group.
    """

    automaton: Automaton
    start: Array
    phrase: Array
    first_seed: Array
    seed: Array


class Room(NamedTuple):
    """Buffers. A kernel that fills one says NO_ROOM, and is called again with larger ones.

    Another thread may set the one byte of `stop`, and the kernel then says STOPPED.
    """

    hits: Array
    paths: Array
    tokens: Array
    token_mass: Array
    spans: Array
    leaders: Array
    heads: Array
    stop: Array


class Wanted(NamedTuple):
    """A filter: the rows that are allowed (empty for all), and a stretch of the recording."""

    rows: Array
    start: float
    end: float


@kernel
def count_postings(table: Array, labels: Array) -> Array:
    counts = np.zeros(len(labels), np.int64)
    for g in range(len(table)):
        for i in range(len(labels)):
            _, begin, end = posting_range(table, g, labels[i])
            counts[i] += end - begin
    return counts


@kernel
def read_postings(table: Array, labels: Array, limit: int, wanted: Wanted, hits: Array, expected: Array) -> int:
    """The wanted hits of single words: all that may be among a word's best `limit`. Also their whole counts."""
    count = whole_number(0)
    for i in range(len(labels)):
        expected[i] = floor = 0.0
        for g in range(len(table)):
            own, begin, end = posting_range(table, g, labels[i])
            if begin == end:
                continue
            expected[i] += _live_count(table, g, own, begin, end)
            before = count
            count, floor = _read_best(table, g, begin, end, limit, floor, wanted, hits, count)
            if count == NO_ROOM:
                return NO_ROOM
            for h in range(before, count):
                hits[h, QUERY] = i
    return count


@step
def _live_count(table: Array, g: int, label: int, begin: int, end: int) -> float:
    """A word's summed posterior in a segment. The stored sum will do, unless utterances have been removed."""
    removed = table[g, FIRST_ROW, 1]
    if not removed:
        return rows(table, g, LABEL_COUNT, label, label + 1, np.float64, 8)[0]
    live, count = whole(table, g, LIVE, np.uint8, 1), 0.0
    postings = open_postings(table, g, begin, end)
    for p in range(end - begin):
        if live[postings.utterance[p]]:
            count += postings.posterior[p]
    return count


@step
def _read_best(
    table: Array, g: int, begin: int, end: int, limit: int, floor: float, wanted: Wanted, hits: Array, count: int
) -> tuple[int, float]:
    """Add a word's postings, best first, down to the `floor`, which rises once `limit` of them are taken."""
    live, first_row, taken = whole(table, g, LIVE, np.uint8, 1), table[g, FIRST_ROW, 0], 0
    # In chunks, so that only what is read is checked.
    for first in range(begin, end, _CHUNK):
        postings = open_postings(table, g, first, min(first + _CHUNK, end))
        for p in range(len(postings.utterance)):
            u, mass = postings.utterance[p], postings.posterior[p]
            if mass < floor:
                return count, floor
            if not live[u]:
                continue
            start, until = span_of(table, g, postings, p)
            if not _is_wanted(table, g, u, (start + until) / 2000, wanted):
                continue
            if count == len(hits):
                return NO_ROOM, floor
            hits[count, ROW], hits[count, MASS] = first_row + u, mass
            hits[count, BEGIN], hits[count, FINISH] = start, until
            count, taken = count + 1, taken + 1
            if taken == limit:
                floor = mass
    return count, floor


@step
def _is_wanted(table: Array, g: int, u: int, middle: float, wanted: Wanted) -> bool:
    if len(wanted.rows) and not wanted.rows[table[g, FIRST_ROW, 0] + u]:
        return False
    if wanted.start > 0 or wanted.end < np.inf:
        return wanted.start <= rows(table, g, OFFSET, u, u + 1, np.float64, 8)[0] + middle <= wanted.end
    return True


@step
def _first_arc(label: Array, begin: int, end: int, wanted: int) -> int:
    while begin < end:
        middle = (begin + end) >> 1
        if label[middle] < wanted:
            begin = middle + 1
        else:
            end = middle
    return begin


class _Composition(NamedTuple):
    """One utterance and one query. `flags` has each label's kind and roles, and `counts` what has been used up."""

    graph: Graph
    to_index: Array
    query: Automaton
    flags: Array
    pause: int
    room: Room
    counts: Array


class _Move(NamedTuple):
    """A token's way across a run of arcs: the query's state that it reaches, and its mass on entering them."""

    token: int
    label: int
    is_silent: bool
    reached: int
    mass: float


@step
def _match(composition: _Composition, start: int) -> int:
    """Put the spans of the query's matches in the room, and return their number or why there is none."""
    time, posterior, first_run, run_label, _, arc_step, _, _ = composition.graph
    room, counts = composition.room, composition.counts
    if len(time) > len(room.heads):
        return NO_ROOM
    for s in range(len(time)):
        room.heads[s] = -1
    counts[_TOKENS], counts[_SPANS], counts[_STEPS_LEFT] = 1, 0, _STEPS_AN_ARC * (len(arc_step) + 100)
    for s in range(len(time)):
        for r in range(first_run[s], first_run[s + 1]):
            label, k = whole_number(composition.to_index[run_label[r]]), whole_number(room.heads[s])
            if composition.flags[label] & _BEGINS:
                # Token 0 is the factor transducer's arc from its start into this state.
                room.tokens[0, _NEXT], room.tokens[0, _STATE], room.tokens[0, _START] = k, start, time[s]
                room.token_mass[0, _SUMMED], k = math.exp(np.float64(posterior[s])), 0
            while k >= 0:
                status = _take_moves(composition, k, label, s, r)
                if status != DONE:
                    return status
                k = whole_number(room.tokens[k, _NEXT])
    return counts[_SPANS]


@step
def _take_moves(composition: _Composition, k: int, label: int, s: int, r: int) -> int:
    """Take token `k` across run `r` of state `s`: as a silence, then by the query's arcs for any word and for this."""
    first, labels, targets, weights, _ = composition.query
    state, mass = whole_number(composition.room.tokens[k, _STATE]), composition.room.token_mass[k, _SUMMED]
    kind, status = composition.flags[label] & _KIND, DONE
    if kind == SILENCE and k > 0 and first[state] < first[state + 1]:
        status = _cross(composition, _Move(k, label, True, state, mass), s, r)
    arc, end = whole_number(first[state]), whole_number(first[state + 1])
    while arc < end and status == DONE:
        if not (labels[arc] == ANY_WORD and kind == WORD):
            arc = _first_arc(labels, arc, end, label)
            if arc == end or labels[arc] != label:
                break
        status = _cross(composition, _Move(k, label, False, whole_number(targets[arc]), mass * weights[arc]), s, r)
        arc += 1
    return status


@step
def _cross(composition: _Composition, move: _Move, s: int, r: int) -> int:
    """Follow each arc of a run, to a span if the query ends there and to a token if it goes on."""
    time, _, _, _, first_arc, arc_step, step_high, probability = composition.graph
    query, room, counts = composition.query, composition.room, composition.counts
    arcs, ending = first_arc[r + 1] - first_arc[r], counts[_TOKENS]
    if counts[_TOKENS] + arcs >= len(room.tokens) or counts[_SPANS] + arcs > len(room.spans):
        return NO_ROOM
    final = 0.0 if move.is_silent else query.final[move.reached]
    if final > 0:
        room.tokens[ending, _PARENT], room.tokens[ending, _LABEL] = move.token, move.label
        counts[_TOKENS] += 1
    began, goes_on = float(room.tokens[move.token, _START]), query.first[move.reached] < query.first[move.reached + 1]
    for a in range(first_arc[r], first_arc[r + 1]):
        t = s + step_of(arc_step, step_high, a)
        word_end = room.tokens[move.token, _WORD_END] if move.is_silent else time[t]
        if time[t] - word_end > composition.pause or not (final > 0 or _may_go_on(composition, t)):
            continue
        mass = move.mass * math.exp(probability[a])
        if final > 0:
            counts[_SPANS] = add_span(room.spans, counts[_SPANS], began, float(time[t]), mass * final, float(ending))
        if goes_on:
            _arrive(composition, move, t, word_end, mass)
    counts[_STEPS_LEFT] -= 1 + arcs
    return TOO_COSTLY if counts[_STEPS_LEFT] < 0 else DONE


@step
def _may_go_on(composition: _Composition, state: int) -> bool:
    _, _, first_run, run_label, _, _, _, _ = composition.graph
    for r in range(first_run[state], first_run[state + 1]):
        if composition.flags[composition.to_index[run_label[r]]] & (_CONTINUES | SILENCE):
            return True
    return False


@step
def _arrive(composition: _Composition, move: _Move, t: int, word_end: int, mass: float) -> None:
    """Add to the token of lattice state `t` that has the same start, query state and end of its last word."""
    room, counts = composition.room, composition.counts
    tokens, began, j = room.tokens, room.tokens[move.token, _START], whole_number(room.heads[t])
    while j >= 0:
        if tokens[j, _START] == began and tokens[j, _STATE] == move.reached and tokens[j, _WORD_END] == word_end:
            break
        j = whole_number(tokens[j, _NEXT])
        counts[_STEPS_LEFT] -= 1
    if j < 0:
        j = counts[_TOKENS]
        counts[_TOKENS] += 1
        tokens[j, _NEXT], tokens[j, _STATE], tokens[j, _START] = room.heads[t], move.reached, began
        tokens[j, _WORD_END], room.token_mass[j, _SUMMED], room.token_mass[j, _BEST] = word_end, 0.0, -1.0
        room.heads[t] = j
    room.token_mass[j, _SUMMED] += mass
    if mass > room.token_mass[j, _BEST]:
        room.token_mass[j, _BEST] = mass
        tokens[j, _PARENT], tokens[j, _LABEL] = move.token, 0 if move.is_silent else move.label


@kernel
def compose(table: Array, queries: Queries, begin: int, kinds: Array, pause: int, room: Room) -> tuple[int, int, int]:
    """Search the queries from `begin` until one cannot finish. Returns why, that query, and the hits before it."""
    flags, counts, most = np.empty(len(kinds), np.uint8), np.zeros(_COUNTS, np.int64), 0
    for label in range(len(kinds)):
        flags[label] = kinds[label]
    for g in range(len(table)):
        most = max(most, table[g, LIVE, 1])
    seeded = np.empty(most, np.uint8)
    for i in range(begin, len(queries.start)):
        before = counts[_HITS]
        has_wildcard = _flag_roles(queries, i, kinds, flags)
        for g in range(len(table)):
            status = _compose_segment(table, g, queries, i, flags, pause, room, counts, seeded)
            if status != DONE:
                return status, i, before
        _clear_roles(queries, i, has_wildcard, flags)
    return DONE, len(queries.start), counts[_HITS]


@step
def _arcs_of(queries: Queries, i: int) -> tuple[int, int]:
    stop = queries.start[i + 1] if i + 1 < len(queries.start) else len(queries.automaton.final)
    return queries.automaton.first[queries.start[i]], queries.automaton.first[stop]


@step
def _flag_roles(queries: Queries, i: int, kinds: Array, flags: Array) -> bool:
    """Mark the labels that begin and continue query `i`, and say whether it has a wildcard."""
    query, of_any_word = queries.automaton, 0
    begin, end = _arcs_of(queries, i)
    for arc in range(begin, end):
        role = _CONTINUES
        if arc < query.first[queries.start[i] + 1]:
            # A plain phrase never returns to its start.
            role = _BEGINS if queries.phrase[i] else _BEGINS | _CONTINUES
        if query.label[arc] == ANY_WORD:
            of_any_word |= role
        else:
            flags[query.label[arc]] |= role
    if of_any_word:
        for label in range(len(kinds)):
            if kinds[label] == WORD:
                flags[label] |= of_any_word
    return of_any_word != 0


@step
def _clear_roles(queries: Queries, i: int, has_wildcard: bool, flags: Array) -> None:
    if has_wildcard:
        for label in range(len(flags)):
            flags[label] &= _KIND
        return
    begin, end = _arcs_of(queries, i)
    for arc in range(begin, end):
        flags[queries.automaton.label[arc]] &= _KIND


@step
def _compose_segment(
    table: Array, g: int, queries: Queries, i: int, flags: Array, pause: int, room: Room, counts: Array, seeded: Array
) -> int:
    live, to_index = whole(table, g, LIVE, np.uint8, 1), whole(table, g, TO_INDEX, np.int32, 4)
    groups = _seed(table, g, queries, i, seeded[: len(live)])
    for u in range(len(live)):
        if seeded[u] != groups or not live[u]:
            continue
        if room.stop[0]:
            return STOPPED
        composition = _Composition(open_graph(table, g, u), to_index, queries.automaton, flags, pause, room, counts)
        found = _match(composition, whole_number(queries.start[i]))
        if found < 0:
            return found
        for h in range(merge_spans(room.spans, sort_spans(room.spans, found), queries.phrase[i], room.leaders)):
            if not _add_hit(room, counts, room.leaders[h], i, table[g, FIRST_ROW, 0] + u):
                return NO_ROOM
    return DONE


@step
def _seed(table: Array, g: int, queries: Queries, i: int, seeded: Array) -> int:
    """Count, for each utterance, how many of the query's groups it holds in a row. Returns how many there are."""
    for u in range(len(seeded)):
        seeded[u] = 0
    groups = 0
    for j in range(queries.first_seed[i], queries.first_seed[i + 1]):
        group, label = queries.seed[j, _GROUP], queries.seed[j, _SEED_LABEL]
        _, begin, end = posting_range(table, g, label)
        utterance, groups = open_postings(table, g, begin, end).utterance, group + 1
        for p in range(len(utterance)):
            if seeded[utterance[p]] == group:
                seeded[utterance[p]] = groups
    return groups


@step
def _add_hit(room: Room, counts: Array, span: int, query: int, row: int) -> bool:
    """Make a hit of a span that leads others, with its likeliest words. False if there is no room."""
    hits, spans, h = room.hits, room.spans, counts[_HITS]
    if h == len(hits):
        return False
    hits[h, QUERY], hits[h, ROW], hits[h, BEGIN], hits[h, FINISH] = query, row, spans[span, START], spans[span, END]
    hits[h, MASS], hits[h, PATH] = min(spans[span, TOTAL], 1.0), counts[_SPELLED]
    k, digest, spelled = np.int64(spans[span, TAG]), 0, counts[_SPELLED]
    while k > 0:
        if spelled + 2 > len(room.paths):
            return False
        if room.tokens[k, _LABEL]:
            room.paths[spelled] = room.tokens[k, _LABEL]
            digest = (digest * 1_000_000_007 + room.paths[spelled]) & ((1 << 52) - 1)
            spelled += 1
        k = room.tokens[k, _PARENT]
    room.paths[spelled], hits[h, PATH_HASH], counts[_SPELLED] = 0, digest, spelled + 1
    if hits[h, MASS] > 0:
        counts[_HITS] += 1
    return True

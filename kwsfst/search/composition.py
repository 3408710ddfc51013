"""Kernels that compose word automata with the factor transducer: a forward pass from the postings."""

import math
from typing import NamedTuple

import numpy as np

from kwsfst.index.access import FIRST_ROW, LIVE, TO_INDEX, TO_SEGMENT, piece, rows, whole
from kwsfst.index.postings import FROM, POSTERIOR, UNTIL, UTTERANCE, WIDTH, step_of
from kwsfst.index.snapshot import GRAPH, LABEL_COUNT, LABEL_FIRST_POSTING, OFFSET, POSTINGS
from kwsfst.index.spans import END, START, TAG, TOTAL, add_span, merge_spans, sort_spans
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
_BEGINS, _CONTINUES = 4, 8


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


@step
def _posting_range(table: Array, g: int, label: int) -> tuple[int, int, int]:
    own = whole(table, g, TO_SEGMENT, np.int32, 4)[label]
    begin = end = 0
    if own >= 0:
        bounds = rows(table, g, LABEL_FIRST_POSTING, own, own + 2, np.int64, 8)
        begin, end = bounds[0], bounds[1]
    return own, begin, end


@kernel
def count_postings(table: Array, labels: Array) -> Array:
    counts = np.zeros(len(labels), np.int64)
    for g in range(len(table)):
        for i in range(len(labels)):
            _, begin, end = _posting_range(table, g, labels[i])
            counts[i] += end - begin
    return counts


@kernel
def read_postings(table: Array, labels: Array, limit: int, wanted: Wanted, hits: Array, expected: Array) -> int:
    """The wanted hits of single words: all that may be among a word's best `limit`. Also their whole counts."""
    count = 0
    for i in range(len(labels)):
        expected[i] = floor = 0.0
        for g in range(len(table)):
            own, begin, end = _posting_range(table, g, labels[i])
            if begin == end:
                continue
            live, first_row, has_removed = (
                whole(table, g, LIVE, np.uint8, 1),
                table[g, FIRST_ROW, 0],
                table[g, FIRST_ROW, 1],
            )
            if not has_removed:
                expected[i] += rows(table, g, LABEL_COUNT, own, own + 1, np.float64, 8)[0]
            taken, enough = 0, False
            while begin < end and (has_removed or not enough):
                stop = min(begin + _CHUNK, end)
                values = rows(table, g, POSTINGS, begin * WIDTH, stop * WIDTH, np.int32, 4)
                floats = rows(table, g, POSTINGS, begin * WIDTH, stop * WIDTH, np.float32, 4)
                begin = stop
                for p in range(0, len(values), WIDTH):
                    u, mass = values[p + UTTERANCE], floats[p + POSTERIOR]
                    if not live[u]:
                        continue
                    if has_removed:
                        expected[i] += mass
                    if mass < floor:
                        enough = True
                        if has_removed:
                            continue
                        break
                    if len(wanted.rows) and not wanted.rows[first_row + u]:
                        continue
                    if wanted.start > 0 or wanted.end < np.inf:
                        offset = rows(table, g, OFFSET, u, u + 1, np.float64, 8)[0]
                        if not wanted.start <= offset + (values[p + FROM] + values[p + UNTIL]) / 2000 <= wanted.end:
                            continue
                    if count == len(hits):
                        return NO_ROOM
                    hits[count, QUERY], hits[count, ROW], hits[count, MASS] = i, first_row + u, mass
                    hits[count, BEGIN], hits[count, FINISH] = values[p + FROM], values[p + UNTIL]
                    count += 1
                    taken += 1
                    if taken == limit:
                        floor = mass
    return count


@step
def _first_arc(label: Array, begin: int, end: int, wanted: int) -> int:
    while begin < end:
        middle = (begin + end) >> 1
        if label[middle] < wanted:
            begin = middle + 1
        else:
            end = middle
    return begin


@step
def _may_go_on(first_run: Array, run_label: Array, to_index: Array, flags: Array, state: int) -> bool:
    for r in range(first_run[state], first_run[state + 1]):
        if flags[to_index[run_label[r]]] & (_CONTINUES | SILENCE):
            return True
    return False


@step
def _match(table: Array, g: int, u: int, query: Automaton, start: int, flags: Array, pause: int, room: Room) -> int:
    """The spans of one query's matches in one utterance. `flags` has each label's kind and roles."""
    time = piece(table, g, GRAPH, u, np.int32, 4)
    posterior = piece(table, g, GRAPH + 2, u, np.float32, 4)
    first_run = piece(table, g, GRAPH + 4, u, np.int32, 4)
    run_label = piece(table, g, GRAPH + 6, u, np.int32, 4)
    first_arc = piece(table, g, GRAPH + 8, u, np.int32, 4)
    steps = piece(table, g, GRAPH + 10, u, np.uint16, 2)
    step_high = piece(table, g, GRAPH + 12, u, np.uint16, 2)
    probability = piece(table, g, GRAPH + 14, u, np.float32, 4)
    to_index = whole(table, g, TO_INDEX, np.int32, 4)
    first, labels, targets, weights, final = query
    _, _, tokens, token_mass, spans, _, heads, _ = room
    if len(time) > len(heads):
        return NO_ROOM
    for s in range(len(time)):
        heads[s] = -1
    used, found, budget = 1, whole_number(0), _STEPS_AN_ARC * (len(steps) + 100)
    for s in range(len(time)):
        for r in range(first_run[s], first_run[s + 1]):
            label = to_index[run_label[r]]
            k = heads[s]
            if flags[label] & _BEGINS:
                # Token 0 is the factor transducer's arc from its start into this state.
                tokens[0, _NEXT], tokens[0, _STATE], tokens[0, _START] = k, start, time[s]
                token_mass[0, 0] = math.exp(np.float64(posterior[s]))
                k = 0
            while k >= 0:
                q, began, kind = tokens[k, _STATE], tokens[k, _START], flags[label] & 3
                # Move first[q] - 1 crosses a silence; the rest are the query's arcs for any word, then this one.
                move = first[q] - 1 if kind == SILENCE and k > 0 else first[q]
                while move < first[q + 1]:
                    silent = move < first[q]
                    if not silent and not (labels[move] == ANY_WORD and kind == WORD):
                        move = _first_arc(labels, move, first[q + 1], label)
                        if move == first[q + 1] or labels[move] != label:
                            break
                    reached = q if silent else targets[move]
                    ends, goes_on = not silent and final[reached] > 0, first[reached] < first[reached + 1]
                    entering = token_mass[k, 0] * (1.0 if silent else weights[move])
                    move += 1
                    if used + first_arc[r + 1] - first_arc[r] >= len(tokens):
                        return NO_ROOM
                    if found + first_arc[r + 1] - first_arc[r] > len(spans):
                        return NO_ROOM
                    if ends:
                        ending = used
                        tokens[ending, _PARENT], tokens[ending, _LABEL] = k, label
                        used += 1
                    for a in range(first_arc[r], first_arc[r + 1]):
                        t = s + step_of(steps, step_high, a)
                        word_end = tokens[k, _WORD_END] if silent else time[t]
                        if time[t] - word_end > pause:
                            continue
                        if not (ends or _may_go_on(first_run, run_label, to_index, flags, t)):
                            continue
                        mass = entering * math.exp(probability[a])
                        if ends:
                            found = add_span(
                                spans, found, float(began), float(time[t]), mass * final[reached], float(ending)
                            )
                        if not goes_on:
                            continue
                        j = heads[t]
                        while j >= 0 and not (
                            tokens[j, _START] == began
                            and tokens[j, _STATE] == reached
                            and tokens[j, _WORD_END] == word_end
                        ):
                            j = tokens[j, _NEXT]
                            budget -= 1
                        if j < 0:
                            j = used
                            used += 1
                            tokens[j, _NEXT], tokens[j, _STATE], tokens[j, _START] = heads[t], reached, began
                            tokens[j, _WORD_END], token_mass[j, 0], token_mass[j, 1] = word_end, 0.0, -1.0
                            heads[t] = j
                        token_mass[j, 0] += mass
                        if mass > token_mass[j, 1]:
                            token_mass[j, 1], tokens[j, _PARENT], tokens[j, _LABEL] = mass, k, 0 if silent else label
                    budget -= 1 + first_arc[r + 1] - first_arc[r]
                    if budget < 0:
                        return TOO_COSTLY
                k = tokens[k, _NEXT]
    return found


@kernel
def compose(table: Array, queries: Queries, begin: int, kinds: Array, pause: int, room: Room) -> tuple[int, int, int]:
    """Search the queries from `begin` until one cannot finish. Returns why, that query, and the hits before it."""
    query = queries.automaton
    hits, paths, tokens, _, spans, leaders, _, _ = room
    flags = np.empty(len(kinds), np.uint8)
    for label in range(len(kinds)):
        flags[label] = kinds[label]
    count = spelled = 0
    for i in range(begin, len(queries.start)):
        before, start = count, whole_number(queries.start[i])
        stop = queries.start[i + 1] if i + 1 < len(queries.start) else len(query.final)
        anywhere = 0
        for move in range(query.first[start], query.first[stop]):
            # A plain phrase never returns to its start.
            role = _BEGINS if move < query.first[start + 1] else _CONTINUES
            role |= 0 if queries.phrase[i] else _CONTINUES
            if query.label[move] == ANY_WORD:
                anywhere |= role
            else:
                flags[query.label[move]] |= role
        for label in range(len(kinds) if anywhere else 0):
            flags[label] |= anywhere * (kinds[label] == WORD)
        for g in range(len(table)):
            live = whole(table, g, LIVE, np.uint8, 1)
            chosen = np.zeros(len(live), np.uint8)
            groups = 0
            for j in range(queries.first_seed[i], queries.first_seed[i + 1]):
                groups = queries.seed[j, 0] + 1
                _, low, high = _posting_range(table, g, queries.seed[j, 1])
                values = rows(table, g, POSTINGS, low * WIDTH, high * WIDTH, np.int32, 4)
                for p in range(UTTERANCE, len(values), WIDTH):
                    chosen[values[p]] += chosen[values[p]] == groups - 1
            for u in range(len(live)):
                if chosen[u] != groups or not live[u]:
                    continue
                if room.stop[0]:
                    return STOPPED, i, before
                found = _match(table, g, u, query, start, flags, pause, room)  # type: ignore[arg-type]
                if found < 0:
                    return found, i, before
                for h in range(merge_spans(spans, sort_spans(spans, found), queries.phrase[i], leaders)):
                    span = leaders[h]
                    if count == len(hits):
                        return NO_ROOM, i, before
                    hits[count, QUERY], hits[count, ROW] = i, table[g, FIRST_ROW, 0] + u
                    hits[count, BEGIN], hits[count, FINISH] = spans[span, START], spans[span, END]
                    hits[count, MASS], hits[count, PATH] = min(spans[span, TOTAL], 1.0), spelled
                    k, digest = np.int64(spans[span, TAG]), 0
                    while k > 0:
                        if spelled + 2 > len(paths):
                            return NO_ROOM, i, before
                        if tokens[k, _LABEL]:
                            paths[spelled] = tokens[k, _LABEL]
                            digest = (digest * 1_000_000_007 + paths[spelled]) & ((1 << 52) - 1)
                            spelled += 1
                        k = tokens[k, _PARENT]
                    paths[spelled], hits[count, PATH_HASH] = 0, digest
                    spelled += 1
                    count += hits[count, MASS] > 0
        for label in range(len(kinds) if anywhere else 0):
            flags[label] = kinds[label]
        for move in range(query.first[start], query.first[stop]):
            flags[max(query.label[move], 0)] &= 3
    return DONE, len(queries.start), count

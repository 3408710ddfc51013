"""Kernels that compose word automata with the factor transducer: a forward pass from the postings."""

import math
from typing import NamedTuple

import numpy as np

from kwsfst.index.access import FIRST_ROW, LIVE, TO_INDEX, whole
from kwsfst.index.postings import is_positional, open_postings, posting_range
from kwsfst.index.record import Graph
from kwsfst.index.spans import END, START, TAG, TOTAL, add_span, merge_spans, sort_spans
from kwsfst.index.stored import open_graph, step_of
from kwsfst.lattice.vocabulary import SILENCE, WORD
from kwsfst.query.automaton import ANY_WORD, Automaton
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel, step, whole_number
from kwsfst.search.best import BEGIN, FINISH, MASS, NO_ROOM, PATH, PATH_HASH, QUERY, ROW, Best, falls_short, keep

DONE, TOO_COSTLY, STOPPED = 0, -2, -3
# A token is a partial match that has reached a lattice state. PARENT and LABEL spell its likeliest words.
_NEXT, _STATE, _START, _WORD_END, _PARENT, _LABEL, TOKEN_FIELDS = range(7)
# The steps that one utterance may take, for each of its arcs.
_STEPS_AN_ARC = 20_000
# About so many postings are read in the time that one utterance is composed, or one place of a single path.
_POSTINGS_AN_UTTERANCE, _POSTINGS_A_PLACE = 200, 8
# In place of an anchor or a depth: a match may begin at any state, or a segment has none.
_ANYWHERE, _ABSENT = -1, -2
# Above a label's kind: whether the query can begin with it, and whether it can go on with it.
_KIND, _BEGINS, _CONTINUES = 3, 4, 8
# The columns of `Room.token_mass`: of all the paths to a token, and of the likeliest.
_SUMMED, _BEST = range(2)
# The columns of `Queries.seed`.
_DEPTH, _SEED_LABEL = range(2)
# The columns of `Room.places`, and the rows of `_Search.seeded`.
_PLACE, _NEXT_PLACE = range(2)
_HELD, _FIRST_PLACE = range(2)
# What a composition counts: tokens, spans and steps in the present utterance; hits and their labels in all; and for
# the present query, the hits before it and its arcs for silences.
_TOKENS, _SPANS, _STEPS_LEFT, _HITS, _SPELLED, _FIRST_HIT, _SILENCES, _COUNTS = range(8)


class Queries(NamedTuple):
    """Automata joined into one. Query `i` has the states from `start[i]`, and is a plain phrase if `phrase[i]`.

    Rows `first_seed[i]:first_seed[i + 1]` of `seed` are a depth and a label, in order. The labels of one depth are a
    group, and every match of the query has one of them after that many words.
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
    places: Array
    stop: Array


@step
def _first_arc(label: Array, begin: int, end: int, wanted: int) -> int:
    while begin < end:
        middle = (begin + end) >> 1
        if label[middle] < wanted:
            begin = middle + 1
        else:
            end = middle
    return begin


class _Search(NamedTuple):
    """What lasts from one utterance to the next. `seeded` has a column for each utterance of a segment."""

    flags: Array
    pause: int
    counts: Array
    seeded: Array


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
def _match(composition: _Composition, start: int, anchor: int) -> int:
    """Add the spans of the query's matches to the room. On a single path, an `anchor` is the one state to begin at."""
    time, posterior, first_run, run_label, _, _, _, _ = composition.graph
    room = composition.room
    for s in range(len(time) if anchor == _ANYWHERE else 0):
        room.heads[s] = -1
    for s in range(max(anchor, 0), len(time) - 1):
        if anchor != _ANYWHERE:
            room.heads[anchor] = room.heads[s + 1] = -1
            if s > anchor and room.heads[s] < 0:
                break
        for r in range(first_run[s], first_run[s + 1]):
            label, k = whole_number(composition.to_index[run_label[r]]), whole_number(room.heads[s])
            if composition.flags[label] & _BEGINS and (anchor == _ANYWHERE or s == anchor):
                # Token 0 is the factor transducer's arc from its start into this state.
                room.tokens[0, _NEXT], room.tokens[0, _STATE], room.tokens[0, _START] = k, start, time[s]
                room.token_mass[0, _SUMMED], k = math.exp(np.float64(posterior[s])), 0
            while k >= 0:
                status = _take_moves(composition, k, label, s, r)
                if status != DONE:
                    return status
                k = whole_number(room.tokens[k, _NEXT])
    return DONE


@step
def _match_utterance(composition: _Composition, start: int, place: int, depth: int) -> int:
    """Put the spans of the query's matches in the room, and return their number or why there is none.

    `place` begins a list in `Room.places` of where each match has a word, which `depth` others come before.
    """
    graph, room, counts = composition.graph, composition.room, composition.counts
    if len(graph.state_time) > len(room.heads):
        return NO_ROOM
    counts[_TOKENS], counts[_SPANS], counts[_STEPS_LEFT] = 1, 0, _STEPS_AN_ARC * (len(graph.arc_step) + 100)
    anywhere = place < 0 or not _lists_all(graph, room.places, place)
    while True:
        anchor = _ANYWHERE if anywhere else _words_back(composition, whole_number(room.places[place, _PLACE]), depth)
        status = _match(composition, start, anchor)
        if status != DONE:
            return status
        place = -1 if anywhere else whole_number(room.places[place, _NEXT_PLACE])
        if place < 0:
            return counts[_SPANS]


@step
def _lists_all(graph: Graph, places: Array, place: int) -> bool:
    """Whether this is a single path, and each listed word has a posting of its own. Two at one instant share one."""
    time, label = graph.state_time, graph.run_label
    is_sure = len(graph.arc_step) == len(time) - 1
    while is_sure and place >= 0:
        state = other = whole_number(places[place, _PLACE])
        if state >= len(label):
            return False
        while other > 0 and time[other - 1] == time[state]:
            other -= 1
        while other < len(label) and time[other] == time[state]:
            is_sure &= other == state or label[other] != label[state]
            other += 1
        place = whole_number(places[place, _NEXT_PLACE])
    return is_sure


@step
def _words_back(composition: _Composition, state: int, words: int) -> int:
    """The state of a single path that is so many words earlier. With too few, it is the last, where nothing begins."""
    label = composition.graph.run_label
    while words and state:
        state -= 1
        words -= composition.flags[composition.to_index[label[state]]] & _KIND != SILENCE
    return len(label) if words else state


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
def compose(
    table: Array, queries: Queries, begin: int, kinds: Array, pause: int, room: Room, best: Best
) -> tuple[int, int, int]:
    """Search the queries from `begin` until one cannot finish. Returns why, that query, and the hits before it."""
    flags, counts, most = np.empty(len(kinds), np.uint8), np.zeros(_COUNTS, np.int64), 0
    for label in range(len(kinds)):
        flags[label] = kinds[label]
    for g in range(len(table)):
        most = max(most, table[g, LIVE, 1])
    search = _Search(flags, pause, counts, np.empty((2, most), np.int32))
    for i in range(begin, len(queries.start)):
        counts[_FIRST_HIT], best.expected[i] = counts[_HITS], 0.0
        has_wildcard = _flag_roles(queries, i, kinds, flags, counts)
        for g in range(len(table)):
            status = _compose_segment(table, g, queries, i, search, room, best)
            if status != DONE:
                return status, i, counts[_FIRST_HIT]
        _clear_roles(queries, i, has_wildcard, flags)
    return DONE, len(queries.start), counts[_HITS]


@step
def _arcs_of(queries: Queries, i: int) -> tuple[int, int]:
    stop = queries.start[i + 1] if i + 1 < len(queries.start) else len(queries.automaton.final)
    return queries.automaton.first[queries.start[i]], queries.automaton.first[stop]


@step
def _flag_roles(queries: Queries, i: int, kinds: Array, flags: Array, counts: Array) -> bool:
    """Mark the labels that begin and continue query `i`, and say whether it has a wildcard."""
    query, of_any_word, counts[_SILENCES] = queries.automaton, 0, 0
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
            counts[_SILENCES] += kinds[query.label[arc]] == SILENCE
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
def _compose_segment(table: Array, g: int, queries: Queries, i: int, search: _Search, room: Room, best: Best) -> int:
    live, to_index = whole(table, g, LIVE, np.uint8, 1), whole(table, g, TO_INDEX, np.int32, 4)
    flags, pause, counts, seeded = search
    groups, depth = _seed(table, g, queries, i, search, room.places, len(live))
    if groups == NO_ROOM:
        return NO_ROOM
    for u in range(len(live) if depth != _ABSENT else 0):
        if seeded[_HELD, u] != groups or not live[u]:
            continue
        if room.stop[0]:
            return STOPPED
        composition = _Composition(open_graph(table, g, u), to_index, queries.automaton, flags, pause, room, counts)
        place = whole_number(seeded[_FIRST_PLACE, u]) if depth >= 0 else -1
        found = _match_utterance(composition, whole_number(queries.start[i]), place, depth)
        if found < 0:
            return found
        for h in range(merge_spans(room.spans, sort_spans(room.spans, found), queries.phrase[i], room.leaders)):
            if not _add_hit(room, counts, room.leaders[h], i, table[g, FIRST_ROW, 0] + u, best):
                return NO_ROOM
    return DONE


@step
def _group_from(table: Array, g: int, seed: Array, first: int) -> tuple[int, int]:
    """Where the group of seeds that begins at `first` ends, and its number of postings."""
    stop, size = first, 0
    while stop < len(seed) and seed[stop, _DEPTH] == seed[first, _DEPTH]:
        _, begin, end = posting_range(table, g, seed[stop, _SEED_LABEL])
        stop, size = stop + 1, size + end - begin
    return stop, size


@step
def _seed(
    table: Array, g: int, queries: Queries, i: int, search: _Search, places: Array, utterances: int
) -> tuple[int, int]:
    """Count how many of the query's rarer groups each utterance holds in a row, and list the places of the rarest.

    Returns how many groups were counted, and the depth of the one whose places are listed.
    """
    seed, seeded = queries.seed[queries.first_seed[i] : queries.first_seed[i + 1]], search.seeded
    rarest, least, first = 0, -1, 0
    while first < len(seed):
        stop, size = _group_from(table, g, seed, first)
        if least < 0 or size < least:
            rarest, least = first, size
        first = stop
    if least == 0:
        return 0, _ABSENT
    has_places = len(seed) > 0 and is_positional(table, g) and not search.counts[_SILENCES]
    if has_places and least > len(places):
        return NO_ROOM, _ANYWHERE
    for u in range(utterances):
        seeded[_HELD, u], seeded[_FIRST_PLACE, u] = 0, -1
    groups = listed = first = 0
    while first < len(seed):
        stop, size = _group_from(table, g, seed, first)
        is_rare = size <= least * (_POSTINGS_A_PLACE if has_places else _POSTINGS_AN_UTTERANCE)
        for j in range(first, stop if is_rare else first):
            _, begin, end = posting_range(table, g, seed[j, _SEED_LABEL])
            postings = open_postings(table, g, begin, end)
            for p in range(end - begin):
                u = postings.utterance[p]
                seeded[_HELD, u] += seeded[_HELD, u] == groups
                if has_places and first == rarest:
                    places[listed, _PLACE], places[listed, _NEXT_PLACE] = postings.state[p], seeded[_FIRST_PLACE, u]
                    seeded[_FIRST_PLACE, u], listed = listed, listed + 1
        first, groups = stop, groups + is_rare
    return groups, whole_number(seed[rarest, _DEPTH]) if has_places else _ANYWHERE


@step
def _add_hit(room: Room, counts: Array, span: int, query: int, row: int, best: Best) -> bool:
    """Make a hit of a span that leads others, with its likeliest words. False if there is no room."""
    hits, spans, h = room.hits, room.spans, counts[_HITS]
    if h == len(hits):
        return False
    hits[h, QUERY], hits[h, ROW], hits[h, BEGIN], hits[h, FINISH] = query, row, spans[span, START], spans[span, END]
    hits[h, MASS], hits[h, PATH] = min(spans[span, TOTAL], 1.0), counts[_SPELLED]
    best.expected[query] += hits[h, MASS]
    if not hits[h, MASS] > 0 or falls_short(hits, counts[_FIRST_HIT], h, best):
        return True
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
    counts[_HITS] = keep(hits, counts[_FIRST_HIT], h, best)
    return True

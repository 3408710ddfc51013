"""Kernels that compose word automata with the factor transducer: a forward pass from the postings."""

import math
from typing import NamedTuple

import numpy as np

from kwsfst.index.access import FIRST_ROW, LIVE, TO_INDEX, whole
from kwsfst.index.postings import is_positional, open_postings, posting_range
from kwsfst.index.record import Graph
from kwsfst.index.spans import END, START, TAG, TOTAL, add_span, merge_spans, sort_spans
from kwsfst.index.stored import open_graph, open_path, prefetch_path, step_of
from kwsfst.lattice.vocabulary import SILENCE, WORD
from kwsfst.query.automaton import ANY_WORD
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel, step, whole_number
from kwsfst.search.best import BEGIN, FINISH, MASS, PATH, PATH_HASH, QUERY, ROW, Best, falls_short, keep
from kwsfst.search.room import (
    BEGAN,
    BEGINS,
    CONTINUES,
    COUNTS,
    DONE,
    FIRST_HIT,
    HITS,
    KIND,
    LABEL,
    LIKELIEST,
    NEXT,
    NEXT_PLACE,
    NO_ROOM,
    PARENT,
    PLACE,
    SILENCES,
    SPANS,
    SPELLED,
    STATE,
    STEPS_LEFT,
    STOPPED,
    SUMMED,
    TOKENS,
    TOO_COSTLY,
    WORD_END,
    Matcher,
    Queries,
    Room,
    next_arc,
)
from kwsfst.search.single_path import match_places

# The steps that one utterance may take, for each of its arcs.
_STEPS_AN_ARC = 20_000
# About so many postings are read in the time that one utterance is composed, or one place of a single path.
_POSTINGS_AN_UTTERANCE, _POSTINGS_A_PLACE = 200, 16
# In place of a depth: a match may begin at any state, or a segment has none.
_ANYWHERE, _ABSENT = -1, -2
# The columns of `Queries.seed`.
_DEPTH, _SEED_LABEL = range(2)
# The rows of `_Search.seeded`.
_HELD, _FIRST_PLACE = range(2)


class _Search(NamedTuple):
    """What lasts from one utterance to the next. `seeded` has a column for each utterance of a segment."""

    flags: Array
    pause: int
    counts: Array
    seeded: Array


class _Move(NamedTuple):
    """A token's way across a run of arcs: the query's state that it reaches, and its mass on entering them."""

    token: int
    label: int
    is_silent: bool
    reached: int
    mass: float


@step
def _match(matcher: Matcher, graph: Graph) -> int:
    """Put the spans of the query's matches in the room, or say why not."""
    time, posterior, first_run, run_label, _, arc_step, _, _ = graph
    room, counts = matcher.room, matcher.counts
    if len(time) > len(room.heads):
        return NO_ROOM
    for s in range(len(time)):
        room.heads[s] = -1
    counts[TOKENS], counts[SPANS], counts[STEPS_LEFT] = 1, 0, _STEPS_AN_ARC * (len(arc_step) + 100)
    for s in range(len(time) - 1):
        for r in range(first_run[s], first_run[s + 1]):
            label, k = whole_number(matcher.to_index[run_label[r]]), whole_number(room.heads[s])
            if matcher.flags[label] & BEGINS:
                # Token 0 is the factor transducer's arc from its start into this state.
                room.tokens[0, NEXT], room.tokens[0, STATE], room.tokens[0, BEGAN] = k, matcher.start, time[s]
                room.token_mass[0, SUMMED], k = math.exp(np.float64(posterior[s])), 0
            while k >= 0:
                status = _take_moves(matcher, graph, k, label, s, r)
                if status != DONE:
                    return status
                k = whole_number(room.tokens[k, NEXT])
    return DONE


@step
def _take_moves(matcher: Matcher, graph: Graph, k: int, label: int, s: int, r: int) -> int:
    """Take token `k` across run `r` of state `s`: as a silence, then by the query's arcs for any word and for this."""
    first, labels, targets, weights, _ = matcher.query
    state, mass = whole_number(matcher.room.tokens[k, STATE]), matcher.room.token_mass[k, SUMMED]
    kind, status = matcher.flags[label] & KIND, DONE
    if kind == SILENCE and k > 0 and first[state] < first[state + 1]:
        status = _cross(matcher, graph, _Move(k, label, True, state, mass), s, r)
    arc, end = whole_number(first[state]), whole_number(first[state + 1])
    while arc < end and status == DONE:
        arc = next_arc(labels, arc, end, label, kind == WORD)
        if arc < end:
            move = _Move(k, label, False, whole_number(targets[arc]), mass * weights[arc])
            status, arc = _cross(matcher, graph, move, s, r), arc + 1
    return status


@step
def _cross(matcher: Matcher, graph: Graph, move: _Move, s: int, r: int) -> int:
    """Follow each arc of a run, to a span if the query ends there and to a token if it goes on."""
    time, _, _, _, first_arc, arc_step, step_high, probability = graph
    query, room, counts = matcher.query, matcher.room, matcher.counts
    arcs, ending = first_arc[r + 1] - first_arc[r], counts[TOKENS]
    if counts[TOKENS] + arcs >= len(room.tokens) or counts[SPANS] + arcs > len(room.spans):
        return NO_ROOM
    final = 0.0 if move.is_silent else query.final[move.reached]
    if final > 0:
        room.tokens[ending, PARENT], room.tokens[ending, LABEL] = move.token, move.label
        counts[TOKENS] += 1
    began, goes_on = float(room.tokens[move.token, BEGAN]), query.first[move.reached] < query.first[move.reached + 1]
    for a in range(first_arc[r], first_arc[r + 1]):
        t = s + step_of(arc_step, step_high, a)
        word_end = room.tokens[move.token, WORD_END] if move.is_silent else time[t]
        if time[t] - word_end > matcher.pause or not (final > 0 or _may_go_on(matcher, graph, t)):
            continue
        mass = move.mass * math.exp(probability[a])
        if final > 0:
            counts[SPANS] = add_span(room.spans, counts[SPANS], began, float(time[t]), mass * final, float(ending))
        if goes_on:
            _arrive(matcher, move, t, word_end, mass)
    counts[STEPS_LEFT] -= 1 + arcs
    return TOO_COSTLY if counts[STEPS_LEFT] < 0 else DONE


@step
def _may_go_on(matcher: Matcher, graph: Graph, state: int) -> bool:
    _, _, first_run, run_label, _, _, _, _ = graph
    for r in range(first_run[state], first_run[state + 1]):
        if matcher.flags[matcher.to_index[run_label[r]]] & (CONTINUES | SILENCE):
            return True
    return False


@step
def _arrive(matcher: Matcher, move: _Move, t: int, word_end: int, mass: float) -> None:
    """Add to the token of lattice state `t` that has the same start, query state and end of its last word."""
    room, counts = matcher.room, matcher.counts
    tokens, began, j = room.tokens, room.tokens[move.token, BEGAN], whole_number(room.heads[t])
    while j >= 0:
        if tokens[j, BEGAN] == began and tokens[j, STATE] == move.reached and tokens[j, WORD_END] == word_end:
            break
        j = whole_number(tokens[j, NEXT])
        counts[STEPS_LEFT] -= 1
    if j < 0:
        j = counts[TOKENS]
        counts[TOKENS] += 1
        tokens[j, NEXT], tokens[j, STATE], tokens[j, BEGAN] = room.heads[t], move.reached, began
        tokens[j, WORD_END], room.token_mass[j, SUMMED], room.token_mass[j, LIKELIEST] = word_end, 0.0, -1.0
        room.heads[t] = j
    room.token_mass[j, SUMMED] += mass
    if mass > room.token_mass[j, LIKELIEST]:
        room.token_mass[j, LIKELIEST] = mass
        tokens[j, PARENT], tokens[j, LABEL] = move.token, 0 if move.is_silent else move.label


@kernel
def compose(
    table: Array, queries: Queries, begin: int, kinds: Array, pause: int, room: Room, best: Best
) -> tuple[int, int, int]:
    """Search the queries from `begin` until one cannot finish. Returns why, that query, and the hits before it."""
    flags, counts, most = np.empty(len(kinds), np.uint8), np.zeros(COUNTS, np.int64), 0
    for label in range(len(kinds)):
        flags[label] = kinds[label]
    for g in range(len(table)):
        most = max(most, table[g, LIVE, 1])
    search = _Search(flags, pause, counts, np.empty((2, most), np.int32))
    for i in range(begin, len(queries.start)):
        counts[FIRST_HIT], best.expected[i] = counts[HITS], 0.0
        has_wildcard = _flag_roles(queries, i, kinds, flags, counts)
        for g in range(len(table)):
            status = _compose_segment(table, g, queries, i, search, room, best)
            if status != DONE:
                return status, i, counts[FIRST_HIT]
        _clear_roles(queries, i, has_wildcard, flags)
    return DONE, len(queries.start), counts[HITS]


@step
def _arcs_of(queries: Queries, i: int) -> tuple[int, int]:
    stop = queries.start[i + 1] if i + 1 < len(queries.start) else len(queries.automaton.final)
    return queries.automaton.first[queries.start[i]], queries.automaton.first[stop]


@step
def _flag_roles(queries: Queries, i: int, kinds: Array, flags: Array, counts: Array) -> bool:
    """Mark the labels that begin and continue query `i`, and say whether it has a wildcard."""
    query, of_any_word, counts[SILENCES] = queries.automaton, 0, 0
    begin, end = _arcs_of(queries, i)
    for arc in range(begin, end):
        role = CONTINUES
        if arc < query.first[queries.start[i] + 1]:
            # A plain phrase never returns to its start.
            role = BEGINS if queries.phrase[i] else BEGINS | CONTINUES
        if query.label[arc] == ANY_WORD:
            of_any_word |= role
        else:
            flags[query.label[arc]] |= role
            counts[SILENCES] += kinds[query.label[arc]] == SILENCE
    if of_any_word:
        for label in range(len(kinds)):
            if kinds[label] == WORD:
                flags[label] |= of_any_word
    return of_any_word != 0


@step
def _clear_roles(queries: Queries, i: int, has_wildcard: bool, flags: Array) -> None:
    if has_wildcard:
        for label in range(len(flags)):
            flags[label] &= KIND
        return
    begin, end = _arcs_of(queries, i)
    for arc in range(begin, end):
        flags[queries.automaton.label[arc]] &= KIND


@step
def _compose_segment(table: Array, g: int, queries: Queries, i: int, search: _Search, room: Room, best: Best) -> int:
    live, to_index = whole(table, g, LIVE, np.uint8, 1), whole(table, g, TO_INDEX, np.int32, 4)
    flags, pause, counts, seeded = search
    groups, depth = _seed(table, g, queries, i, search, room.places, len(live))
    if groups == NO_ROOM:
        return NO_ROOM
    if depth >= 0:
        _prefetch_places(table, g, seeded, len(live), groups, room.places)
    matcher = Matcher(queries.automaton, whole_number(queries.start[i]), to_index, flags, pause, room, counts)
    for u in range(len(live) if depth != _ABSENT else 0):
        if seeded[_HELD, u] != groups or not live[u]:
            continue
        if room.stop[0]:
            return STOPPED
        if depth == _ANYWHERE or not _match_path(matcher, table, g, u, whole_number(seeded[_FIRST_PLACE, u]), depth):
            status = _match(matcher, open_graph(table, g, u))
            if status != DONE:
                return status
        found = counts[SPANS]
        for h in range(merge_spans(room.spans, sort_spans(room.spans, found), queries.phrase[i], room.leaders)):
            if not _add_hit(room, counts, room.leaders[h], i, table[g, FIRST_ROW, 0] + u, best):
                return NO_ROOM
    return DONE


@step
def _prefetch_places(table: Array, g: int, seeded: Array, utterances: int, groups: int, places: Array) -> None:
    """Waiting for memory would take four times as long as the matching."""
    for u in range(utterances):
        if seeded[_HELD, u] == groups:
            prefetch_path(table, g, u, -1)
    for u in range(utterances):
        place = seeded[_FIRST_PLACE, u] if seeded[_HELD, u] == groups else -1
        while place >= 0:
            prefetch_path(table, g, u, whole_number(places[place, PLACE]))
            place = places[place, NEXT_PLACE]


@step
def _match_path(matcher: Matcher, table: Array, g: int, u: int, place: int, depth: int) -> bool:
    time, label, arcs = open_path(table, g, u)
    matcher.counts[TOKENS], matcher.counts[SPANS] = 1, 0
    return arcs == len(label) == len(time) - 1 and match_places(matcher, time, label, place, depth)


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
    has_places = len(seed) > 0 and is_positional(table, g) and not search.counts[SILENCES]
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
                    places[listed, PLACE], places[listed, NEXT_PLACE] = postings.state[p], seeded[_FIRST_PLACE, u]
                    seeded[_FIRST_PLACE, u], listed = listed, listed + 1
        first, groups = stop, groups + is_rare
    return groups, whole_number(seed[rarest, _DEPTH]) if has_places else _ANYWHERE


@step
def _add_hit(room: Room, counts: Array, span: int, query: int, row: int, best: Best) -> bool:
    """Make a hit of a span that leads others, with its likeliest words. False if there is no room."""
    hits, spans, h = room.hits, room.spans, counts[HITS]
    if h == len(hits):
        return False
    hits[h, QUERY], hits[h, ROW], hits[h, BEGIN], hits[h, FINISH] = query, row, spans[span, START], spans[span, END]
    hits[h, MASS], hits[h, PATH] = min(spans[span, TOTAL], 1.0), counts[SPELLED]
    best.expected[query] += hits[h, MASS]
    if not hits[h, MASS] > 0 or falls_short(hits, counts[FIRST_HIT], h, best):
        return True
    k, digest, spelled = np.int64(spans[span, TAG]), 0, counts[SPELLED]
    while k > 0:
        if spelled + 2 > len(room.paths):
            return False
        if room.tokens[k, LABEL]:
            room.paths[spelled] = room.tokens[k, LABEL]
            digest = (digest * 1_000_000_007 + room.paths[spelled]) & ((1 << 52) - 1)
            spelled += 1
        k = room.tokens[k, PARENT]
    room.paths[spelled], hits[h, PATH_HASH], counts[SPELLED] = 0, digest, spelled + 1
    counts[HITS] = keep(hits, counts[FIRST_HIT], h, best)
    return True

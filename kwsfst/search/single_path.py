"""Matching on a single path, such as a transcript: the query is tried only where a posting says that it may be."""

from typing import Any

from kwsfst.index.spans import add_span
from kwsfst.lattice.vocabulary import SILENCE, WORD
from kwsfst.runtime.compiled import step, whole_number
from kwsfst.search.room import (
    KIND,
    LABEL,
    NEXT_PLACE,
    PARENT,
    PLACE,
    SPANS,
    STATE,
    SUMMED,
    TOKENS,
    Matcher,
    next_arc,
)

# Matches that meet again are not joined here, so an ambiguous query is left to the forward pass.
_MOST_AT_ONCE = 32


@step
def match_places(matcher: Matcher, time: Any, label: Any, place: int, depth: int) -> bool:
    """Add the spans of the query's matches to the room. False if that takes the forward pass after all.

    `place` begins a list in `Room.places` of where each match has a word, which `depth` others come before.
    """
    while place >= 0:
        state = whole_number(matcher.room.places[place, PLACE])
        if state >= len(label) or _shares_its_posting(time, label, state):
            return False
        words = depth
        while words and state:
            state -= 1
            words -= matcher.flags[matcher.to_index[label[state]]] & KIND != SILENCE
        if not (words or _match_from(matcher, time, label, state)):
            return False
        place = whole_number(matcher.room.places[place, NEXT_PLACE])
    return True


@step
def _shares_its_posting(time: Any, label: Any, state: int) -> bool:
    """As a word does that is said twice at one instant."""
    other = state
    while other > 0 and time[other - 1] == time[state]:
        other -= 1
    while other < len(label) and time[other] == time[state]:
        if other != state and label[other] == label[state]:
            return True
        other += 1
    return False


@step
def _match_from(matcher: Matcher, time: Any, label: Any, begin: int) -> bool:
    """The tokens from `first` to `last` are the ways in which the query has taken the words so far."""
    query, room, counts = matcher.query, matcher.room, matcher.counts
    first, last, free, word_end = 0, 1, counts[TOKENS], begin
    room.tokens[0, STATE], room.token_mass[0, SUMMED] = matcher.start, 1.0
    for s in range(begin, len(label)):
        word = whole_number(matcher.to_index[label[s]])
        kind, newest = matcher.flags[word] & KIND, free
        if kind == SILENCE and s > begin and time[s + 1] - time[word_end] <= matcher.pause:
            continue
        for k in range(first, last):
            end = whole_number(query.first[room.tokens[k, STATE] + 1])
            arc = next_arc(query.label, whole_number(query.first[room.tokens[k, STATE]]), end, word, kind == WORD)
            while arc < end:
                if free - newest > _MOST_AT_ONCE or free == len(room.tokens) or counts[SPANS] == len(room.spans):
                    return False
                reached, mass = query.target[arc], room.token_mass[k, SUMMED] * query.weight[arc]
                room.tokens[free, STATE], room.tokens[free, PARENT], room.tokens[free, LABEL] = reached, k, word
                room.token_mass[free, SUMMED] = mass
                if query.final[reached] > 0:
                    start, until, mass = float(time[begin]), float(time[s + 1]), mass * query.final[reached]
                    counts[SPANS] = add_span(room.spans, counts[SPANS], start, until, mass, float(free))
                    counts[TOKENS] = free + 1
                free, arc = free + 1, next_arc(query.label, arc + 1, end, word, kind == WORD)
        if free == newest:
            break
        first, last, word_end = newest, free, s + 1
    return True

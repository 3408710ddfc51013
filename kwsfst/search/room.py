"""What the kernels of exact search are given: the queries, and room to work in."""

from typing import NamedTuple

from kwsfst.query.automaton import ANY_WORD, Automaton
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import step

DONE, NO_ROOM, TOO_COSTLY, STOPPED = 0, -1, -2, -3
# A token is a partial match that has reached a lattice state. PARENT and LABEL spell its likeliest words.
NEXT, STATE, BEGAN, WORD_END, PARENT, LABEL, TOKEN_FIELDS = range(7)
# The columns of `Room.token_mass`: of all the paths to a token, and of the likeliest.
SUMMED, LIKELIEST = range(2)
# The columns of `Room.places`.
PLACE, NEXT_PLACE = range(2)
# Above a label's kind: whether the query can begin with it, and whether it can go on with it.
KIND, BEGINS, CONTINUES = 3, 4, 8
# What a composition counts: tokens, spans and steps in the present utterance; hits and their labels in all; and for
# the present query, the hits before it and its arcs for silences.
TOKENS, SPANS, STEPS_LEFT, HITS, SPELLED, FIRST_HIT, SILENCES, COUNTS = range(8)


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


class Matcher(NamedTuple):
    """One query in one segment. `flags` has each label's kind and roles, and `counts` what has been used up."""

    query: Automaton
    start: int
    to_index: Array
    flags: Array
    pause: int
    room: Room
    counts: Array


@step
def next_arc(labels: Array, arc: int, end: int, label: int, is_word: bool) -> int:
    """The first of a state's arcs from `arc` on that takes this label, or `end`. Those for any word come first."""
    if arc < end and labels[arc] == ANY_WORD and is_word:
        return arc
    stop = end
    while arc < stop:
        middle = (arc + stop) >> 1
        if labels[middle] < label:
            arc = middle + 1
        else:
            stop = middle
    return arc if arc < end and labels[arc] == label else end

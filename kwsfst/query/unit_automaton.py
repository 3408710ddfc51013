"""A phrase graph spelled in a tier's units, as the arrays that decoding reads."""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from kwsfst.errors import QueryError
from kwsfst.lattice.lexicon import Pronunciations
from kwsfst.query.phrase_graph import Edge, PhraseGraph, Tokens, Wildcard
from kwsfst.runtime.arrays import Array

MOST_ARCS = 1_000_000
# The `said` unit of an arc that reads a whole heard word; and the `output` of one that writes nothing.
ANY_WORD, NO_OUTPUT = -1, -1
ARC = np.dtype([("said", np.int32), ("target", np.int32), ("output", np.int32), ("weight", np.float32)])


class UnitAutomaton(NamedTuple):
    """It starts in state 0. The `arcs` of state `s` are rows `first[s]:first[s + 1]`, with any for ANY_WORD first.

    An arc reads one of the `units`, and may write one of the `outputs`. A path's outputs, joined, are its phrase.
    `final` is the weight of ending in each state.
    """

    first: Array
    arcs: Array
    final: Array
    units: list[str]
    outputs: list[Tokens]


def spelled_automaton(graph: PhraseGraph, spell: Callable[[str], Pronunciations]) -> UnitAutomaton:
    """The words that leave a state share a trie of their spellings. A token that is spelled as nothing is skipped."""
    spell, states = cache(spell), len(graph.edges)
    units: dict[str, int] = {}
    outputs: dict[Tokens, int] = {}
    children: dict[tuple[int, str], int] = {}
    rows: list[tuple[int, int, int, int, float]] = []
    final = np.zeros(states)
    for state in range(states):
        for reached, skipped, so_far in _past_silent(graph, state, spell):
            final[state] = max(final[state], math.exp(-so_far - graph.final.get(reached, math.inf)))
            for token, target, cost in graph.edges[reached]:
                output, weight = outputs.setdefault((*skipped, token), len(outputs)), math.exp(-so_far - cost)
                if isinstance(token, Wildcard):
                    rows.append((state, ANY_WORD, target, output, weight))
                    continue
                for spelling, share in (each for each in spell(token) if each[0]):
                    node = state
                    for unit in spelling[:-1]:
                        if (node, unit) not in children:
                            child = children[node, unit] = states + len(children)
                            rows.append((node, units.setdefault(unit, len(units)), child, NO_OUTPUT, 1.0))
                        node = children[node, unit]
                    rows.append((node, units.setdefault(spelling[-1], len(units)), target, output, weight * share**0.7))
                if len(rows) > MOST_ARCS:
                    raise QueryError(f"spelled out, the query has over {MOST_ARCS:,} arcs. Split it into several.")
    rows.sort(key=lambda row: row[:2])
    first = np.searchsorted([row[0] for row in rows], np.arange(states + len(children) + 1))
    arcs = np.array([row[1:] for row in rows], ARC)
    return UnitAutomaton(first, arcs, np.append(final, np.zeros(len(children))), list(units), list(outputs))


def _past_silent(
    graph: PhraseGraph, state: int, spell: Callable[[str], Pronunciations]
) -> Iterator[tuple[int, Tokens, float]]:
    """The state, and those that spaces and punctuation alone lead to from it; each with those tokens and their cost."""

    def is_silent(edge: Edge) -> bool:
        return isinstance(edge.token, str) and any(not spelling for spelling, _ in spell(edge.token))

    found: list[tuple[int, Tokens, float]] = [(state, (), 0.0)]
    seen = {state}
    for reached, skipped, so_far in found:
        yield reached, skipped, so_far
        for token, target, cost in filter(is_silent, graph.edges[reached]):
            if target not in seen:
                seen.add(target)
                found.append((target, (*skipped, token), so_far + cost))

"""Which phrases of a query to search for, when it has too many to try them all."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from kwsfst.errors import QueryError
from kwsfst.lattice.lexicon import Pronunciations
from kwsfst.lattice.units import graphemes
from kwsfst.query.confusion import Channel
from kwsfst.query.phrase_graph import PhraseGraph, Tokens
from kwsfst.query.unit_automaton import ANY_WORD, NO_OUTPUT, UnitAutomaton, spelled_automaton
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.progress import progress
from kwsfst.runtime.workers import map_in_threads
from kwsfst.search.decoding import LONGEST, MATCH, Machine, Pruning, decode
from kwsfst.search.matching import Matching
from kwsfst.search.searcher import Searcher
from kwsfst.search.tier import TierSearch
from kwsfst.search.windows import Rules
from kwsfst.values.term import Term

MOST_PROPOSED = 5000
# A true match gains with nearly every unit, so a partial one must too. The figures are in nats.
_PRUNING = Pruning(
    floor=np.exp(np.minimum(0.5 * np.arange(LONGEST + 1) - 1.0, 3.0)), drop=math.exp(-3.0), least=math.exp(3.5)
)
_LEAST_MASS = 0.02
_SPELLINGS = 2
_SECONDS_A_TASK = 900.0


class Proposals(NamedTuple):
    """The phrases that may have been said, with their weights; and any ways in which the search for them fell short."""

    phrases: dict[Tokens, float]
    shortfalls: list[str]


class Decoded(NamedTuple):
    """MATCH records, and whether partial matches were lost for lack of room."""

    matches: Array
    overflowed: bool


def propose(searcher: Searcher, graph: PhraseGraph, term: Term, matching: Matching) -> Proposals:
    """Decode all the speech with the whole query, in the first tier of each set of lattices that can spell it."""
    graph = graph.in_words()
    if graph.of_characters and term.unit == "phone":
        raise QueryError("its characters spell too many phones. Attach a symbol table of phones.")
    suited = searcher.suited(Term("", unit="grapheme") if graph.of_characters else term)
    if not suited:
        raise QueryError("no sub-word tier was searched.")
    decoding, odds, shortfalls = graph.for_decoding(), dict[Tokens, float](), []
    if not graph.of_characters and term.unit == "word":
        tokens = {edge.token for own in graph.edges for edge in own}
        searcher.prepare([Term(token) for token in tokens if isinstance(token, str)])
    for search in {search.tier.unit: search for search in reversed(suited)}.values():
        automaton = spelled_automaton(decoding, partial(_spell, searcher, search, graph, term, matching))
        for matches, overflowed in _decode_all(search, automaton, matching):
            shortfalls += ["it matches in too many ways at once, so some matches may be missed."] * overflowed
            for outputs, found in zip(matches["outputs"].tolist(), matches["odds"].tolist(), strict=True):
                phrase = tuple(token for at in outputs[::-1] if at != NO_OUTPUT for token in automaton.outputs[at])
                odds[phrase] = max(found, odds.get(phrase, 0.0))
    if len(odds) > MOST_PROPOSED:
        shortfalls.append(
            f"{len(odds):,} of its phrases may have been said; only the best {MOST_PROPOSED:,} were tried."
        )
    if graph.of_bytes:
        shortfalls.append("it spells endless words in bytes, so letters beyond ASCII are matched only exactly.")
    best = sorted(odds, key=lambda phrase: (-odds[phrase], str(phrase)))[:MOST_PROPOSED]
    weights = {graph.words(phrase): graph.weight(phrase) or 1.0 for phrase in best}
    return Proposals({words: weight for words, weight in weights.items() if words}, list(dict.fromkeys(shortfalls)))


def _spell(
    searcher: Searcher, search: TierSearch, graph: PhraseGraph, term: Term, matching: Matching, token: str
) -> Pronunciations:
    """A token that the tier cannot spell has no spellings. A space or a mark has an empty one."""
    if graph.of_bytes and not token.isascii():
        return []
    if graph.of_characters:
        return [(graphemes(token) if token.isalnum() else (), 1.0)]
    try:
        return searcher.spellings(Term(token, unit=term.unit), search, matching.grammar)[:_SPELLINGS]
    except QueryError:
        if term.unit == "phone":
            raise
        return []


def _decode_all(search: TierSearch, automaton: UnitAutomaton, matching: Matching) -> Iterator[Decoded]:
    if not automaton.units:
        return
    machine, rows = machine_of(automaton, search.channel), search.snapshot.rows(search.tier.unit)
    rules = search.rules(matching.max_silence, least=_LEAST_MASS)
    task = np.cumsum(search.snapshot.column("duration")[rows]) // _SECONDS_A_TASK
    tasks = np.split(rows, np.flatnonzero(np.diff(task)) + 1)

    def one(rows: Array) -> Decoded:
        found = decode_rows(search, rows, machine, rules, _PRUNING)
        advance(1)
        return found

    with progress("Decoding", len(tasks)) as advance:
        results = map_in_threads(one, tasks, matching.jobs)
    yield from results


def decode_rows(search: TierSearch, rows: Array, machine: Machine, rules: Rules, pruning: Pruning) -> Decoded:
    """`rows` are those of the tier's own lattices."""
    size = 1024
    while True:
        matches = np.empty(size, MATCH)
        with search.table.reading() as addresses:
            count, overflowed = decode(addresses, rows, machine, rules, pruning, matches)
        if count <= size:
            return Decoded(matches[:count].copy(), overflowed)
        size = 2 * count


def machine_of(automaton: UnitAutomaton, channel: Channel) -> Machine:
    """Each unit is weighed alone, since a state has many neighbours. Its phrase is weighed in context afterwards."""
    # The rows for a context that is not known come first.
    substitute = np.ascontiguousarray(channel.weights_alone(automaton.units).T[: len(channel.units)], np.float32)
    first, arcs, final = automaton.first, automaton.arcs, automaton.final
    deleted = arcs["weight"] * substitute[0, arcs["said"]] * (arcs["said"] != ANY_WORD)
    source, by_deleting = np.repeat(np.arange(len(final)), np.diff(first)), deleted * final[arcs["target"]]
    ending, ending_output, most_deleted = final.copy(), np.full(len(final), NO_OUTPUT), np.zeros(len(final))
    np.maximum.at(most_deleted, source, deleted)
    better = np.flatnonzero(by_deleting > final[source])
    # Of repeated positions, an assignment keeps the last: here the best.
    better = better[np.argsort(by_deleting[better], kind="stable")]
    ending[source[better]], ending_output[source[better]] = by_deleting[better], arcs["output"][better]
    return Machine(first, arcs, final, ending, ending_output, most_deleted, substitute, channel.insertions)

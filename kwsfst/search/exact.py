"""Exact search: words from their postings, and phrases and automata by composition."""

import math
import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kwsfst.errors import InputError
from kwsfst.index import spans
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.table import Table
from kwsfst.query.automaton import ANY_WORD, Automaton
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.runtime.stopping import checkpoint, current_stop
from kwsfst.runtime.workers import core_count, map_in_threads
from kwsfst.search import composition as kernels
from kwsfst.search.best import (
    HIT_FIELDS,
    PATH,
    PATH_HASH,
    QUERY,
    Best,
    Wanted,
    rank,
    read_postings,
)
from kwsfst.search.filters import EVERYWHERE, Filter
from kwsfst.search.room import NO_ROOM, TOKEN_FIELDS, TOO_COSTLY, Queries, Room
from kwsfst.values.hits import Hits, Problem
from kwsfst.values.term import Term

MAX_SILENCE: Seconds = 0.5
# One query's limit, both of hits and of partial matches in one utterance.
MOST_ROOM = 1 << 23
_FIRST_ROOM = 1 << 14
_HITS_A_WORD = 256
_DEEPEST_SEED = 8
# Phrases times seconds of speech: about a fiftieth of a second of work.
_WORTH_A_THREAD = 1e7
_TOO_COSTLY = "it matches in too many ways. Make it more specific."
_spare = threading.local()

Phrase = list[list[int]]
"""The labels allowed at each position of a plain term: the form that needs no automaton built."""
Query = Automaton | Phrase


class Found(NamedTuple):
    """The hits, and each term's expected count in the whole index, whatever the limit and the filter."""

    hits: Hits
    expected: Array


class _Part(NamedTuple):
    """What was found for the terms that have these `numbers`. The rows number those terms from 0."""

    numbers: list[int]
    rows: Array
    matched: Array
    expected: Array
    failed: list[int]


class _Held(NamedTuple):
    """What every search of one unit needs. Hits name the `primary` row of each of its own, if that is another."""

    table: Table
    keys: Array
    offsets: Array
    primary: Array | None
    no_hits: Hits


def search_automata(
    snapshot: Snapshot,
    terms: Sequence[Term],
    queries: Sequence[Query | None],
    max_silence: Seconds = MAX_SILENCE,
    limit: int | None = None,
    where: Filter = EVERYWHERE,
    unit: str = "word",
    jobs: int | None = None,
    keep_ties: bool = True,
) -> Found:
    """The hits of each term's query (None to skip it), best first, with posteriors as scores.

    With a `limit`, hits beyond a term's best `limit` may be left out; unless `keep_ties`, even those with the same
    posterior as the last.
    """
    held = snapshot.memo(("exact search", unit), lambda: _held(snapshot, unit))
    table, keys, filtered = held.table, held.keys, where is not EVERYWHERE and where != EVERYWHERE
    words, others = {}, {}
    for i, query in enumerate(queries):
        if isinstance(query, list) and len(query) == 1 and len(query[0]) == 1:
            words[i] = query[0][0]
        elif query is not None:
            others[i] = query
    # The kernel tells speakers only by their utterances.
    by_turn = bool(where.speakers) and snapshot.has_turns
    enough = 0 if by_turn else limit or 0
    most, parts = 0 if keep_ties else enough, []
    if words:
        wanted = Wanted(where.rows(snapshot), float(where.start), float(where.end), enough)
        parts.append(_read_words(table, words, wanted, Best(most, keys, np.empty(len(words)))))
    if others:
        pause, most = int(min(max_silence, 1e6) * 1000 + 0.5), 0 if filtered else most

        def compose(share: dict[int, Query]) -> _Part:
            return _compose(table, share, unit, pause, Best(most, keys, np.empty(len(share))))

        shares = _shared_out(others, snapshot.duration, jobs)
        parts += map_in_threads(compose, shares, len(shares)) if len(shares) > 1 else [compose(others)]
    found = _ranked(held, terms, parts)
    return found._replace(hits=where.apply(found.hits, snapshot)) if filtered and (others or by_turn) else found


def _shared_out(queries: dict[int, Query], duration: Seconds, jobs: int | None) -> list[dict[int, Query]]:
    if len(queries) == 1 and jobs is None:
        return [queries]
    worth = min(int(len(queries) * duration // _WORTH_A_THREAD) + 1, len(queries))
    if (shares := min(core_count(jobs), worth)) == 1:
        return [queries]
    return [dict(list(queries.items())[share::shares]) for share in range(shares)]


def _ranked(held: _Held, terms: Sequence[Term], parts: list[_Part]) -> Found:
    rows, matched, expected, failed = _united(parts, len(terms))
    numbers, values = np.empty((3, len(rows)), np.int32), np.empty((3, len(rows)))
    rank(rows, held.keys, held.offsets, numbers, values)
    utterance, posterior = numbers[2], values[2]
    phrase = np.empty(len(rows), object)
    phrase.fill("")
    hits = held.no_hits.unchecked(
        terms=terms,
        term=numbers[1],
        utterance=utterance if held.primary is None else held.primary[utterance],
        start=values[0],
        end=values[1],
        posterior=posterior,
        score=posterior,
        decision=posterior >= 0.5,
        matched=matched.take(numbers[0]),
        probability=posterior.copy(),
        phrase=phrase,
        features={},
        problems=[Problem(terms[number], _TOO_COSTLY) for number in failed],
    )
    return Found(hits, expected)


def _held(snapshot: Snapshot, unit: str) -> _Held:
    snapshot.table(unit).check_labels()
    primary = None if snapshot.units[:1] == [unit] else snapshot.primary.astype(np.int32)
    no_hits = Hits.from_columns((), snapshot.utterances, duration=snapshot.duration, snapshot=snapshot)
    offsets = snapshot.column("offset").astype(float, copy=False)
    return _Held(snapshot.table(unit), snapshot.column("key"), offsets, primary, no_hits)


def _united(parts: list[_Part], terms: int) -> tuple[Array, Array, Array, list[int]]:
    """The parts' rows, with the terms' own numbers; what each matched; each term's count; and those that failed."""
    if len(parts) == 1 and len(parts[0].numbers) == terms:
        return parts[0][1:]
    expected = np.zeros(terms)
    for part in parts:
        expected[part.numbers] = part.expected
        part.rows[:, QUERY] = np.array(part.numbers)[part.rows[:, QUERY].astype(np.intp)]
    rows = _joined([part.rows for part in parts] or [np.empty((0, HIT_FIELDS))])
    matched = _joined([part.matched for part in parts] or [np.empty(0, object)])
    return rows, matched, expected, [number for part in parts for number in part.failed]


def _joined(arrays: list[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _checked(labels: list[int], table: Table, lowest: int) -> list[int]:
    if labels and not (lowest <= min(labels) and max(labels) < len(table.vocabulary) and all(labels)):
        raise InputError("a query has a label that is not a word of the index's vocabulary.")
    return labels


def _read_words(table: Table, words: dict[int, int], wanted: Wanted, best: Best) -> _Part:
    labels, size = np.array(_checked(list(words.values()), table, 1), np.int32), _HITS_A_WORD * len(words)
    with table.reading() as addresses:
        while (
            count := read_postings(addresses, labels, wanted, best, hits := np.empty((size, HIT_FIELDS)))
        ) == NO_ROOM:
            size *= 8
    spelled = np.array([table.vocabulary[label] for label in words.values()], object)
    return _Part(list(words), hits[:count], spelled[hits[:count, QUERY].astype(np.intp)], best.expected, [])


def _join(table: Table, queries: Iterable[Query]) -> Queries:
    """One automaton for all the queries."""
    first: list[int] = []
    label: list[int] = []
    target: list[int] = []
    weight: list[float] = []
    final: list[float] = []
    start, is_phrase, first_seed, seed = [], [], [0], list[int]()
    for query in queries:
        start.append(len(final))
        is_phrase.append(isinstance(query, list))
        if isinstance(query, list):
            for depth, labels in enumerate(query):
                first.append(len(label))
                for each in sorted(labels):
                    label.append(each)
                    target.append(len(first))
                    seed += depth, each
            _checked(label[len(weight) :], table, 1)
            first.append(len(label))
            weight += [1.0] * (len(label) - len(weight))
            final += [0.0] * len(query) + [1.0]
        else:
            listed = _listed(query, table)
            first += [len(label) + arc for arc in listed.first[:-1]]
            label += listed.label
            target += [start[-1] + state for state in listed.target]
            weight += listed.weight
            final += listed.final
            seed += [number for depth, labels in _seeds(listed) for each in labels for number in (depth, each)]
        first_seed.append(len(seed) // 2)
    first.append(len(label))
    automaton = Automaton(
        np.array(first, np.int32),
        np.array(label, np.int32),
        np.array(target, np.int32),
        np.array(weight, float),
        np.array(final, float),
    )
    seeds = np.array(seed, np.int32).reshape(-1, 2)
    return Queries(automaton, np.array(start, np.int32), np.array(is_phrase), np.array(first_seed), seeds)


def _listed(query: Automaton, table: Table) -> Automaton:
    """The automaton, checked, with lists for its arrays. Most are so small that lists are quicker."""
    query = Automaton._make(column.tolist() for column in query)
    first, label, target, weight, final = query
    _checked(label, table, ANY_WORD)  # type: ignore[arg-type]
    shaped = final and len(first) == len(final) + 1 and len(target) == len(weight) == len(label)
    if not (shaped and first[0] == 0 and first[-1] == len(label) and sorted(first) == first):
        raise InputError("a query's arcs are not in order. Make it with Automaton.from_arcs.")
    if target and not 0 <= min(target) <= max(target) < len(final):
        raise InputError("a query has an arc to a state that does not exist.")
    if not all(0 <= each < math.inf for each in {*weight, *final}):
        raise InputError("a query has a weight that is not a number.")
    return query


def _seeds(query: Automaton) -> Iterator[tuple[int, set[int]]]:
    """The labels at each depth that has no wildcard, as deep as every match gets."""
    states = {0}
    for depth in range(_DEEPEST_SEED):
        leaving = [slice(query.first[state], query.first[state + 1]) for state in states]
        if ANY_WORD not in (labels := {label for arcs in leaving for label in query.label[arcs]}):
            yield depth, labels
        states = {state for arcs in leaving for state in query.target[arcs]}
        if not states or any(query.final[state] for state in states):
            return


def _room(size: int) -> Room:
    """A thread keeps its last one, unless that is large, since fresh memory costs more than a short search."""
    if (room := getattr(_spare, "room", None)) is None or len(room.hits) < size:
        room = Room(
            np.empty((size, HIT_FIELDS)),
            np.empty(8 * size, np.int32),
            np.empty((size, TOKEN_FIELDS), np.int32),
            np.empty((size, 2)),
            np.empty((size, spans.FIELDS)),
            np.empty(size, np.int64),
            np.empty(4 * size, np.int32),
            np.empty((4 * size, 2), np.int32),
            np.empty(0, np.uint8),
        )
    if room.stop.base is not (flag := current_stop().flag):
        room = room._replace(stop=np.ndarray(1, np.uint8, flag))
    if len(room.hits) == _FIRST_ROOM:
        _spare.room = room
    return room


def _compose(table: Table, share: dict[int, Query], unit: str, pause: int, best: Best) -> _Part:
    queries, numbers, kinds = _join(table, share.values()), list(share), table.vocabulary.kinds(unit)
    blocks, matched, failed = [], [], []
    begin, room = 0, _room(_FIRST_ROOM)
    while begin < len(numbers):
        with table.reading() as addresses:
            why, stopped, count = kernels.compose(addresses, queries, begin, kinds, pause, room, best)
        checkpoint()
        blocks.append(room.hits[:count].copy())
        matched.append(_spell(blocks[-1], room.paths, table.vocabulary.words))
        if why == TOO_COSTLY or (stopped == begin and len(room.hits) >= MOST_ROOM):
            failed.append(numbers[stopped])
            best.expected[stopped], stopped = 0, stopped + 1
        elif why == NO_ROOM and len(room.hits) < MOST_ROOM:
            room = _room(8 * len(room.hits))
        begin = stopped
    return _Part(numbers, _joined(blocks), _joined(matched), best.expected, failed)


def _spell(rows: Array, paths: Array, words: Sequence[str]) -> Array:
    """What each hit matched. Most have the same words, so each string of words is spelled once."""
    digests = rows[:, PATH_HASH].tolist()
    texts = {}
    for digest, at in dict(zip(digests, rows[:, PATH].tolist(), strict=True)).items():
        backwards, at = [], int(at)
        while label := paths.item(at):
            backwards.append(words[label])
            at += 1
        texts[digest] = " ".join(reversed(backwards))
    return np.fromiter(map(texts.__getitem__, digests), object, len(digests))

"""Exact search: words from their postings, and phrases and automata by composition."""

from collections.abc import Sequence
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
from kwsfst.search.composition import BEGIN, FINISH, HIT_FIELDS, MASS, PATH, PATH_HASH, QUERY, ROW, Queries, Room
from kwsfst.search.filters import Filter
from kwsfst.values.hits import Hits, Problem
from kwsfst.values.term import Term

MAX_SILENCE: Seconds = 0.5
# One query's limit, both of hits and of partial matches in one utterance.
MOST_ROOM = 1 << 23
_FIRST_ROOM = 1 << 14
# About so many postings are read in the time that one utterance is composed.
_POSTINGS_AN_UTTERANCE = 200
# Phrases times seconds of speech: about a fiftieth of a second of work.
_WORTH_A_THREAD = 1e7
_TOO_COSTLY = "it matches in too many ways. Make it more specific."

Phrase = list[list[int]]
"""The labels allowed at each position of a plain term: the form that needs no automaton built."""


class Found(NamedTuple):
    """The hits, and each term's expected count in the whole index, whatever the limit and the filter."""

    hits: Hits
    expected: Array


def search_automata(
    snapshot: Snapshot,
    terms: Sequence[Term],
    queries: Sequence[Automaton | Phrase | None],
    max_silence: Seconds = MAX_SILENCE,
    limit: int | None = None,
    where: Filter = Filter(),  # noqa: B008
    unit: str = "word",
    jobs: int | None = None,
) -> Found:
    """The hits of each term's query (None to skip it), best first, with posteriors as scores.

    With a `limit`, hits beyond a term's best `limit` may be left out.
    """
    table = snapshot.table(unit)
    words, others = {}, {}
    for i, query in enumerate(queries):
        if isinstance(query, list) and len(query) == 1 and len(query[0]) == 1:
            words[i] = query[0][0]
        elif query is not None:
            others[i] = query
    expected = np.zeros(len(terms))
    # The kernel tells speakers only by their utterances.
    by_turn = bool(where.speakers) and any(segment.has_turns for segment in snapshot.segments)
    parts, problems = [(np.empty((0, HIT_FIELDS)), np.empty(0, object))], []
    if words:
        wanted = kernels.Wanted(where.rows(snapshot), float(where.start), float(where.end))
        labels = _checked(np.fromiter(words.values(), np.int32), table, 1)
        rows, expected[list(words)] = _read_words(table, labels, -1 if by_turn else limit or -1, wanted)
        which = rows[:, QUERY].astype(np.intp)
        rows[:, QUERY] = np.fromiter(words, float)[which]
        parts.append((rows, np.array([table.vocabulary[label] for label in words.values()], object)[which]))
    if others:
        pause = int(min(max_silence, 1e6) * 1000 + 0.5)
        shares = min(core_count(jobs), int(len(others) * snapshot.duration // _WORTH_A_THREAD) + 1, len(others))
        batches = [np.fromiter(others, np.intp)[share::shares] for share in range(shares)]

        def compose(numbers: Array) -> tuple[list[tuple[Array, Array]], list[int]]:
            return _compose(table, _join(table, [others[i] for i in numbers.tolist()]), unit, pause)

        for numbers, (found, failed) in zip(batches, map_in_threads(compose, batches, jobs), strict=True):
            for rows, matched in found:
                which = numbers[rows[:, QUERY].astype(np.intp)]
                rows[:, QUERY] = which
                expected += np.bincount(which, rows[:, MASS], len(terms))
                parts.append((rows, matched))
            problems += [Problem(terms[numbers[i]], _TOO_COSTLY) for i in failed]

    rows, matched = (np.concatenate(columns) for columns in zip(*parts, strict=True))
    utterance = rows[:, ROW].astype(np.intp)
    order = np.lexsort((rows[:, BEGIN], snapshot.column("key")[utterance], -rows[:, MASS], rows[:, QUERY]))
    rows, utterance = rows.take(order, axis=0), utterance[order]
    offset = snapshot.column("offset")[utterance]
    hits = Hits.from_columns(
        terms,
        snapshot.utterances,
        rows[:, QUERY],
        utterance if snapshot.units[:1] == [unit] else snapshot.primary[utterance],
        (offset + rows[:, BEGIN] / 1000).round(6),
        (offset + rows[:, FINISH] / 1000).round(6),
        rows[:, MASS].copy(),
        matched=matched[order],
        problems=problems,
        duration=snapshot.duration,
        snapshot=snapshot,
    )
    return Found(where.apply(hits, snapshot) if others or by_turn else hits, expected)


def _checked(labels: Array, table: Table, lowest: int) -> Array:
    if len(labels) and not (lowest <= labels.min() and labels.max() < len(table.vocabulary) and labels.all()):
        raise InputError("a query has a label that is not a word of the index's vocabulary.")
    return labels


def _read_words(table: Table, labels: Array, limit: int, wanted: kernels.Wanted) -> tuple[Array, Array]:
    expected = np.empty(len(labels))
    with table.reading() as addresses:
        size = 1024 if limit > 0 else int(kernels.count_postings(addresses, labels).sum())
        while True:
            hits = np.empty((size, HIT_FIELDS))
            count = kernels.read_postings(addresses, labels, limit, wanted, hits, expected)
            if count != kernels.NO_ROOM:
                return hits[:count], expected
            size *= 8


def _join(table: Table, queries: list[Automaton | Phrase]) -> Queries:
    """One automaton for all the queries. A phrase is sought only in the utterances that hold its rarest words."""
    phrases = [query for query in queries if isinstance(query, list)]
    used = _checked(
        np.array([label for phrase in phrases for labels in phrase for label in labels], np.int32), table, 1
    )
    with table.reading() as addresses:
        counts = dict(zip(used.tolist(), kernels.count_postings(addresses, used).tolist(), strict=True))
    first: list[int] = []
    label: list[int] = []
    target: list[int] = []
    weight: list[float] = []
    final: list[float] = []
    start, first_seed, seed = [], [0], list[tuple[int, int]]()
    for query in queries:
        start.append(len(final))
        if isinstance(query, list):
            for labels in query:
                first.append(len(label))
                label += sorted(labels)
                target += [len(first)] * len(labels)
            first.append(len(label))
            weight += [1.0] * (len(label) - len(weight))
            final += [0.0] * len(query) + [1.0]
            rarest = sorted((sum(map(counts.__getitem__, labels)), labels) for labels in query)
            rare = [labels for count, labels in rarest if count <= _POSTINGS_AN_UTTERANCE * rarest[0][0]]
            seed += [(group, label) for group, labels in enumerate(rare[:200]) for label in labels]
        else:
            _check_automaton(query, table)
            first += (query.first[:-1] + len(label)).tolist()
            label += query.label.tolist()
            target += (query.target + start[-1]).tolist()
            weight += query.weight.tolist()
            final += query.final.tolist()
            seed += [(0, label) for label in _seeds(query)]
        first_seed.append(len(seed))
    columns = (np.array(column, np.int32) for column in ([*first, len(label)], label, target))
    automaton = Automaton(*columns, np.array(weight, float), np.array(final, float))  # type: ignore[call-arg]
    is_phrase = np.array([isinstance(query, list) for query in queries])
    return Queries(
        automaton, np.array(start, np.int32), is_phrase, np.array(first_seed), np.array(seed, np.int32).reshape(-1, 2)
    )


def _check_automaton(query: Automaton, table: Table) -> None:
    _checked(query.label, table, ANY_WORD)
    arcs, states = len(query.label), len(query.final)
    shaped = states and len(query.first) == states + 1 and len(query.target) == len(query.weight) == arcs
    if not (shaped and query.first[0] == 0 and query.first[-1] == arcs and (np.diff(query.first) >= 0).all()):
        raise InputError("a query's arcs are not in order. Make it with Automaton.from_arcs.")
    if ((query.target < 0) | (query.target >= states)).any():
        raise InputError("a query has an arc to a state that does not exist.")
    if not all(((weights >= 0) & (weights < np.inf)).all() for weights in (query.weight, query.final)):
        raise InputError("a query has a weight that is not a number.")


def _seeds(query: Automaton) -> list[int]:
    """The labels at the first depth with no wildcard, if every match gets that deep. Otherwise none."""
    states = np.zeros(1, np.intp)
    source = np.repeat(np.arange(len(query.final)), np.diff(query.first))
    for _ in range(8):
        leaving = np.isin(source, states)
        if not (query.label[leaving] == ANY_WORD).any():
            return np.unique(query.label[leaving]).tolist()
        states = query.target[leaving]
        if query.final[states].any():
            break
    return []


def _room(size: int) -> Room:
    return Room(
        np.empty((size, HIT_FIELDS)),
        np.empty(8 * size, np.int32),
        np.empty((size, kernels.TOKEN_FIELDS), np.int32),
        np.empty((size, 2)),
        np.empty((size, spans.FIELDS)),
        np.empty(size, np.int64),
        np.empty(4 * size, np.int32),
        np.frombuffer(current_stop().flag, np.uint8),
    )


def _compose(table: Table, queries: Queries, unit: str, pause: int) -> tuple[list[tuple[Array, Array]], list[int]]:
    """Blocks of hit rows with what each matched, and the queries that were too costly."""
    found, failed = [], []
    begin, room = 0, _room(_FIRST_ROOM)
    while begin < len(queries.start):
        with table.reading() as addresses:
            why, stopped, count = kernels.compose(addresses, queries, begin, table.vocabulary.kinds(unit), pause, room)
        checkpoint()
        rows = room.hits[:count].copy()
        found.append((rows, _spell(rows, room.paths, table.vocabulary.words)))
        if why == kernels.TOO_COSTLY or (stopped == begin and len(room.hits) >= MOST_ROOM):
            failed.append(stopped)
            stopped += 1
        elif why == kernels.NO_ROOM and len(room.hits) < MOST_ROOM:
            room = _room(8 * len(room.hits))
        begin = stopped
    return found, failed


def _spell(rows: Array, paths: Array, words: Sequence[str]) -> Array:
    _, first, inverse = np.unique(rows[:, PATH_HASH], return_index=True, return_inverse=True)
    texts = np.empty(len(first), object)
    for i, at in enumerate(rows[first, PATH].astype(np.intp).tolist()):
        backwards = []
        while label := paths[at]:
            backwards.append(words[label])
            at += 1
        texts[i] = " ".join(reversed(backwards))
    return texts[inverse]

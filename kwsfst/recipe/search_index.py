"""kws-search."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from kwsfst.api.index import Index
from kwsfst.errors import InputError, QueryError
from kwsfst.formats.kaldi import specifiers, tables
from kwsfst.formats.kaldi.lattices import FRAME_SHIFT
from kwsfst.formats.kaldi.specifiers import Specifier
from kwsfst.index.snapshot import Snapshot
from kwsfst.lattice.vocabulary import Vocabulary
from kwsfst.query.automaton import Automaton
from kwsfst.recipe.keywords import Keyword, keyword_of, read_fsts
from kwsfst.recipe.packed_index import read_index
from kwsfst.runtime.arrays import Array
from kwsfst.search.exact import Phrase, search_automata
from kwsfst.values.term import Term

log = logging.getLogger(__name__)

_PHRASES_AT_ONCE = 5000
KEYWORD, UTTERANCE, START, END, COST = range(5)


def kws_search(
    index: str,
    keywords: str,
    results: str,
    stats: str = "",
    nbest: int = -1,
    keyword_nbest: int = -1,
    keyword_beam: float = -1,
    frame_subsampling_factor: int = 1,
) -> int:
    """Write a row for each hit of each phrase of each keyword, and say how many keywords there were."""
    outputs = [Specifier.of(spec) for spec in (results, stats) if spec]
    if any("scp" in output.flags for output in outputs):
        raise InputError("results are written to an archive alone, such as ark,t:result.1")
    count = 0
    with TemporaryDirectory(prefix="kwsfst-") as scratch, ExitStack() as stack:
        shards = [(Index.open(shard.folder).snapshot, shard.max_silence) for shard in read_index(index, Path(scratch))]
        files = [stack.enter_context(specifiers.writing(output.place)) for output in outputs]
        binary = ["t" not in output.flags for output in outputs]
        for batch in _batches(keywords, keyword_beam, keyword_nbest):
            count += len(batch)
            if not shards:
                continue
            found = (_search(snapshot, batch, max_silence) for snapshot, max_silence in shards)
            rows, matched = (np.concatenate(columns) for columns in zip(*found, strict=True))
            order = np.lexsort((rows[:, COST], rows[:, KEYWORD]))
            if nbest >= 0:
                keyword = rows[order, KEYWORD]
                order = order[np.arange(len(order)) - np.searchsorted(keyword, keyword) < nbest]
            rows, keys = rows[order], [batch[int(number)][0] for number in rows[order, KEYWORD].tolist()]
            scaled = rows[:, UTTERANCE:] * [1, frame_subsampling_factor, frame_subsampling_factor, 1]
            files[0].write(tables.numbers_entries(keys, scaled.clip(0).tolist(), binary[0]))
            if stats:
                # Kaldi leaves these times in the lattices' own frames.
                paths = zip(rows[:, UTTERANCE:].tolist(), matched[order].tolist(), strict=True)
                lines = [[*row, 0, *map(int, words.split()), 0] for row, words in paths]
                files[1].write(tables.numbers_entries(keys, lines, binary[1]))
    log.info("Done %d keywords.", count)
    return count


def _batches(rspecifier: str, beam: float, nbest: int) -> Iterator[list[tuple[str, Keyword]]]:
    batch, size = [], 0
    for key, fst in read_fsts(rspecifier):
        try:
            batch.append((key, keyword_of(fst, beam, nbest)))
        except (InputError, QueryError) as error:
            log.warning("keyword %s cannot be searched: %s", key, error)
            continue
        size += len(batch[-1][1].phrases) + 1
        if size >= _PHRASES_AT_ONCE:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _search(snapshot: Snapshot, batch: Sequence[tuple[str, Keyword]], max_silence: int) -> tuple[Array, Array]:
    """Rows of hits, and the word ids that each matched."""
    vocabulary = snapshot.vocabulary()
    queries: list[Automaton | Phrase | None] = []
    owners, costs = [], []
    for number, (_, keyword) in enumerate(batch):
        for query, cost in _queries(keyword, vocabulary):
            queries.append(query)
            owners.append(number)
            costs.append(cost)
    terms = [Term(batch[number][0]) for number in owners]
    hits = search_automata(snapshot, terms, queries, max_silence * FRAME_SHIFT).hits
    for problem in hits.problems:
        log.warning("keyword %s cannot be searched: %s", problem.term.text, problem.reason)
    hits = hits[hits.posterior > 0]
    used, inverse = np.unique(hits.utterance, return_inverse=True)
    columns = (
        np.array(owners, float)[hits.term],
        np.array([snapshot.utterances[row].recording for row in used.tolist()], float)[inverse],
        np.rint(hits.start / FRAME_SHIFT),
        np.rint(hits.end / FRAME_SHIFT),
        np.array(costs)[hits.term] - np.log(hits.posterior),
    )
    return np.column_stack(columns), hits.matched


def _queries(keyword: Keyword, vocabulary: Vocabulary) -> Iterator[tuple[Automaton | Phrase | None, float]]:
    """Word ids are the index's own labels. Those beyond its vocabulary were never recognised."""
    for phrase, cost in keyword.phrases.items():
        if max(phrase) < len(vocabulary):
            yield [[label] for label in phrase], cost
    if keyword.acceptor:
        from kwsfst.query.acceptor import to_automaton

        arcs = [{label: to for label, to in arcs.items() if label < len(vocabulary)} for arcs in keyword.acceptor.arcs]
        yield to_automaton(keyword.acceptor._replace(arcs=arcs), vocabulary), 0.0

"""A batch of terms' candidates: the exact hits and the fuzzy matches of every tier, as one list."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kwsfst.lattice.vocabulary import EPSILON, WORD, Vocabulary
from kwsfst.runtime.arrays import Array
from kwsfst.search.candidates import Spans, apart
from kwsfst.search.filters import Filter
from kwsfst.search.matching import Compiled, Matching, search_exactly
from kwsfst.search.searcher import Searcher
from kwsfst.text.folding import fold
from kwsfst.values.hits import Hits
from kwsfst.values.term import Term

# For each fuzzy match that is kept, this many exact hits are weighed. The rest keep their posteriors.
_EXACT_A_FUZZY = 4


class Gathered(NamedTuple):
    """Candidates to weigh; exact hits that keep their posteriors; and those terms' counts, whatever the limit."""

    candidates: Hits
    plain: Hits
    plain_counts: Array


def gather(
    searcher: Searcher,
    compiled: Compiled,
    matching: Matching,
    kept: int,
    limit: int | None = None,
    where: Filter | None = None,
) -> Gathered:
    """The limit and the filter bear only on the `plain` hits."""
    snapshot, cap = searcher.snapshot, kept * _EXACT_A_FUZZY
    terms, queries, problems = compiled
    best, counts = search_exactly(snapshot, compiled, matching, cap + 1)
    rank, size = np.arange(len(best)) - np.searchsorted(best.term, best.term), len(terms)
    crowded = np.bincount(best.term[rank == cap], minlength=size) > 0
    # A word as common as "the" has nothing to gain, and its postings are not all read.
    common = np.bincount(best.term[(rank == cap) & (best.posterior >= 0.5)], minlength=size) > 0
    unsound = np.array([i in problems and not problems[i].unknown for i in range(size)], bool)
    weighed = _are_words(terms) & ~common & ~unsound

    head = best[weighed[best.term] & (rank < cap)]
    asked = np.flatnonzero(weighed).tolist()
    known = np.array([query is not None for query in queries], float)
    found = searcher.candidates(head, asked, known, kept, matching.max_silence, matching.grammar, matching.jobs)
    found = _without_other_case(found, snapshot.vocabulary(matching.unit or "word").cased)
    found = found.with_features({"known": known[found.term], "count": counts[found.term]})

    plain = [search_exactly(snapshot, compiled.only(~weighed), matching, limit, where).hits]
    if (weighed & crowded).any():
        every = search_exactly(snapshot, compiled.only(weighed & crowded), matching).hits
        tail = every[np.arange(len(every)) - np.searchsorted(every.term, every.term) >= cap]
        found = _clear_of(found, tail)
        plain.append((where or Filter()).apply(tail, snapshot))
    # An unknown word is no problem if some tier could look for it.
    failed = {id(problem.term): problem for problem in found.problems}
    for i, problem in problems.items():
        if not (weighed[i] and searcher.tiers):
            failed[id(problem.term)] = problem
    reported = [
        failed[id(term)]
        for term, query in zip(terms, queries, strict=True)
        if id(term) in failed and (query is None or term.pronunciations)
    ]
    rest = np.maximum(counts - np.bincount(head.term, head.posterior, size), 0) * (crowded | ~weighed)
    return Gathered(
        found.replace(problems=(*reported, *best.problems)), Hits.concatenate(plain).replace(problems=()), rest
    )


def _are_words(terms: Sequence[Term]) -> Array:
    """Which terms can be spelled: not an FST or a pattern, nor a token such as <unk>."""
    tokens = Vocabulary([EPSILON, *(" ".join(term.words) for term in terms)]).kinds()[1:]
    return (tokens == WORD) & np.array([term.fst is None and not term.pattern for term in terms], bool)


def _without_other_case(found: Hits, cased: frozenset[str]) -> Hits:
    """Where case tells words apart, fuzzy search must not bring back the other one."""
    strict = [term.keep_case or not cased.isdisjoint(fold(term.text).split()) for term in found.terms]
    doubtful = np.flatnonzero(np.array(strict, bool)[found.term] & np.isnan(found.features["exact"]))
    typed = [" ".join(found.terms[i].words) for i in found.term[doubtful].tolist()]
    other = [
        heard != text and fold(heard) == fold(text) for heard, text in zip(found.matched[doubtful], typed, strict=True)
    ]
    return found[np.delete(np.arange(len(found)), doubtful[np.array(other, bool)])] if any(other) else found


def spans_of(hits: Hits) -> Spans:
    return Spans(hits.term.astype(np.int64) << 32 | hits.utterance, hits.start, hits.end)


def _clear_of(found: Hits, tail: Hits) -> Hits:
    """Without the fuzzy matches that lie on an exact hit of the `tail`."""
    fuzzy = np.isnan(found.features["exact"])
    tail = tail[np.isin(spans_of(tail).row, spans_of(found).row[fuzzy])]
    both = Hits.concatenate([tail, found[fuzzy]])
    stays = apart(spans_of(both), np.arange(len(both)), len(tail))[len(tail) :] - len(tail)
    return found[np.sort(np.append(np.flatnonzero(~fuzzy), np.flatnonzero(fuzzy)[stays]))]

"""Hybrid search: exact and fuzzy candidates of every tier, scored as one list by a model or the built-in weights."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kwsfst.arrays import Array
from kwsfst.errors import QueryError
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.tiers import Tier
from kwsfst.lattice.vocabulary import EPSILON, WORD, Vocabulary, fold
from kwsfst.model import Model
from kwsfst.query.term import Term
from kwsfst.search.candidates import USUAL_DURATION, Spans, apart, kept_for
from kwsfst.search.filters import Filter
from kwsfst.search.hits import Hits, Problem
from kwsfst.search.pipeline import Matching, compile_terms, only, search_exactly
from kwsfst.search.searcher import Searcher

if TYPE_CHECKING:
    from kwsfst.searching import Options

# For each fuzzy match that is kept, this many exact hits are weighed. The rest keep their posteriors.
_EXACT_A_FUZZY = 4
# A pattern that stands for more phrases than this is searched exactly.
MOST_PHRASES = 200
_LEAST_PROBABILITY = 2e-4
# Terms are searched this many at a time, which bounds the memory of their candidates.
_CANDIDATES_A_BATCH = 400_000


class Gathered(NamedTuple):
    """Candidates to weigh; exact hits that keep their posteriors; and those terms' counts, whatever the limit."""

    candidates: Hits
    plain: Hits
    plain_counts: Array


def gather(
    searcher: Searcher,
    terms: Sequence[Term],
    matching: Matching,
    kept: int,
    limit: int | None = None,
    where: Filter | None = None,
) -> Gathered:
    """The limit and the filter bear only on the `plain` hits."""
    snapshot, cap = searcher.snapshot, kept * _EXACT_A_FUZZY
    queries, problems = compile_terms(snapshot, terms, matching)
    best, counts = search_exactly(snapshot, terms, queries, matching, cap + 1)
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

    plain = [search_exactly(snapshot, terms, only(queries, ~weighed), matching, limit, where).hits]
    if (weighed & crowded).any():
        every = search_exactly(snapshot, terms, only(queries, weighed & crowded), matching).hits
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


def _spans(hits: Hits) -> Spans:
    return Spans(hits.term.astype(np.int64) << 32 | hits.utterance, hits.start, hits.end)


def _clear_of(found: Hits, tail: Hits) -> Hits:
    """Without the fuzzy matches that lie on an exact hit of the `tail`."""
    fuzzy = np.isnan(found.features["exact"])
    tail = tail[np.isin(_spans(tail).row, _spans(found).row[fuzzy])]
    both = Hits.concatenate([tail, found[fuzzy]])
    stays = apart(_spans(both), np.arange(len(both)), len(tail))[len(tail) :] - len(tail)
    return found[np.sort(np.append(np.flatnonzero(~fuzzy), np.flatnonzero(fuzzy)[stays]))]


def _phrases(term: Term, matching: Matching) -> list[Term]:
    """The plain terms that a pattern stands for, where there are few enough; or else the term itself."""
    if term.pattern and term.fst is None:
        from kwsfst.query.pattern import pattern_phrases

        try:
            if phrases := pattern_phrases(term, matching.lists, MOST_PHRASES):
                return [replace(term, text=text, pattern=False) for text in dict.fromkeys(phrases)]
        except QueryError:
            return [term]
    return [term]


def search_hybrid(
    snapshot: Snapshot,
    terms: Sequence[Term],
    matching: Matching,
    tiers: Sequence[Tier],
    model: Model | None,
    options: "Options",
    limit: int | None,
    where: Filter,
) -> tuple[Hits, Array, float]:
    """Hits scored by probability, by term and best first; each term's expected count; and the scale for KST."""
    if model is not None and options.tiers is None:
        tiers = model.tiers_of(snapshot)
    model = model or Model.built_in(tuple(tier.name for tier in tiers))
    searcher = model.searcher(snapshot, tiers)
    kept = options.candidates or kept_for(snapshot.duration)
    phrases = [_phrases(term, matching) for term in terms]
    owner = np.repeat(np.arange(len(terms)), [len(each) for each in phrases])
    flat = [phrase for each in phrases for phrase in each]

    parts, expected, step = [], np.zeros(len(terms)), max(_CANDIDATES_A_BATCH // (2 * kept), 1)
    for begin in range(0, max(len(flat), 1), step):
        found, plain, counts = gather(searcher, flat[begin : begin + step], matching, kept, limit, where)
        found = model(found)
        found = found[~np.isnan(found.features["exact"]) | ((found.score >= _LEAST_PROBABILITY) & (not options.exact))]
        plain = plain.with_features({"exact": plain.posterior})
        expected += np.bincount(owner[begin : begin + step], counts, len(terms))
        parts += [
            (each.replace(terms=terms, term=owner[each.term + begin].astype(np.int32))) for each in (found, plain)
        ]
    weighed, plain = Hits.concatenate(parts[::2]), Hits.concatenate(parts[1::2])
    if len(flat) > len(terms):
        weighed = weighed[apart(_spans(weighed), -weighed.score)]
    unseen = model.unseen * max(snapshot.duration / USUAL_DURATION, 1.0) * np.isin(np.arange(len(terms)), weighed.term)
    expected += np.bincount(weighed.term, weighed.score, len(terms)) + unseen
    hits = Hits.concatenate([where.apply(weighed, snapshot), plain])
    hits = hits[np.lexsort((hits.start, snapshot.column("key")[hits.utterance], -hits.score.round(9), hits.term))]
    return hits.replace(problems=_owned(hits.problems, terms, phrases)), expected, model.count_scale


def _owned(problems: Sequence[Problem], terms: Sequence[Term], phrases: list[list[Term]]) -> list[Problem]:
    """A pattern has a problem when all its phrases do."""
    failed = {id(problem.term): problem for problem in problems}
    return [
        failed[id(each[0])]._replace(term=term)
        for term, each in zip(terms, phrases, strict=True)
        if all(id(phrase) in failed for phrase in each)
    ]

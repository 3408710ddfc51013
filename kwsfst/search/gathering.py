"""A batch of terms' candidates: the exact hits and the fuzzy matches of every tier, as one list."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kwsfst.lattice.vocabulary import EPSILON, WORD, Vocabulary
from kwsfst.runtime.arrays import Array
from kwsfst.search.candidates import USUAL_DURATION, Reach
from kwsfst.search.filters import Filter
from kwsfst.search.matching import Compiled, Matching, search_exactly
from kwsfst.search.searcher import Searcher, Sought
from kwsfst.search.spans import Spans, apart
from kwsfst.text.folding import fold
from kwsfst.values.hits import Hits, Note, Problem
from kwsfst.values.term import Term

# For each fuzzy match that is kept, this many exact hits are weighed. The rest keep their posteriors.
_EXACT_A_FUZZY = 4
# A word with more sure hits than that is common, if it is also said this often in USUAL_DURATION.
_COMMON = 60
_TOO_COMMON = "it is said so often that it has only exact hits."


class Gathered(NamedTuple):
    """Candidates to weigh; exact hits that keep their posteriors; and those terms' counts, whatever the limit."""

    candidates: Hits
    plain: Hits
    plain_counts: Array


def gather(
    searcher: Searcher,
    compiled: Compiled,
    matching: Matching,
    cap: int | None = None,
    limit: int | None = None,
    where: Filter | None = None,
) -> Gathered:
    """`cap` is the most fuzzy matches of a term. The limit and the filter bear only on the `plain` hits."""
    snapshot, size = searcher.snapshot, len(compiled.terms)
    reach = Reach.of(snapshot.duration, cap)
    most = reach.fewest * _EXACT_A_FUZZY
    best, counts = search_exactly(snapshot, compiled, matching, most + 1)
    rank = _rank(best)
    crowded = np.bincount(best.term[rank == most], minlength=size) > 0
    # A word as common as "the" has nothing to gain, and its postings are not all read.
    common = np.bincount(best.term[(rank == most) & (best.posterior >= 0.5)], minlength=size) > 0
    common &= counts >= _COMMON * snapshot.duration / USUAL_DURATION
    unsound = np.array([i in compiled.problems and not compiled.problems[i].unknown for i in range(size)], bool)
    spelled = _are_words(compiled.terms) & ~unsound
    weighed = spelled & ~common

    head, tail = best[weighed[best.term] & (rank < most)], best[:0]
    if (weighed & crowded).any():
        every = search_exactly(snapshot, compiled.only(weighed & crowded), matching).hits
        tail = every[_rank(every) >= most]
    known = np.array([query is not None for query in compiled.queries], float)
    found = searcher.candidates(Sought(np.flatnonzero(weighed).tolist(), known, head, tail), reach, matching)
    found = _without_other_case(found, snapshot.vocabulary(matching.unit or "word").cased)
    found = _clear_of(found, tail)
    found = found.with_features({"known": known[found.term], "count": counts[found.term]})

    problems, notes = _troubles(compiled, found.problems, weighed & bool(searcher.tiers))
    notes += [Note(compiled.terms[i], _TOO_COMMON) for i in np.flatnonzero(spelled & common).tolist()]
    found = found.replace(problems=(*problems, *best.problems), notes=(*found.notes, *notes))
    unweighed = search_exactly(snapshot, compiled.only(~weighed), matching, limit, where).hits
    plain = Hits.concatenate([unweighed, (where or Filter()).apply(tail, snapshot)]).replace(problems=())
    rest = np.maximum(counts - np.bincount(head.term, head.posterior, size), 0) * (crowded | ~weighed)
    return Gathered(found, plain, rest)


def _rank(hits: Hits) -> Array:
    """Each hit's place among those of its term, in hits that are by term."""
    return np.arange(len(hits)) - np.searchsorted(hits.term, hits.term)


def _troubles(compiled: Compiled, of_tiers: Sequence[Problem], in_tiers: Array) -> tuple[list[Problem], list[Note]]:
    """A term has a problem if it could be sought neither exactly nor `in_tiers`; and a note if only exactly."""
    failed = {id(problem.term): problem for problem in of_tiers}
    failed |= {id(problem.term): problem for i, problem in compiled.problems.items() if not in_tiers[i]}
    problems, notes = [], []
    for term, query in zip(compiled.terms, compiled.queries, strict=True):
        if (problem := failed.get(id(term))) is None:
            continue
        if query is None or term.pronunciations:
            problems.append(problem)
        else:
            notes.append(Note(term, f"it has only exact hits, since fuzzy search failed: {problem.reason}"))
    return problems, notes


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


def _clear_of(found: Hits, tail: Hits) -> Hits:
    """Without the fuzzy matches that lie on an exact hit of the `tail`."""
    if not len(tail):
        return found
    fuzzy = np.isnan(found.features["exact"])
    tail = tail[np.isin(Spans.of(tail).group, Spans.of(found).group[fuzzy])]
    both = Hits.concatenate([tail, found[fuzzy]])
    stays = apart(Spans.of(both), np.arange(len(both)), len(tail))[len(tail) :] - len(tail)
    return found[np.sort(np.append(np.flatnonzero(~fuzzy), np.flatnonzero(fuzzy)[stays]))]

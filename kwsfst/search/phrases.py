"""Patterns and FSTs as the plain phrases that they stand for, so that each gets fuzzy matches and a probability."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from types import UnionType
from typing import NamedTuple

import numpy as np

from kwsfst.errors import QueryError
from kwsfst.index.snapshot import Snapshot
from kwsfst.lattice.vocabulary import WORD
from kwsfst.query.from_fst import fst_graph
from kwsfst.query.pattern import MAX_LIST_PHRASES, pattern_graph
from kwsfst.query.phrase_graph import PhraseGraph, Prefix, Wildcard
from kwsfst.runtime.arrays import Array
from kwsfst.search.matching import Compiled, Matching, Query, compile_terms
from kwsfst.search.proposing import Proposals, propose
from kwsfst.search.searcher import SPELLINGS, Searcher
from kwsfst.search.wording import Wording
from kwsfst.text.folding import fold
from kwsfst.values.hits import Note, Problem
from kwsfst.values.term import Term

# A query with up to this many phrases has them all searched. So has a list, which has no more phrases than edges.
_FEW_PHRASES, _FEW_EXACT = 500, 200
# A prefix with more words than this is a wildcard, and one with fewer is a choice of them.
_FEW_COMPLETIONS = 32
# A term's notes name so many of its phrases.
_NAMED = 3


class Phrases(NamedTuple):
    """What is searched for the `terms`: each of `wordings` is a phrase of the term that `owner` numbers.

    `compiled` has their exact queries. `wholes` has the query of each term whose phrases do not give all its exact
    hits: one with wildcards, prefixes or too many phrases, or an FST. `failures` is by the term's number.
    """

    terms: Sequence[Term]
    wordings: list[Wording]
    owner: Array
    compiled: Compiled
    wholes: Compiled
    failures: dict[int, Problem]
    notes: list[Note]

    @property
    def are_plain(self) -> bool:
        """Whether each term is its own one phrase."""
        return not any(_is_compound(term) for term in self.terms)

    def troubles(self, problems: Sequence[Problem], notes: Sequence[Note]) -> tuple[list[Problem], list[Note]]:
        """The terms' own, given their phrases' and their wholes'. A term has a problem if no part could be searched."""
        failed = {id(problem.term): problem for problem in problems}
        if self.are_plain:
            return [failed[id(term)] for term in self.terms if id(term) in failed], list(notes)
        noted = defaultdict(list)
        for term, reason in [*notes, *(problem[:2] for problem in problems)]:
            noted[id(term)].append(reason)
        bounds = np.searchsorted(self.owner, np.arange(len(self.terms) + 1)).tolist()
        own_problems, own_notes = [], list(self.notes)
        for number, term in enumerate(self.terms):
            wordings = self.wordings[bounds[number] : bounds[number + 1]]
            whole = self.failures.get(number) or (failed.get(id(term)) if _is_compound(term) else None)
            has_whole = self.wholes.queries[number] is not None and whole is None
            if not has_whole and all(id(wording.term) in failed for wording in wordings):
                if problem := failed[id(wordings[0].term)] if wordings else whole:
                    own_problems.append(problem._replace(term=term))
                continue
            if whole:
                own_notes.append(Note(term, f"only its phrases were searched, and not the whole: {whole.reason}"))
            own_notes += _named(term, [(each.text, reason) for each in wordings for reason in noted[id(each.term)]])
        return own_problems, own_notes


def _named(term: Term, reasons: Sequence[tuple[str, str]]) -> list[Note]:
    """Notes on the first few of a term's phrases."""
    notes = [Note(term, f'for "{phrase}", {reason}' if phrase else reason) for phrase, reason in reasons[:_NAMED]]
    more = Note(term, f"there are {len(reasons) - _NAMED:,} more such notes on its phrases.")
    return notes + [more] * (len(reasons) > _NAMED)


def _is_compound(term: Term) -> bool:
    return term.pattern or term.fst is not None or len(term.pronunciations) > SPELLINGS


class _Expansion(NamedTuple):
    """A term's phrases; its exact query, if they may lack some of its exact hits; and what went wrong with either."""

    wordings: list[Wording]
    whole: Query = None
    failure: Problem | None = None
    shortfalls: Sequence[str] = ()


def phrases_of(searcher: Searcher, terms: Sequence[Term], matching: Matching, exact: bool = False) -> Phrases:
    """For an `exact` search, only a pattern of a few plain phrases is taken apart."""
    expanded = [
        _expand(searcher, term, matching, exact) if _is_compound(term) else _Expansion([Wording(term)])
        for term in terms
    ]
    wordings = [wording for each in expanded for wording in each.wordings]
    plain = [wording.term for wording in wordings]
    compiled = compile_terms(searcher.snapshot, [wording.exact_term for wording in wordings], matching)
    problems = {i: problem._replace(term=plain[i]) for i, problem in compiled.problems.items()}
    return Phrases(
        terms,
        wordings,
        owner=np.repeat(np.arange(len(terms), dtype=np.int32), [len(each.wordings) for each in expanded]),
        compiled=Compiled(plain, compiled.queries, problems),
        wholes=Compiled(terms, [each.whole for each in expanded], {}),
        failures={number: each.failure for number, each in enumerate(expanded) if each.failure},
        notes=[Note(term, reason) for term, each in zip(terms, expanded, strict=True) for reason in each.shortfalls],
    )


def _expand(searcher: Searcher, term: Term, matching: Matching, exact: bool) -> _Expansion:
    if not term.pattern and term.fst is None:
        own = term.pronunciations
        shares = (own[first : first + SPELLINGS] for first in range(0, len(own), SPELLINGS))
        return _Expansion([Wording(replace(term, pronunciations=share)) for share in shares])

    def whole() -> tuple[Query, Problem | None]:
        compiled = compile_terms(searcher.snapshot, [term], matching)
        return compiled.queries[0], compiled.problems.get(0)

    try:
        graph = _graph(searcher.snapshot, term, matching)
        count, is_closed = graph.count(), term.fst is None and not _has(graph, Wildcard | Prefix)
        if exact and not (is_closed and count <= _FEW_EXACT):
            return _Expansion([], *whole())
        if _has(graph, Wildcard) and not any(tier.unit == "word" for tier in searcher.tiers):
            raise QueryError("a wildcard stands for a heard word, and no tier that is derived from words was searched.")
        if count <= min(max(_FEW_PHRASES, 2 * graph.size), 2 * MAX_LIST_PHRASES):
            proposals = Proposals(graph.phrases(), [])
        else:
            proposals, is_closed = propose(searcher, graph, term, matching), False
    except QueryError as error:
        query, failure = whole()
        if failure is None:
            return _Expansion([], query, shortfalls=[f"it has only exact hits, since fuzzy search failed: {error}"])
        return _Expansion([], failure=Problem(term, str(error)) if failure.unknown else failure)
    wordings = [Wording.of(term, tokens, weight) for tokens, weight in proposals.phrases.items() if weight > 0]
    query, failure = (None, None) if is_closed else whole()
    # Unknown words are what the phrases are for.
    failure = None if failure and failure.unknown else failure
    return _Expansion([wording for wording in wordings if wording], query, failure, proposals.shortfalls)


def _graph(snapshot: Snapshot, term: Term, matching: Matching) -> PhraseGraph:
    unit = matching.unit or "word"
    if term.fst is not None:
        return fst_graph(term, snapshot.vocabulary(unit))
    return pattern_graph(term, matching.lists or {}, cache(partial(_completions, snapshot, unit, term.keep_case)))


def _has(graph: PhraseGraph, kind: type | UnionType) -> bool:
    return any(isinstance(edge.token, kind) for own in graph.edges for edge in own)


def _completions(snapshot: Snapshot, unit: str, keep_case: bool, prefix: str) -> list[str] | None:
    """The words that were heard and start with a prefix; or None if they are many."""
    vocabulary, start = snapshot.vocabulary(unit), prefix if keep_case else fold(prefix)
    spellings = vocabulary.words if keep_case else vocabulary.folded
    heard = np.flatnonzero((snapshot.expected_counts(unit) > 0) & (vocabulary.kinds() == WORD)).tolist()
    words = [vocabulary[label] for label in heard if spellings[label].startswith(start) and spellings[label] != start]
    return words if len(words) <= _FEW_COMPLETIONS else None

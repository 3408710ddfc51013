"""Terms to unweighed hits: compiling each term, searching it exactly, and adding its fuzzy matches."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kwsfst.arrays import Seconds
from kwsfst.errors import QueryError
from kwsfst.index.snapshot import Snapshot
from kwsfst.lattice.vocabulary import Vocabulary
from kwsfst.query.term import Term
from kwsfst.query.written import may_be_written
from kwsfst.search.exact import Found, search_automata
from kwsfst.search.filters import Filter
from kwsfst.search.hits import Problem


class Matching(NamedTuple):
    """How terms are read and matched. `unit` is that of the lattices to search for words, or None for none."""

    unit: str | None = "word"
    max_silence: Seconds = 0.5
    grammar: Any = None
    lists: Mapping[str, Any] | None = None
    jobs: int | None = None


class Compiled(NamedTuple):
    """Each term's query over words, or None; and why there is none, by the term's number."""

    queries: list[Any]
    problems: dict[int, Problem]


def _is_plain(term: Term, matching: Matching, vocabulary: Vocabulary) -> bool:
    """Whether the term has no reading but its own words, so that no grammar need be loaded."""
    text = term.text.replace("'", "").replace(" ", "")
    ordinary = text.isalpha() and term.text.islower() and len(text) < 50
    plain = ordinary and term.fst is None and not term.pattern and matching.grammar is None
    return plain and not may_be_written(term.words, vocabulary)


def compile_terms(snapshot: Snapshot, terms: Sequence[Term], matching: Matching) -> Compiled:
    queries: list[Any] = [None] * len(terms)
    if matching.unit is None:
        return Compiled(
            queries, {i: Problem(term, "no tier of words was searched.", True) for i, term in enumerate(terms)}
        )
    vocabulary, problems = snapshot.vocabulary(matching.unit), {}
    for i, term in enumerate(terms):
        if _is_plain(term, matching, vocabulary) and all(
            phrase := [vocabulary.find(word, term.keep_case) for word in term.words]
        ):
            queries[i] = phrase
            continue
        from kwsfst.query.compile import UnknownWordError, compile_term

        try:
            queries[i] = compile_term(term, vocabulary, matching.grammar, matching.lists)
        except QueryError as error:
            problems[i] = Problem(term, str(error), isinstance(error, UnknownWordError))
    return Compiled(queries, problems)


def search_exactly(
    snapshot: Snapshot,
    terms: Sequence[Term],
    queries: Sequence[Any],
    matching: Matching,
    limit: int | None = None,
    where: Filter | None = None,
) -> Found:
    unit = matching.unit or "word"
    return search_automata(
        snapshot, terms, queries, matching.max_silence, limit, where or Filter(), unit, matching.jobs
    )


def only(queries: Sequence[Any], chosen: np.ndarray) -> list[Any]:
    return [query if wanted else None for query, wanted in zip(queries, chosen.tolist(), strict=True)]

"""Terms to unweighed hits: compiling each term, searching it exactly, and adding its fuzzy matches."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kwsfst.errors import InputError, QueryError, UnknownWordError
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.tiers import Tier
from kwsfst.query.automaton import Automaton
from kwsfst.query.compile import compile_query
from kwsfst.query.grammar import GrammarSource
from kwsfst.query.written import only_as_letters
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.search.exact import Found, Phrase, search_automata
from kwsfst.search.filters import EVERYWHERE, Filter
from kwsfst.values.hits import Problem
from kwsfst.values.term import Term

Query = Automaton | Phrase | None
# The expected count below which letters in a row are taken to be chance.
_HEARD = 0.01


class Matching(NamedTuple):
    """How terms are read and matched. `unit` is that of the lattices to search for words, or None for none."""

    unit: str | None = "word"
    max_silence: Seconds = 0.5
    grammar: GrammarSource = None
    lists: Mapping[str, Any] | None = None
    jobs: int | None = None
    # Whether a word also matches with other accents, or before a Korean particle.
    loose: bool = True


class Compiled(NamedTuple):
    """Each term's query over words, or None; and why there is none, by the term's number."""

    terms: Sequence[Term]
    queries: list[Query]
    problems: dict[int, Problem]

    def part(self, begin: int, end: int) -> "Compiled":
        problems = {i - begin: problem for i, problem in self.problems.items() if begin <= i < end}
        return Compiled(self.terms[begin:end], self.queries[begin:end], problems)

    def only(self, chosen: Array) -> "Compiled":
        """The same terms, with no query for those that are not `chosen`."""
        queries = [query if wanted else None for query, wanted in zip(self.queries, chosen.tolist(), strict=True)]
        return self._replace(queries=queries)


def choose_tiers(snapshot: Snapshot, names: Sequence[str] | None) -> tuple[str | None, list[Tier]]:
    """The unit of the lattices to search for words, if any, and the sub-word tiers."""
    of_words = [unit for unit in ("word", "sausage") if unit in snapshot.units]
    if names is None:
        return of_words[0] if of_words else None if snapshot.units else "word", snapshot.tiers
    held = {f"decoded-{tier.kind}" if tier.unit != "word" else tier.kind: tier for tier in snapshot.tiers}
    # Where an index has a kind of unit only as decoded, its plain name will do.
    named = {tier.kind: tier for tier in reversed(snapshot.tiers)} | held
    if lacking := [name for name in names if name not in named and name not in of_words] or not names:
        what = f"no tier {lacking[0]!r}" if isinstance(lacking, list) else "no tier to search"
        raise InputError(f"the index has {what}. Its tiers are: {', '.join([*of_words, *held])}.", snapshot.path)
    chosen = {named[name] for name in names if name in named}
    return next((unit for unit in of_words if unit in names), None), [tier for tier in snapshot.tiers if tier in chosen]


def compile_terms(snapshot: Snapshot, terms: Sequence[Term], matching: Matching) -> Compiled:
    queries: list[Query] = [None] * len(terms)
    if matching.unit is None:
        return Compiled(
            terms, queries, {i: Problem(term, "no tier of words was searched.", True) for i, term in enumerate(terms)}
        )
    vocabulary, problems, guessed = snapshot.vocabulary(matching.unit), {}, {}
    for i, term in enumerate(terms):
        if term.unit not in ("word", matching.unit):
            problems[i] = Problem(term, f"it is in {term.unit}s, which only fuzzy search can match with words.", True)
            continue
        try:
            queries[i] = compile_query(term, vocabulary, matching.grammar, matching.lists, matching.loose)
        except QueryError as error:
            problems[i] = Problem(term, str(error), isinstance(error, UnknownWordError))
        else:
            if matching.grammar is None and term.fst is None and not term.pattern:
                if unknown := only_as_letters(term.words, vocabulary):
                    guessed[i] = unknown
    compiled = Compiled(terms, queries, problems)
    return _without_wrong_guesses(snapshot, compiled, guessed, matching) if guessed else compiled


def _without_wrong_guesses(
    snapshot: Snapshot, compiled: Compiled, guessed: dict[int, list[str]], matching: Matching
) -> Compiled:
    """Any short word can be spelled out in known letters. It is still unknown, unless they were heard in a row."""
    chosen = np.isin(np.arange(len(compiled.terms)), list(guessed))
    counts = search_exactly(snapshot, compiled.only(chosen), matching, 1).expected
    for i in np.flatnonzero(chosen & (counts < _HEARD)).tolist():
        compiled.queries[i] = None
        compiled.problems[i] = Problem(compiled.terms[i], str(UnknownWordError.naming(guessed[i])), True)
    return compiled._replace(problems=dict(sorted(compiled.problems.items())))


def search_exactly(
    snapshot: Snapshot,
    compiled: Compiled,
    matching: Matching,
    limit: int | None = None,
    where: Filter | None = None,
    keep_ties: bool = True,
) -> Found:
    (terms, queries, _), unit, pause = compiled, matching.unit or "word", matching.max_silence
    return search_automata(snapshot, terms, queries, pause, limit, where or EVERYWHERE, unit, matching.jobs, keep_ties)

"""A search from end to end: queries, candidates, rescoring, decisions and paging."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np

from kwsfst.confidence.normalise import decide, kst, sum_to_one
from kwsfst.errors import InputError, QueryError
from kwsfst.index.snapshot import Snapshot
from kwsfst.query.term import Term
from kwsfst.search.exact import Found, search_automata
from kwsfst.search.filters import Filter
from kwsfst.search.hits import Hits, Problem, Rescorer

log = logging.getLogger(__name__)

# The log names this many problems of one search; the result has them all.
_PROBLEMS_LOGGED = 1000


@dataclass(frozen=True)
class Options:
    """The keywords of `Index.search`."""

    exact: bool = False
    model: Any = None
    limit: int | None = None
    offset: int = 0
    where: Filter = Filter()
    max_silence: float = 0.5
    normalise: str = "kst"
    threshold: float = 0.5
    lists: Mapping[str, Any] | None = None
    grammar: str | PathLike[str] | None = None
    tiers: Sequence[str] | None = None
    candidates: int | None = None
    rescorers: Sequence[Rescorer] = ()
    jobs: int | None = None

    def __post_init__(self) -> None:
        if (self.limit or 0) < 0 or self.offset < 0:
            raise InputError("the limit and the offset must be zero or more.")
        if self.normalise not in ("kst", "sto", "none"):
            raise InputError(f"there is no normalisation {self.normalise!r}. Choose kst, sto or none.")


def as_terms(asked: Any, keep_case: bool = False, pattern: bool = False) -> list[Term]:
    several = isinstance(asked, Iterable) and not isinstance(asked, str) and not hasattr(asked, "num_states")
    terms = []
    for number, item in enumerate(asked if several else [asked], 1):
        if isinstance(item, str):
            terms.append(Term(item, keep_case=keep_case, pattern=pattern))
        elif isinstance(item, Term):
            changed = (keep_case and not item.keep_case) or (pattern and not item.pattern)
            terms.append(
                replace(item, keep_case=keep_case or item.keep_case, pattern=pattern or item.pattern)
                if changed
                else item
            )
        elif hasattr(item, "num_states"):
            terms.append(Term(f"<fst {number}>", fst=item))
        else:
            raise TypeError(f"a term is a string, a Term or a pynini.Fst, not {type(item).__name__}")
    return terms


def search(snapshot: Snapshot, terms: list[Term], options: Options) -> Hits:
    most = options.limit and options.limit + options.offset
    hits, expected = _exact(snapshot, terms, options, most, options.where)
    if options.normalise == "kst":
        hits = kst(hits, expected)
    elif options.normalise == "sto":
        hits = sum_to_one(hits, expected)
    if options.threshold != 0.5:
        hits = decide(hits, options.threshold)
    if most or options.offset:
        rank = np.arange(len(hits)) - np.searchsorted(hits.term, hits.term)
        hits = hits[(options.offset <= rank) & (rank < (most or len(hits)))]
    for term, reason, _ in hits.problems[:_PROBLEMS_LOGGED]:
        log.warning("cannot search %s: %s", f"{term.kwid} {term.text[:80]!r}".strip(), reason)
    return hits


def _is_plain(term: Term, options: Options) -> bool:
    """Whether the term has no reading but its own words, so that no grammar need be loaded."""
    text = term.text.replace("'", "").replace(" ", "")
    ordinary = text.isalpha() and term.text.islower() and len(text) < 100
    return ordinary and term.fst is None and not term.pattern and options.grammar is None


def _exact(snapshot: Snapshot, terms: list[Term], options: Options, most: int | None, where: Filter) -> Found:
    vocabulary = snapshot.vocabulary()
    queries: list[Any] = []
    problems = []
    for term in terms:
        phrase = [vocabulary.find(word, term.keep_case) for word in term.words]
        if _is_plain(term, options) and all(phrase):
            queries.append(phrase)
            continue
        from kwsfst.query.compile import UnknownWordError, compile_term

        try:
            queries.append(compile_term(term, vocabulary, options.grammar, options.lists))
        except QueryError as error:
            queries.append(None)
            problems.append(Problem(term, str(error), isinstance(error, UnknownWordError)))
    hits, expected = search_automata(snapshot, terms, queries, options.max_silence, most, where)
    return Found(hits.replace(problems=(*problems, *hits.problems)), expected)

"""A search from end to end: queries, candidates, rescoring, decisions and paging."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from kwsfst.arrays import Array
from kwsfst.confidence.normalise import decide, kst, sum_to_one
from kwsfst.errors import InputError
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.tiers import Tier
from kwsfst.query.term import Term
from kwsfst.search.filters import Filter
from kwsfst.search.hits import Hits, Rescorer
from kwsfst.search.pipeline import Matching, compile_terms, search_exactly

if TYPE_CHECKING:
    from kwsfst.model import Model

log = logging.getLogger(__name__)

# The log names this many problems of one search; the result has them all.
_PROBLEMS_LOGGED = 1000
# More than any search finds, and few enough for a kernel's integers.
_MOST_HITS = 2**31 - 1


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
    marks: Any = None
    features: str | PathLike[str] | None = None

    def __post_init__(self) -> None:
        if (self.limit or 0) < 0 or self.offset < 0:
            raise InputError("the limit and the offset must be zero or more.")
        if not all(isinstance(count, Integral) for count in (self.limit or 0, self.offset, self.candidates or 0)):
            raise InputError("the limit, the offset and the number of candidates must be whole numbers.")
        if self.candidates is not None and not 0 < self.candidates <= 100_000:
            raise InputError("the number of candidates must be from 1 to 100,000.")
        if not self.max_silence >= 0:
            raise InputError(f"the longest silence in a phrase must be zero or more seconds, not {self.max_silence}.")
        if self.normalise not in ("kst", "sto", "none"):
            raise InputError(f"there is no normalisation {self.normalise!r}. Choose kst, sto or none.")


def as_terms(asked: Any, keep_case: bool = False, pattern: bool = False) -> list[Term]:
    if isinstance(asked, list) and not (keep_case or pattern) and all(type(term) is Term for term in asked):
        return asked
    if isinstance(asked, Mapping):
        named = zip(asked, as_terms(list(asked.values()), keep_case, pattern), strict=True)
        return [replace(term, kwid=str(kwid)) for kwid, term in named]
    several = isinstance(asked, Iterable) and not isinstance(asked, str | bytes) and not hasattr(asked, "num_states")
    terms = []
    for number, item in enumerate(asked if several else [asked], 1):
        if isinstance(item, str):
            terms.append(Term(item, keep_case=keep_case, pattern=pattern))
        elif isinstance(item, Term):
            terms.append(replace(item, keep_case=keep_case or item.keep_case, pattern=pattern or item.pattern))
        elif hasattr(item, "num_states"):
            terms.append(Term(f"<fst {number}>", fst=item))
        else:
            raise TypeError(f"a term is a string, a Term or a pynini.Fst, not {type(item).__name__}")
    return terms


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


def search(snapshot: Snapshot, terms: list[Term], options: Options) -> Hits:
    unit, tiers = choose_tiers(snapshot, options.tiers)
    grammar = None
    if options.grammar is not None:
        from kwsfst.query.grammar import Grammar

        grammar = Grammar.of(options.grammar)
    # With no words at all, exact search is of the units themselves.
    unit = unit or (snapshot.units[0] if options.exact and options.tiers is None else None)
    matching = Matching(unit, options.max_silence, grammar, options.lists, options.jobs)
    # What reorders hits must see them all.
    reordered = options.rescorers or options.marks is not None or any(term.example for term in terms)
    most = options.limit and min(options.limit + options.offset, _MOST_HITS)
    wanted, where = (None, Filter()) if reordered else (most, options.where)

    model = _model(snapshot, options)
    if model is None and (options.exact or not tiers):
        queries, problems = compile_terms(snapshot, terms, matching)
        hits, expected = search_exactly(snapshot, terms, queries, matching, wanted, where)
        hits, scale = hits.replace(problems=(*problems.values(), *hits.problems)), None
    else:
        from kwsfst.hybrid import search_hybrid

        hits, expected, scale = search_hybrid(snapshot, terms, matching, tiers, model, options, wanted, where)
    for rescore in options.rescorers:
        hits, expected = _rescored(rescore, hits, expected)

    if options.normalise == "kst":
        hits = kst(hits, expected) if scale is None else kst(hits, expected, count_scale=scale)
    elif options.normalise == "sto":
        hits = sum_to_one(hits, expected)
    hits = decide(hits, options.threshold)
    if reordered:
        hits = options.where.apply(_with_feedback(hits, model, options), snapshot).ranked()
    if most or options.offset:
        rank = np.arange(len(hits)) - np.searchsorted(hits.term, hits.term)
        hits = hits[(min(options.offset, _MOST_HITS) <= rank) & (rank < (most or len(hits)))]
    for term, reason, _ in hits.problems[:_PROBLEMS_LOGGED]:
        log.warning("cannot search %s: %s", f"{term.kwid} {term.text[:80]!r}".strip(), reason)
    return hits


def _model(snapshot: Snapshot, options: Options) -> "Model | None":
    """The one asked for; or for speech that the embedded recogniser decoded, the one that ships for it."""
    given = options.model
    shipped = given is None and not options.exact and options.tiers is None
    if given is None and not (shipped and snapshot.manifest.settings.get("recogniser") == "pocketsphinx"):
        return None
    from kwsfst.model import SHIPPED, Model

    model = Model.of(SHIPPED / "pocketsphinx" if given is None else given)
    if given is None and model.lacking(snapshot):
        return None
    return model if options.features is None else model.with_matrices(options.features)


def _rescored(rescore: Rescorer, hits: Hits, expected: Array) -> tuple[Hits, Array]:
    rescored = rescore(hits)
    if not isinstance(rescored, Hits):
        raise TypeError(f"a rescorer returns Hits, not {type(rescored).__name__}")
    if not np.isfinite(rescored.score).all():
        raise InputError(f"the rescorer {getattr(rescore, '__name__', rescore)} gave a score that is NaN or infinite.")
    before, after = (np.bincount(each.term, each.score, len(expected)) for each in (hits, rescored))
    return rescored, np.maximum(expected - before, 0) + after


def _with_feedback(hits: Hits, model: "Model | None", options: Options) -> Hits:
    listener = model.rescorers.get("acoustic") if model else None
    if any(term.example for term in hits.terms):
        from kwsfst.confidence.feedback import apply_examples

        hits = apply_examples(hits, listener, options.threshold)
    if options.marks is not None:
        from kwsfst.marks import Marks, read_marks

        marks = options.marks if isinstance(options.marks, Marks) else read_marks(options.marks)
        hits = marks.rerank(hits.ranked(), options.threshold, listener)
    return hits

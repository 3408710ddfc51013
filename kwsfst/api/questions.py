"""The searches behind questions about recordings. `options` are keywords of `Index.search`."""

from collections.abc import Callable
from typing import Any

from kwsfst.api.request import Terms, as_terms
from kwsfst.errors import InputError
from kwsfst.index.snapshot import Snapshot, snapshot_of
from kwsfst.library import questions
from kwsfst.library.questions import Count
from kwsfst.library.recordings import Recording
from kwsfst.runtime.arrays import Seconds
from kwsfst.search.filters import Filter
from kwsfst.values.hits import Hits
from kwsfst.values.tables import Rows
from kwsfst.values.term import Term

Search = Callable[..., Hits]


def recordings(
    search: Search,
    terms: Terms,
    without: Terms,
    within: Seconds | None,
    min_probability: float,
    sort: str | None,
    options: dict[str, Any],
) -> Rows[Recording]:
    wanted, unwanted = as_terms(terms), as_terms(without)
    questions.check_within(within, len(wanted))
    if not 0 <= min_probability <= 1:
        raise InputError(f"a probability runs from 0 to 1, so the least one cannot be {min_probability!r}. Try 0.5.")
    snapshot, hits, where = _all_hits(search, wanted + unwanted, options)
    if not hits.terms:
        return questions.listing(snapshot, where, sort)
    asked = hits.term < len(wanted)
    ours = hits[asked].replace(terms=hits.terms[: len(wanted)])
    return questions.matching(snapshot, ours, hits[~asked], within, where, min_probability, sort)


def counts(search: Search, terms: Terms, by: str, options: dict[str, Any]) -> Rows[Count]:
    snapshot, hits, where = _all_hits(search, as_terms(terms), options)
    return questions.counts(snapshot, hits, by, where)


def _all_hits(search: Search, terms: list[Term], options: dict[str, Any]) -> tuple[Snapshot, Hits, Filter]:
    if paging := sorted(options.keys() & {"limit", "offset"}):
        raise TypeError(f"the answer needs all of each term's hits, so there is no {paging[0]}. Slice the result.")
    hits = search(terms, **options)
    # Its hits would pass for those of a term that was never said.
    if problem := next((problem for problem in hits.problems if not problem.unknown), None):
        raise InputError(f"there is no answer without the term {problem.term.text[:80]!r}: {problem.reason}")
    snapshot = snapshot_of(hits)
    assert snapshot
    return snapshot, hits, Filter.of(*map(options.get, ("recordings", "speakers", "start", "end", "where")))

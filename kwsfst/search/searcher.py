"""Terms to candidates: exact hits and fuzzy matches, with the evidence that weighs them."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from kwsfst.errors import QueryError
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.spellers import spellers_of
from kwsfst.index.tiers import Tier
from kwsfst.query.compile import UnknownWordError
from kwsfst.query.confusion import Confusions
from kwsfst.query.grammar import GrammarSource
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.runtime.progress import progress
from kwsfst.runtime.workers import map_in_threads
from kwsfst.search.candidates import Candidates, Spans, find_candidates
from kwsfst.search.tier import Query, TierSearch
from kwsfst.values.hits import Hits, Problem
from kwsfst.values.term import Term

if TYPE_CHECKING:
    from kwsfst.query.g2p import G2P

log = logging.getLogger(__name__)

SPELLINGS = 4
# A fuzzy match must be likelier than chance by this much, in nats, in some tier.
_LEAST_ODDS = 1.0


@dataclass
class Searcher:
    """The sub-word tiers of one snapshot, heard through one set of confusions."""

    snapshot: Snapshot
    tiers: Sequence[Tier]
    confusions: Mapping[str, Confusions] = field(default_factory=dict)
    g2p: "G2P | None" = None

    def __post_init__(self) -> None:
        self.spellers = spellers_of(self.snapshot, self.g2p)
        self.searches = [TierSearch(self.snapshot, tier, self.confusions.get(tier.name)) for tier in self.tiers]

    def prepare(self, terms: Sequence[Term]) -> None:
        if any(tier.kind in ("phone", "toneless") for tier in self.tiers) and self.spellers.pronouncer:
            self.spellers.pronouncer.prepare([term for term in terms if len(term.text) < 200], SPELLINGS)

    def queries(self, term: Term, grammar: GrammarSource = None) -> tuple[dict[TierSearch, Query], QueryError | None]:
        """The term's query in each tier that can spell it, and why another tier cannot."""
        queries, failures = {}, []
        for search in self.searches:
            sounded = search.tier.kind in ("phone", "toneless")
            try:
                query = search.query(self.spellers.term(term, search.tier.kind, SPELLINGS, grammar))
            except QueryError as error:
                # The user's own pronunciation must not be passed over.
                if sounded and term.pronunciations:
                    raise
                failures.append(error)
            else:
                if sounded or (query.lanes.same > 1).any():
                    queries[search] = query
        if self.searches and not queries:
            failures.append(UnknownWordError("it is not in the vocabulary, nor are any of its letters."))
            raise failures[0]
        return queries, failures[0] if failures else None

    def candidates(
        self,
        exact: Hits,
        asked: Sequence[int],
        known: Array,
        kept: int,
        max_silence: Seconds = 0.5,
        grammar: GrammarSource = None,
        jobs: int | None = None,
    ) -> Hits:
        """The `exact` hits of the terms numbered in `asked`, and those terms' fuzzy matches. `exact` is by term.

        `known` marks the terms whose words the recogniser has. A fuzzy match has no "exact" feature, and as yet no
        posterior.
        """
        terms = exact.terms
        self.prepare([terms[i] for i in asked])
        offset = self.snapshot.column("offset")
        spans = Spans(exact.utterance, *((time - offset[exact.utterance]) * 1000 for time in (exact.start, exact.end)))
        bounds = np.searchsorted(exact.term, np.arange(len(terms) + 1))
        problems: list[Problem] = []

        def one(i: int) -> Candidates:
            own = Spans(*(column[bounds[i] : bounds[i + 1]] for column in spans))
            try:
                queries, failure = self.queries(terms[i], grammar)
                if queries and not known[i] and not any(tier.can_seed(query) for tier, query in queries.items()):
                    raise UnknownWordError("it is not in the vocabulary, and is too short to find by its sound.")
                if failure and not known[i]:
                    log.warning("%r is not searched in every tier: %s", terms[i].text[:80], str(failure))
                if queries:
                    return find_candidates(queries, own, kept, max_silence)
            except QueryError as error:
                problems.append(Problem(terms[i], str(error), isinstance(error, UnknownWordError)))
            finally:
                advance(1)
            return Candidates(own, {}, [])

        with progress("Searching", len(asked)) as advance:
            found = map_in_threads(one, asked, jobs if len(asked) > 8 else 1)
        sizes = np.array([len(each.spans.row) for each in found], int)
        term = np.repeat(np.array(asked, int), sizes)
        position = np.arange(len(term)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        is_exact = position < np.diff(bounds)[term]
        origin = (bounds[term] + position)[is_exact]

        def column(pieces: list[Any], of_exact: Array | None = None, dtype: Any = float) -> Array:
            values = np.concatenate([np.empty(0, dtype), *pieces], dtype=dtype)
            if of_exact is not None:
                values[is_exact] = of_exact[origin]
            return values

        row = column([each.spans.row for each in found], dtype=np.int64)
        start, end = (offset[row] + column([each.spans[at] for each in found]).round(-1) / 1000 for at in (1, 2))
        matched = np.empty(len(term), object)
        matched[~is_exact], matched[is_exact] = [text for each in found for text in each.matched], exact.matched[origin]
        features = {"exact": column([np.full(len(term), np.nan)], exact.posterior)}
        for name in dict.fromkeys(name for each in found for name in each.features):
            missing = np.full(sizes.max(), np.nan)
            features[name] = column(
                [each.features.get(name, missing[:n]) for each, n in zip(found, sizes, strict=True)]
            )
        hits = Hits.from_columns(
            *(
                terms,
                exact.utterances,
                term,
                row,
                column([start.round(6)], exact.start),
                column([end.round(6)], exact.end),
            ),
            np.nan_to_num(features["exact"]),
            matched=matched,
            features=features,
            problems=problems,
            duration=exact.duration,
            snapshot=self.snapshot,
        )
        likely = [features[tier.name] > _LEAST_ODDS for tier in self.tiers if tier.name in features]
        return hits[np.flatnonzero(np.any([is_exact, *likely], axis=0))]

"""Terms to candidates: exact hits and fuzzy matches, with the evidence that weighs them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kwsfst.errors import QueryError, UnknownWordError
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.spellers import spellers_of
from kwsfst.index.tiers import Tier
from kwsfst.lattice.lexicon import Pronunciations
from kwsfst.lattice.units import graphemes
from kwsfst.query.confusion import Confusions
from kwsfst.query.grammar import GrammarSource
from kwsfst.query.phrase_graph import GappedTerm
from kwsfst.query.readings import best_combinations
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.progress import progress
from kwsfst.runtime.workers import map_in_threads
from kwsfst.search.candidates import Candidates, Reach, Spans, features_of, find_candidates, joined
from kwsfst.search.matching import Matching
from kwsfst.search.tier import WILDCARD, Query, TierSearch
from kwsfst.search.windows import UNSPELLED
from kwsfst.values.hits import Hits, Note, Problem
from kwsfst.values.term import Term

if TYPE_CHECKING:
    from kwsfst.query.g2p import G2P

SPELLINGS = 4
_SOUNDED = ("phone", "toneless")
# A fuzzy match must be likelier than chance by this much, in nats, in some tier.
_LEAST_ODDS = 1.0


class Sought(NamedTuple):
    """The numbers of the terms that are `asked` for, and which of all the terms the recogniser has the words of.

    `exact` are their exact hits that are to be weighed, and `taken` the rest. Both are by term.
    """

    asked: Sequence[int]
    known: Array
    exact: Hits
    taken: Hits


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
        if any(tier.kind in _SOUNDED for tier in self.tiers) and self.spellers.pronouncer:
            of_words = [term for term in terms if len(term.text) < 200 and term.unit == "word"]
            self.spellers.pronouncer.prepare(of_words, SPELLINGS)

    def suited(self, term: Term) -> list[TierSearch]:
        """The tiers of the term's unit. A wildcard needs one that has words."""
        kinds = {"phone": _SOUNDED, "grapheme": ("grapheme",)}.get(term.unit)
        searches = [search for search in self.searches if kinds is None or search.tier.kind in kinds]
        if self.searches and not searches:
            raise QueryError(f"it is in {term.unit}s, and no {term.unit} tier was searched.")
        return [search for search in searches if search.tier.unit == "word" or not isinstance(term, GappedTerm)]

    def spellings(self, term: Term, search: TierSearch, grammar: GrammarSource = None) -> Pronunciations:
        """The term in a tier's units, likeliest first."""
        if isinstance(term, GappedTerm):
            parts: list[Pronunciations] = []
            for piece in term.pieces:
                parts += [self.spellings(Term(piece, unit=term.unit), search, grammar)] if piece else []
                parts.append([((WILDCARD,), 1.0)])
            return best_combinations(parts[:-1], SPELLINGS)
        if term.unit == "grapheme":
            return [(graphemes(term.text), 1.0)]
        if term.unit == "phone":
            term = Term(term.text, pronunciations=(term.text,))
        return self.spellers.term(term, search.tier.kind, SPELLINGS, grammar)

    def queries(self, term: Term, grammar: GrammarSource = None) -> tuple[dict[TierSearch, Query], QueryError | None]:
        """The term's query in each tier that can spell it, and why another tier cannot."""
        queries, failures = {}, []
        for search in self.suited(term):
            sounded = search.tier.kind in _SOUNDED
            try:
                query = search.query(self.spellings(term, search, grammar))
            except QueryError as error:
                # The user's own pronunciation must not be passed over.
                if sounded and term.pronunciations:
                    raise
                failures.append(error)
            else:
                if sounded or (query.lanes.same > UNSPELLED).any():
                    queries[search] = query
        if self.searches and not queries:
            failures.append(UnknownWordError("it is not in the vocabulary, nor are any of its letters."))
            raise failures[0]
        return queries, failures[0] if failures else None

    def candidates(self, sought: Sought, reach: Reach, matching: Matching) -> Hits:
        """The exact hits of the terms that are asked for, and those terms' fuzzy matches.

        A fuzzy match has no "exact" feature, and as yet no posterior.
        """
        terms, asked = sought.exact.terms, sought.asked
        self.prepare([terms[i] for i in asked])
        exact, taken = self._by_term(sought.exact), self._by_term(sought.taken)
        problems: list[Problem] = []
        notes: list[Note] = []

        def one(i: int) -> Candidates:
            try:
                queries, failure = self.queries(terms[i], matching.grammar)
                if queries and not any(search.can_seed(query) for search, query in queries.items()):
                    if not sought.known[i]:
                        raise UnknownWordError("it is not in the vocabulary, and is too short to find by its sound.")
                    notes.append(Note(terms[i], "it is too short to find by its sound, so it has only exact hits."))
                if failure and not sought.known[i]:
                    notes.append(Note(terms[i], f"it is not searched in every tier: {failure}"))
                if queries:
                    return find_candidates(queries, exact(i), taken(i), reach, matching.max_silence)
            except QueryError as error:
                problems.append(Problem(terms[i], str(error), isinstance(error, UnknownWordError)))
            finally:
                advance(1)
            return Candidates.exact_only(exact(i))

        with progress("Searching", len(asked)) as advance:
            found = map_in_threads(one, asked, matching.jobs if len(asked) > 8 else 1)
        capped = f"the cap of {reach.fewest:,} candidates left out matches that may be right."
        notes += [Note(terms[i], capped) for i, each in zip(asked, found, strict=True) if each.was_cut]
        return self._as_hits(sought, found).replace(problems=problems, notes=notes)

    def _by_term(self, hits: Hits) -> Callable[[int], Spans]:
        """Gives the spans of a term's hits."""
        offset = self.snapshot.column("offset")[hits.utterance]
        spans = Spans(hits.utterance, (hits.start - offset) * 1000, (hits.end - offset) * 1000)
        bounds = np.searchsorted(hits.term, np.arange(len(hits.terms) + 1)).tolist()
        return lambda i: spans.take(slice(bounds[i], bounds[i + 1]))

    def _as_hits(self, sought: Sought, found: Sequence[Candidates]) -> Hits:
        exact, sizes = sought.exact, np.array([len(each.spans.row) for each in found], int)
        term = np.repeat(np.array(sought.asked, int), sizes)
        position = np.arange(len(term)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        bounds = np.searchsorted(exact.term, np.arange(len(exact.terms) + 1))
        is_exact = position < np.diff(bounds)[term]
        of_exact = (bounds[term] + position)[is_exact]

        row, *times = joined(Spans(np.empty(0, int), np.empty(0), np.empty(0)), *(each.spans for each in found))
        start, end = ((self.snapshot.column("offset")[row] + time.round(-1) / 1000).round(6) for time in times)
        posterior, matched = np.full(len(term), np.nan), np.empty(len(term), object)
        matched[~is_exact] = [text for each in found for text in each.matched]
        for column, name in ((start, "start"), (end, "end"), (posterior, "posterior"), (matched, "matched")):
            column[is_exact] = getattr(exact, name)[of_exact]
        features = {"exact": posterior} | features_of(found)
        hits = Hits.from_columns(
            exact.terms,
            exact.utterances,
            term=term,
            utterance=row,
            start=start,
            end=end,
            posterior=np.nan_to_num(posterior),
            matched=matched,
            features=features,
            duration=exact.duration,
            snapshot=self.snapshot,
        )
        likely = [features[tier.name] > _LEAST_ODDS for tier in self.tiers if tier.name in features]
        return hits[np.flatnonzero(np.any([is_exact, *likely], axis=0))]

"""Terms to candidates: exact hits and fuzzy matches, with the evidence that weighs them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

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
from kwsfst.runtime.arrays import Array, ranges
from kwsfst.runtime.progress import progress
from kwsfst.runtime.stopping import checkpoint
from kwsfst.runtime.workers import core_count, map_in_threads
from kwsfst.search.candidates import Candidates, Reach, find_candidates
from kwsfst.search.lanes import WILDCARD
from kwsfst.search.matching import Matching
from kwsfst.search.spans import MOST_RANKED_TERMS, Spans
from kwsfst.search.tier import SOUNDED, TierSearch
from kwsfst.search.windows import UNSPELLED
from kwsfst.values.hits import Hits, Note, Problem
from kwsfst.values.term import Term

if TYPE_CHECKING:
    from kwsfst.query.g2p import G2P

SPELLINGS = 4
# A fuzzy match must be likelier than chance by this much, in nats, in some tier.
_LEAST_ODDS = 1.0
# Terms are searched in groups, which may keep so many matches by chance and have so many rows of weights a unit.
_KEPT_A_GROUP, _ROWS_A_GROUP = 5000, 100_000

Spelled: TypeAlias = dict[TierSearch, Pronunciations]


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
        if any(tier.kind in SOUNDED for tier in self.tiers) and self.spellers.pronouncer:
            of_words = [term for term in terms if len(term.text) < 200 and term.unit == "word"]
            self.spellers.pronouncer.prepare(of_words, SPELLINGS)

    def suited(self, term: Term) -> list[TierSearch]:
        """The tiers of the term's unit. A wildcard needs one that has words."""
        kinds = {"phone": SOUNDED, "grapheme": ("grapheme",)}.get(term.unit)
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

    def spelled(self, term: Term, grammar: GrammarSource = None) -> tuple[Spelled, QueryError | None]:
        """The term in each tier that can spell it, and why another tier cannot."""
        spelled, failures = {}, []
        for search in self.suited(term):
            sounded = search.tier.kind in SOUNDED
            try:
                spellings = search.checked(self.spellings(term, search, grammar))
            except QueryError as error:
                # The user's own pronunciation must not be passed over.
                if sounded and term.pronunciations:
                    raise
                failures.append(error)
            else:
                ids = search.channel.ids
                if sounded or any(ids.get(unit, 0) > UNSPELLED for units, _ in spellings for unit in units):
                    spelled[search] = spellings
        if self.searches and not spelled:
            failures.append(UnknownWordError("it is not in the vocabulary, nor are any of its letters."))
            raise failures[0]
        return spelled, failures[0] if failures else None

    def candidates(self, sought: Sought, reach: Reach, matching: Matching) -> Hits:
        """The exact hits of the terms that are asked for, and those terms' fuzzy matches; by term.

        A fuzzy match has no "exact" feature, and as yet no posterior.
        """
        terms = sought.exact.terms
        spelled, problems, notes = self._spell_all(sought, matching.grammar)
        groups = self._groups(spelled, reach, matching.jobs)

        def one(group: Array) -> Hits:
            numbers = group.tolist()
            tiers = {search: search.queries([spelled[i][search] for i in numbers]) for search in spelled[numbers[0]]}
            exact, taken = (_of_terms(hits, group) for hits in (sought.exact, sought.taken))
            spans = (self._spans(hits, group) for hits in (exact, taken))
            found = find_candidates(tiers, next(spans), next(spans), reach, matching.max_silence)
            advance(len(group))
            return self._as_hits(exact, found, group, reach)

        with progress("Searching", len(spelled)) as advance:
            parts = map_in_threads(one, groups, matching.jobs)
        unspelled = sought.exact[~np.isin(sought.exact.term, list(spelled))]
        unspelled = unspelled.replace(features={"exact": unspelled.posterior}, problems=(), notes=())
        hits = Hits.concatenate([*parts, unspelled] if len(unspelled) or not parts else parts)
        hits = hits[np.argsort(hits.term, kind="stable")]
        return hits.replace(terms=terms, problems=problems, notes=(*notes, *hits.notes))

    def _spell_all(
        self, sought: Sought, grammar: GrammarSource
    ) -> tuple[dict[int, Spelled], list[Problem], list[Note]]:
        """The spellings of the terms that have any, by their numbers; and what is to be said of the terms."""
        terms, found, problems, notes = sought.exact.terms, {}, [], []
        self.prepare([terms[i] for i in sought.asked])
        for i in sought.asked:
            checkpoint()
            try:
                spelled, failure = self.spelled(terms[i], grammar)
                if spelled and not any(search.can_seed(spellings) for search, spellings in spelled.items()):
                    if not sought.known[i]:
                        raise UnknownWordError("it is not in the vocabulary, and is too short to find by its sound.")
                    notes.append(Note(terms[i], "it is too short to find by its sound, so it has only exact hits."))
            except QueryError as error:
                problems.append(Problem(terms[i], str(error), isinstance(error, UnknownWordError)))
                continue
            if failure and not sought.known[i]:
                notes.append(Note(terms[i], f"it is not searched in every tier: {failure}"))
            if spelled:
                found[i] = spelled
        return found, problems, notes

    def _groups(self, spelled: Mapping[int, Spelled], reach: Reach, jobs: int | None) -> list[Array]:
        """The numbers of terms that are searched together. They have the same tiers."""
        by_tiers = defaultdict(list)
        for i, own in spelled.items():
            by_tiers[tuple(own)].append(i)
        rows = max((search.channel.rows for search in self.searches), default=1)
        size = min(_KEPT_A_GROUP // reach.usual, _ROWS_A_GROUP // rows, max(len(spelled) // core_count(jobs), 8))
        size = min(max(size, 1), MOST_RANKED_TERMS)
        return [group for own in by_tiers.values() for group in np.array_split(own, -(-len(own) // size))]

    def _spans(self, hits: Hits, group: Array) -> Spans:
        """In the milliseconds of their utterances, and by their terms' places in the group."""
        offset = self.snapshot.column("offset")[hits.utterance]
        start, end = (((time - offset) * 1000).round() for time in (hits.start, hits.end))
        return Spans(np.searchsorted(group, hits.term), hits.utterance, start, end)

    def _as_hits(self, exact: Hits, found: Candidates, group: Array, reach: Reach) -> Hits:
        (term, row, *times), matched, fixed = found.spans, found.matched, len(exact)
        start, end = ((self.snapshot.column("offset")[row] + time.round(-1) / 1000).round(6) for time in times)
        posterior = np.append(exact.posterior, np.full(len(term) - fixed, np.nan))
        start[:fixed], end[:fixed], matched[:fixed] = exact.start, exact.end, exact.matched
        hits = Hits.from_columns(
            exact.terms,
            exact.utterances,
            term=group[term],
            utterance=row,
            start=start,
            end=end,
            posterior=np.nan_to_num(posterior),
            matched=matched,
            features={"exact": posterior} | found.features,
            duration=exact.duration,
            snapshot=self.snapshot,
        )
        likely = [found.features[tier.name] > _LEAST_ODDS for tier in self.tiers if tier.name in found.features]
        capped = f"the cap of {reach.fewest:,} candidates left out matches that may be right."
        notes = [Note(exact.terms[i], capped) for i in group[found.was_cut].tolist()]
        return hits[np.flatnonzero(np.any([~np.isnan(posterior), *likely], axis=0))].replace(notes=notes)


def _of_terms(hits: Hits, numbers: Array) -> Hits:
    """Of hits that are by term."""
    return hits[ranges(hits.term.searchsorted(numbers), hits.term.searchsorted(numbers, "right"))[1]]

"""Patterns that stand for few phrases, which are searched as plain terms so that they get fuzzy matches too."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kwsfst.errors import QueryError
from kwsfst.search.matching import Matching
from kwsfst.values.hits import Hits, Problem
from kwsfst.values.term import Term

# A pattern that stands for more phrases than this is searched exactly.
MOST_PHRASES = 200


class Phrases:
    """The plain terms that each of `terms` stands for. `flat` lists them all, and `owner` has each one's term."""

    def __init__(self, terms: Sequence[Term], matching: Matching) -> None:
        self.terms = terms
        self._of_terms = [_phrases(term, matching) for term in terms]
        self.flat = [phrase for each in self._of_terms for phrase in each]
        self.owner = np.repeat(np.arange(len(terms), dtype=np.int32), [len(each) for each in self._of_terms])

    def owned(self, hits: Hits, begin: int) -> Hits:
        """Hits of the phrases from position `begin` on, as hits of their terms."""
        return hits.replace(terms=self.terms, term=self.owner[hits.term + begin])

    def problems(self, of_phrases: Sequence[Problem]) -> list[Problem]:
        """A pattern has a problem when all its phrases do."""
        failed = {id(problem.term): problem for problem in of_phrases}
        return [
            failed[id(each[0])]._replace(term=term)
            for term, each in zip(self.terms, self._of_terms, strict=True)
            if all(id(phrase) in failed for phrase in each)
        ]


def _phrases(term: Term, matching: Matching) -> list[Term]:
    if term.pattern and term.fst is None:
        from kwsfst.query.pattern import pattern_phrases

        try:
            if phrases := pattern_phrases(term, matching.lists, MOST_PHRASES):
                return [replace(term, text=text, pattern=False) for text in dict.fromkeys(phrases)]
        except QueryError:
            return [term]
    return [term]

"""The phones to listen for."""

from collections.abc import Sequence

from kwsfst.audio.alignment import Variant
from kwsfst.errors import QueryError
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.spellers import pronouncer_of
from kwsfst.query.readings import Weighted, best_combinations
from kwsfst.text.folding import fold
from kwsfst.values.term import Term

VARIANTS = 5


def pronounce(snapshot: Snapshot, terms: Sequence[Term | str], n: int = VARIANTS) -> list[list[Variant]]:
    """Each term's pronunciations, word by word where that is known. With no lexicon, letters stand for phones."""
    asked = [Term(term) if isinstance(term, str) else term for term in terms]
    plain = [not term.pattern and term.fst is None and bool(term.words) for term in asked]
    pronouncer = pronouncer_of(snapshot)
    if pronouncer is None:
        return [[([fold(word) for word in t.words], 1.0)] if ok else [] for t, ok in zip(asked, plain, strict=True)]
    pronouncer.prepare([term for term, ok in zip(asked, plain, strict=True) if ok and not term.pronunciations], n)

    def variants(term: Term) -> list[Variant]:
        try:
            if term.pronunciations or not all(pronouncer.knows(word) or word.isalpha() for word in term.words):
                return [([phones], probability) for phones, probability in pronouncer.term(term, n)]
            parts: list[Weighted] = [
                [((" ".join(phones),), p) for phones, p in pronouncer.word(word, n)] for word in term.words
            ]
        except QueryError:
            return []
        return [
            ([word.split(" ") for word in words], probability) for words, probability in best_combinations(parts, n)
        ]

    return [variants(term) if ok else [] for term, ok in zip(asked, plain, strict=True)]

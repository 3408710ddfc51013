"""How each tier spells the index's words and the users' terms."""

import re
from collections.abc import Sequence
from functools import cached_property

from kwsfst.errors import InputError, QueryError
from kwsfst.lattice.lexicon import Lexicon, Pronunciations
from kwsfst.lattice.origin import Origin
from kwsfst.lattice.subwords import Speller
from kwsfst.lattice.units import HAN, Morphs, graphemes, initials_and_finals, toneless
from kwsfst.query import english
from kwsfst.query.g2p import G2P
from kwsfst.query.grammar import GrammarSource
from kwsfst.query.pronounce import Pronouncer
from kwsfst.query.readings import readings
from kwsfst.text.language import ENGLISH
from kwsfst.values.term import Term

DERIVED = ("phone", "grapheme", "morph", "toneless")
ATTACHMENTS = ("lexicon", "g2p", "morphs")
# Kaldi marks a phone's place in its word.
_POSITION = re.compile(r"_[BIES]$")
_WORD_VARIANTS = 4


def takes_english_phones(origin: Origin, has_lexicon: bool) -> bool:
    """Whether the package's pronunciations serve this speech. Lattices are best served by their own lexicon."""
    return origin.language == ENGLISH and not (has_lexicon and origin.kind == "lattice")


class Spellers:
    """Made from an index's attachments, so it can be sent to workers. Calling it gives a tier's speller.

    With `in_english`, the package's pronunciations stand behind the index's lexicon, unless that has other phones.
    """

    def __init__(self, attachments: dict[str, bytes], g2p: G2P | None = None, in_english: bool = False) -> None:
        self.attachments, self._g2p, self._in_english = attachments, g2p, in_english
        self._other: Spellers | None = None

    def with_g2p(self, g2p: G2P) -> "Spellers":
        """Only the last is kept, so that a series of models does not pile up."""
        if (other := self._other) is None or other._g2p is not g2p:
            other = self._other = Spellers(self.attachments, g2p, self._in_english)
        return other

    def for_origin(self, origin: Origin) -> "Spellers":
        return self._english if takes_english_phones(origin, "lexicon" in self.attachments) else self

    @cached_property
    def _english(self) -> "Spellers":
        return self if self._in_english else Spellers(self.attachments, self._g2p, in_english=True)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Spellers, (self.attachments, self._g2p, self._in_english)

    @cached_property
    def pronouncer(self) -> Pronouncer | None:
        lexicon = Lexicon.from_bytes(self.attachments["lexicon"]) if "lexicon" in self.attachments else None
        if self._in_english and (lexicon is None or english.has_phones(lexicon.phones)):
            return Pronouncer(english.lexicon(), english.g2p, lexicon)
        if lexicon is None:
            return None
        stored = self.attachments.get("g2p")
        fits = self._g2p is not None and set(self._g2p.phones) <= set(lexicon.phones)
        return Pronouncer(lexicon, self._g2p if fits else G2P.from_bytes(stored) if stored else None, borrows=True)

    @cached_property
    def _morphs(self) -> Morphs:
        return Morphs.from_bytes(self.attachments["morphs"])

    def __call__(self, unit: str, tier: str, words: list[str]) -> Speller:
        if unit != "word":
            return lambda symbol: [(self._decoded(symbol, tier), 1.0)]
        if tier in ("phone", "toneless") and self.pronouncer:
            self.pronouncer.prepare(words, _WORD_VARIANTS)

        def spell(word: str) -> Pronunciations:
            try:
                return self._word(word, tier)
            except QueryError:
                return []

        return spell

    def _decoded(self, symbol: str, tier: str) -> Sequence[str]:
        if tier != "phone":
            return graphemes(symbol) if tier == "grapheme" else ["".join(graphemes(symbol.strip("+@▁")))]
        bare = _POSITION.sub("", symbol)
        try:
            return self.pronouncer.parse(bare) if self.pronouncer else [bare]
        except QueryError:
            return [bare]

    def _word(self, word: str, tier: str) -> Pronunciations:
        if tier == "grapheme":
            return [(graphemes(word), 1.0)]
        if tier == "morph":
            return [(self._morphs.segment(word), 1.0)]
        if self.pronouncer is None:
            return [(initials_and_finals(word, tier == "phone", 1)[0], 1.0)] if HAN.search(word) else []
        spoken = self.pronouncer.listed(word) or self.pronouncer.word(word, _WORD_VARIANTS)[:1]
        return _toneless(spoken) if tier == "toneless" else spoken

    def term(self, term: Term, tier: str, n: int, grammar: GrammarSource = None) -> Pronunciations:
        """Up to n spellings of a term, likeliest first."""
        if tier in ("phone", "toneless"):
            if self.pronouncer:
                spoken = self.pronouncer.term(term, n, grammar)
            elif term.pronunciations:
                spoken = [(tuple(text.split()), 1 / len(term.pronunciations)) for text in term.pronunciations]
            elif HAN.search(term.text):
                found = initials_and_finals(term.text, True, n)
                spoken = [(phones, 0.2 if i else 1.0) for i, phones in enumerate(found)]
            else:
                raise QueryError("the index has no lexicon to pronounce it by. Give its phones with --pronunciation.")
            return _toneless(spoken) if tier == "toneless" else spoken
        split = self._morphs.segment if tier == "morph" and "morphs" in self.attachments else graphemes
        spellings: dict[tuple[str, ...], float] = {}
        for words, weight in readings(term, grammar):
            spellings.setdefault(tuple(unit for word in words for unit in split(word)), weight)
        return list(spellings.items())[:n]


def _toneless(spoken: Pronunciations) -> Pronunciations:
    sums: dict[tuple[str, ...], float] = {}
    for phones, probability in spoken:
        key = tuple(filter(None, map(toneless, phones)))
        sums[key] = sums.get(key, 0.0) + probability
    return list(sums.items())


def check_tiers(tiers: Sequence[str], known: Sequence[str]) -> None:
    if not tiers or (unknown := [tier for tier in tiers if tier not in known]):
        what = f"there is no tier {unknown[0]!r}" if tiers else "no tier is named"
        raise InputError(f"{what}. Choose from: {', '.join(known)}.")

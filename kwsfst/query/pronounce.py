"""Terms as weighted strings of phones."""

import re
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import TYPE_CHECKING

from kwsfst.errors import MissingExtraError, QueryError
from kwsfst.lattice.lexicon import Lexicon, Phones, Pronunciations
from kwsfst.lattice.units import HAN
from kwsfst.query import english
from kwsfst.query.grammar import GrammarSource
from kwsfst.query.mandarin import MandarinSpeller
from kwsfst.query.readings import MAX_CHARACTERS, Weighted, best_combinations, readings
from kwsfst.text.folding import fold
from kwsfst.values.term import Term

if TYPE_CHECKING:
    from kwsfst.query.g2p import G2P

MAX_PHONES = 200
_CACHED_WORDS = 50_000
_NO_VOWEL = re.compile("(?i)[^aeiouy]{2,6}")


class Pronouncer:
    """Pronounces words by the lexicon, and those it lacks by G2P. With no `g2p`, one is trained when first needed.

    `g2p` may be a function that loads one. `own` has the user's pronunciations, which come before the lexicon's.
    With `borrows`, a lexicon that is a part of the package's English dictionary takes other words from that.
    """

    def __init__(
        self,
        lexicon: Lexicon,
        g2p: "G2P | Callable[[], G2P] | None" = None,
        own: Lexicon | None = None,
        *,
        borrows: bool = False,
    ) -> None:
        self.lexicon, self._g2p, self._own, self._borrows = lexicon, g2p, own, borrows
        self._mandarin = MandarinSpeller(lexicon)
        self._cache: dict[tuple[str, int], Pronunciations] = {}

    @property
    def g2p(self) -> "G2P":
        if self._g2p is None:
            from kwsfst.query.g2p import G2P

            self._g2p = G2P.train(self.lexicon)
        elif callable(self._g2p):
            self._g2p = self._g2p()
        return self._g2p

    def knows(self, word: str) -> bool:
        """Whether the lexicon has the word."""
        return self.lexicon.find(word) is not None or (self._own is not None and self._own.find(word) is not None)

    def listed(self, word: str) -> Pronunciations:
        """The word's pronunciations, with no guess."""
        return (self._own and self._own.pronunciations(word)) or self.lexicon.pronunciations(word)

    def word(self, word: str, n: int = 5) -> Pronunciations:
        """Up to n (phones, probability) pairs, best first. Their probabilities sum to one."""
        found = self._cache.get((word, n))
        if found is None:
            found = _best(self.listed(word) or self._guess(word, n), n)
            self._remember(word, n, found)
        return list(found)

    def term(self, term: Term | str, n: int = 5, grammar: GrammarSource = None) -> Pronunciations:
        """The n best pronunciations of the whole term, over all its readings; or the user's own, if it has any."""
        if isinstance(term, Term) and term.pronunciations:
            return _best([(self.parse(text), 1.0) for text in term.pronunciations], len(term.pronunciations))
        if spelled := self._pinyin(term if isinstance(term, str) else term.text):
            return [(spelled, 1.0)]
        found: Pronunciations = []
        failures = []
        for words, weight in self._readings(term, grammar):
            try:
                joined = best_combinations([self.word(word, n) for word in words], n)
            except QueryError as error:
                failures.append(error)
            else:
                found += [(phones, weight * probability) for phones, probability in joined]
        if not found:
            raise failures[0]
        return _best([(_within_limit(phones), weight) for phones, weight in found], n)

    def prepare(self, terms: Iterable[Term | str], n: int = 5) -> None:
        """Pronounce the unknown words of many terms in one pass, so that `term` finds them ready."""
        words = {word for term in terms for word in (term if isinstance(term, str) else term.text).split()}
        plain = (word for word in words if word.replace("'", "").isalpha() and not HAN.search(word))
        new = sorted(word for word in plain if not self.knows(word) and (word, n) not in self._cache)
        if new:
            for word, found in zip(new, self._unlisted(new, n), strict=True):
                if found:
                    self._remember(word, n, _best(found + self._letter_by_letter(word, n), n))

    def parse(self, text: str) -> Phones:
        """A typed pronunciation as the lexicon's phones. Case is ignored where it tells no phones apart."""
        typed = text.split()
        if not typed:
            raise QueryError("the pronunciation is empty. Give phones with spaces between them.")
        if not set(typed) <= set(self.lexicon.phones) and (spelled := self._pinyin(text)):
            return spelled
        phones = []
        for symbol in _within_limit(tuple(typed)):
            # CMUdict's stress marks are harmless to a lexicon that has none.
            matches = [symbol] if symbol in self.lexicon.phones else self._phones.get(fold(symbol))
            matches = matches or self._phones.get(fold(symbol).rstrip("012"), [])
            if len(matches) != 1:
                listed = " ".join(self.lexicon.phones[:60]) + (" ..." if len(self.lexicon.phones) > 60 else "")
                raise QueryError(f'"{symbol[:30]}" is not a phone of the lexicon. Its phones are: {listed}')
            phones.append(matches[0])
        return tuple(phones)

    @cached_property
    def _phones(self) -> dict[str, list[str]]:
        by_fold: dict[str, list[str]] = {}
        for phone in self.lexicon.phones:
            by_fold.setdefault(fold(phone), []).append(phone)
        return by_fold

    def _pinyin(self, text: str) -> Phones | None:
        words = text.split()
        if not words or not words[-1][-1].isdigit() or len(text) > MAX_CHARACTERS or all(map(self.knows, words)):
            return None
        try:
            phones = self._mandarin.from_pinyin(" ".join(words))
        except MissingExtraError as error:
            raise QueryError(f"to read pinyin, {error}") from None
        return phones and _within_limit(phones)

    def _readings(self, term: Term | str, grammar: GrammarSource) -> Weighted:
        """The readings with the fewest unknown words: G2P should not guess at "Dr" when "doctor" is known."""
        spoken = readings(term, grammar, self.knows)
        if len(spoken) == 1 or grammar is not None:
            return spoken
        unknown = [sum(len(word) for word in words if not self.knows(word)) for words, _ in spoken]
        return spoken if min(unknown) else [form for form, count in zip(spoken, unknown, strict=True) if not count]

    def _guess(self, word: str, n: int) -> Pronunciations:
        if HAN.search(word) and self._mandarin.fits:
            if HAN.fullmatch(word):
                return self._mandarin.pronounce(word, n)
            runs = [run for run in re.split(f"({HAN.pattern})", word) if any(map(str.isalnum, run))]
            return best_combinations([self.word(run, n) for run in runs], n)
        # Asked for one word, the G2P names the letter that it lacks.
        found = (self._unlisted([word], n)[0] or self.g2p.pronounce(word, n)) + self._letter_by_letter(word, n)
        if not found:
            raise QueryError(f'"{word[:60]}" has no pronunciation. Give its phones with --pronunciation.')
        return found

    @cached_property
    def _in_english(self) -> bool:
        return self._borrows and english.agrees_with(self.lexicon)

    def _unlisted(self, words: list[str], n: int) -> list[Pronunciations]:
        """Of words that the lexicon lacks. In English they are the dictionary's, or else the mean of two G2Ps'."""
        if not self._in_english:
            return self.g2p.pronounce_all(words, n)
        found = {word: english.lexicon().pronunciations(word) for word in words}
        if rest := [word for word in words if not found[word]]:
            guesses = zip(rest, self.g2p.pronounce_all(rest, n), english.g2p().pronounce_all(rest, n), strict=True)
            found |= {word: _best(_best(own, n) + _best(other, n), n) for word, own, other in guesses}
        return [found[word] for word in words]

    def _letter_by_letter(self, word: str, n: int) -> Pronunciations:
        """The names of the letters of what may be an initialism: a short word in capitals, or with no vowel."""
        capitals = word.isupper() and len(word) <= 4 and "a" in self.lexicon.ids
        if not (word.isascii() and word.isalpha() and (capitals or _NO_VOWEL.fullmatch(word))):
            return []
        names = [self.lexicon.pronunciations(letter + ".") or self.lexicon.pronunciations(letter) for letter in word]
        return best_combinations(names, n)

    def _remember(self, word: str, n: int, found: Pronunciations) -> None:
        if len(self._cache) >= _CACHED_WORDS:
            self._cache.clear()
        self._cache[word, n] = found


def _within_limit(phones: Phones) -> Phones:
    if len(phones) > MAX_PHONES:
        raise QueryError(f"the term has {len(phones):,} phones; the limit is {MAX_PHONES}. Search for a part of it.")
    return phones


def _best(found: Pronunciations, n: int) -> Pronunciations:
    """The n likeliest distinct pronunciations, scaled to sum to one."""
    sums: dict[Phones, float] = {}
    for phones, weight in found:
        sums[phones] = sums.get(phones, 0.0) + weight
    best = sorted(sums, key=sums.__getitem__, reverse=True)[:n]
    total = sum(map(sums.__getitem__, best))
    return [(phones, sums[phones] / total) for phones in best]

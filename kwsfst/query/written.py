"""The ways in which a recogniser or a captioner may have written what a term says.

A term is cut into pieces, read aloud, and then written in every way whose pieces the vocabulary holds. Last, the
pieces are gathered into the vocabulary's words.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import TypeAlias, TypeVar

from kwsfst.lattice.vocabulary import Vocabulary
from kwsfst.query import rewrites
from kwsfst.query.readings import MAX_READINGS, SHORT_WORDS, Weighted, abbreviations
from kwsfst.query.spellings import Spellings, unhyphenated
from kwsfst.text.folding import fold
from kwsfst.text.pieces import POSSESSIVE, Pieces, pieces
from kwsfst.text.words import indexed_words

Labels: TypeAlias = tuple[tuple[int, ...], ...]
"""A phrase, as the labels that may stand for each of its words."""

# What is left of the posterior of a loose spelling, such as one with other accents, so that it ranks lower.
LOOSE_WEIGHT = 0.9
_LONGEST_SPAN = 14
_LONGEST_ACRONYM = 6
_VOWEL = re.compile("[aeiouy]|[^a-z]")
T = TypeVar("T")


def may_be_written(words: Sequence[str], vocabulary: Vocabulary, loose: bool = False) -> bool:
    """False if the folded `words`, which the vocabulary has, can surely be written in no other way."""
    if vocabulary.written or loose and not (vocabulary.is_ascii and "".join(words).isascii()):
        return True
    if len(words) > 1 and (not vocabulary.before_hyphens.isdisjoint(words[:-1]) or _has_letters_in_a_row(words)):
        return True
    return vocabulary.has_digits and bool(rewrites.NUMBER_WORD.search(" ".join(words)))


def written_phrases(spoken: Weighted, vocabulary: Vocabulary, keep_case: bool, loose: bool) -> dict[Labels, float]:
    """The phrases of known words that read as any of the `spoken` forms, of which the first is the term as typed."""
    held = Spellings.of(vocabulary)
    if all(any(_is_absent(word, held, loose) for word in words) for words, _ in spoken):
        return {}
    writer = _Writer(spoken[0][0], vocabulary, keep_case)
    weights: dict[Pieces, float] = {}
    for words, weight in spoken:
        for said in writer.aloud(words):
            weights[said] = max(weight, weights.get(said, 0.0))
    phrases: dict[Labels, float] = {}
    for said, weight in weights.items():
        exact, others = writer.spellings(said, loose)
        for forms, share in ((exact, weight), (others, weight * LOOSE_WEIGHT)):
            for form in forms:
                for phrase in writer.phrases(form):
                    phrases[phrase] = max(share, phrases.get(phrase, 0.0))
    return phrases


def _is_absent(word: str, held: Spellings, loose: bool) -> bool:
    """Whether this is an unknown word that no rule rewrites. Most names of a long list are, so it is told early."""
    if not (word.isalpha() and word.isascii()) or held.holds(word) or rewrites.may_rewrite(word.lower()):
        return False
    if loose and (held.with_other_accents(word) or held.vocabulary.has_hangul or held.holds(word.removesuffix("s"))):
        return False
    return len(word) > _LONGEST_ACRONYM or not (_looks_spelled(word) or held.stretches(tuple(word)))


def _looks_spelled(word: str) -> bool:
    return len(word) <= 3 or word.isupper() or not _VOWEL.search(word.lower())


def covers(
    length: int, options: Callable[[int, int], Iterable[tuple[T, ...]]], longest: int = _LONGEST_SPAN
) -> list[tuple[T, ...]]:
    """The first few ways to cover the positions up to `length` with the `options` for each span, joined.

    Those that end in a longer span come first.
    """
    if length == 1:
        return list(dict.fromkeys(options(0, 1)))[:MAX_READINGS]
    ways: list[list[tuple[T, ...]]] = [[()]]
    for end in range(1, length + 1):
        starts = [start for start in range(max(end - longest, 0), end) if ways[start]]
        lasts = [(start, last) for start in starts for last in options(start, end)]
        # Each option is tried on the best head before any is tried on the next.
        found = [
            ways[start][rank] + last
            for rank in range(max((len(ways[start]) for start, _ in lasts), default=0))
            for start, last in lasts
            if rank < len(ways[start])
        ]
        ways.append(list(dict.fromkeys(found))[:MAX_READINGS])
    return ways[-1]


class _Writer:
    """One term's spellings in one vocabulary.

    A lattice's vocabulary is a dictionary, in which each word has one spelling. There a word that it has stands for
    itself alone, and is never matched in part.
    """

    def __init__(self, typed: Sequence[str], vocabulary: Vocabulary, keep_case: bool) -> None:
        self._vocabulary, self._written, self._keep_case = vocabulary, vocabulary.written, keep_case
        self._held = Spellings.of(vocabulary)
        self._typed = self._pieces(typed)
        self._is_phrase = len(self._typed) > 1
        self._figures = {figures for piece in self._typed for figures in _significant(piece, True)}
        self._cases = {fold(piece): piece for piece in self._typed if keep_case or fold(piece) in vocabulary.cased}
        if self._is_phrase and (letters := "".join(self._typed)).lower() in SHORT_WORDS:
            self._cases.setdefault(letters.lower(), letters.upper())  # "U.S." is "US", and never "us".

    def _pieces(self, words: Sequence[str]) -> Pieces:
        return tuple(piece for word in words for piece in self._split(word))

    def _split(self, word: str) -> Pieces:
        if word.isalpha() and word.isascii():
            return (word,)
        is_known = bool(self._vocabulary.find(word))
        if self._written:
            return pieces(word) or (word,) if is_known else pieces(" ".join(indexed_words(word)))
        is_whole = is_known and not any(map(str.isdigit, word)) or word.lower() in abbreviations()
        return (word,) if is_whole else pieces(word, apostrophes=False)

    def aloud(self, words: Sequence[str]) -> list[Pieces]:
        """The words' pieces, and those with figures and abbreviations as they are said."""
        typed = self._pieces(words)
        if not (typed and (self._written or self._vocabulary.has_digits)):
            return [typed] if typed else []

        def options(start: int, end: int) -> Iterator[Pieces]:
            span = typed[start:end]
            if len(span) == 1:
                yield span
            yield from rewrites.said_as_words(span)
            if self._written and self._may_be_abbreviation(span):
                yield from rewrites.in_full(span, self._is_phrase)

        joined = [unhyphenated(self._split(word), self._vocabulary) for word in words] if self._written else [typed]
        is_plain = all(piece.isalpha() and not rewrites.may_rewrite(piece.lower()) for piece in typed)
        return list(dict.fromkeys([typed, sum(joined, ()), *([] if is_plain else covers(len(typed), options, 4))]))

    def _may_be_abbreviation(self, span: Pieces) -> bool:
        """Alone, "hr" is more likely HR than an hour."""
        return self._is_phrase or span[0].lower() == "ok" or not span[0].isalpha()

    def spellings(self, said: Pieces, loose: bool) -> tuple[list[Pieces], list[Pieces]]:
        """The exact ways to write these pieces with those that the vocabulary holds, and the loose ones."""

        def held(forms: Iterable[Pieces]) -> list[Pieces]:
            return [form for form in forms if all(map(self._held.holds, form))]

        spans = [(start, end) for end in range(len(said) + 1) for start in range(max(end - _LONGEST_SPAN, 0), end)]
        exact = {(start, end): held(self._exact_forms(said[start:end])) for start, end in spans}
        found = covers(len(said), lambda *span: exact[span])
        more = {(i, j): held(self._loose_forms(said[i:j], j == len(said))) for i, j in spans if loose}
        others = covers(len(said), lambda *span: exact[span] + more[span]) if any(more.values()) else []
        return found, [form for form in others if form not in found]

    def _exact_forms(self, span: Pieces) -> Iterator[Pieces]:
        if len(span) == 1:
            yield span
            yield from self._spelled_out(span[0])
        elif all(map(_is_letter, span)):
            yield ("".join(span),)
            if not self._written:
                yield tuple(letter + "." for letter in span)
        if self._vocabulary.has_digits:
            yield from filter(lambda form: self._keeps_figures(span, form), rewrites.written_in_figures(span))
            yield from rewrites.grouped_by_spaces(span)
        if self._written:
            yield from filter(self._is_abbreviation, rewrites.abbreviated(span, self._is_phrase))
            yield from rewrites.without_apostrophe(span)

    def _loose_forms(self, span: Pieces, is_last: bool) -> Iterator[Pieces]:
        if len(span) == 1 and fold(span[0]) not in self._cases:
            yield from ((other,) for other in self._held.with_other_accents(span[0]))
            if self._vocabulary.has_hangul:
                yield from rewrites.with_particle(span[0])
        if self._written:
            yield from rewrites.grouped_by_a_dot(span)
            yield from rewrites.ampersand_as_n(span)
            yield from rewrites.possessive_for_plural(span, self._held)
            if len(span) == 1 and not is_last and self._held.stretches((*span, POSSESSIVE)):
                yield (*span, POSSESSIVE)

    def _spelled_out(self, word: str) -> Iterator[Pieces]:
        """The letters of what may be an acronym."""
        if not (1 < len(word) <= _LONGEST_ACRONYM and word.isalpha() and word.lower() != word.upper()):
            return
        labels, lower = self._vocabulary.find(word), word.lower()
        if labels and not self._written or lower in SHORT_WORDS and not (self._is_phrase or word.isupper()):
            return
        if _looks_spelled(word) or self._only_in_capitals(labels):
            yield tuple(word)
            if not self._written:
                yield tuple(letter + "." for letter in word)
        elif self._held.stretches(tuple(word)):
            yield tuple(word)

    def _keeps_figures(self, span: Pieces, form: Pieces) -> bool:
        """1030 and 10:30 may be said alike, but whoever types the one in figures does not mean the other."""
        figures = {figures for piece in form for figures in _significant(piece) if figures}
        return not self._figures or figures <= self._figures or not set(span).isdisjoint(self._typed)

    def _is_abbreviation(self, form: Pieces) -> bool:
        """Whether the vocabulary has it as "Dr" or "dr", where "DR" alone would be an acronym."""
        labels = self._vocabulary.find(form[0])
        return self._is_phrase or form == ("ok",) or not self._only_in_capitals(labels)

    def _only_in_capitals(self, labels: Sequence[int]) -> bool:
        """That says nothing where every word is."""
        spellings = " ".join(self._vocabulary[label] for label in labels)
        return spellings.isupper() and self._held.has_lower_case

    def phrases(self, form: Pieces) -> list[Labels]:
        """The ways to gather the pieces into words. The first word may start earlier, and the last end later."""

        def options(start: int, end: int) -> list[Labels]:
            labels = self._labels(form[start:end], start == 0, end == len(form))
            return [(labels,)] if labels else []

        return covers(len(form), options)

    def _labels(self, span: Pieces, is_first: bool, is_last: bool) -> tuple[int, ...]:
        vocabulary = self._vocabulary
        labels = vocabulary.find(span[0], self._keep_case) if len(span) == 1 else []
        if labels and fold(span[0]) in self._cases and fold(span[0]) not in vocabulary.cased:
            labels = vocabulary.find(self._cases[fold(span[0])], keep_case=True)
        if self._written or not labels:
            labels += [
                stretch.label
                for stretch in self._held.stretches(span)
                if (stretch.starts_word or is_first) and (stretch.ends_word or is_last)
                if all(self._cases.get(fold(piece), piece) == piece for piece in stretch.pieces)
            ]
        return tuple(sorted(set(labels)))


def _is_letter(piece: str) -> bool:
    return len(piece) == 1 and piece.lower() != piece.upper()


def _has_letters_in_a_row(words: Sequence[str]) -> bool:
    return any(len(one) == len(other) == 1 for one, other in pairwise(words))


def _significant(piece: str, with_halves: bool = False) -> list[str]:
    """A number's figures without the zeros at its ends, and perhaps those on each side of its point too."""
    if not (found := re.match(r"[0-9][0-9.:]*", piece)):
        return []
    return [figures.strip("0.:") for figures in (found[0], *(re.split("[.:]", found[0]) if with_halves else ()))]

"""The ways in which a recogniser or a captioner may have written what a term says.

A term is cut into pieces, read aloud, and then written in every way whose pieces the vocabulary holds. Last, the
pieces are gathered into the vocabulary's words.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice, pairwise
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
# In pieces: what any rule rewrites at once, what is read as one number, and what a loose rule takes.
_LONGEST_SPAN = 14
_LONGEST_FIGURES = 4
_LONGEST_LOOSE = 3
_MOST_PHRASES = 200
LONGEST_ACRONYM = 6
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
    said = _first_few(((pieces, weight) for words, weight in spoken for pieces in writer.aloud(words)), MAX_READINGS)
    forms = _first_few(
        ((form, weight * share) for pieces, weight in said.items() for form, share in writer.spellings(pieces, loose)),
        _MOST_PHRASES,
    )
    return _first_few(
        ((each, weight) for form, weight in forms.items() for each in writer.phrases(form)), _MOST_PHRASES
    )


def only_as_letters(words: Sequence[str], vocabulary: Vocabulary) -> list[str]:
    """The unknown words that a query can only have spelled out, on the guess that they are acronyms."""
    return [
        word
        for word in words
        if len(word) <= LONGEST_ACRONYM and word.isalpha() and looks_spelled(word) and not vocabulary.find(word)
        if not rewrites.may_rewrite(word.lower()) and not Spellings.of(vocabulary).holds(word)
    ]


def _first_few(weighted: Iterable[tuple[T, float]], most: int) -> dict[T, float]:
    """Each at its highest weight. The ways multiply with a term's length, so no more than these are ever made."""
    found: dict[T, float] = {}
    for item, weight in islice(weighted, 2 * most):
        found[item] = max(weight, found.get(item, 0.0))
    return dict(islice(found.items(), most))


def _is_absent(word: str, held: Spellings, loose: bool) -> bool:
    """Whether this is an unknown word that no rule rewrites. Most names of a long list are, so it is told early."""
    if not (word.isalpha() and word.isascii()) or held.holds(word) or rewrites.may_rewrite(word.lower()):
        return False
    if loose and (held.with_other_accents(word) or held.vocabulary.has_hangul or held.holds(word.removesuffix("s"))):
        return False
    return len(word) > LONGEST_ACRONYM or not (looks_spelled(word) or held.stretches(tuple(word)))


def looks_spelled(word: str) -> bool:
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
        self._exact: dict[Pieces, list[Pieces]] = {}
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

    def aloud(self, words: Sequence[str]) -> Iterator[Pieces]:
        """The words' pieces, with and without their hyphens, and with figures and abbreviations as they are said."""
        forms = [self._pieces(words)]
        if self._written:
            forms.append(sum((unhyphenated(word, self._split(word), self._vocabulary) for word in words), ()))
        forms = list(filter(None, dict.fromkeys(forms)))
        yield from forms
        for form in forms if self._written or self._vocabulary.has_digits else ():
            if not all(piece.isalpha() and not rewrites.may_rewrite(piece.lower()) for piece in form):
                yield from covers(len(form), partial(self._spoken_forms, form), _LONGEST_FIGURES)

    def _spoken_forms(self, form: Pieces, start: int, end: int) -> Iterator[Pieces]:
        span = form[start:end]
        if len(span) == 1:
            yield span
        yield from rewrites.said_as_words(span)
        # Alone, "hr" is more likely HR than an hour.
        if self._written and (self._is_phrase or span[0].lower() == "ok" or not span[0].isalpha()):
            yield from rewrites.in_full(span, self._is_phrase)

    def spellings(self, said: Pieces, loose: bool) -> Iterator[tuple[Pieces, float]]:
        """The ways to write these pieces with those that the vocabulary holds, each with its weight."""

        def exact(start: int, end: int) -> list[Pieces]:
            if (span := said[start:end]) not in self._exact:
                self._exact[span] = self._if_held(self._exact_forms(span))
            return self._exact[span]

        # Where the ways are too many to list, this one must be among them.
        yield from ((form, 1.0) for form in dict.fromkeys([*self._if_held([said]), *covers(len(said), exact)]))
        if not loose:
            return
        spans = [(i, j) for i in range(len(said)) for j in range(i + 1, min(i + _LONGEST_LOOSE, len(said)) + 1)]
        more = {(i, j): self._if_held(self._loose_forms(said[i:j], j == len(said))) for i, j in spans}
        if any(more.values()):
            for form in covers(len(said), lambda *span: exact(*span) + more.get(span, [])):
                yield form, LOOSE_WEIGHT

    def _if_held(self, forms: Iterable[Pieces]) -> list[Pieces]:
        return [form for form in forms if all(map(self._held.holds, form))]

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
        if not (1 < len(word) <= LONGEST_ACRONYM and word.isalpha() and word.lower() != word.upper()):
            return
        labels, lower = self._vocabulary.find(word), word.lower()
        if labels and not self._written or lower in SHORT_WORDS and not (self._is_phrase or word.isupper()):
            return
        # II is a numeral, and "I I" a stumble.
        if len(word) > 3 and rewrites.may_rewrite(lower) or lower in ("ii", "iii"):
            return
        if looks_spelled(word) or self._only_in_capitals(labels):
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

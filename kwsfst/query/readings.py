"""The ways in which a typed term can be spoken."""

import heapq
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from typing import TypeAlias, TypeVar

from kwsfst.errors import MissingExtraError, QueryError
from kwsfst.lattice.units import HAN
from kwsfst.query.grammar import Grammar, GrammarSource, built_in, table
from kwsfst.text.folding import fold
from kwsfst.text.pieces import CURRENCIES, FRACTION
from kwsfst.text.words import tidy
from kwsfst.values.term import Term

T = TypeVar("T")
Weighted: TypeAlias = list[tuple[tuple[str, ...], float]]
Known: TypeAlias = Callable[[str], object]

MAX_CHARACTERS = 1000
MAX_WORDS = 50
MAX_READINGS = 64
# Far more often words than acronyms.
SHORT_WORDS = frozenset(
    "a am an and are as at be but by can do for go had has he her him his i if in is it its led may me my no not of "
    "oh on one or our out sat she so the to up us was we who you".split()
)

_ORDINARY = re.compile(r"[^\W\d_]+(?:'[^\W\d_]+)*")
_EDGES = '"“”„«»()[]{},;:!?.…，。！？、；：「」《》¿¡'
_JOINERS = re.compile(r"[-\u2010-\u2015_/]+")
_RUNS = re.compile(r"(\d+(?:[.,:]\d+)*%?|&)")


def readings(term: Term | str, grammar: GrammarSource = None, known: Known | None = None) -> Weighted:
    """The term as typed, and then its other spoken forms, each as (words, weight).

    `known` tells which words the recogniser has. Such a word stands for itself alone, unless it is a number, is
    written as an abbreviation ("Dr", "dr.") or the user's grammar rewrites it.
    """
    text = term if isinstance(term, str) else term.text
    words = tuple(text.split())
    check_size(text, len(words))
    rules = None if grammar is None else Grammar.of(grammar)
    if rules is None and all(_is_ordinary(word) for word in words):
        return [(words, 1.0)]
    chinese = bool(HAN.search(text) or known and known("一"))
    found = best_combinations(list(_each_forms(words, rules, known, chinese)), MAX_READINGS)
    if rules is not None and len(words) > 1:
        found += _rewrites(rules, " ".join(words))
    return _distinct([(words, 1.0), *found])


def check_size(text: str, words: int) -> None:
    if not words:
        raise QueryError("the term is empty.")
    if len(text) > MAX_CHARACTERS or words > MAX_WORDS:
        raise QueryError(
            f"the term has {words:,} words and {len(text):,} characters; the limits are {MAX_WORDS} and "
            f"{MAX_CHARACTERS:,}. Search for a part of it."
        )


def best_combinations(parts: Sequence[list[tuple[tuple[T, ...], float]]], n: int) -> list[tuple[tuple[T, ...], float]]:
    """The n heaviest ways to take one sequence from each part and join them. Equal sequences keep their order."""
    best: list[tuple[tuple[T, ...], float]] = [((), 1.0)]
    for part in parts:
        joined = [(head + tail, weight * factor) for head, weight in best for tail, factor in part]
        best = joined if len(joined) == 1 else heapq.nlargest(n, joined, key=lambda pair: pair[1])
    return best


def _distinct(forms: Iterable[tuple[tuple[str, ...], float]]) -> Weighted:
    seen: dict[str, tuple[tuple[str, ...], float]] = {}
    for words, weight in forms:
        if words:
            seen.setdefault(fold(" ".join(words)), (words, weight))
    return list(seen.values())


@cache
def abbreviations() -> dict[str, list[str]]:
    return {written: spoken for written, *spoken in table("abbreviations.tsv")}


def _is_ordinary(word: str) -> bool:
    return word.lower() not in abbreviations() and bool(_ORDINARY.fullmatch(word))


def _rewrites(grammar: Grammar, text: str) -> Weighted:
    return [(tuple(spoken.split()), weight) for spoken, weight in grammar.rewrite(text) or grammar.rewrite(fold(text))]


def _each_forms(
    words: Sequence[str], grammar: Grammar | None, known: Known | None, chinese: bool
) -> Iterator[Weighted]:
    """The forms of each word; but "$6 million" is read as one, since its unit is said last, and so is "1 1/2"."""
    rest = list(words)
    while rest:
        word = rest.pop(0)
        goes_on = rest and (word[0] in CURRENCIES or FRACTION.match(rest[0]))
        if goes_on and (sums := read_number(f"{word} {rest[0].rstrip(_EDGES)}")):
            rest.pop(0)
            yield sums
        else:
            yield _forms(word, grammar, known, chinese)


def _forms(word: str, grammar: Grammar | None, known: Known | None, chinese: bool) -> Weighted:
    """One typed word's spoken forms. If the recogniser has all the words of some, only those."""
    forms: Weighted = [((word,), 1.0)]
    if grammar is not None:
        forms += _rewrites(grammar, word)
    if not (known and known(word)):
        forms += _expansions(word, known, chinese)
    elif any(map(str.isdigit, word)):
        forms += read_number(word, chinese)
    elif word.istitle() or word.endswith("."):
        forms += _abbreviated(word)
    if not any(character.isalnum() for character in word) and len(forms) == 1 and not (known and known(word)):
        return [((), 1.0)] if not word.strip(_EDGES + "-\u2013\u2014") else forms
    forms = _distinct(forms)
    return known and [form for form in forms if all(map(known, form[0]))] or forms


def _abbreviated(word: str) -> Weighted:
    key, listed = word.lower(), abbreviations()
    return [(tuple(spoken.split()), 1.0) for spoken in listed.get(key) or listed.get(key.rstrip("."), [])]


def _expansions(word: str, known: Known | None, chinese: bool) -> Weighted:
    plain = unicodedata.normalize("NFKC", tidy(word))
    bare = plain.strip(_EDGES)
    forms = _abbreviated(plain.strip(_EDGES.replace(".", "")))
    if len(bare) > 2 and bare[0] == bare[-1] == "'":
        bare = bare[1:-1]
    if bare and bare != word and not (forms and plain.endswith(".")):
        if known and known(bare):
            return [*forms, ((bare,), 1.0)]
        forms.append(((bare,), 1.0))
    if any(map(str.isdigit, bare)) and (numbers := read_number(bare, chinese)):
        return forms + numbers
    pieces = _JOINERS.split(bare)
    if len(pieces) == 1:
        pieces = _RUNS.split(bare)
    if len(pieces) == 1:
        pieces = bare.split(".")
    pieces = [piece for piece in pieces if piece]
    if 1 < len(pieces) <= MAX_WORDS:
        forms += best_combinations([_piece_forms(piece, known, chinese) for piece in pieces], MAX_READINGS)
        joined = "".join(pieces)
        if known and known(joined) and not _is_another_word(joined, pieces):
            forms.append(((joined,), 1.0))
    return forms


def _is_another_word(joined: str, pieces: Sequence[str]) -> bool:
    """As "us" is for "U.S.", and "35" for "3-5"."""
    return len(joined) < 7 if joined.isdigit() else len(joined) == len(pieces) and joined.lower() in SHORT_WORDS


def _piece_forms(piece: str, known: Known | None, chinese: bool) -> Weighted:
    """The forms of one part of a word such as "B-52". Digits are read out wherever they can be."""
    forms = _forms(piece, None, known, chinese)
    return forms[1:] if piece.isdigit() and len(forms) > 1 and not known else forms


def read_number(text: str, chinese: bool = False, inverse: bool = False) -> Weighted:
    """The words that are said for figures; or the `inverse`, for words that each end in a space."""
    try:
        grammar = built_in("mandarin_numbers" if chinese else "english_numbers", inverse)
    except MissingExtraError:
        return []  # Without Pynini, digits match only themselves.
    return [(tuple(spoken.split()), weight) for spoken, weight in grammar.rewrite(text.lower())]

"""The rules by which a few pieces of a term may be said or written otherwise. Each yields pieces for pieces."""

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import cache

from kwsfst.query.grammar import table
from kwsfst.query.readings import abbreviations, read_number
from kwsfst.query.spellings import Spellings
from kwsfst.text.pieces import CURRENCIES, POSSESSIVE, Pieces, pieces

# A cheap first test, which keeps Pynini out of most searches.
NUMBER_WORD = re.compile(
    r"\b(?:zero|one|two|three|first|second|(?:four|five|six|seven|eight|nine|ten|eleven|twel|twent|thir|fif|fort|nin)"
    r"(?:ve|d|f)?(?:t?een|t?y|t?ie)?(?:t?h)?s?|hundred\w*|thousand\w*|(?:[mb]|tr)illion\w*|half|quarters?)\b"
)
_OPENS_A_NUMBER = re.compile(rf"(?:(?:a|oh|minus|negative|point) )*{NUMBER_WORD.pattern}")
_FIGURES = re.compile(rf"[-{CURRENCIES}]?[0-9]")
_BESIDE_A_SIGN = re.compile(rf"(?<=[-{CURRENCIES}]) (?=\d)|(?<=\d) (?=%)")
_GROUPS_OF_THREE = re.compile(r"[1-9]\d{0,2}(?: \d{3})+")
# "Hundred" finds 100, but not the reverse, or 100 would find "three hundred".
_LEFT_UNSAID = {"hundred": "one ", "hundredth": "one ", "thousand": "one ", "point": "zero "}
_HANGUL = range(0xAC00, 0xD7A4)


def may_rewrite(word: str) -> bool:
    """Whether a lower-case word is part of a number or of an abbreviation, as it is written or said."""
    return word in _words_of_rules() or bool(NUMBER_WORD.match(word))


@cache
def _words_of_rules() -> frozenset[str]:
    rows = [*table("abbreviations.tsv"), ["minus negative point past cents pence"]]
    return frozenset(pieces(" ".join(cell for row in rows for cell in row)))


def said_as_words(span: Pieces) -> Iterator[Pieces]:
    """Figures, with their signs, as the words that are said for them."""
    if _FIGURES.match(written := _BESIDE_A_SIGN.sub("", " ".join(span))):
        written = "".join(span) if _GROUPS_OF_THREE.fullmatch(written) else written
        yield from (words for words, _ in read_number(written))


def written_in_figures(span: Pieces) -> Iterator[Pieces]:
    if _OPENS_A_NUMBER.match(spoken := " ".join(span).lower()):
        for words, _ in read_number(_LEFT_UNSAID.get(span[0].lower(), "") + spoken + " ", inverse=True):
            yield (figures := pieces(" ".join(words)))
            yield from grouped_by_spaces(figures)


def grouped_by_spaces(span: Pieces) -> Iterator[Pieces]:
    """3000 as "3 000", and the reverse."""
    if len(span) == 1 and span[0].isdecimal() and 3 < len(span[0]) < 16 and span[0][0] != "0":
        yield tuple(f"{int(span[0]):,}".split(","))
    elif _GROUPS_OF_THREE.fullmatch(" ".join(span)):
        yield ("".join(span),)


def grouped_by_a_dot(span: Pieces) -> Iterator[Pieces]:
    """2500 as "2.500", and the reverse. Only the language tells that from two and a half."""
    if len(span) == 1 and (found := re.fullmatch(r"([1-9]\d{0,2})(\.?)(\d{3})", span[0])):
        yield (found[1] + ("" if found[2] else ".") + found[3],)


def in_full(span: Pieces, with_words: bool) -> list[Pieces]:
    """What is said for an abbreviation or a symbol. `with_words` allows those that are words too, such as "fig"."""
    return _abbreviations(with_words)[0].get(" ".join(span).lower(), [])


def abbreviated(span: Pieces, with_words: bool) -> list[Pieces]:
    return _abbreviations(with_words)[1].get(" ".join(span).lower(), [])


@cache
def _abbreviations(with_words: bool) -> tuple[dict[str, list[Pieces]], dict[str, list[Pieces]]]:
    long, short = defaultdict(list), defaultdict(list)
    for written, readings in abbreviations().items():
        if with_words or written.count(".") != 1:
            for spoken in readings:
                long[" ".join(pieces(written))].append(pieces(spoken))
            # With no other word to go by, "Dr" is a doctor and not a drive.
            for spoken in readings if with_words else readings[:1]:
                short[spoken].append(pieces(written))
    return dict(long), dict(short)


def without_apostrophe(span: Pieces) -> Iterator[Pieces]:
    """What a transcript keeps of "l' homme", and of "James'" for "James's"."""
    if len(span) == 1 and span[0].endswith("'") and len(span[0]) > 1:
        yield (span[0][:-1],)
    elif len(span) == 2 and span[1].lower() == POSSESSIVE and span[0].lower().endswith("s"):
        yield span[:1]


def ampersand_as_n(span: Pieces) -> Iterator[Pieces]:
    """SG&A as "sgna", which is how a recogniser that does not know it writes what it hears."""
    if len(span) == 3 and span[1] == "&" and len(span[0]) <= 3 and len(span[2]) == 1:
        yield (f"{span[0]}n{span[2]}",)


def possessive_for_plural(span: Pieces, spellings: Spellings) -> Iterator[Pieces]:
    """The two sound alike: "Macy's" and "Macys", say."""
    if len(span) == 2 and span[1].lower() == POSSESSIVE:
        yield (span[0] + span[1][1:],)
    elif len(span) == 1 and span[0][-1] in "sS" and spellings.stretches(possessive := (span[0][:-1], POSSESSIVE)):
        yield possessive


def with_particle(noun: str) -> Iterator[Pieces]:
    """A Korean noun with each particle that may follow its last sound. After other letters, any may."""
    is_hangul = ord(noun[-1]) in _HANGUL
    final = (ord(noun[-1]) - _HANGUL.start) % 28
    for after_consonant, after_vowel in table("korean_particles.tsv"):
        # After the consonant ㄹ, 으로 is 로.
        is_open = final == 0 or final == 8 and after_consonant.startswith("으")
        forms = [after_vowel if is_open else after_consonant] if is_hangul else [after_consonant, after_vowel]
        yield from ((noun + particle,) for particle in forms)

"""A written word as the pieces that stay the same however it is punctuated: "U.S.-made" is U, S and made."""

import re
import unicodedata
from functools import lru_cache
from itertools import groupby
from typing import TypeAlias

from kwsfst.text.words import tidy

Pieces: TypeAlias = tuple[str, ...]

CURRENCIES = "$£€¥₹"
POSSESSIVE = "'s"

_EDGES = '.,;:!?"“”„«»¿¡…״'
_ARABIC_SIGNS = str.maketrans("٫٬٪", ".,%")
_BETWEEN_PARTS = re.compile(
    rf"""
    (?<=[^-/]) [-/–—⁄]+ (?=[^-/])       # a hyphen or a slash
    | (?<=[-%{CURRENCIES}]) (?=\d)      # after a number's sign
    | (?<=\d) (?=[%°¢{CURRENCIES}])     # before its unit
    | (?<=[A-Z]) (?=\$\d)               # as in US$5
    | (?<=\w{{3}}) \. (?=[^\W\d]{{3}})  # the dots of a web address
    """,
    re.VERBOSE,
)
_PIECE = re.compile(rf"(\d+(?:[.,:']\d+)*)(?:(st|nd|rd|th)\b|'?(s)\b)?|(&|[^\d_&\s{_EDGES}]+)", re.IGNORECASE)
# Others, such as 24/7 and 9/11, are two numbers.
FRACTION = re.compile(r"(?:1/2|[12]/3|[13]/4|[1-4]/5|[15]/6|[1357]/8|[1379]/10)(?![/\d])")
# As in FY'21 and 401(k).
_UNSPOKEN = re.compile(r"(?<=[A-Z])'(?=\d\d)|(?<=\d)\((?=[a-zA-Z]\)?$)|(?<=\d\([a-zA-Z])\)$")
_COMMA_GROUPS = re.compile(r"[1-9]\d{0,2}(?:[,']\d\d\d?)*[,']\d{3}(?:\.\d+)?")
# "2.500" may be two and a half, so it is not among these.
_DOT_GROUPS = re.compile(r"[1-9]\d{0,2}(?:(?:\.\d{3}){2,}|\.000|\.\d{3}(?=,))(?:,\d+)?")
# French, Italian and Catalan drop the vowel of these before another.
_ELIDED = re.compile(
    r"(?:[cdjlmnst]|(?:jus|lors|puis|quoi)?qu|(?:a|da|de|ne|su|co|que|be)ll|un|quest|sant|senz|tutt|mezz|anch)'"
    r"(?=[aeiouhyà-æè-ïò-öù-üœ])",
    re.IGNORECASE,
)
_NO_POSSESSIVE = frozenset("it he she that there here what who where when why how let".split())
# Turkish puts an apostrophe between a name and its ending.
_NAME_ENDING = re.compile(
    r"(?<=\w\w)'(?:[yn]?[aeıiuü]n?|n?[dt][ae](?:n|ki)?|y?l[ae]|l[ıiuü]|[dt][ıiuü]r|l[ae]r\w*)$", re.IGNORECASE
)


@lru_cache(maxsize=1 << 12)
def parts(word: str, apostrophes: bool = True) -> tuple[Pieces, ...]:
    """The parts of a word that a term may match alone, each as its pieces. "AT&T's" is (AT, &, T) and ('s).

    A number or a fraction is one piece, with no separator of thousands. Symbols such as those of "C++" stay in their
    piece. Without `apostrophes`, no part ends at one.
    """
    text = word if word.isascii() else unicodedata.normalize("NFKC", tidy(word)).translate(_ARABIC_SIGNS)
    text = _UNSPOKEN.sub("", tidy(text).strip(_EDGES))
    whole, _, last = text.rpartition(" ")
    if fraction := FRACTION.match(last):
        return (*parts(whole, apostrophes), (fraction[0],), *parts(last[fraction.end() :].lstrip("-"), apostrophes))
    chunks = _BETWEEN_PARTS.split(text)
    if apostrophes:
        chunks = [part for chunk in chunks for part in _at_apostrophes(chunk)]
    found = (tuple(map(_piece, _PIECE.finditer(chunk))) for chunk in chunks)
    return tuple(filter(None, found))


def pieces(text: str, apostrophes: bool = True) -> Pieces:
    """The pieces of all the words of a text."""
    return tuple(piece for word in text.split() for part in parts(word, apostrophes) for piece in part)


def run_together(apart: Pieces) -> Pieces:
    """The same with neighbouring pieces of letters as one, as "email" is of "e-mail"."""
    runs = groupby(apart, str.isalpha)
    return tuple(piece for letters, run in runs for piece in (["".join(run)] if letters else run))


def _at_apostrophes(chunk: str) -> list[str]:
    if "'" not in chunk:
        return [chunk]
    if elided := _ELIDED.match(chunk):
        return [elided[0], *_at_apostrophes(chunk[elided.end() :])]
    stem, _, ending = chunk.rpartition("'")
    if ending in ("s", "S") and stem and stem.lower() not in _NO_POSSESSIVE and not stem.isdigit():
        return [stem, "'" + ending]
    if not ending and stem.endswith(("s", "S")):
        return [stem]
    is_name = not chunk[0].islower() and _NAME_ENDING.search(chunk)
    return [stem, "'" + ending] if is_name else [chunk]


def _piece(found: re.Match[str]) -> str:
    figures, ordinal, plural, other = found.groups("")
    return other or _number(figures) + (ordinal + plural).lower()


def _number(figures: str) -> str:
    if not figures.isascii():
        figures = "".join(str(unicodedata.decimal(character, character)) for character in figures)
    if _COMMA_GROUPS.fullmatch(figures):
        return figures.replace(",", "").replace("'", "")
    if _DOT_GROUPS.fullmatch(figures):
        figures = figures.replace(".", "")
    return figures.replace(",", ".") if figures.count(",") == 1 and "." not in figures else figures

"""The forms in which words are compared."""

import re
import unicodedata
from collections.abc import Iterable

# Soft hyphens, direction marks, zero-width spaces and the byte order mark. They are never part of a word.
INVISIBLE = re.compile("[\u00ad\u061c\u180e\u200b\u200e\u200f\u202a-\u202e\u2060-\u2069\ufeff]")
APOSTROPHES = re.compile("[\u00b4\u02b9\u02bb\u02bc\u02bd\u05f3\u2018\u2019\u201b\u2032\ua78b\ua78c\uff07]")
# These shape the letters beside them, so they are shown; but few people type them.
_JOINERS = re.compile("[\u200c\u200d]")
# Unicode folds the Turkish İ to an i with a second dot.
_SECOND_DOT = re.compile("(?<=i)\u0307+")

# Latin, Greek and Cyrillic accents, and Hebrew and Arabic vowel marks. Other scripts' marks are letters.
_OPTIONAL = re.compile(
    "(?<!и)\u0306|[\u0300-\u0305\u0307-\u036f\u0591-\u05bd\u05bf\u05c1\u05c2\u05c4\u05c5\u05c7\u0640\u064b-\u065f\u0670]"
)
# Letters whose mark Unicode does not take apart, and Arabic letters that keyboards put for each other.
_STROKED = str.maketrans(
    {marked: letter + "\u0335" for marked, letter in zip("łøđðħŧıٱىیکة", "loddhtiاييكه", strict=True)}
    | {"æ": "a\u0361e", "œ": "o\u0361e"}
)


def fold(text: str) -> str:
    """The form in which words are compared: with no case, one apostrophe, and nothing invisible."""
    if text.isascii():
        return text.lower()
    visible = APOSTROPHES.sub("'", _JOINERS.sub("", INVISIBLE.sub("", text)))
    lower = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", visible).casefold())
    return unicodedata.normalize("NFKC", APOSTROPHES.sub("'", _SECOND_DOT.sub("", lower)))


def folds(text: str) -> tuple[str, ...]:
    """The folded text, and its Turkish form if that differs. There, the capital of ı is I."""
    return (fold(text), fold(text.replace("I", "ı"))) if "I" in text else (fold(text),)


def unaccented(folded: str) -> str:
    """Folded text without the accents and vowel marks that people leave out. It serves only as a key."""
    return _OPTIONAL.sub("", _taken_apart(folded))


def accented(folded: Iterable[str]) -> list[tuple[str, str]]:
    """Those of the words that have accents, each after its unaccented form."""
    words = [word for word in folded if not word.isascii()]
    apart = _taken_apart("\n".join(words))
    rows = zip(_OPTIONAL.sub("", apart).split("\n"), apart.split("\n"), words, strict=False)
    return [(bare, word) for bare, whole, word in rows if bare != whole]


def lacks_only_accents(plainer: str, fuller: str) -> bool:
    """Of two folded words with the same letters, whether each accent of the first is on the second too."""
    rest = iter(_taken_apart(fuller))
    return all(character in rest for character in _taken_apart(plainer))


def _taken_apart(folded: str) -> str:
    return unicodedata.normalize("NFD", folded).translate(_STROKED)

"""Written text as the words that an index holds."""

import re
import unicodedata

from kwsfst.text.folding import APOSTROPHES, INVISIBLE

_PUNCTUATION = "\"'`.,;:!?()[]{}<>-*_~/\\|¿¡«»‹›“”„‟‚♪♫♬♩•·「」『』（）《》〈〉【】،؛؟۔।॥։።፣\u05f4\u200c\u200d"
_BREAKS = re.compile(r"[\s\x00-\x1f\x7f-\x9f–—―…。，、！？；：]+|--+|\.\.\.+")
_HYPHENS = re.compile("[\u05be\u2010-\u2012\u2212]")
_BACKTICK = re.compile(r"(?<=[^\W\d_])`(?=[^\W\d_])")
# French and SI typography group digits with a space that does not break.
_GROUPING_SPACE = re.compile("(?<=[0-9])[\u00a0\u2009\u202f](?=[0-9]{3}(?![0-9]))")
_BARE_DECIMAL = re.compile(r"(?<![^\s$£€])\.(?=\d)")
_RANGE_DASH = re.compile(r"(?<=[0-9%])–(?=[$£€]?[0-9])")
_FRACTION = re.compile("([0-9]?)([¼-¾⅐-⅞])")


def indexed_words(written: str) -> list[str]:
    """The words of written text, without the punctuation around them. Each is left as it is by a second pass.

    Capitals, accents and what is inside a word all stay, as in "U.S", "l'hôpital", "well-known" and "$3,000".
    A search sees through those, so that no index depends on the rules by which it does.
    """
    if written.isalpha() and written.isascii():
        return [written]
    return list(filter(None, map(_bare, _BREAKS.split(tidy(written)))))


def _bare(token: str) -> str:
    word = token if token == "<unk>" else token.strip(_PUNCTUATION)
    is_negative = word[:1].isdecimal() and token.partition(word)[0].endswith("-")
    return "-" + word if is_negative else word


def tidy(written: str) -> str:
    """The text with one kind of apostrophe, hyphen and fraction, and without invisible marks."""
    if not written.isascii():
        visible = INVISIBLE.sub("", written.encode(errors="replace").decode())
        written = APOSTROPHES.sub("'", unicodedata.normalize("NFC", visible))
        written = _GROUPING_SPACE.sub("", _RANGE_DASH.sub("-", _HYPHENS.sub("-", written)))
        written = _FRACTION.sub(_with_a_slash, written)
    return _BARE_DECIMAL.sub("0.", _BACKTICK.sub("'", written))


def _with_a_slash(fraction: re.Match[str]) -> str:
    """1½ as 1 1/2. Unicode's own compatibility form would run the two together."""
    return f"{fraction[1]} {unicodedata.normalize('NFKC', fraction[2]).replace('⁄', '/')}".lstrip()

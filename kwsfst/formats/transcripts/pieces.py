"""Whole words from the pieces that recognisers give: tokens, letters, bytes and punctuation."""

import math
import re
import unicodedata
from collections.abc import Sequence
from itertools import accumulate

from kwsfst.lattice.units import UNSPACED
from kwsfst.runtime.arrays import Seconds
from kwsfst.text.words import indexed_words
from kwsfst.values.transcript import Choice, Word

_LONGEST_GAP_IN_A_WORD: Seconds = 1.0
# Ġ is also a letter of Maltese, in which fewer words than this begin with it.
_LEAST_MARKED = 0.15
_BYTE_TOKEN = re.compile(r"<0x([0-9A-Fa-f]{2})>")
# Bytes that are not yet characters are held as Python's surrogate escapes.
_LOOSE_BYTE = re.compile("[\udc80-\udcff]")
_WORD_STARTS = ("▁", "Ġ")
# GPT-2's tokens show each byte as a printable character. Those that have none take the characters from U+0100 on.
_PRINTABLE_BYTES = [*range(0x21, 0x7F), *range(0xA1, 0xAD), *range(0xAE, 0x100)]
_SHOWN = [*_PRINTABLE_BYTES, *range(0x100, 0x144)]
_BYTES = [*_PRINTABLE_BYTES, *sorted(set(range(0x100)) - set(_PRINTABLE_BYTES))]
_FROM_GPT2 = {shown: byte + 0xDC00 * (byte > 0x7F) for shown, byte in zip(_SHOWN, _BYTES, strict=True) if byte != 0x20}


def with_bytes(tokens: Sequence[str]) -> list[str]:
    """The tokens with the bytes that they stand for. SentencePiece writes é as <0xC3><0xA9>, and GPT-2 as Ã©."""
    if _share_starting(tokens, "Ġ") >= _LEAST_MARKED:
        return [token.translate(_FROM_GPT2) for token in tokens]
    return [_BYTE_TOKEN.sub(_byte, token) if "<0x" in token else token for token in tokens]


def _byte(token: re.Match[str]) -> str:
    return bytes.fromhex(token[1]).decode("ascii", "surrogateescape")


def _share_starting(tokens: Sequence[str], marks: str | tuple[str, ...]) -> float:
    return sum(token.startswith(marks) for token in tokens) / max(len(tokens), 1)


def whole_characters(text: str) -> str:
    try:
        return text.encode("utf-8", "surrogateescape").decode("utf-8", "replace")
    except UnicodeError:
        return text


def are_marked(tokens: Sequence[str]) -> bool:
    """Whether these are word pieces, as SentencePiece, GPT-2, BERT or subword-nmt mark them."""
    if not re.search("[▁Ġ]|##|@@", " ".join(tokens)):
        return False
    return _marks_starts(tokens) or any(t.strip("#@") and (t.startswith("##") or t.endswith("@@")) for t in tokens)


def _marks_starts(tokens: Sequence[str]) -> bool:
    return _share_starting(tokens, "▁") > 0 or _share_starting(tokens, "Ġ") >= _LEAST_MARKED


def attach(pieces: Sequence[Word], text: str = "", are_tokens: bool = False) -> list[Word]:
    """The pieces, `attached` where they continue a word. Their marks or spaces show that, or the `text` they spell."""
    spaced = sum(piece.text.startswith(" ") for piece in pieces)
    # Text without a space may be only the marked pieces again.
    tells = " " in text.strip() or len(pieces) == 1 or not are_marked([piece.text for piece in pieces])
    if spaced < len(pieces) and tells and (written := as_written(_rejoined(pieces), whole_characters(text))):
        return written
    texts = with_bytes([piece.text for piece in pieces])
    pieces = _rejoined([piece._replace(text=text) for piece, text in zip(pieces, texts, strict=True)])
    if are_marked(texts):
        return _by_spaces(_unmarked(pieces, _marks_starts(texts)))
    are_tokens = are_tokens or all(len(piece.text) <= 1 for piece in pieces)
    return _by_spaces(pieces) if spaced >= (1 if are_tokens else len(pieces) / 2) else list(pieces)


def _rejoined(pieces: Sequence[Word]) -> list[Word]:
    """Tokens may be cut in the middle of a character."""
    joined: list[Word] = []
    for piece in pieces:
        joined.append(_merged(joined.pop(), piece) if joined and "\udc80" <= piece.text[:1] <= "\udcbf" else piece)
    return [
        word._replace(text=whole_characters(word.text)) if _LOOSE_BYTE.search(word.text) else word for word in joined
    ]


def _unmarked(pieces: Sequence[Word], at_starts: bool) -> list[Word]:
    """The pieces with Whisper's mark, which is a space before each word."""
    texts = [piece.text for piece in pieces]
    if at_starts:
        texts = [" " + text[1:] if text.startswith(_WORD_STARTS) else text for text in texts]
    else:
        inner = [a.endswith("@@") or b.startswith("##") for a, b in zip(["", *texts], texts, strict=False)]
        texts = [
            " " * (not i) + text.removeprefix("##").removesuffix("@@") for i, text in zip(inner, texts, strict=True)
        ]
    return [piece._replace(text=text) for piece, text in zip(pieces, texts, strict=True)]


def _by_spaces(pieces: Sequence[Word]) -> list[Word]:
    words, before = [], " "
    for piece in pieces:
        if piece.text.strip():
            words.append(piece if before[-1].isspace() or piece.text[0].isspace() else piece._replace(attached=True))
        before = piece.text or before
    return words


def as_written(pieces: Sequence[Word], text: str) -> list[Word] | None:
    """The pieces with the capitals, punctuation and spaces of `text`, if they have just its letters and digits."""
    letters = ["".join(filter(str.isalnum, piece.text)) for piece in pieces]
    places = [at for at, character in enumerate(text) if character.isalnum()]
    if not places or "".join(letters).lower() != "".join([text[at] for at in places]).lower():
        return None
    if sum(map(len, letters)) != len(places):
        return None
    cuts = [0]
    for first in list(accumulate(len(own) for own in letters if own))[:-1]:
        # Punctuation goes with the letters that it touches.
        space = text.rfind(" ", places[first - 1], places[first])
        cuts.append(places[first] if space < 0 else space)
    lettered = (piece for piece, own in zip(pieces, letters, strict=True) if own)
    return [
        Word(text[a:b], piece.start, piece.end, piece.confidence, a > 0 and text[a] != " " and piece.text[0] != " ")
        for piece, a, b in zip(lettered, cuts, [*cuts[1:], len(text)], strict=True)
    ]


def whole_words(items: Sequence[Word | Choice]) -> list[Word | Choice]:
    """Each attached piece joined to the word that it continues. Letters of scripts without spaces stay apart."""
    words: list[Word | Choice] = []
    for item in items:
        if isinstance(item, Choice):
            words.append(item)
        elif item.attached and words and isinstance(words[-1], Word) and _continues(words[-1], item):
            words[-1] = _merged(words[-1], item)
        elif item.text.strip():
            words.append(item)
    return words


def _continues(word: Word, piece: Word) -> bool:
    if not any(map(str.isalnum, piece.text)) or unicodedata.category(piece.text[0]).startswith("M"):
        return len(word.text) < 1000
    if piece.start - word.end >= _LONGEST_GAP_IN_A_WORD or len(word.text) > 1000:
        return False
    last, first = "".join(word.text.split()[-1:]), piece.text.split()[0]
    return not UNSPACED.search(last[-1:] + first[0]) and len(indexed_words(last + first)) == 1


def _merged(word: Word, piece: Word) -> Word:
    """Punctuation has no sound, so its time and its confidence do not count."""
    text = word.text + piece.text
    if all(unicodedata.category(character)[0] in "PZ" and character != "%" for character in piece.text):
        return word._replace(text=text)
    start = piece.start if math.isnan(word.start) else word.start
    end = word.end if math.isnan(piece.end) else piece.end
    return Word(text, start, end, word.confidence * piece.confidence, word.attached)

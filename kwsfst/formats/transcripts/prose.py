"""Timed words from written text, as Whisper and subtitles give it."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats.transcripts.transcript import Word, one_after_another
from kwsfst.lattice.units import UNSPACED
from kwsfst.runtime.arrays import Seconds

_PUNCTUATION = "\"'.,;:!?()[]{}<>-*_~/\\|¿¡«»‹›“”„‘‚♪♫「」『』（）《》【】،؛؟۔।॥\u200e\u200f"
_BREAKS = re.compile(r"\s+|--+|\.\.\.+|[–—―…。，、！？；：]")
_SOUNDS = re.compile(r"\[[^\[\]]*\]|<\|[^<>]*\|>")
_BARE_DECIMAL = re.compile(r"(?<!\S)\.(?=\d)")
_CLOCK = re.compile(r"(?:(\d{1,4}):)?(?:(\d{1,4}):)?(\d{1,9}(?:[.,]\d*)?)")
# How long a word lasts when nothing bounds it.
_USUAL_WORD: Seconds = 0.4


class Piece(NamedTuple):
    """A word or more of text. Either time may be unknown."""

    text: str
    start: Seconds | None
    end: Seconds | None
    confidence: float = 1.0


def seconds(value: Any) -> Seconds | None:
    """A time given as a number or as 01:02:03.5. None and NaN mean that it is unknown."""
    if value is None or value != value:
        return None
    if isinstance(value, str) and (clock := _CLOCK.fullmatch(value.strip())):
        fields = [float(field.replace(",", ".")) for field in clock.groups() if field]
        return sum(field * 60**power for power, field in enumerate(reversed(fields)))
    if isinstance(value, int | float) and not isinstance(value, bool) and -1 < value < 1e9:
        return max(float(value), 0.0)
    raise InputError(f"{str(value)[:40]!r} is not a time in seconds.")


def plain_words(prose: str) -> list[str]:
    """The words of written text, without the punctuation around them."""
    prose = unicodedata.normalize("NFC", prose).replace("’", "'").replace("\0", " ")
    prose = _BARE_DECIMAL.sub("0.", prose.encode(errors="replace").decode())
    words = (piece if piece == "<unk>" else piece.strip(_PUNCTUATION) for piece in _BREAKS.split(prose))
    return [word for word in words if word]


def sentence(text: str, start: Seconds | None, end: Seconds | None) -> Piece:
    """Text with no word times. Where a script has no spaces, each letter stands as a word."""
    return Piece(UNSPACED.sub(r" \1 ", text), start, end)


def by_letters(word: Piece) -> Piece:
    """The same for a timed word, since Whisper cuts such scripts anywhere. The letters share its confidence."""
    text, count = UNSPACED.subn(r" \1 ", word.text)
    return word._replace(text=text, confidence=word.confidence ** (1 / count)) if count else word


def fill_times(pieces: Sequence[Piece], start: Seconds | None = None, end: Seconds | None = None) -> list[Piece]:
    """The pieces of a segment, in their order. Those with no start share the gap between their neighbours."""
    runs = [list(run) for _, run in groupby(pieces, lambda piece: piece.start is None)]
    filled: list[Piece] = []
    for position, run in enumerate(runs):
        limit = runs[position + 1][0].start if position + 1 < len(runs) else end
        if run[0].start is None:
            begin = (filled[-1].end if filled else start) or 0.0
            if not filled and start is None:
                if limit is None:
                    raise InputError("the text has no times, so its words cannot be placed. Ask for timestamps.")
                begin = max(limit - _USUAL_WORD * len(run), 0)
            step = _USUAL_WORD if limit is None else max(limit - begin, 0) / len(run)
            run = [piece._replace(start=begin + i * step, end=begin + (i + 1) * step) for i, piece in enumerate(run)]
        for piece in run:
            begin = max(piece.start or 0.0, filled[-1].start or 0.0) if filled else piece.start or 0.0
            finish = begin + _USUAL_WORD * len(piece.text.split()) if piece.end is None else max(piece.end, begin)
            filled.append(piece._replace(start=begin, end=finish))
    return filled


def timed_words(pieces: Sequence[Piece]) -> list[Word]:
    """Each word of some timed pieces. The words of one piece share its time by their lengths."""
    ordered = sorted(pieces, key=lambda piece: piece.start or 0.0)
    # A word that is listed twice has the same times twice. A word that is said twice does not.
    ordered = [p for i, p in enumerate(ordered) if i == 0 or p[:3] != ordered[i - 1][:3] or p.start == p.end]
    spoken = [(piece, words) for piece in ordered if (words := plain_words(_SOUNDS.sub(" ", piece.text)))]
    if not spoken:
        return []
    times = np.array([piece[1:3] for piece, _ in spoken], float)
    starts, ends = one_after_another(np.zeros(len(spoken), np.int64), times[:, 0], times[:, 1])
    timed = []
    for (piece, words), start, end in zip(spoken, starts.tolist(), ends.tolist(), strict=True):
        letter = (end - start) / sum(len(word) + 1 for word in words)
        for word in words:
            timed.append(Word(word, start, start + letter * (len(word) + 1), piece.confidence))
            start = timed[-1].end
    return timed

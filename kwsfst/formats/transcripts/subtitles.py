"""SRT and WebVTT, and the cues that Whisper prints."""

import html
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from kwsfst.errors import InputError
from kwsfst.formats.source import ReadOptions
from kwsfst.formats.text import read_text, stem
from kwsfst.formats.transcripts.prose import Piece, seconds, sentence, timed_words
from kwsfst.formats.transcripts.transcript import transcript
from kwsfst.lattice.lattice import Lattice
from kwsfst.runtime.arrays import Seconds

_TIME = r"\d{1,4}:\d\d(?::\d\d)?(?:[.,]\d+)?"
_TIMING = re.compile(rf"(\[?)({_TIME})\s*-->\s*({_TIME})(\]?)(.*)")
_MARKUP = re.compile(r"<rt>[^<]*|</?[A-Za-z][^<>]*>|<\d[\d:.]*>|\{\\[^{}]*\}")
_UNDERLINED = re.compile(r"<u>([^<]*)</u>")


class _Cue(NamedTuple):
    start: Seconds
    end: Seconds
    lines: list[str]


def _plain(text: str) -> str:
    return " ".join(html.unescape(_MARKUP.sub("", text)).split())


def _cues(text: str, path: Path) -> list[_Cue]:
    cues: list[_Cue] = []
    lines, inside = text.split("\n"), False
    for number, line in enumerate(lines, 1):
        if timing := _TIMING.match(line.strip()):
            start, end = seconds(timing[2]) or 0.0, seconds(timing[3]) or 0.0
            if end < start:
                raise InputError("this cue ends before it starts.", path, line=number)
            # The line before is this cue's number or name, if it is a number or follows a blank line.
            if inside and lines[number - 2].strip() and cues[-1].lines:
                if cues[-1].lines[-1].isdigit() or (len(cues[-1].lines) > 1 and not lines[number - 3].strip()):
                    cues[-1].lines.pop()
            cues.append(_Cue(start, end, [timing[5]] if timing[1] else []))
            inside = True
        elif "-->" in line and line.strip()[0].isdigit():
            raise InputError("expected a cue's times, such as 00:01:02,500 --> 00:01:04,000.", path, line=number)
        elif not line:
            # Some SRT files have a blank line inside a cue. In WebVTT it ends the cue.
            inside = inside and not text.startswith("WEBVTT")
        elif inside and line.strip():
            cues[-1].lines.append(line.strip())
            inside = not lines[number - 2].startswith("[") or "-->" not in lines[number - 2] or not cues[-1].lines.pop()
    return cues


def _highlighted(cues: list[_Cue]) -> list[Piece] | None:
    """Whisper's --highlight_words repeats a line for each of its words, with that word underlined."""
    texts = [" ".join(cue.lines) for cue in cues]
    plain = [_plain(text) for text in texts]
    repeats = sum("<u>" in text and a == b for text, a, b in zip(texts, plain, plain[1:], strict=False))
    if 4 * repeats < len(cues) or not repeats:
        return None
    pieces = []
    for i, (cue, text) in enumerate(zip(cues, texts, strict=True)):
        if word := _UNDERLINED.search(text):
            pieces.append(Piece(_plain(word[1]), cue.start, cue.end))
        elif plain[i] not in plain[max(i - 1, 0) : i] + plain[i + 1 : i + 2]:
            pieces.append(sentence(plain[i], cue.start, cue.end))
    return pieces


def _pieces(cues: list[_Cue]) -> Iterator[Piece]:
    for previous, cue in zip([_Cue(-1, -1, []), *cues], cues, strict=False):
        lines = cue.lines
        # Rolling captions show the last line again above the new one.
        rolls = abs(cue.start - previous.end) < 0.05 and (len(lines) > 1 or cue.end - cue.start < 0.05)
        if rolls and lines and previous.lines and _plain(lines[0]) == _plain(previous.lines[-1]):
            lines = lines[1:]
        parts = re.split(rf"<({_TIME})>", " ".join(lines))
        times = [cue.start, *(min(max(seconds(time) or 0, cue.start), cue.end) for time in parts[1::2]), cue.end]
        for text, start, end in zip(parts[::2], times, times[1:], strict=False):
            yield sentence(_plain(text), start, end)


def read(path: Path, options: ReadOptions) -> Iterator[Lattice]:
    cues = _cues(read_text(path, options.encoding), path)
    if not cues:
        raise InputError("the subtitles have no cues.", path)
    yield transcript(timed_words(_highlighted(cues) or list(_pieces(cues))), utterance=stem(path))

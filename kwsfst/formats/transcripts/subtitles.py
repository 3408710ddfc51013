"""SRT, WebVTT and YouTube's SBV, and the cues that Whisper and faster-whisper print."""

import html
import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from kwsfst.errors import InputError
from kwsfst.formats.input_file import InputFile
from kwsfst.formats.transcripts import fields
from kwsfst.formats.transcripts.captions import Cue, Line, lines_of, turns_of_cues
from kwsfst.formats.transcripts.timing import likely_end
from kwsfst.runtime.arrays import Seconds
from kwsfst.values.transcript import UNTIMED, Transcript, Word

_TIME = r"[0-9]{1,4}:[0-9]{1,2}(?::[0-9]{1,2})?(?:[.,][0-9]+)?"
# Teams gives what was said before its transcription began a time below zero.
_BOUND = rf"(-?{_TIME}|[0-9]{{1,6}}\.[0-9]+)s?"
_TIMING = re.compile(rf"(\[?){_BOUND}\s*(?:-->|->(?=.{{1,14}}\]))\s*{_BOUND}(?![0-9:])(\]?)(.*)")
# Machine translation respaces a file's times and breaks its arrows. SBV has a comma for an arrow.
_LOOSE_TIME = r"([0-9]{1,2}) ?[:：] ?([0-9]{2}) ?[:：] ?([0-9]{2}) ?[.,，:] ?([0-9]{3})"
_LOOSE_TIMING = re.compile(rf"\A{_LOOSE_TIME} *(?:[-–—][-–— ]{{0,4}}>?|[→,]) *{_LOOSE_TIME}")
_NOT_A_CUE = re.compile(r"(?:NOTE|STYLE|REGION|WEBVTT)(?!\S)")
_UNPADDED = re.compile(r"(?:^|> )[0-9]+:(?:[0-9]:[0-9]+|[0-9]+:[0-9])\.[0-9]", re.MULTILINE)
_STAMP = re.compile(rf"<({_TIME})>")
_VOICE = re.compile(r"<v(?:\.[^\s<>]*)?\s([^<>]*)>")
_MARKUP = re.compile(r"<rt>[^<]*|</?(?!unk>)[A-Za-z][^<>]*>|<\d[\d:.]*>|\{\\[^{}]*\}")
# Most cues have no markup but a voice.
_USUAL_CUE = re.compile(r"(?:<v ([^<>{\\]*)>)?([^<{\\]*)(?:</v>)?")
_BREAK = re.compile(r"<br */?>|\\N|\[br\]")
_AT_VOICE = re.compile(r"(?=<v[\s.])")
_HIGHLIGHT = re.compile(r"<(?:u|b|(?:font|span) [^<>]*)>([^<]*)</")
_WEBEX_NAME = re.compile(r'[0-9]+ "([^<>]+)" \([0-9]+\)')
_LANGUAGE = re.compile(r"\AWEBVTT.*\n(?:.+\n){0,5}?Language: *(\S+)")
# A file is refused if more of its cues than this end before they start.
_MOST_REVERSED = 0.1


class _Block(NamedTuple):
    """A cue with its markup."""

    start: Seconds
    end: Seconds
    lines: list[str]
    line_number: int


def recognises(file: InputFile) -> bool:
    plain = r"\AWEBVTT|^\d+:\d\d?(:\d\d?)?([.,]\d+)? *--> *\d|^\[\d+:\d\d[:.\d]* *--> *\d"
    return file.begins(plain) or any(map(_timing, file.lines[:12]))


def read(file: InputFile) -> Iterator[Transcript]:
    text = file.text().lstrip()
    blocks = _mended(_blocks(text, file.path), file)
    language = _LANGUAGE.match(text)
    cues = [_cue(block) for block in _highlighted(blocks) or blocks]
    yield Transcript(turns_of_cues(cues), language=fields.language(language and language[1]))


def _seconds(time: str, unpadded: bool) -> Seconds:
    """Teams pads no field with zeros, not even the milliseconds: its 0:1:5.80 is 65.08 s."""
    if time[0] == "-":
        return 0.0
    if len(time) == 12 and time[2] == time[5] == ":" and time[8] in ".,":
        return int(time[6:8] + time[9:]) / 1000 + 60 * int(time[3:5]) + 3600 * int(time[:2])
    whole, point, fraction = time.partition(".")
    return fields.seconds(whole + point + fraction.zfill(3) if unpadded and point else time)


def _timing(line: str) -> re.Match[str] | None:
    """The parts of a line of times: a bracket, the start, the end, a bracket, and the rest."""
    if found := _TIMING.match(line):
        return found
    loose = _LOOSE_TIMING.match(line)
    is_table = loose and line[loose.end() :].startswith(",")
    return _TIMING.match(loose.expand(r"\1:\2:\3,\4 --> \5:\6:\7,\8")) if loose and not is_table else None


def _blocks(text: str, path: Path) -> list[_Block]:
    blocks: list[_Block] = []
    lines, inside = text.split("\n"), False
    is_vtt, unpadded = text.startswith("WEBVTT"), bool(_UNPADDED.search(text[:10_000]))
    for number, line in enumerate(lines, 1):
        if ("->" in line or line[:1].isdigit() and len(line) > 20) and (timing := _timing(line.strip())):
            start, end = _seconds(timing[2], unpadded), _seconds(timing[3], unpadded)
            # The line before is this cue's number or name, if it is a number or follows a blank line.
            if inside and lines[number - 2].strip() and blocks[-1].lines:
                is_name = not lines[number - 3].strip() and (is_vtt or len(blocks[-1].lines) > 1)
                if is_name or blocks[-1].lines[-1].isdigit():
                    blocks[-1].lines.pop()
            webex = _WEBEX_NAME.fullmatch(lines[number - 2].strip()) if is_vtt else None
            blocks.append(
                _Block(start, end, [timing[5]] if timing[1] else [f"<v {webex[1]}>"] if webex else [], number)
            )
            # What Whisper prints after a cue's own line is its log.
            inside = not timing[1]
        elif "-->" in line and line.strip()[0].isdigit():
            raise InputError("expected a cue's times, such as 00:01:02,500 --> 00:01:04,000.", path, line=number)
        elif inside and line.strip():
            # A blank line should end a cue, but some files go on with its text.
            inside = not (is_vtt and not lines[number - 2].strip() and _NOT_A_CUE.match(line))
            if inside:
                blocks[-1].lines.append(line.strip())
    return blocks


def _mended(blocks: list[_Block], file: InputFile) -> list[_Block]:
    """One mistyped time should not cost a whole film. A start that lies after the next cue's is the wrong one."""
    wrong = [at for at, block in enumerate(blocks) if block.end < block.start]
    if len(wrong) > _MOST_REVERSED * len(blocks):
        raise InputError("this cue ends before it starts.", file.path, line=blocks[wrong[0]].line_number)
    for at in wrong:
        block, following = blocks[at], blocks[at + 1].start if at + 1 < len(blocks) else math.inf
        start = block.start if block.start <= following else blocks[at - 1].end if at else 0.0
        blocks[at] = block._replace(start=start, end=likely_end(" ".join(block.lines), start, following))
    if wrong:
        where = f"{len(wrong)}, the first on line {blocks[wrong[0]].line_number}"
        file.faults.append(f"cues that end before they start are timed by the cues around them: {where}.")
    return blocks


def _plain(text: str) -> str:
    return html.unescape(_MARKUP.sub("", text)) if "<" in text or "&" in text or "{" in text else text


def _highlighted(blocks: list[_Block]) -> list[_Block] | None:
    """Whisper's --highlight_words and stable-ts repeat a line for each of its words, underlined or in colour."""
    texts = [" ".join(block.lines) for block in blocks]
    marks = [_HIGHLIGHT.search(text) if "</" in text else None for text in texts]
    if not any(marks):
        return None
    plain = [_plain(text).split() for text in texts]
    repeats = sum(plain[i] == plain[i + 1] and texts[i] != texts[i + 1] for i, mark in enumerate(marks[:-1]) if mark)
    if 4 * repeats < len(blocks) or not repeats:
        return None
    single = []
    for i, (block, text, word) in enumerate(zip(blocks, texts, marks, strict=True)):
        if word:
            # WhisperX puts the speaker before the line.
            label = re.match(r"\[[^\[\]]*\]: ", text)
            single.append(block._replace(lines=[(label[0] if label else "") + word[1]]))
        elif plain[i] not in plain[max(i - 1, 0) : i] + plain[i + 1 : i + 2]:
            single.append(block)
    return single


def _from_metadata(text: str) -> Line | None:
    """Microsoft Graph's metadata of a Teams transcript has a JSON object for each cue's text."""
    try:
        record = json.loads(text)
        return Line([Word(record["spokenText"].strip())], fields.speaker(record.get("speakerName")))
    except (ValueError, RecursionError, KeyError, AttributeError):
        return None


def _cue(block: _Block) -> Cue:
    if block.lines and block.lines[0].startswith('{"') and (spoken := _from_metadata(" ".join(block.lines))):
        return Cue(block.start, block.end, [spoken] if spoken.words[0].text else [])
    lines, whole = [], "\n".join(block.lines)
    if usual := _USUAL_CUE.fullmatch(whole):
        speaker, texts = html.unescape(usual[1] or "").strip(), html.unescape(usual[2]).split("\n")
        return Cue(block.start, block.end, [Line([Word(text)], speaker) for text in map(str.strip, texts) if text])
    for passage in _AT_VOICE.split(_BREAK.sub("\n", whole)):
        voice = _VOICE.match(passage)
        texts, stamps = (parts := _STAMP.split(passage))[::2], parts[1::2]
        starts = [UNTIMED, *(min(max(fields.seconds(stamp), block.start), block.end) for stamp in stamps)]
        words = [Word(_plain(text), start) for text, start in zip(texts, starts, strict=True)]
        lines += [Line(line.words, html.unescape(voice[1]).strip() if voice else "") for line in lines_of(words)]
    return Cue(block.start, block.end, lines)

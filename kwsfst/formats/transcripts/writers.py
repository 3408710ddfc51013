"""Transcripts as plain text, SRT, WebVTT or JSON. All but the first can be indexed again."""

import html
import json
from collections.abc import Iterator
from typing import TextIO

from kwsfst.errors import InputError
from kwsfst.runtime.arrays import Seconds
from kwsfst.text.terminal import printable
from kwsfst.values.transcript import ENDS_A_SENTENCE, Transcript, Turn, Word, text_of

FORMATS = ("txt", "srt", "vtt", "json")

# A caption holds two lines of the usual width, and is not shown through a pause.
_MOST_CHARACTERS = 84
_LONGEST_CUE: Seconds = 7.0
_LONGEST_PAUSE: Seconds = 0.5


def write_transcript(transcript: Transcript, stream: TextIO, format: str = "txt") -> None:
    if format not in FORMATS:
        raise InputError(f"there is no format {format!r}. Choose from: {', '.join(FORMATS)}.")
    if format == "json":
        stream.write(_json(transcript))
        return
    turns = list(transcript.turns)
    if len({turn.channel for turn in turns}) > 1:
        turns = [turn._replace(speaker=turn.speaker or f"Channel {turn.channel}") for turn in turns]
    if format == "txt":
        stream.writelines(f"[{_clock(turn.start)[:8]}] {_labelled(turn, '{}: {}')}\n" for turn in turns)
        return
    cues = sorted((cue for turn in turns for cue in _cues(turn)), key=lambda cue: cue.start)
    stream.write("WEBVTT\n\n" if format == "vtt" else "")
    for number, cue in enumerate(cues, 1):
        times = f"{_clock(cue.start)} --> {_clock(max(cue.end, cue.start + 0.001))}"
        stream.write(f"{times}\n{_voiced(cue)}\n\n" if format == "vtt" else _srt(number, times, cue))


def _clock(seconds: Seconds) -> str:
    minutes, milliseconds = divmod(round(seconds * 1000), 60_000)
    return f"{minutes // 60:02d}:{minutes % 60:02d}:{milliseconds / 1000:06.3f}"


def _labelled(turn: Turn, layout: str) -> str:
    return printable(layout.format(turn.speaker, turn.text) if turn.speaker else turn.text)


def _srt(number: int, times: str, cue: Turn) -> str:
    """SRT has no voices and no escapes. The label is WhisperX's, which cannot be taken for speech."""
    return f"{number}\n{times.replace('.', ',')}\n{_labelled(cue, '[{}]: {}').replace('-->', '->')}\n\n"


def _voiced(cue: Turn) -> str:
    speaker, text = (html.escape(printable(part), quote=False) for part in (cue.speaker, cue.text))
    return f"<v {speaker}>{text}" if speaker else text


def _cues(turn: Turn) -> Iterator[Turn]:
    words: list[Word] = []
    for word in turn.words:
        if words and _is_full(words, word):
            yield Turn(words, turn.speaker, words[0].start, words[-1].end)
            words = []
        words.append(word)
    if words:
        yield Turn(words, turn.speaker, words[0].start, words[-1].end)


def _is_full(words: list[Word], following: Word) -> bool:
    text = text_of(words)
    too_long = len(text) + len(following.text) >= _MOST_CHARACTERS or following.end - words[0].start > _LONGEST_CUE
    ended = text.endswith(ENDS_A_SENTENCE) and 4 * len(text) >= _MOST_CHARACTERS
    return too_long or ended or following.start - words[-1].end > _LONGEST_PAUSE


def _json(transcript: Transcript) -> str:
    """Whisper's layout, in which a word begins with its space."""
    segments = [
        {
            "start": turn.start,
            "end": turn.end,
            "speaker": turn.speaker,
            "channel": turn.channel,
            "text": turn.text,
            "words": [{"word": " " * (not w.attached) + w.text, "start": w.start, "end": w.end} for w in turn.words],
        }
        for turn in transcript.turns
    ]
    about = {"recording": transcript.name, "recogniser": transcript.recogniser, "language": transcript.language}
    text = json.dumps({**about, "duration": transcript.duration, "segments": segments}, ensure_ascii=False)
    # A name that is not UTF-8 is written with JSON's own escapes.
    return text.encode(errors="backslashreplace").decode() + "\n"

"""The tables of a Kaldi data folder, each keyed by its first column."""

import re
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from kwsfst.errors import InputError
from kwsfst.formats.rows import number, read_rows
from kwsfst.formats.text import File, read_text
from kwsfst.runtime.arrays import Seconds

Value = TypeVar("Value")

_FIVE_FIELDS = re.compile(r"^[ \t]*(?:[^\s,;]+[ \t,;]+){4}[^\s,;]", re.MULTILINE)
_HEADER = (
    "utterance utt uttid utteranceid id segment segmentid recording reco recoid recordingid file fileid filename "
    "channel side start begin starttime end endtime duration dur length seconds speaker spk spkid speakerid "
    "gender sex text transcript transcription words"
).split()


class Segment(NamedTuple):
    """Where an utterance lies in its recording. `end` is None if it runs to the recording's end."""

    recording: str
    start: Seconds
    end: Seconds | None


def _read(
    path: File, encoding: str | None, layout: str, widths: Callable[[int], bool], parse: Callable[[list[str]], Value]
) -> dict[str, Value]:
    table: dict[str, Value] = {}
    for line, (key, *fields) in read_rows(path, encoding, _HEADER):
        if not widths(len(fields)):
            raise InputError(f"expected `{layout}`, but the line has {len(fields) + 1} fields.", path, line=line)
        try:
            value = parse(fields)
        except InputError as error:
            raise InputError(error.cause, path, line=line) from None
        if table.setdefault(key, value) != value:
            raise InputError(f"{key} is listed twice, with different values.", path, line=line)
    if not table:
        raise InputError(f"the file is empty. Expected lines of `{layout}`.", path)
    return table


def _segment(fields: list[str]) -> Segment:
    start, end = number(fields[1], "the start"), number(fields[2], "the end")
    if start < 0 or (end < start and end != -1):
        raise InputError(f"a segment cannot run from {start:g} to {end:g} seconds.")
    return Segment(fields[0], start, None if end == -1 else end)


def _channel(fields: list[str]) -> str:
    channel = "".join(fields[3:])
    return str(int(channel) + 1) if channel.isdecimal() else "" if channel == "-1" else channel


def _duration(fields: list[str]) -> Seconds:
    if (duration := number(fields[0], "the duration")) < 0:
        raise InputError(f"a duration cannot be {duration:g} seconds.")
    return duration


def _gender(fields: list[str]) -> str:
    if fields[0].lower() not in ("m", "f", "male", "female"):
        raise InputError(f"the gender must be m or f, not {fields[0]!r}.")
    return fields[0][0].lower()


def read_segments(path: File, encoding: str | None = None) -> dict[str, Segment]:
    return _read(path, encoding, "utterance recording start end", lambda n: n in (3, 4), _segment)


def read_segment_channels(path: File, encoding: str | None = None) -> dict[str, str]:
    """The channels from 1, or "". In the file they are an optional fifth column, which counts from 0."""
    if not _FIVE_FIELDS.search(read_text(path, encoding)):
        return {}
    return _read(path, encoding, "utterance recording start end channel", lambda n: n in (3, 4), _channel)


def read_reco2file_and_channel(path: File, encoding: str | None = None) -> dict[str, tuple[str, str]]:
    return _read(path, encoding, "recording file channel", lambda n: n == 2, lambda fields: (fields[0], fields[1]))


def read_utt2dur(path: File, encoding: str | None = None) -> dict[str, Seconds]:
    return _read(path, encoding, "utterance seconds", lambda n: n == 1, _duration)


def read_utt2spk(path: File, encoding: str | None = None) -> dict[str, str]:
    return _read(path, encoding, "utterance speaker", lambda n: n == 1, lambda fields: fields[0])


def read_spk2gender(path: File, encoding: str | None = None) -> dict[str, str]:
    """Each speaker's "m" or "f"."""
    return _read(path, encoding, "speaker m|f", lambda n: n == 1, _gender)


def read_transcripts(path: File, encoding: str | None = None) -> dict[str, list[str]]:
    """Each utterance's words, from Kaldi's `text`."""
    return _read(path, encoding, "utterance words...", lambda n: True, list)

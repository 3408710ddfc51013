"""YouTube's json3 captions. Automatic ones give each word's start, and show a line for longer than it is spoken."""

import math
from collections.abc import Iterator

from kwsfst.errors import InputError
from kwsfst.formats.input_file import InputFile, Record
from kwsfst.formats.transcripts import fields
from kwsfst.formats.transcripts.captions import Cue, lines_of, turns_of_cues
from kwsfst.formats.transcripts.fields import records, seconds, string
from kwsfst.formats.transcripts.timing import likely_end
from kwsfst.runtime.arrays import Seconds
from kwsfst.values.transcript import UNTIMED, Transcript, Word


def recognises(file: InputFile) -> bool:
    return "wireMagic" in file.record or fields.lists(file.record, "events", "segs")


def read(file: InputFile) -> Iterator[Transcript]:
    events = [event for record in file.records for event in records(record, "events")]
    events = [event for event in events if any(string(seg, "utf8").strip() for seg in _segs(event))]
    starts = [seconds(event.get("tStartMs", 0), 0.001) for event in events]
    if any(map(math.isnan, starts)):
        raise InputError('a caption has no "tStartMs".')
    is_automatic = any("acAsrConf" in seg or "tOffsetMs" in seg for event in events for seg in _segs(event))
    nexts = [*starts[1:], UNTIMED]
    cues = [_cue(*timed, is_automatic) for timed in zip(events, starts, nexts, strict=False)]
    yield Transcript(turns_of_cues(cues, may_roll=not is_automatic), recogniser="youtube" if is_automatic else "")


def _segs(event: Record) -> list[Record]:
    return [seg for seg in records(event, "segs") if "utf8" in seg]


def _cue(event: Record, start: Seconds, following: Seconds, is_automatic: bool) -> Cue:
    """acAsrConf is 0 for most right words, so it is no confidence."""
    parts = [Word(string(seg, "utf8"), start + seconds(seg.get("tOffsetMs"), 0.001)) for seg in _segs(event)]
    end = start + seconds(event.get("dDurationMs"), 0.001)
    if is_automatic or math.isnan(end):
        last = max([start, *(part.start for part in parts if part.start >= start)])
        text = parts[-1].text if is_automatic else " ".join(part.text for part in parts)
        end = likely_end(text, last, following if following < end or math.isnan(end) else end)
    return Cue(start, end, lines_of(parts))

"""NVIDIA NeMo's manifests: a JSON line for each audio file, or stretch of one. Also a hypothesis's timestamps."""

import math
from collections.abc import Iterator

from kwsfst.errors import InputError
from kwsfst.formats.input_file import InputFile, Record
from kwsfst.formats.transcripts import fields
from kwsfst.formats.transcripts.fields import child, first, records, seconds, string
from kwsfst.runtime.arrays import Seconds
from kwsfst.values.transcript import Transcript, Turn, Word

_LEVELS = ("word", "timestamps_word", "words", "segment", "timestamps_segment")


def recognises(file: InputFile) -> bool:
    has_text = any(key in file.record for key in ("pred_text", "text", *_LEVELS))
    return "audio_filepath" in file.record and has_text or fields.lists(file.record, "word", "start_offset")


def read(file: InputFile) -> Iterator[Transcript]:
    if "audio_filepath" not in file.record:
        turns = [_turn({"audio_filepath": file.name} | line, file.options.frame_shift) for line in file.records]
        yield Transcript(turns, "", "nemo")
        return
    lines: dict[str, list[Record]] = {}
    for line in file.records:
        lines.setdefault(string(line, "audio_filepath"), []).append(line)
    for path, name in fields.names_of(list(lines)).items():
        turns = [_turn(line, file.options.frame_shift) for line in lines[path]]
        language = fields.language(first(lines[path][0], "pred_lang", "target_lang", "lang"))
        yield Transcript(turns, name, "nemo", language)


def _turn(line: Record, frame_shift: Seconds | None) -> Turn:
    """A line's words count their times from its offset. A line that times no words lasts for its duration."""
    offset = seconds(line.get("offset") or 0)
    end = offset + seconds(line.get("duration"))
    timed = [_word(record, offset, frame_shift) for record in records(child(line, "timestamp") or line, *_LEVELS)]
    text = str(first(line, "pred_text", "text") or "")
    if text.strip() and not timed and math.isnan(end):
        raise InputError(f"{line['audio_filepath']} has no times. Transcribe it with timestamps=True.")
    return Turn(timed or [Word(text)], fields.speaker(first(line, "speaker", "speaker_id")), offset, end)


def _word(record: Record, offset: Seconds, frame_shift: Seconds | None) -> Word:
    """Older releases give only frames."""
    start, end = seconds(first(record, "start", "start_time")), seconds(first(record, "end", "end_time"))
    if math.isnan(start) and "start_offset" in record:
        if frame_shift is None:
            raise InputError("its times count frames. Pass --frame-shift: 0.08 for FastConformer, 0.04 for Conformer.")
        start, end = seconds(record["start_offset"], frame_shift), seconds(record.get("end_offset"), frame_shift)
    return Word(
        string(record, "word", "segment"), offset + start, offset + end, fields.confidence(record.get("confidence"))
    )

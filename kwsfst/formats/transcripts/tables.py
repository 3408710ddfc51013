"""Tables of timed lines: Whisper's TSV and whisper.cpp's CSV, which count milliseconds, and others in seconds."""

import re
from collections.abc import Iterator
from statistics import median

from kwsfst.errors import InputError
from kwsfst.formats.input_file import InputFile
from kwsfst.formats.text import numbered_lines
from kwsfst.formats.transcripts import fields
from kwsfst.formats.transcripts.captions import Cue, Line, turns_of_cues
from kwsfst.values.transcript import Transcript, Word

_HEADER = re.compile(r"start(?: \(s\))?([\t,;])end(?: \(s\))?\1(speaker\1)?(?:text|segment)", re.IGNORECASE)
# Whole numbers are milliseconds if lines would otherwise last longer than this, in seconds.
_LONGEST_LINE = 60


def recognises(file: InputFile) -> bool:
    return bool(file.lines and _HEADER.fullmatch(file.lines[0]))


def read(file: InputFile) -> Iterator[Transcript]:
    """The text comes last, and Whisper does not quote it, so it is whatever follows the other columns."""
    header = file.lines[0]
    lines = [(number, line) for number, line in numbered_lines(file.text()) if line != header and line[0] != "#"]
    delimiter = next(character for character in header if character in "\t,;")
    before = header.count(delimiter)
    rows = [(number, [*line.split(delimiter, before), "", "", ""]) for number, line in lines]
    times = [(row[0], row[1]) for _, row in rows if row[0].isdecimal() and row[1].isdecimal()]
    in_ms = 2 * len(times) > len(rows) and median(float(end) - float(start) for start, end in times) > _LONGEST_LINE
    cues = []
    for number, row in rows:
        try:
            start, end = (fields.seconds(time, 0.001 if in_ms else 1) for time in row[:2])
            if not start <= end:
                raise InputError("this line has no times, or ends before it starts.")
        except InputError as error:
            raise InputError(error.cause, file.path, line=number) from None
        text = row[before]
        if delimiter != "\t" and text.startswith('"') and text.endswith('"'):
            text = re.sub(r'["\\]"', '"', text[1:-1])
        speaker = fields.speaker(row[2]) if before == 3 else ""
        cues.append(Cue(start, end, [Line([Word(text.strip())], speaker)] if text.strip() else []))
    yield Transcript(turns_of_cues(cues))

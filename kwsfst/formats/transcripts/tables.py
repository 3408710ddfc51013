"""Tables of timed lines: Whisper's TSV and whisper.cpp's CSV, which count milliseconds, and others in seconds."""

import re
from collections.abc import Iterator, Sequence
from statistics import median
from typing import NamedTuple

from kwsfst.errors import InputError
from kwsfst.formats.input_file import InputFile
from kwsfst.formats.rows import Row, column_name, split_cells
from kwsfst.formats.text import numbered_lines
from kwsfst.formats.transcripts import fields
from kwsfst.formats.transcripts.captions import Cue, Line, turns_of_cues
from kwsfst.values.transcript import Transcript, Word

_HEADINGS = {
    "start": "start starttime begin",
    "end": "end endtime",
    "text": "text segment transcript",
    "speaker": "speaker speakerid speakername",
    # Such a table is of a CTM's words, or of hits, or of several recordings.
    "other": "word term file filename recording recordingid utterance",
}
_ROLES = {name: role for role, names in _HEADINGS.items() for name in names.split()}
_WHOLE = re.compile(r"[0-9]{1,9}(?:\.0)?")
_QUOTED = re.compile(r'"(?:[^"]|"")*"')
# Whole numbers are milliseconds if lines would otherwise last longer than this, in seconds.
_LONGEST_LINE = 60


class _Header(NamedTuple):
    delimiter: str
    roles: list[str]


def _header(line: str) -> _Header | None:
    for delimiter in "\t;,":
        roles = [_ROLES.get(column_name(cell), "") for cell in line[:400].split(delimiter)]
        if {"start", "end", "text"} <= set(roles) and "other" not in roles:
            return _Header(delimiter, roles)
    return None


def recognises(file: InputFile) -> bool:
    return not file.is_json and any(map(_header, file.lines[:4]))


def read(file: InputFile) -> Iterator[Transcript]:
    lines = numbered_lines(file.text())
    found = ((at, header) for at, (_, line) in enumerate(lines) if (header := _header(line)))
    at, header = next(found, (len(lines), _Header(",", [])))
    rows = [(n, dict(zip(header.roles, cells, strict=False))) for n, cells in _cells(lines[at + 1 :], header, file)]
    unit, cues = _unit([row for _, row in rows]), []
    for number, row in rows:
        try:
            start, end = fields.seconds(row.get("start"), unit), fields.seconds(row.get("end"), unit)
        except InputError as error:
            raise InputError(error.cause, file.path, line=number) from None
        if not start <= end:
            raise InputError("this line has no times, or ends before it starts.", file.path, line=number)
        text, speaker = row.get("text"), fields.speaker(row.get("speaker", "").removesuffix(".0"))
        cues.append(Cue(start, end, [Line([Word(text)], speaker)] if text else []))
    yield Transcript(turns_of_cues(cues))


def _cells(lines: list[tuple[int, str]], header: _Header, file: InputFile) -> list[Row]:
    """Whisper does not quote its text, and whisper.cpp once escaped quotes with a backslash."""
    delimiter, roles = header
    if delimiter == "\t":
        return [(number, list(map(_unquoted, line.split("\t", len(roles) - 1)))) for number, line in lines]
    rows = split_cells([(number, line.replace('\\"', '""')) for number, line in lines], delimiter, file.path)
    if wide := next((number for number, cells in rows if len(cells) > len(roles)), None):
        raise InputError(
            f"this row has more cells than the header's {len(roles)}. Quote its text.", file.path, line=wide
        )
    return rows


def _unquoted(cell: str) -> str:
    return cell[1:-1].replace('""', '"').strip() if _QUOTED.fullmatch(cell) else cell.strip()


def _unit(rows: Sequence[dict[str, str]]) -> float:
    times = [(row.get("start", ""), row.get("end", "")) for row in rows]
    lengths = [float(end) - float(start) for start, end in times if _WHOLE.fullmatch(start) and _WHOLE.fullmatch(end)]
    return 0.001 if 2 * len(lengths) > len(rows) and median(lengths) > _LONGEST_LINE else 1

"""The columns of a CTM, whether it is plain or a spreadsheet's table with a header."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats.cells import Cells, split_table
from kwsfst.formats.rows import Row, column_name, number, split_cells, split_rows
from kwsfst.formats.text import stem

LAYOUT = "`file channel start duration word [confidence]`"

_HEADINGS = {
    "file": "file filename fileid recording recordingid utterance utt uttid utteranceid id waveform source",
    "channel": "channel chan ch chnl",
    "start": "start begin starttime begintime tbeg btime",
    "duration": "duration dur tdur length",
    "end": "end endtime stop tend",
    "word": "word token phone ortho",
    "confidence": "confidence conf score probability prob posterior",
    "speaker": "speaker speakerid spk",
}
_ROLES = {name: role for role, names in _HEADINGS.items() for name in names.split()}
_COMMENTS = (";;", "# ")
_NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_GAP = r"""(?:"?[ \t]*[,;][ \t]*"?|"?[^\S\n]+"?)"""
_FIELD = r"[^\s,;]+"
_ROW = re.compile(rf'"?{_FIELD}{_GAP}{_FIELD}{_GAP}({_NUMBER}{_GAP}{_NUMBER}{_GAP}\S|\*{_GAP}\*{_GAP}<ALT)')


class Columns(NamedTuple):
    file: Cells
    channel: Cells
    start: Cells
    duration: Cells
    word: Cells
    confidence: Cells
    speaker: Cells


def header_of(line: str) -> tuple[str | None, list[str | None]] | None:
    """If the line names a CTM's columns: its delimiter (None for spaces), and the role of each column."""
    for delimiter in ("\t", ";", ",", None):
        roles = [_ROLES.get(column_name(cell)) for cell in line[:1000].split(delimiter)]
        if "word" not in roles and roles[:4] == ["file", "channel", "start", "duration"]:
            roles[4:5] = ["word"]
        if "word" in roles and "start" in roles and ("duration" in roles or "end" in roles):
            return delimiter, roles
    return None


def is_ctm(lines: list[str]) -> bool:
    """Whether a file that begins with these lines is one."""
    if any(map(header_of, lines[:4])):
        return True
    rows = [line for line in lines[:12] if line.strip(",; \t")]
    looks_so = 2 * sum(bool(_ROW.match(line)) for line in rows) >= len(rows) > 0
    return looks_so and not lines[0].startswith("Frames ") and not _is_other_table(rows)


def _is_other_table(lines: list[str]) -> bool:
    """Whether rows with a CTM's numbers are an STM, an RTTM, Kaldi's hits, a lexicon of ids or an N-best list."""
    rows = [line.split() for line in lines[-8:]]
    return (
        sum(len(row) > 8 for row in rows) * 2 > len(rows)
        or any(row[0] in ("LEXEME", "SPEAKER", "SPKR-INFO") for row in rows)
        or all(
            len(row) > 4 and all(re.fullmatch(_NUMBER, row[i]) for i in (1, 2, 3, 4)) and "." not in row[2]
            for row in rows
        )
        or all(len(row) > 4 and re.fullmatch(r"-?\d+\.\d+(e-?\d+)?", row[4]) for row in rows)
    )


def _by_heading(rows: list[Row], roles: list[str | None], path: Path) -> list[Row]:
    ordered = []
    for line, cells in rows:
        row = dict(reversed(list(zip(roles, cells, strict=False))))
        if cells[0].lower() == "total" and line == rows[-1][0]:
            continue
        if len(cells) > len(roles) or len(row.get("word", "").split()) != 1:
            raise InputError(f"expected one word, in a row of at most {len(roles)} cells.", path, line=line)
        start, length = row.get("start", ""), row.get("duration", "")
        if "duration" not in roles:
            length = str(number(row.get("end", ""), "the end", path, line) - number(start, "the start", path, line))
        file, channel = row.get("file") or stem(path), row.get("channel", "").removesuffix(".0") or "1"
        ordered.append(
            (line, [file, channel, start, length, row["word"], row.get("confidence", ""), "", row.get("speaker", "")])
        )
    return ordered


def _rows(text: str, path: Path) -> list[Row]:
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip() and not line.startswith(_COMMENTS)]
    for position, (_, line) in enumerate(lines[:4]):
        if header := header_of(line):
            delimiter, body = header[0], lines[position + 1 :]
            split = delimiter and body and delimiter in body[0][1]
            rows = split_cells(body, delimiter, path) if delimiter and split else [(n, row.split()) for n, row in body]
            return _by_heading(rows, header[1], path)
    rows = split_rows(text, (), _COMMENTS, path)
    for line_number, fields in rows:
        if not 5 <= len(fields) <= 9:
            raise InputError(f"expected {LAYOUT}, but the line has {len(fields)} fields.", path, line=line_number)
    return rows


def columns(text: str, path: Path) -> tuple[Sequence[int], Columns]:
    """The line numbers and the columns. A plain, rectangular file is split with no loop."""
    if '"' not in text and (found := split_table(text, 6)) and len(found) >= 5 and _is_plain(text, found):
        empty = found[0]._replace(end=found[0].begin)
        return range(1, len(empty.begin) + 1), Columns._make([*found, empty, empty][:7])
    if not (rows := _rows(text, path)):
        raise InputError("the CTM has no words.", path)
    return [line for line, _ in rows], Columns._make(map(Cells.of, zip(*map(_padded, rows), strict=True)))


def _is_plain(text: str, found: list[Cells]) -> bool:
    """Only a word may hold what would be a delimiter or a comment in another column."""
    data, words = np.frombuffer(found[0].data, np.uint8), found[4]
    for mark in ";,#":
        if mark in text:
            at = np.flatnonzero(data == ord(mark))
            row = words.begin.searchsorted(at, "right") - 1
            if not ((row >= 0) & (at < words.end[row])).all():
                return False
    return found[3].text(0)[-1].isdigit()


def _padded(row: Row) -> tuple[str, ...]:
    """In NIST's longer lines, a type comes between the confidence and the speaker."""
    *fields, _, speaker = [*row[1], "", "", ""][:8]
    return *fields, speaker

"""Rows of fields as people save them: spaces, tabs or a spreadsheet's CSV, with or without a header."""

import csv
import logging
import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from typing import TypeAlias

from kwsfst.errors import InputError
from kwsfst.formats.text import File, numbered_lines, read_text

log = logging.getLogger(__name__)

Row: TypeAlias = tuple[int, list[str]]
Comment: TypeAlias = str | tuple[str, ...]


def column_name(cell: str) -> str:
    """A header cell in the form it is compared in: "Start time (s)" is "starttime"."""
    return re.sub(r"\(.*\)|[\W_]", "", cell[:100]).lower()


def split_cells(lines: list[tuple[int, str]], delimiter: str, path: File | None = None) -> list[Row]:
    """CSV lines as stripped cells. Empty rows are dropped, and so are the empty cells at a row's end."""
    rows = []
    for number, line in lines:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else None
        except csv.Error as error:
            raise InputError(f"the row is not valid CSV ({error}).", path, line=number) from None
        if cells and line.count('"') % 2 and line.rstrip().endswith('"' + cells[-1].rstrip()):
            raise InputError("a quoted cell does not end on its line. Remove its line break.", path, line=number)
        cells = [cell.strip() for cell in cells or line.split(delimiter)]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((number, cells))
    return rows


def as_cells(values: Iterable[object]) -> list[str]:
    """A row of a sheet or a data frame as text, without the empty cells at its end."""
    cells = list(map(_cell, values))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _cell(value: object) -> str:
    if value is None or not isinstance(value, str) and str(value) in ("nan", "<NA>", "NaT"):
        return ""
    # A column with a gap in it holds 747 as 747.0.
    text = f"{value:.0f}" if isinstance(value, float) and value.is_integer() else str(value)
    return unicodedata.normalize("NFC", " ".join(text.split()))


def _delimiter(lines: list[tuple[int, str]]) -> str | None:
    """The comma or semicolon that ends the first field of nearly every line."""
    sample = [line for _, line in lines[:: max(1, len(lines) // 200)]]
    for delimiter in ";,":
        pattern = re.compile(rf'("[^"]*"|[^\s{delimiter}]*){delimiter}')
        if sum(not pattern.match(line) for line in sample) <= (len(sample) > 2) + len(sample) // 10:
            return delimiter
    return None


def split_rows(text: str, header: Collection[str] = (), comment: Comment = (), path: File | None = None) -> list[Row]:
    """The rows of `text`, as `read_rows` gives them."""
    lines = numbered_lines(text)
    if comment:
        lines = [(number, line) for number, line in lines if not line.startswith(comment)]
    if lines and re.fullmatch("sep=.", lines[0][1]):
        del lines[0]
    delimiter = _delimiter(lines) if lines else None
    if not delimiter and lines and all(line.startswith('"') and '"\t' in line for _, line in lines[:20]):
        delimiter = "\t"
    if delimiter:
        cells = split_cells(lines, delimiter, path)
        rows = [(number, " ".join(row).split()) for number, row in cells]
    else:
        cells = [(number, line.split("\t" if "\t" in line else None)) for number, line in lines[:4]]
        rows = [(number, line.split()) for number, line in lines]
    names = {column_name(name) for name in header}
    for position, (_, row) in enumerate(cells[:4]):
        titles = all(len(above) == 1 for _, above in cells[:position]) and (delimiter or len(row) > 2)
        if (position == 0 or titles) and sum(column_name(cell) in names for cell in row) >= max(2, 0.6 * len(row)):
            return rows[position + 1 :]
    return rows


def read_rows(
    path: File, encoding: str | None = None, header: Collection[str] = (), comment: Comment = ()
) -> list[Row]:
    """Each line's number and fields, none of which holds a space.

    A first row made mostly of the column names in `header` is dropped, and so are lines that start with `comment`.
    """
    return split_rows(read_text(path, encoding), header, comment, path)


def note_empty(places: Sequence[object], path: File, noun: str = "row") -> None:
    """One note for all the rows of a list that have no term."""
    if places:
        listed = ", ".join(map(str, places[:5])) + (f" and {len(places) - 5:,} more" if len(places) > 5 else "")
        log.warning("%s: passed over the empty %s %s.", path, noun + "s" * (len(places) > 1), listed)


def number(field: str, what: str, path: File | None = None, line: int | None = None) -> float:
    """A finite number, with a decimal point or comma. `what` names it in the error."""
    try:
        value = float(field.replace(",", ".").replace("_", " "))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{what} must be a number, not {field[:40]!r}.", path, line=line)
    return value

"""What is known about recordings: users' tables, yt-dlp's .info.json, and the tags of media."""

import csv
import io
import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import islice
from typing import Any, TypeAlias

from kwsfst.errors import InputError
from kwsfst.formats.dates import iso_date, puts_day_first
from kwsfst.formats.rows import Row, column_name
from kwsfst.formats.text import File, read_text

Fields: TypeAlias = dict[str, str]

# The column that names the recordings is the first of these that a table has.
_KEYS = ("recording", "recordingid", "recordingname", "file", "filename", "path", "filepath", "name", "id")
_TITLE_ROWS = 10
# Each field, and the keys that give it, best first.
_OF_INFO = {
    "title": ("title",),
    "date": ("release_date", "upload_date"),
    "channel": ("channel", "uploader"),
    "series": ("series",),
    "playlist": ("playlist_title",),
    "url": ("webpage_url",),
}
_OF_TAGS = {
    "title": ("title",),
    "date": ("date", "date_recorded", "origination_date", "year", "creation_time"),
    "artist": ("artist", "album_artist"),
    "album": ("album",),
    "series": ("show",),
    "genre": ("genre",),
}
# What a camera or an encoder with no clock writes.
_NO_DATES = ("1904-01-01", "1970-01-01")


def field_name(written: object) -> str:
    return " ".join(str(written).split()).casefold()


def read_fields(path: File, encoding: str | None = None) -> dict[str, Fields]:
    """A CSV or TSV with a header, and a row for each recording. An empty cell gives an empty value."""
    text = read_text(path, encoding)
    for delimiter in "\t;,":
        for above, (_, header) in enumerate(islice(_rows(text, delimiter, path, strict=False), _TITLE_ROWS)):
            if sum(map(bool, header)) > 1 and _key_column(header) is not None:
                return _table(header, list(_rows(text, delimiter, path))[above + 1 :], path)
    cause = "no header names the columns. The first row should be like: recording,title,date"
    raise InputError(cause, path)


def as_fields(table: Any) -> dict[str, Fields]:
    """From a mapping of recordings to their fields, or a pandas table with the recordings as a column or its index."""
    if hasattr(table, "itertuples"):
        header = [str(name) for name in table.columns]
        indexed = _key_column(header) is None or column_name(str(table.index.name)) in _KEYS
        rows = table.astype(object).where(table.notna(), None).itertuples(indexed, None)
        return _table(["recording"] * indexed + header, [(0, [*map(_text, row)]) for row in rows])
    if not (isinstance(table, Mapping) and all(isinstance(given, Mapping) for given in table.values())):
        raise InputError("fields are a CSV file, a pandas table, or a mapping such as {'talk': {'title': 'Hello'}}.")
    fields: dict[str, Fields] = {}
    for recording, given in table.items():
        fields |= _table(["recording", *given], [(0, [*map(_text, [recording, *given.values()])])])
    return fields


def _text(value: object) -> str:
    """pandas makes floats of a column of whole numbers that has a gap."""
    return "" if value is None else str(value).removesuffix(".0") if isinstance(value, float) else str(value).strip()


def _rows(text: str, delimiter: str, path: File, strict: bool = True) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield reader.line_num, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise InputError(f"the row is not valid CSV ({error}).", path, line=reader.line_num) from None


def _key_column(header: list[str]) -> int | None:
    names = [column_name(str(cell)) for cell in header]
    return next((names.index(key) for key in _KEYS if key in names), None)


def _table(header: list[str], rows: list[Row], path: File | None = None) -> dict[str, Fields]:
    key, names = _key_column(header) or 0, [field_name(cell) for cell in header]
    if twice := [name for at, name in enumerate(names) if name and name in names[:at]]:
        raise InputError(f"two columns are called {twice[0]!r}. Rename one.", path)
    dates = (dict(zip(names, cells, strict=False)).get("date", "") for _, cells in rows)
    day_first = puts_day_first(dates)
    table: dict[str, Fields] = {}
    for line, cells in rows:
        fields = dict(zip(names, cells + [""] * len(names), strict=False))
        recording = (cells + [""] * key)[key]
        fields.pop(names[key]), fields.pop("", None)
        try:
            if any(cells[len(names) :]):
                raise InputError(f"the row has more cells than the header's {len(names)}. Put its text in quotes.")
            if not recording:
                raise InputError(f"the row has no {names[key]}.")
            if fields.get("date"):
                fields["date"] = iso_date(fields["date"], day_first)
            if table.setdefault(recording, fields) != fields:
                raise InputError(f"{recording!r} has an earlier row with other values. Keep one.")
        except InputError as error:
            raise InputError(error.cause, path, line=line or None) from None
    return table


def info_files(path: str) -> list[str]:
    """Where yt-dlp would have described this media or these captions: talk.en.vtt has talk.info.json."""
    stem = os.path.splitext(path)[0]
    return [f"{name}.info.json" for name in dict.fromkeys([stem, re.sub(r"\.[A-Za-z]\w{1,3}(-[\w-]+)?$", "", stem)])]


def read_info(path: File) -> Fields:
    try:
        info = json.loads(read_text(path))
    except InputError:
        raise
    except (ValueError, RecursionError):
        info = None
    if not isinstance(info, dict):
        raise InputError("this is not the JSON object that yt-dlp writes.", path)
    return _chosen(info, _OF_INFO)


def of_tags(tags: Mapping[str, str]) -> Fields:
    return _chosen(tags, _OF_TAGS)


def _chosen(values: Mapping[str, Any], keys: Mapping[str, tuple[str, ...]]) -> Fields:
    fields = {}
    for field, names in keys.items():
        for value in (values.get(name) for name in reversed(names)):
            if isinstance(value, str) and (value := value.strip().encode(errors="replace").decode()):
                with suppress(InputError):
                    if field != "date" or (value := iso_date(value)) not in _NO_DATES:
                        fields[field] = value
    return fields

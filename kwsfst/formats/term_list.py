"""Lists of terms: one a line, Kaldi's and PocketSphinx's lists, a table or sheet, JSON, or NIST's kwlist."""

import json
import logging
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from kwsfst.errors import InputError
from kwsfst.formats.rows import Row, as_cells, column_name, note_empty, split_cells
from kwsfst.formats.text import File, decode, glimpse, read_bytes
from kwsfst.values.term import Term

log = logging.getLogger(__name__)

LARGEST_LIST = 256 << 20

_TERM = "term terms keyword keywords kwtext searchterm searchterms query queries".split()
_COLUMNS = {
    **dict.fromkeys([*_TERM, "text", "termtext", "word", "words", "phrase", "phrases", "name"], "term"),
    **dict.fromkeys("id kwid termid keywordid queryid key".split(), "id"),
    **dict.fromkeys("pronunciation pronunciations pron phones phonemes".split(), "pronunciation"),
    **dict.fromkeys("example audio".split(), "example"),
    "pattern": "pattern",
    "keepcase": "keepcase",
}
_YES = ("1", "yes", "y", "true", "x")
_NO_HEADER = "the list has columns but no header. Add a first row that names them, such as: "
# A plain list may start with a term such as [noise].
_JSON = re.compile(r'\s*(\[\s*(["{\[\]]|(null|[\d.]+)\s*,)|\{\s*")')
_AROUND_JSON = re.compile(r"^[ \t]*(```|//|# ).*", re.MULTILINE)
_SPHINX_THRESHOLD = re.compile(r"/ ?\d+(\.\d*)?([eE][-+]?\d+)? ?/[ \t]*$", re.MULTILINE)

Listed: TypeAlias = list[tuple[int, Term]]


def read_terms(path: File, encoding: str | None = None) -> list[Term]:
    """The terms of a list, in its order. Lines that start with "# " are comments."""
    data = read_bytes(path, LARGEST_LIST)
    if data.startswith(b"PK\x03\x04"):
        return _distinct(_of_sheet(_sheet_of_terms(data, path), path), path)
    if re.match(r"\s*<(\?xml|!--|!DOCTYPE|(kws?|term)list\b|ecf\b)", glimpse(data[:1024])):
        from kwsfst.formats.nist.kwlist import parse_kwlist
        from kwsfst.formats.safe_xml import xml_text

        return parse_kwlist(xml_text(data, path, encoding), path)
    text = decode(data, encoding, path)
    if _JSON.match(bare := _AROUND_JSON.sub("", text)):
        return _distinct(_of_json(bare, path), path, "item")
    lines = list(enumerate(_SPHINX_THRESHOLD.sub("", text).split("\n"), 1))
    lines = [(number, line) for number, line in lines if not re.match(r"\s*#(\s|$)|sep=.$|[,;\s]*$", line)]
    return _distinct(_table(lines, path) or _headless([(number, line.strip()) for number, line in lines], path), path)


def terms_of_frame(frame: Any) -> list[Term]:
    """The terms of a pandas or Polars data frame: its only column, or those that a list's header would name."""
    frame = frame if hasattr(frame, "columns") else frame.to_frame()
    names, place = as_cells(frame.columns), "the data frame"
    rows = [(number, as_cells(row)) for number, row in enumerate(frame.to_numpy().tolist(), 1)]
    if len(names) > 1 and "term" not in _roles(names):
        raise InputError(
            f"none of its columns ({', '.join(names)}) is called term. Pass just the terms' column.", place
        )
    names = names if len(names) > 1 else ["term"]
    return _distinct([(number, _term(names, cells, place, number)) for number, cells in rows], place)


def _distinct(listed: Listed, path: File, noun: str = "row") -> list[Term]:
    """Each term once, with the pronunciations of all its rows."""
    terms: dict[str, Term] = {}
    for line, term in listed:
        if not term.text:
            continue
        earlier = terms.setdefault(term.id, term)
        if earlier.text != term.text:
            raise InputError(f"the id {term.id} is used twice. Give every term an id of its own.", path, line=line)
        pronunciations = tuple(dict.fromkeys(earlier.pronunciations + term.pronunciations))
        if pronunciations != earlier.pronunciations:
            terms[term.id] = replace(earlier, pronunciations=pronunciations)
    if not terms:
        raise InputError("the list has no terms. Write one a line.", path)
    note_empty([line for line, term in listed if not term.text], path, noun)
    return list(terms.values())


def _roles(names: list[str]) -> list[str | None]:
    return [_COLUMNS.get(column_name(name)) for name in names]


def _of_json(text: str, path: File) -> Listed:
    """An array of terms, or of objects with the keys that a header may have. One object may be around it."""
    try:
        # Numbers stay as they were typed.
        items = json.loads(text, parse_int=str, parse_float=str)
    except (json.JSONDecodeError, RecursionError) as error:
        cause = f"the list is not valid JSON ({getattr(error, 'msg', 'it is nested too deeply')})."
        raise InputError(cause, path, line=getattr(error, "lineno", None)) from None
    if isinstance(items, dict) and len(items) == 1:
        (items,) = items.values()
    listed = []
    for number, item in enumerate(items if isinstance(items, list) else [[]], 1):
        row = item if isinstance(item, dict) else {"term": item}
        values = [
            " | ".join(as_cells(v)) if isinstance(v, list) and _roles([k]) != ["term"] else v for k, v in row.items()
        ]
        if "term" not in _roles(list(row)) or isinstance(row.get("term"), list | dict | bool):
            cause = (
                f'item {number} is not a term. Write an array such as ["refund", {{"id": "K2", "term": "late fee"}}].'
            )
            raise InputError(cause, path)
        listed.append((number, _term(list(row), as_cells(values), path, number)))
    return listed


def _sheet_of_terms(data: bytes, path: File) -> list[Row]:
    """The first sheet with a heading such as "term", or else the longest. The others may be a cover and notes."""
    from kwsfst.formats.spreadsheet import read_sheets

    def promise(rows: list[Row]) -> float:
        return math.inf if any(column_name(cell) in _TERM for _, cells in rows[:6] for cell in cells) else len(rows)

    sheets = read_sheets(data, path)
    title = max(sheets, key=lambda title: promise(sheets[title]), default="")
    if len(sheets) > 1:
        log.warning("%s: of its %d sheets, only %r is read.", path, len(sheets), title)
    return [(number, cells) for number, cells in sheets.get(title, []) if not "".join(cells).startswith("# ")]


def _of_sheet(rows: list[Row], path: File) -> Listed:
    """A sheet's cells are never split, so less is guessed than for text."""
    margin = min((next(i for i, cell in enumerate(cells) if cell) for _, cells in rows if cells), default=0)
    filled = {number: cells[margin:] for number, cells in rows if cells}
    rows = [(number, filled.get(number, [])) for number in range(min(filled, default=1), max(filled, default=0) + 1)]
    is_column = all(len(cells) == 1 for cells in filled.values())
    for position, (line, names) in enumerate(rows[:4]):
        is_heading = names and column_name(names[0]) in _TERM and (position == 0 or not rows[position - 1][1])
        if is_heading if is_column else len(names) > 1 and "term" in _roles(names):
            if is_column:
                log.info("%s: row %d, %r, is taken as a heading and not searched.", path, line, names[0])
            return [(line, _term(names, cells, path, line)) for line, cells in rows[position + 1 :]]
    if is_column and _roles(rows[0][1] if rows else []) != ["id"]:
        return [(line, Term("".join(cells))) for line, cells in rows]
    if max(map(len, filled.values())) == 2 and _are_ids([cells[0] for cells in filled.values()], True):
        return _with_ids(list(filled.items()), path)
    raise InputError(_NO_HEADER + "id, term, pronunciation", path, line=rows[0][0])


def _table(lines: list[tuple[int, str]], path: File) -> Listed:
    """The terms under a header of several columns, which may follow a title. Empty if there is no such header."""
    for position, header in enumerate(lines[:3]):
        for delimiter in "\t;,":
            names = [cell for _, cells in split_cells([header], delimiter, path) for cell in cells]
            roles = _roles(names)
            sure = position == 0 or sum(map(bool, roles)) > 1
            if len(names) > 1 and "term" in roles and sure and (delimiter != "\t" or _is_header(names, lines)):
                rows = split_cells(lines[position + 1 :], delimiter, path)
                return [(line, _term(names, cells, path, line)) for line, cells in rows] or _no_rows(path)
    return []


def _is_header(names: list[str], lines: list[tuple[int, str]]) -> bool:
    """Whether a line with tabs is more than a phrase such as "word<tab>play", or a term such as "KW1<tab>name"."""
    known = [column_name(name) in _COLUMNS for name in names]
    return sum(known) > 1 or (column_name(names[0]) in _TERM and all("\t" in line for _, line in lines))


def _no_rows(path: File) -> Listed:
    raise InputError("the list has a header and no terms.", path)


def _term(names: list[str], cells: list[str], path: File, line: int) -> Term:
    if len(cells) > len(names):
        cause = f"the row has {len(cells)} cells under {len(names)} headings. Put a cell with a delimiter in quotes."
        raise InputError(cause, path, line=line)
    keys = [column_name(name) for name in names]
    text_column = min((key not in _TERM, i) for i, key in enumerate(keys) if _COLUMNS.get(key) == "term")[1]
    values, attributes = {}, {}
    for i, (name, key, cell) in enumerate(zip(names, keys, cells, strict=False)):
        if key in _COLUMNS and (_COLUMNS[key] != "term" or i == text_column):
            values[_COLUMNS[key]] = cell
        elif cell and name:
            attributes[name] = cell
    return Term(
        " ".join(values.get("term", "").split()),
        values.get("id", ""),
        attributes,
        keep_case=values.get("keepcase", "").lower() in _YES,
        pattern=values.get("pattern", "").lower() in _YES,
        pronunciations=tuple(" ".join(p.split()) for p in values.get("pronunciation", "").split(" | ") if p.strip()),
        example=str(Path(path).parent / values["example"]) if values.get("example") else None,
    )


def _are_ids(keys: list[str], own_column: bool) -> bool:
    """Whether first fields are ids such as KW-001, and not the first words of "747 jet" and "mp3 player"."""
    if all(re.fullmatch(r"(?i)(kw|kwid|keyword|term|query)([-_]\S+|\d\S*)", key) and not key.islower() for key in keys):
        return True
    numbered = [re.fullmatch(r"(\S*?)(\d{1,18})[.:)]?", key) for key in keys]
    if not all(numbered):
        return False
    prefixes, numbers = zip(*(match.groups() for match in numbered if match), strict=True)
    if all(re.match(r"(?i)(kw|term|query|id|oov|iv)", prefix) for prefix in prefixes):
        return True
    if len(set(keys)) < 2:
        return False
    counted = max(map(int, numbers)) - min(map(int, numbers)) < len(numbers)
    if not any(prefixes):
        return own_column or (counted and min(map(int, numbers)) <= 1) or any(number[0] == "0" for number in numbers)
    return own_column or counted or len(set(keys)) > 2 * len(set(prefixes)) or any(n[0] == "0" for n in numbers)


def _headless(lines: list[tuple[int, str]], path: File) -> Listed:
    keyed = False
    if len(lines) > 1:
        heading = [column_name(word) for word in lines[0][1].split()]
        keyed = [_COLUMNS.get(word) for word in heading] == ["id", "term"] and heading[0] != "key"
        if keyed or "".join(heading) in _TERM:
            log.info("%s: the first line, %r, is taken as a heading and not searched.", path, lines[0][1])
            lines = lines[1:]
    for delimiter in "\t;,":
        if sum(delimiter in line for _, line in lines) > (0.5 if delimiter == "\t" else 0.75) * len(lines):
            rows = split_cells(lines, delimiter, path)
            if all(len(cells) == 1 for _, cells in rows):
                lines = [(number, cells[0]) for number, cells in rows]
            elif all(len(cells) <= 2 for _, cells in rows) and _are_ids([cells[0] for _, cells in rows], len(rows) > 1):
                return _with_ids(rows, path)
            elif _are_columns(rows, delimiter):
                raise InputError(_NO_HEADER + delimiter.join(["id", "term", "pronunciation"]), path, line=lines[0][0])
    rows = [(number, _unquoted(line).split() or [line]) for number, line in lines]
    keys = [words[0] for _, words in rows if words]
    if keyed or (sum(len(words) > 1 for _, words in rows) * 2 > len(rows) and _are_ids(keys, False)):
        return _with_ids(rows, path)
    if len(keys) > 1 and all(len(words) > 1 and words[0][-1].isdigit() for _, words in rows):
        log.warning("%s: %r is read as a word of its term. If it is an id, add the line: id term", path, keys[0])
    return [(number, Term(" ".join(words))) for number, words in rows]


def _are_columns(rows: list[Row], delimiter: str) -> bool:
    """Whether cells are more than the words of a phrase, or the groups of digits in 1,000."""
    rest = [cell for _, cells in rows for cell in cells[1:]]
    if delimiter == "\t":
        if all(" " not in cell for _, cells in rows for cell in cells):
            return all(re.fullmatch(r"[-\d.,]+", cell) for cell in rest) and len(rows) > 1
        return True
    return not all(re.match(r"\d{3}\b", cell) for cell in rest)


def _with_ids(rows: list[Row], path: File) -> Listed:
    if len(rows) > 2 and all(word.isdigit() for _, cells in rows for cell in cells[1:] for word in cell.split()):
        log.warning("%s: every term is made of numbers. If they are word ids, pass the list that has words.", path)
    return [(number, Term(" ".join(" ".join(cells[1:]).split()), cells[0])) for number, cells in rows]


def _unquoted(line: str) -> str:
    inner = line[1:-1]
    quoted = len(line) > 2 and line[0] + line[-1] in ('""', "“”") and '"' not in inner.replace('""', "")
    return inner.replace('""', '"') if quoted else line

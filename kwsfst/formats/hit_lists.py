"""Hits to and from files: JSON Lines, a JSON list, CSV, CTM, NIST's kwslist and Kaldi's result lines."""

import csv
import io
import json
import logging
import re
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats.columns import digits, each_distinct, times, write_rows
from kwsfst.formats.hit_table import HitTable
from kwsfst.formats.nist.kwslist import parse_kwslist, write_kwslist
from kwsfst.formats.safe_xml import read_xml_text
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.output import replacing_text
from kwsfst.values.hits import Hit, Hits
from kwsfst.values.term import Term

log = logging.getLogger(__name__)

FORMATS = ("jsonl", "json", "csv", "ctm", "kwslist", "kaldi")
FORMAT_BY_SUFFIX = {".jsonl": "jsonl", ".json": "json", ".csv": "csv", ".ctm": "ctm", ".xml": "kwslist"}

_FIELDS = Hit._fields[:-1]
_READ = {*_FIELDS, "duration", "probability"}
_TEXT_FIELDS = ("term", "kwid", "recording", "channel", "utterance", "matched")
_KALDI_FRAME = 0.01
# What a spreadsheet would run as a formula. Apostrophes already there count too, so that the guard can be undone.
_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")
_CONTENT = re.compile(r"\S")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
_json_text = json.JSONEncoder(ensure_ascii=False).encode


def write_hits(
    hits: Hits, stream: TextIO | str | PathLike[str], format: str | None = None, explain: bool = False
) -> None:
    """Writes the hits to a stream or a path, in one of `FORMATS`: by default as the suffix says, or JSON Lines.

    With `explain`, JSON and CSV also get their features.
    """
    if isinstance(stream, str | PathLike):
        with replacing_text(stream) as file:
            write_hits(hits, file, format or FORMAT_BY_SUFFIX.get(Path(stream).suffix.lower()), explain)
        return
    format = format or "jsonl"
    if format not in FORMATS:
        raise InputError(f"there is no format {format!r}. Choose from: {', '.join(FORMATS)}.")
    bad = np.flatnonzero(~np.isfinite(hits.score + hits.posterior + hits.probability + hits.start + hits.end))
    if len(bad):
        hit = hits[int(bad[0])]
        raise InputError(f"a hit of {hit.kwid} in {hit.recording} has a NaN or infinite score or time.")
    features = hits.features if explain else {}
    if format == "kwslist":
        write_kwslist(hits, stream)
    elif format == "csv":
        # The probability comes last, unless a feature has its heading and so its place.
        extras = {**features, "probability": hits.probability}
        texts = {
            name: column for name, column in (("phrase", hits.phrase), ("speaker", hits.speakers())) if column.any()
        }
        stream.write(",".join(map(csv_text, [*_FIELDS, *extras, *texts])) + "\n")
        write_rows(stream, len(hits), _csv_columns(hits, extras, texts))
    elif format == "jsonl":
        write_rows(stream, len(hits), _json_columns(hits, explain))
    elif format == "json":
        *columns, ending = _json_columns(hits, explain)
        stream.write("[")
        write_rows(stream, len(hits), [_either(np.arange(len(hits)) > 0, "\n", ",\n"), *columns, str(ending).strip()])
        stream.write("\n]\n")
    else:
        write_rows(stream, len(hits), _ctm_columns(hits) if format == "ctm" else _kaldi_columns(hits))


def csv_text(text: str) -> str:
    """One CSV cell. An apostrophe goes before text that a spreadsheet would take for a formula."""
    if _FORMULA.match(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _by_term(hits: Hits, render: Callable[[Term], str]) -> Array:
    return each_distinct(hits.term, lambda row: render(hits.terms[row]))


def _by_place(hits: Hits, template: str, quote: Callable[[str], str]) -> Array:
    """`template` filled with the recording, the channel and the utterance."""

    def render(row: int) -> str:
        place = hits.utterances[row]
        return template.format(quote(place.recording), quote(place.channel), quote(place.name))

    return each_distinct(hits.utterance, render)


def _either(decision: Array, no: str, yes: str) -> Array:
    return np.array([no, yes], object)[decision.astype(int)]


def _json_columns(hits: Hits, explain: bool) -> list[str | Array]:
    start, end = times(hits.start, hits.end)
    columns: list[str | Array] = [
        _by_term(hits, lambda term: f'{{"term": {_json_text(term.text)}, "kwid": {_json_text(term.id)}, '),
        _by_place(hits, '"recording": {}, "channel": {}, "utterance": {}, "start": ', _json_text),
        each_distinct(start, '{!r}, "end": '.format),
        each_distinct(end, '{!r}, "posterior": '.format),
        _json_floats(hits.posterior),
        ', "score": ',
        _json_floats(hits.score),
        _either(hits.decision, ', "decision": false, "matched": ', ', "decision": true, "matched": '),
        each_distinct(hits.matched, _json_text),
        ', "probability": ',
        _json_floats(hits.probability),
    ]
    if (speakers := hits.speakers()).any():
        columns.append(each_distinct(speakers, lambda name: f', "speaker": {_json_text(name)}' if name else ""))
    if hits.phrase.any():
        columns.append(each_distinct(hits.phrase, lambda text: f', "phrase": {_json_text(text)}' if text else ""))
    if not explain:
        return [*columns, "}\n"]
    columns.append(', "features": {')
    earlier = np.zeros(len(hits), bool)
    for name, values in hits.features.items():
        known = np.isfinite(values)
        key = f"{_json_text(name)}: "
        columns += [np.where(known, _either(earlier, key, ", " + key), ""), np.where(known, _json_floats(values), "")]
        earlier |= known
    return [*columns, "}}\n"]


def _json_floats(values: Array) -> Array:
    values = np.where(np.isfinite(values), values, 0.0)
    texts = digits(values)
    # Typed readers take a bare 1 for an integer.
    whole = np.flatnonzero(np.abs(values - np.rint(values)) < 1e-6)
    texts[whole] = each_distinct(texts[whole], lambda text: repr(float(text)))
    return texts


def _csv_columns(hits: Hits, features: Mapping[str, Array], texts: Mapping[str, Array]) -> list[str | Array]:
    start, end = times(hits.start, hits.end)
    return [
        _by_term(hits, lambda term: f"{csv_text(term.text)},{csv_text(term.id)},"),
        _by_place(hits, "{},{},{},", csv_text),
        each_distinct(start, "{!r},".format),
        each_distinct(end, "{!r},".format),
        digits(hits.posterior),
        ",",
        digits(hits.score),
        _either(hits.decision, ",false,", ",true,"),
        each_distinct(hits.matched, csv_text),
        *("," + np.where(np.isfinite(values), digits(values), "") for values in features.values()),
        *("," + each_distinct(column, csv_text) for column in texts.values()),
        "\n",
    ]


def _token(text: str) -> str:
    return "_".join(text.split())


def _ctm_columns(hits: Hits) -> list[str | Array]:
    start, end = times(hits.start, hits.end)
    return [
        _by_place(hits, "{} {} ", _token),
        each_distinct(start, "{:.3f} ".format),
        each_distinct(np.round(end - start, 3), "{:.3f} ".format),
        _by_term(hits, lambda term: _token(term.text or term.id) + " "),
        digits(hits.score),
        "\n",
    ]


def _kaldi_columns(hits: Hits) -> list[str | Array]:
    """As kws-search: frames from the start of the utterance, and the cost of the posterior, not yet normalised."""
    offsets = hits.offsets()
    cost = -np.log(np.maximum(hits.posterior, np.finfo(np.float32).tiny)) + 0.0
    return [
        _by_term(hits, lambda term: _token(term.id)),
        _by_place(hits, " {2}", _token),
        each_distinct(np.rint((hits.start - offsets) / _KALDI_FRAME).astype(int), " {}".format),
        each_distinct(np.rint((hits.end - offsets) / _KALDI_FRAME).astype(int), " {} ".format),
        digits(cost),
        "\n",
    ]


def read_hits(path: str | PathLike[str], terms: Sequence[Term] | None = None, encoding: str | None = None) -> Hits:
    """The hits of a kwslist, JSON Lines or CSV file, told apart by their content.

    Every id in the file must be one of `terms`. Without them, the terms are those that the file names.
    """
    text = read_xml_text(path, encoding)
    mark = _CONTENT.search(text)
    if mark and mark[0] == "<":
        return parse_kwslist(text, path, terms)
    table = HitTable(path, terms)
    if not mark:
        # It is what a search that found nothing writes as JSON Lines, but also what one that failed leaves.
        log.warning("%s is empty, and is read as a search with no hits.", path)
    else:
        columns, lines = _parse_json(text, path) if mark[0] in "{[" else _parse_csv(text, path)
        if not lines:
            return table.hits()
        if missing := _missing(columns):
            raise InputError(f"the hits have no {missing}. Write them with: kwsfst search --format jsonl", path)
        texts = columns.get("term", [""] * len(lines))
        ids = zip(columns.get("kwid", texts), texts, lines, strict=True)
        table.add([table.term_row(kwid or text, text, line) for kwid, text, line in ids], columns, lines)
    return table.hits()


def _missing(names: Any) -> str:
    needed = (("kwid", "term"), ("recording",), ("start",), ("end", "duration"), ("score",))
    return ", ".join(choices[0] for choices in needed if not any(name in names for name in choices))


def _parse_json(text: str, path: str | PathLike[str]) -> tuple[dict[str, list[Any]], list[int]]:
    """JSON Lines; or lists of hits, bare or under "hits" as the HTTP API gives them."""
    rows, lines = [], []
    decode, at, line, counted = json.JSONDecoder().raw_decode, 0, 1, 0
    while mark := _CONTENT.search(text, at):
        line, counted = line + text.count("\n", counted, mark.start()), mark.start()
        try:
            value, at = decode(text, counted)
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", "unreadable")
            raise InputError(f"malformed JSON ({cause}). Each line must be one hit.", path, line=line) from None
        value = value.get("hits", [value]) if isinstance(value, dict) else value
        if not isinstance(value, list) or not all(isinstance(row, dict) for row in value):
            raise InputError("this is not a JSON object. Each line must be one hit.", path, line=line)
        rows += value
        lines += [line] * len(value)
    columns = {}
    for name in _READ.intersection(set().union(*rows)):
        column = [row.get(name, "" if name in ("matched", "probability") else None) for row in rows]
        if None in column:
            raise InputError(f"this hit has no {name}, or it is null.", path, line=lines[column.index(None)])
        columns[name] = list(map(str, column)) if name in (*_TEXT_FIELDS, "decision") else column
    return columns, lines


def _parse_csv(text: str, path: str | PathLike[str]) -> tuple[dict[str, list[Any]], list[int]]:
    skipped, delimiter, text = _from_header(text, path)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    rows, lines = [], []
    try:
        names = [name.strip().lower() for name in next(reader)]
        for row in reader:
            if not "".join(row).strip():
                continue
            if len(row) < len(names) - names.count("") or "".join(row[len(names) :]).strip():
                raise csv.Error(f"{len(row)} cells under a header of {len(names)}")
            rows.append(row + [""] * (len(names) - len(row)))
            lines.append(reader.line_num + skipped)
    except csv.Error as error:
        raise InputError(f"malformed CSV: {error}.", path, line=reader.line_num + skipped) from None
    columns = {}
    for name in _READ.intersection(names):
        at = names.index(name)
        cells = [row[at].strip() for row in rows]
        if name in _TEXT_FIELDS:
            cells = [cell[1:] if cell[:1] == "'" and _FORMULA.match(cell) else cell for cell in cells]
        elif delimiter == ";":
            # Spreadsheets choose semicolons where the comma is the decimal mark.
            cells = [cell.replace(",", ".") for cell in cells]
        columns[name] = cells
    return columns, lines


def _from_header(text: str, path: str | PathLike[str]) -> tuple[int, str, str]:
    """The number of lines above the header, its delimiter, and the text from there on."""
    head = text.split("\n", 20)
    for skipped, line in enumerate(head[:20]):
        for delimiter in ",;\t|":
            if not _missing([cell.strip().strip('"').lower() for cell in line.split(delimiter)]):
                return skipped, delimiter, "\n".join(head[skipped:])
    raise InputError(
        "this is not a kwslist, JSON Lines, or CSV with columns kwid, recording, start, end and score. "
        "Write hits with: kwsfst search --format kwslist",
        path,
    )

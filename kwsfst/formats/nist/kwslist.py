"""NIST's list of hits (KWSEval-kwslist.xsd)."""

from collections.abc import Sequence
from os import PathLike
from typing import TextIO

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats.columns import channel_number, digits, each_distinct, times, write_rows
from kwsfst.formats.hit_table import HitTable
from kwsfst.formats.nist.kwlist import Kwlist
from kwsfst.formats.safe_xml import Attributes, escape, parse_xml
from kwsfst.values.hits import Hits
from kwsfst.values.term import Term
from kwsfst.values.utterance import Utterance

_FIELDS = {
    "recording": "file",
    "channel": "channel",
    "start": "tbeg",
    "duration": "dur",
    "score": "score",
    "decision": "decision",
}
_BLOCK = 10_000


def parse_kwslist(text: str, path: str | PathLike[str], terms: Sequence[Term] | None = None) -> Hits:
    """The hits of a kwslist. Without `terms`, each id in the file is a term."""
    table = HitTable(path, terms)
    rows: list[Attributes] = []
    row_terms: list[int] = []
    lines: list[int] = []
    term = -1

    def flush() -> None:
        try:
            columns = {name: [row[field] for row in rows] for name, field in _FIELDS.items()}
        except KeyError as error:
            line = next(line for row, line in zip(rows, lines, strict=True) if error.args[0] not in row)
            raise InputError(f"this <kw> lacks {error}. It needs {', '.join(_FIELDS.values())}.", line=line) from None
        table.add(row_terms, columns, lines)
        for gathered in (rows, row_terms, lines):
            gathered.clear()

    def start(name: str, attributes: Attributes, line: int) -> None:
        nonlocal term
        if name == "kw" and term >= 0:
            rows.append(attributes)
            row_terms.append(term)
            lines.append(line)
            if len(rows) == _BLOCK:
                flush()
        elif name == "detected_kwlist" and attributes.get("kwid", "").strip():
            term = table.term_row(attributes["kwid"].strip(), "", line)
        else:
            raise InputError(f"unexpected <{name}>. A kwslist holds <kw> hits inside <detected_kwlist kwid=...>.")

    header = parse_xml(text, path, "kwslist", start)
    try:
        flush()
    except InputError as error:
        raise error.at(path) from None
    hits = table.hits()
    if terms is None:
        return hits.replace(terms=Kwlist(hits.terms, header.get("kwlist_filename", ""), header.get("language", "")))
    return hits


def write_kwslist(
    hits: Hits,
    stream: TextIO,
    kwlist_filename: str | None = None,
    language: str | None = None,
    system_id: str = "kwsfst",
) -> None:
    """Writes every term, with or without hits. The file and language default to those of the terms' kwlist."""
    listed = hits.terms if isinstance(hits.terms, Kwlist) else Kwlist()
    hits = hits[np.argsort(hits.term, kind="stable")]
    start, end = times(hits.start, hits.end)
    # Whatever can be refused is rendered before the first byte is written.
    ids = [escape(term.id) for term in hits.terms]
    columns = [
        each_distinct(hits.utterance, lambda row: _place(hits.utterances[row])),
        each_distinct(start, '{:.3f}" dur="'.format),
        each_distinct(np.round(end - start, 3), '{:.3f}" score="'.format),
        digits(hits.score),
        np.array(['" decision="NO"/>\n', '" decision="YES"/>\n'], object)[hits.decision.astype(int)],
    ]
    stream.write(
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<kwslist kwlist_filename="{escape(kwlist_filename or listed.filename)}" '
        f'language="{escape(language or listed.language)}" system_id="{escape(system_id)}">\n'
    )
    bounds = np.searchsorted(hits.term, np.arange(len(ids) + 1)).tolist()
    for kwid, unknown, first, last in zip(ids, _unknown_words(hits), bounds, bounds[1:], strict=False):
        stream.write(f'<detected_kwlist kwid="{kwid}" search_time="0" oov_count="{unknown}">\n')
        write_rows(stream, last - first, [column[first:last] for column in columns])
        stream.write("</detected_kwlist>\n")
    stream.write("</kwslist>\n")


def _unknown_words(hits: Hits) -> list[str]:
    """How many of each term's words the searched index lacks, or NA where that cannot be told."""
    counts = (hits.snapshot.unknown_words(term) if hits.snapshot else None for term in hits.terms)
    return ["NA" if count is None else str(count) for count in counts]


def _place(utterance: Utterance) -> str:
    channel = channel_number(utterance.channel)
    if not (channel.isascii() and channel.isdigit()):
        raise InputError(
            f"{utterance.recording} has channel {utterance.channel!r}, and a kwslist allows only numbers, A and B. "
            "Number the channels, or write JSON Lines."
        )
    return f'<kw file="{escape(utterance.recording)}" channel="{channel}" tbeg="'

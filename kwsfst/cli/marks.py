"""kwsfst marks"""

import logging
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TextIO

import typer

from kwsfst.errors import InputError
from kwsfst.runtime.output import replacing_text
from kwsfst.text.terminal import printable

if TYPE_CHECKING:
    from kwsfst.confidence.marks import Marks

log = logging.getLogger(__name__)


class Format(StrEnum):
    table = "table"
    rttm = "rttm"
    jsonl = "jsonl"


def command(
    source: Annotated[Path, typer.Argument(help="An index, or a marks file.", show_default=False)],
    right: Annotated[Path | None, typer.Option(help="Mark as right the hits in this JSON Lines or CSV file.")] = None,
    wrong: Annotated[Path | None, typer.Option(help="Mark as wrong the hits in this file.")] = None,
    add: Annotated[list[Path] | None, typer.Option(help="Take in the marks of another index or file.")] = None,
    form: Annotated[
        Format | None, typer.Option("--format", help="By default counts by term, or as -o's suffix says.")
    ] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Write to this file.")] = None,
) -> None:
    """List, add to or export the marks that say which hits are right.

    \b
    kwsfst marks calls.idx
    kwsfst marks calls.idx -o heard.rttm
    kwsfst marks calls.idx --wrong rejected.csv
    """
    from kwsfst.confidence.marks import Mark, Marks, read_marks
    from kwsfst.formats.hit_lists import read_hits

    adding = bool(right or wrong or add)
    marks = Marks(source) if adding else read_marks(source)
    if output is not None and output.resolve() == marks.path.resolve():
        raise InputError("this is the marks file itself. Write to another.", output)
    new = [mark for other in add or () for mark in read_marks(other)]
    for path, verdict in ((right, True), (wrong, False)):
        hits = read_hits(path) if path else ()
        new += [Mark(hit.term, hit.recording, hit.channel, hit.start, hit.end, verdict) for hit in hits]
    if adding:
        marks.add(new)
        log.info("Saved %d marks in %s.", len(new), marks.path)

    chosen = form or (output and {".rttm": "rttm", ".jsonl": "jsonl"}.get(output.suffix.lower())) or "table"
    write = {"rttm": Marks.write_rttm, "jsonl": Marks.write_jsonl, "table": _write_counts}[chosen]
    with replacing_text(output) as file:
        write(marks, file)


def _write_counts(marks: "Marks", stream: TextIO) -> None:
    from kwsfst.text.folding import fold

    stream.write("right  wrong  term\n")
    for term in sorted({" ".join(fold(mark.term).split()) for mark in marks}):
        verdicts = [mark.right for mark in marks.of(term)]
        stream.write(f"{verdicts.count(True):5}  {verdicts.count(False):5}  {printable(term)}\n")

"""Records as a table for people, or as CSV or JSON, and the options that the commands which give them share."""

import json
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TextIO

import typer

from kwsfst.cli.arguments import check_outputs, file_or_none
from kwsfst.cli.hit_table import clock
from kwsfst.runtime.output import replacing_text
from kwsfst.text.terminal import printable

if TYPE_CHECKING:
    from kwsfst.values.tables import Rows


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"
    jsonl = "jsonl"


def option(text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=text, **{"show_default": False, **more})


WHERE = "Only recordings whose field is so, such as 'date>=2024-03' or 'title~budget'; may be repeated."
Where = Annotated[list[str] | None, option(WHERE, metavar="CONDITION")]
Speakers = Annotated[list[str] | None, option("Only what this speaker said; may be repeated.")]
Exact = Annotated[bool, option("Match words exactly, and nothing else.", "--exact")]
Pattern = Annotated[bool, option("Read the terms as patterns.", "--pattern")]
ModelPath = Annotated[Path | None, option("A model from kwsfst train.")]
MarksPath = Annotated[Path | None, option("Take account of these marks, or of this index's.")]
Form = Annotated[Format | None, option("By default a table, or as -o's suffix says.", "--format")]
Output = Annotated[Path | None, option("Write to this file.", "--output", "-o")]


def write(rows: "Rows[Any]", form: Format | None, output: Path | None) -> None:
    output = file_or_none(output)
    check_outputs([output])
    suffix = output.suffix.lower()[1:] if output else ""
    chosen = form or (suffix if suffix in list(Format) else Format.table)
    values = [row.as_dict() for row in rows]
    with replacing_text(output) as stream:
        if chosen == Format.json:
            stream.write(json.dumps(values, indent=2) + "\n")
        elif chosen == Format.jsonl:
            stream.writelines(json.dumps(row) + "\n" for row in values)
        elif chosen == Format.csv:
            _write_csv(rows.columns, values, stream)
        else:
            _write_table(rows.columns, values, stream)


def _write_csv(columns: list[str], values: list[dict[str, Any]], stream: TextIO) -> None:
    from kwsfst.formats.hit_lists import csv_text

    lines: list[list[Any]] = [columns, *([row.get(name) for name in columns] for row in values)]
    for row in lines:
        cells = (csv_text(cell) if isinstance(cell, str) else "" if cell is None else f"{cell:.7g}" for cell in row)
        stream.write(",".join(cells) + "\n")


def _write_table(columns: list[str], values: list[dict[str, Any]], stream: TextIO) -> None:
    from rich.cells import cell_len

    if not values:
        stream.write("none\n")
        return
    shown = [[printable(name), *(_shown(name, row.get(name)) for row in values)] for name in columns]
    shown = [cells for cells in shown if any(cells[1:])]
    widths = [max(map(cell_len, cells)) for cells in shown]
    for cells in zip(*shown, strict=True):
        padded = (cell + " " * (width - cell_len(cell)) for cell, width in zip(cells, widths, strict=True))
        stream.write("  ".join(padded).rstrip() + "\n")


def _shown(column: str, value: object) -> str:
    if isinstance(value, float):
        return clock(value) if column in ("start", "duration") else f"{value:.2f}"
    return "" if value is None else printable(str(value))

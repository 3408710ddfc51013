"""kwsfst export"""

import logging
from pathlib import Path
from typing import Annotated

import typer

log = logging.getLogger(__name__)


def command(
    index: Annotated[Path, typer.Argument(help="The index.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The FST's file, or a folder for it.")],
    tier: Annotated[str, typer.Option(help="The tier, such as word, phone or decoded-phone.")] = "word",
    max_silence: Annotated[float, typer.Option(min=0, help="The longest pause inside a factor, in seconds.")] = 0.5,
    confusion: Annotated[
        str | None,
        typer.Option(help="Write the tier's confusion transducer instead: ci, lcd, lcd2, lcd2-tied or extended."),
    ] = None,
    model: Annotated[Path | None, typer.Option(help="The model whose confusions to write.")] = None,
) -> None:
    """Write the index as an OpenFst factor transducer, with its symbol tables.

    \b
    kwsfst export calls.idx -o calls.fst
    kwsfst export calls.idx -o lcd2.fst --tier phone --confusion lcd2 --model calls.model
    """
    from kwsfst.api.index import Index

    path = Index.open(index).export(output, tier, max_silence, confusion=confusion, model=model)
    log.info("Wrote %s, with its symbols in %s and %s.", path, path.with_suffix(".isyms"), path.with_suffix(".osyms"))

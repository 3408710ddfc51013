"""kwsfst export"""

import logging
from pathlib import Path
from typing import Annotated

import typer

log = logging.getLogger(__name__)


def command(
    index: Annotated[Path, typer.Argument(help="The index.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The FST's file, or a folder for it.")],
    tier: Annotated[str, typer.Option(help="The tier: word, phone, grapheme or morph.")] = "word",
    max_silence: Annotated[float, typer.Option(min=0, help="The longest pause inside a factor, in seconds.")] = 0.5,
) -> None:
    """Write the index as an OpenFst factor transducer, with its symbol tables.

    \b
    kwsfst export calls.idx -o calls.fst
    """
    from kwsfst.engine import Index

    path = Index.open(index).export(output, tier, max_silence)
    log.info("Wrote %s, with its symbols in %s and %s.", path, path.with_suffix(".isyms"), path.with_suffix(".osyms"))

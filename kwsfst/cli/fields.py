"""kwsfst fields"""

import logging
from pathlib import Path
from typing import Annotated

import typer

from kwsfst.cli.display import counted

log = logging.getLogger(__name__)


def command(
    index: Annotated[Path, typer.Argument(help="The index.")],
    table: Annotated[Path, typer.Argument(help="A CSV whose header is like: recording,title,date,host")],
    encoding: Annotated[str | None, typer.Option(help="The table's encoding, if it is not Unicode.")] = None,
) -> None:
    """Give recordings titles, dates and fields of your own. To see them, run kwsfst recordings.

    \b
    kwsfst fields calls.idx calls.csv
    """
    from kwsfst.api.index import Index

    log.info("%s: set the fields of %s.", index, counted(Index.open(index).set_fields(table, encoding), "recording"))

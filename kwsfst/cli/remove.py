"""kwsfst remove"""

import logging
from pathlib import Path
from typing import Annotated

import typer

from kwsfst.cli.display import counted
from kwsfst.errors import InputError
from kwsfst.library.ledger import ATTACHMENT

log = logging.getLogger(__name__)


def command(
    index: Annotated[Path, typer.Argument(help="The index.")],
    recordings: Annotated[list[str] | None, typer.Argument(help="The recordings' names.", show_default=False)] = None,
    listed: Annotated[Path | None, typer.Option("--list", help="A file of more names, one a line.")] = None,
    encoding: Annotated[str | None, typer.Option(help="The list's encoding, if it is not Unicode.")] = None,
) -> None:
    """Remove recordings from an index. Their space is freed by kwsfst compact.

    \b
    kwsfst remove calls.idx sw02001 sw02005
    kwsfst remove calls.idx --list expired.txt
    """
    from kwsfst.api.index import Index
    from kwsfst.formats.text import read_lines

    if not recordings and listed is None:
        raise InputError("name the recordings to remove, or give --list FILE.")
    names = [*(recordings or ()), *(line for _, line in (read_lines(listed, encoding) if listed else ()))]
    opened = Index.open(index)
    log.info("%s: removed %s.", index, counted(opened.remove(names), "utterance"))
    if ATTACHMENT in opened.snapshot.manifest.attachments:
        log.info("This index follows a folder. The next sync adds back any recording whose file is still there.")

"""kwsfst merge"""

import logging
from pathlib import Path
from typing import Annotated

import typer

from kwsfst.cli.display import counted

log = logging.getLogger(__name__)


def command(
    sources: Annotated[list[Path], typer.Argument(help="The indices to copy from.", show_default=False)],
    output: Annotated[Path, typer.Option("--output", "-o", help="The merged index. One that exists is added to.")],
    replace: Annotated[
        bool, typer.Option("--replace", help="Of an utterance that is in several, keep the last and not the first.")
    ] = False,
) -> None:
    """Merge indices, whose vocabularies may differ. The sources stay as they are.

    \b
    kwsfst merge monday.idx tuesday.idx -o calls.idx
    """
    from kwsfst.api.index import Index

    report = Index.merge(output, sources, replace=replace).report
    present = f"; {report.present:,} already there (--replace replaces them)" if report.present else ""
    log.info("%s: added %s%s.", output, counted(report.added, "utterance"), present)

"""kwsfst compact"""

import logging
from pathlib import Path
from typing import Annotated, Any

import typer

log = logging.getLogger(__name__)


def _size(info: dict[str, Any]) -> str:
    return f"{info['bytes'] / 1e6:,.1f} MB in {info['segments']:,} segment{'' if info['segments'] == 1 else 's'}"


def command(
    index: Annotated[Path, typer.Argument(help="The index.")],
    jobs: Annotated[int | None, typer.Option("--jobs", "-j", min=1, help="Cores to use.")] = None,
) -> None:
    """Join an index's small segments, and drop removed data. Searches go on meanwhile, and give the same hits.

    \b
    kwsfst compact calls.idx
    """
    from kwsfst.api.index import Index

    opened = Index.open(index)
    before = opened.info()
    opened.compact(jobs)
    after = opened.info()
    if after["generation"] == before["generation"]:
        log.info("%s: already compact, at %s.", index, _size(after))
    else:
        log.info("%s: was %s, and is now %s.", index, _size(before), _size(after))

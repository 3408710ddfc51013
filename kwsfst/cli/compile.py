"""kwsfst compile"""

import logging
from typing import Annotated

import typer

log = logging.getLogger(__name__)


def command(jobs: Annotated[int | None, typer.Option("--jobs", "-j", min=1, help="Cores to use.")] = None) -> None:
    """Compile now all that later commands would compile on first use, as when building a container's image.

    \b
    kwsfst compile
    """
    from kwsfst.precompile.rehearsal import compile_kernels

    log.info("The kernels are compiled, and kept below %s.", compile_kernels(jobs))

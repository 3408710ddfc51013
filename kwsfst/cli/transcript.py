"""kwsfst transcript"""

from pathlib import Path
from typing import Annotated

import typer


def command(
    index: Annotated[Path, typer.Argument(help="The index.")],
    recording: Annotated[str, typer.Argument(help="The recording, as hits name it.")],
    format: Annotated[
        str | None, typer.Option(help="txt, srt, vtt or json. By default, as the output's name says, or txt.")
    ] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="A file, in place of standard output.")] = None,
) -> None:
    """Write out what was said in a recording, with times and speakers.

    \b
    kwsfst transcript talks.idx interview
    kwsfst transcript talks.idx interview -o interview.srt
    """
    from kwsfst.api.index import Index
    from kwsfst.formats.transcripts.writers import FORMATS, write_transcript
    from kwsfst.runtime.output import replacing_text

    suffix = output.suffix.lower().removeprefix(".") if output else ""
    transcript = Index.open(index).transcript(recording)
    with replacing_text(output) as stream:
        write_transcript(transcript, stream, format or (suffix if suffix in FORMATS else "txt"))

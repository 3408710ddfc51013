"""kwsfst clips"""

import logging
from pathlib import Path
from typing import Annotated

import typer

from kwsfst.cli.display import counted
from kwsfst.errors import InputError, KwsfstError

log = logging.getLogger(__name__)


def command(
    index: Annotated[Path, typer.Argument(help="The index.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for the clips.", show_default=False)],
    terms: Annotated[list[str] | None, typer.Argument(help="Words, or phrases in quotes.", show_default=False)] = None,
    kwlist: Annotated[Path | None, typer.Option("--kwlist", "--terms", help="A file with a term on each line.")] = None,
    join: Annotated[bool, typer.Option("--join", help="Make one file of all the clips.")] = False,
    context: Annotated[float, typer.Option(help="Seconds to keep before and after each hit.")] = 2.0,
    audio_only: Annotated[bool, typer.Option("--audio-only", help="Save a video's sound, and no picture.")] = False,
    min_probability: Annotated[float, typer.Option(help="Only hits that are at least this likely.")] = 0.5,
    limit: Annotated[int | None, typer.Option(min=0, help="At most this many of each term's best hits.")] = None,
    exact: Annotated[bool, typer.Option("--exact", help="Match words exactly, and nothing else.")] = False,
    pattern: Annotated[bool, typer.Option("--pattern", help="Read the terms as patterns.")] = False,
    recording: Annotated[list[str] | None, typer.Option(help="Only this recording; may be repeated.")] = None,
    speaker: Annotated[list[str] | None, typer.Option(help="Only this speaker; may be repeated.")] = None,
    model: Annotated[Path | None, typer.Option(help="A model from kwsfst train.")] = None,
    marks: Annotated[Path | None, typer.Option(help="Re-rank by these marks, or by this index's.")] = None,
    allow_commands: Annotated[
        bool, typer.Option("--allow-commands", help="Run the shell commands of the index's wav.scp.")
    ] = False,
) -> None:
    """Save each likely hit as audio or video, with a table and a timeline.

    \b
    kwsfst clips calls.idx "credit card" mortgage -o clips/
    kwsfst clips calls.idx "credit card" -o clips/ --join
    """
    from kwsfst.api.index import Index
    from kwsfst.formats.term_list import read_terms
    from kwsfst.values.term import Term

    opened = Index.open(index)
    asked = [*map(Term, dict.fromkeys(terms or [])), *(read_terms(kwlist) if kwlist else [])]
    if not asked:
        raise InputError('there is nothing to search for. Give terms, such as "credit card", or --kwlist FILE.')
    hits = opened.search(
        asked,
        exact=exact,
        pattern=pattern,
        model=model,
        marks=marks,
        recordings=recording or (),
        speakers=speaker or (),
        min_probability=min_probability,
        limit=limit,
    )
    if len(hits.problems) == len(asked) and not any(problem.unknown for problem in hits.problems):
        raise KwsfstError("no term could be searched.")
    clips = opened.clips(
        hits,
        output,
        context=context,
        join=join,
        video=not audio_only,
        min_probability=min_probability,
        allow_commands=allow_commands,
    )
    saved = [clip.file for clip in clips if clip.file]
    if not clips:
        log.info("No hit has a probability of %g or more. A lower --min-probability takes more.", min_probability)
    else:
        place = output / saved[0] if join else output
        log.info("%s: saved %s, listed in %s.", place, counted(len(saved), "clip"), output / "clips.csv")

"""kwsfst identify"""

import json
from pathlib import Path
from typing import Annotated

import typer

from kwsfst.text.terminal import printable


def command(
    index: Annotated[Path, typer.Argument(help="The index.")],
    names: Annotated[Path, typer.Argument(help="The names: one a line, a CSV, or a NIST kwlist.")],
    model: Annotated[Path | None, typer.Option(help="A model from kwsfst train.")] = None,
    tiers: Annotated[str | None, typer.Option(help="Use only these tiers, such as decoded-phone.")] = None,
    confusion: Annotated[
        str | None, typer.Option(help="Use CDAPP alone: ci, lcd, lcd2, lcd2-tied or extended.")
    ] = None,
    by_odds: Annotated[
        bool, typer.Option("--by-odds", help="With --confusion, allow for each name's length and prior.")
    ] = False,
    threshold: Annotated[float, typer.Option(help="The score below which the answer is none.")] = 0.5,
    encoding: Annotated[str | None, typer.Option(help="The list's encoding, if it is not Unicode.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON Lines, with times.")] = False,
) -> None:
    """Say which name of a list each utterance holds, or that it holds none.

    \b
    kwsfst identify calls.idx staff.txt
    """
    from kwsfst.api.index import Index
    from kwsfst.formats.term_list import read_terms

    opened, listed = Index.open(index), read_terms(names, encoding)
    answers = opened.identify(
        listed, model=model, tiers=tiers, confusion=confusion, threshold=threshold, by_odds=by_odds
    )
    for found in answers:
        if as_json:
            print(json.dumps(found._asdict(), ensure_ascii=False))
        else:
            print(f"{printable(found.utterance)}\t{printable(found.name or '<none>')}\t{found.score:.3f}")

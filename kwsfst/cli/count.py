"""kwsfst count"""

from pathlib import Path
from typing import Annotated

import typer

from kwsfst.cli import rows
from kwsfst.cli.rows import option


def command(
    index: Annotated[Path, typer.Argument(help="The index.")],
    terms: Annotated[list[str], typer.Argument(help="Words, or phrases in quotes.", show_default=False)],
    by: Annotated[str, option("recording, day, month, year, or a field.", show_default=True)] = "recording",
    where: rows.Where = None,
    speaker: rows.Speakers = None,
    exact: rows.Exact = False,
    pattern: rows.Pattern = False,
    model: rows.ModelPath = None,
    marks: rows.MarksPath = None,
    form: rows.Form = None,
    output: rows.Output = None,
) -> None:
    """Estimate how often terms were said: in each recording, or by month.

    \b
    kwsfst count calls.idx refund
    kwsfst count calls.idx refund "credit card" --by month -o counts.csv
    """
    from kwsfst.api.index import Index

    options = {"where": where, "speakers": speaker, "exact": exact, "pattern": pattern, "model": model, "marks": marks}
    rows.write(Index.open(index).counts(terms, by=by, **options), form, output)

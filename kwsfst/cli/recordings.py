"""kwsfst recordings"""

from pathlib import Path
from typing import Annotated

import typer

from kwsfst.cli import rows
from kwsfst.cli.rows import option


def command(
    index: Annotated[Path, typer.Argument(help="The index.")],
    terms: Annotated[list[str] | None, typer.Argument(help="Terms that must all be said.", show_default=False)] = None,
    without: Annotated[list[str] | None, option("A term that must not be said; may be repeated.")] = None,
    within: Annotated[float | None, option("The most seconds between the two terms.", metavar="SECONDS")] = None,
    where: rows.Where = None,
    speaker: rows.Speakers = None,
    min_probability: Annotated[float, option("Leave out less likely recordings.", show_default=True)] = 0.1,
    sort: Annotated[str | None, option("Order by a field: date, or -date for latest first.", metavar="FIELD")] = None,
    limit: Annotated[int, option("Show only the first so many.", min=0)] = 0,
    exact: rows.Exact = False,
    pattern: rows.Pattern = False,
    model: rows.ModelPath = None,
    marks: rows.MarksPath = None,
    form: rows.Form = None,
    output: rows.Output = None,
) -> None:
    """List the recordings, or find those that have several terms, the likeliest first.

    \b
    kwsfst recordings calls.idx --where "date>=2024" --sort title
    kwsfst recordings calls.idx refund parcel --without "credit card"
    kwsfst recordings calls.idx refund parcel --within 30
    """
    from kwsfst.api.index import Index

    found = Index.open(index).recordings(
        terms or [],
        without=without or [],
        within=within,
        min_probability=min_probability,
        sort=sort,
        where=where,
        speakers=speaker,
        exact=exact,
        pattern=pattern,
        model=model,
        marks=marks,
    )
    del found[limit or len(found) :]
    rows.write(found, form, output)

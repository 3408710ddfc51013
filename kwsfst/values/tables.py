"""Results as pandas tables, and as HTML for notebooks."""

from collections.abc import Container, Iterable, Mapping
from html import escape
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from kwsfst.errors import require
from kwsfst.text.terminal import printable

if TYPE_CHECKING:
    from pandas import DataFrame

ROWS_SHOWN = 20


def field_columns(fields: Mapping[str, Any], taken: Container[str]) -> dict[str, Any]:
    """A user's field that has the name of a result's own column is called field.NAME beside it."""
    return {f"field.{name}" if name in taken else name: value for name, value in fields.items()}


def data_frame(columns: Mapping[str, Any]) -> "DataFrame":
    return require("pandas", "pandas").DataFrame(columns)


def html_table(columns: Mapping[str, Iterable[Any]], total: int, noun: str) -> str:
    """The first rows of `total`. Users' text stays text: a notebook would also read dollars as mathematics."""
    rows = ["".join(f"<td>{_cell(value)}</td>" for value in row) for row in zip(*columns.values(), strict=True)]
    head = "".join(f"<th>{_cell(name)}</th>" for name in columns)
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    counted = f"{len(rows)} of " * (len(rows) < total) + f"{total:,} {noun}{'s' * (total != 1)}"
    table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>" if rows else ""
    return f'<div class="tex2jax_ignore mathjax_ignore">{table}<p>{counted}</p></div>'


def _cell(value: object) -> str:
    return "" if value is None else f"{value:.2f}" if isinstance(value, float) else escape(printable(str(value)))


class Row(Protocol):
    def as_dict(self) -> dict[str, Any]: ...


Each = TypeVar("Each", bound=Row)


class Rows(list[Each]):
    """A list of records that also converts to a table, which has these `columns` even when it is empty."""

    def __init__(self, rows: Iterable[Each] = (), columns: Iterable[str] = ()) -> None:
        super().__init__(rows)
        self.columns = list(dict.fromkeys([*columns, *(name for row in self for name in row.as_dict())]))

    def to_pandas(self) -> "DataFrame":
        return data_frame(self._table(self))

    def _repr_html_(self) -> str:
        return html_table(self._table(self[:ROWS_SHOWN]), len(self), "row")

    def _table(self, rows: Iterable[Each]) -> dict[str, list[Any]]:
        values = [row.as_dict() for row in rows]
        return {name: [row.get(name) for row in values] for name in self.columns}

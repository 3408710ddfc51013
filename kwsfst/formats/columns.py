"""Columns of text to arrays and back, for the files that hold one hit or word a line."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from os import PathLike
from typing import Any, TextIO, TypeVar

import numpy as np

from kwsfst.errors import InputError
from kwsfst.runtime.arrays import Array

Key = TypeVar("Key", bound=Hashable)

_LINES_AT_ONCE = 50_000


def numbers(
    values: Sequence[Any], name: str, path: str | PathLike[str], lines: Sequence[int], negative: bool = False
) -> Array:
    """The values as finite floats, or an error that names the line of the first that is not one."""

    def number(value: Any) -> float:
        try:
            return float(value)
        except (TypeError, ValueError, OverflowError):
            return math.nan

    try:
        column = np.fromiter(map(float, values), float, len(values))
    except (TypeError, ValueError, OverflowError):
        column = np.fromiter(map(number, values), float, len(values))
    bad = np.flatnonzero(~np.isfinite(column) | ((column < 0) & (not negative)))
    if len(bad):
        wanted = "a finite number" if negative else "a number of zero or more"
        value = "NaN" if str(values[bad[0]]).lower() == "nan" else repr(values[bad[0]])
        raise InputError(f"the {name} is {value}. It must be {wanted}, such as 1.25.", path, line=lines[bad[0]])
    return column


def encode(values: Iterable[Key], ids: dict[Key, int]) -> Array:
    """Each value's number in `ids`, which gains the values that it lacks."""
    values = list(values)
    for value in dict.fromkeys(values):
        ids.setdefault(value, len(ids))
    return np.fromiter(map(ids.__getitem__, values), np.int64, len(values))


def channel_number(channel: str) -> str:
    """A channel as NIST's files name it. Kaldi's A and B are 1 and 2."""
    # A spreadsheet or a data frame saves channel 1 as 1.0.
    channel = channel.strip().removesuffix(".0")
    if channel.isascii() and channel.isdigit():
        return channel.lstrip("0") or "0"
    return {"A": "1", "B": "2"}.get(channel.upper(), channel)


def each_distinct(column: Array, render: Callable[[Any], str]) -> Array:
    """The text of each value, rendered once for all its repeats."""
    if column.dtype == object:
        values = column.tolist()
        texts = {value: render(value) for value in set(values)}
        return np.array(list(map(texts.__getitem__, values)), object)
    distinct, inverse = np.unique(column, return_inverse=True)
    return np.array(list(map(render, distinct.tolist())), object)[inverse]


def digits(column: Array) -> Array:
    """The text of each score, to seven significant digits."""
    # One call that formats them all takes half the time of a call for each.
    return np.array((("%.7g " * len(column)) % tuple(column.tolist())).split(), object)


def times(start: Array, end: Array) -> tuple[Array, Array]:
    """Starts and ends to the millisecond, so that a written start and duration add up to the written end."""
    return np.round(start, 3) + 0.0, np.round(end, 3) + 0.0


def write_rows(stream: TextIO, count: int, columns: Sequence[str | Array]) -> None:
    """Writes `count` rows, each the columns' texts joined. A string is the same in every row."""
    for first in range(0, count, _LINES_AT_ONCE):
        last = min(first + _LINES_AT_ONCE, count)
        pieces = [""] * ((last - first) * len(columns))
        for at, column in enumerate(columns):
            texts = [column] * (last - first) if isinstance(column, str) else column[first:last].tolist()
            pieces[at :: len(columns)] = texts
        stream.write("".join(pieces))

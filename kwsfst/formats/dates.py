"""Dates as people and programs write them, in one form that sorts: 2024, 2024-03 or 2024-03-01."""

import re
from collections.abc import Iterable
from datetime import date

from kwsfst.errors import InputError

_MONTHS = "january february march april may june july august september october november december".split()
_TIME = re.compile(r"(T|,?\s+)\d{1,2}:\d\d.*")
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.:](\d\d?)(?:[-/.:](\d\d?))?|(\d\d)(\d\d))?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4})")


def iso_date(text: str, day_first: bool | None = None) -> str:
    """`day_first` says how to read 01/02/2024. Where that is not known, such a date is refused."""
    readings = _readings(text)
    if not readings:
        raise InputError(f"{text[:40]!r} is not a date that can be read. Write it as 2024-03-01, 2024-03 or 2024.")
    if len(set(readings.values())) == 1:
        return next(iter(readings.values()))
    if day_first is None:
        raise InputError(f"the date {text!r} may be {readings[True]} or {readings[False]}. Write it in that form.")
    return readings[day_first]


def puts_day_first(texts: Iterable[str]) -> bool | None:
    """How a column is written, if its dates such as 25/02/2024 show it and agree."""
    shown = {order for readings in map(_readings, texts) if len(readings) == 1 for order in readings} - {None}
    return shown.pop() if len(shown) == 1 else None


def _readings(text: str) -> dict[bool | None, str]:
    """The real dates that the text may mean, by whether the day is then before the month."""
    written = _TIME.sub("", text.strip()[:100])
    parts: dict[bool | None, list[int]]
    if found := _YEAR_FIRST.fullmatch(written):
        parts = {None: [int(part) for part in found.groups() if part]}
    elif found := _YEAR_LAST.fullmatch(written):
        first, second, year = int(found[1]), int(found[3]), int(found[4])
        # Where dots are written, the day comes first.
        parts = {True: [year, second, first], False: [] if found[2] == "." else [year, first, second]}
    else:
        parts = {None: _with_month_name(written)}
    return {order: iso for order, numbers in parts.items() if (iso := _iso(numbers))}


def _with_month_name(text: str) -> list[int]:
    words = re.findall(r"[a-z]{3,}", text.lower())
    months = [number for word in words for number, name in enumerate(_MONTHS, 1) if name.startswith(word)]
    numbers = sorted(re.findall(r"\d+", text), key=len, reverse=True)
    if len(months) != 1 or not 1 <= len(numbers) <= 2 or len(numbers[0]) != 4:
        return []
    return [int(numbers[0]), months[0], *map(int, numbers[1:])]


def _iso(numbers: list[int]) -> str:
    try:
        whole = date(*[*numbers, 1, 1][:3]).isoformat()
    except (TypeError, ValueError):
        return ""
    return whole[: 1 + 3 * len(numbers)]

"""Choosing recordings by their fields: date>=2024, host=Ana, title~budget."""

import math
import operator
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats.dates import iso_date
from kwsfst.formats.fields import Fields, field_name
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.sources import recordings_in
from kwsfst.runtime.arrays import Array

_CONDITION = re.compile(r"([^=!<>~]+)(==?|!=|<=?|>=?|~)(.*)", re.DOTALL)
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class Condition(NamedTuple):
    """`~` asks whether the field contains the value. Case is ignored, and numbers are compared as numbers."""

    field: str
    relation: str
    value: str

    @classmethod
    def parse(cls, text: str) -> "Condition":
        found = _CONDITION.fullmatch(text.strip())
        if not found or found[3].startswith(("<", ">", "=")):
            raise InputError(
                f"{text[:80]!r} is not a condition. Write a field, one of = != < <= > >= ~, and a value, "
                "all in quotes: 'date>=2024-03'."
            )
        field, relation, value = field_name(found[1]), found[2].replace("==", "="), found[3].strip()
        return cls(field, relation, iso_date(value) if field == "date" and value and relation != "~" else value)

    def holds(self, fields: Fields) -> bool:
        held = fields.get(self.field, "")
        if self.relation == "~":
            return _folded(self.value) in _folded(held)
        if self.field == "date" and self.value:
            # A year or a month stands for all its days.
            held = held[: len(self.value)]
        ours, theirs = sort_key(held), sort_key(self.value)
        if self.relation in _ORDERS:
            comparable = self.field == "date" or ours.is_text == theirs.is_text
            pair: Any = (held, self.value) if self.field == "date" else (ours, theirs)
            return bool(held) and comparable and _ORDERS[self.relation](*pair)
        return (ours == theirs) == (self.relation == "=")


class SortKey(NamedTuple):
    is_text: bool
    number: float
    text: str


def sort_key(value: str) -> SortKey:
    """Numbers in their order, and then text in its own."""
    try:
        number = float(_plain_number(value))
    except ValueError:
        number = math.nan
    return SortKey(False, number, "") if math.isfinite(number) else SortKey(True, 0.0, _folded(value))


def _plain_number(text: str) -> str:
    """Spreadsheets write 1,234.5 and 1.234,5 and 1 234,5. A lone 1,234 is read as in English."""
    if re.fullmatch(r"-?[1-9]\d{0,2}([,\s]\d{3})+(\.\d+)?", text):
        return re.sub(r"[,\s]", "", text)
    return re.sub(r"[.\s]", "", text).replace(",", ".") if re.fullmatch(r"-?\d+([.\s]\d{3})*,\d+", text) else text


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).casefold().split())


def rows_where(snapshot: Snapshot, conditions: Sequence[Condition]) -> Array:
    """Which rows are of recordings that meet the conditions. A recording's name is its field "recording"."""
    for condition in conditions:
        check_field(condition.field, snapshot.fields, ["recording"])
    names = snapshot.memo("recordings' rows", lambda: recordings_in(snapshot, np.flatnonzero(snapshot.live)))
    fields, keys = snapshot.fields, snapshot.column("recording_key")
    rows = [row for name, row in names.items() if _all_hold(conditions, {"recording": name} | fields.get(name, {}))]
    return np.isin(keys[snapshot.primary], keys[rows])


def _all_hold(conditions: Sequence[Condition], fields: Fields) -> bool:
    """Several `=` on one field are alternatives, since a field has one value."""
    equal = {condition.field for condition in conditions if condition.relation == "=" and condition.holds(fields)}
    return all(each.field in equal if each.relation == "=" else each.holds(fields) for each in conditions)


def check_field(field: str, fields: Mapping[str, Fields], others: Collection[str] = ()) -> None:
    """A misspelt field would otherwise pass for a search that found nothing."""
    if field not in others and not any(field in held for held in fields.values()):
        known = sorted({*others, *(name for held in fields.values() for name in held)})
        hint = f"There are: {', '.join(known)}. " * bool(known)
        raise InputError(f"no recording has the field {field!r}. {hint}To give fields, see: kwsfst fields --help")

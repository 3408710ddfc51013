"""An index's recordings with their fields, and orders by those."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kwsfst.formats.fields import Fields, field_name
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.sources import recordings_in
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.search.conditions import check_field, sort_key
from kwsfst.search.filters import Filter
from kwsfst.values.hits import Hits
from kwsfst.values.tables import field_columns

# A fuzzy search has faint hits in most recordings, which would bury the real ones.
_LIKELY = 0.5
_OWN = ("recording", "duration")


class Recording(NamedTuple):
    """`duration` is where its last utterance ends. `fields` has the title and the date too, where they are known.

    In the answer to a question, `probability` is that the recording is one of those asked for, and `start` is the
    time of the best evidence.
    """

    name: str
    duration: Seconds
    fields: Fields
    probability: float | None = None
    start: Seconds | None = None

    @property
    def title(self) -> str:
        return self.fields.get("title", "")

    @property
    def date(self) -> str:
        """2024-03-01, 2024-03 or 2024; or empty."""
        return self.fields.get("date", "")

    def as_dict(self) -> dict[str, Any]:
        asked = {} if self.probability is None else {"probability": self.probability, "start": self.start}
        own = {"recording": self.name, **asked, "title": self.title, "date": self.date, "duration": self.duration}
        return own | field_columns(self.fields, own.keys() - {"title", "date"})

    def value_of(self, field: str) -> str:
        return self.fields.get(field) or {"recording": self.name, "duration": str(self.duration)}.get(field, "")


class Catalogue(NamedTuple):
    """The recordings in order of name, and each row's position among them (-1 for a removed row)."""

    recordings: list[Recording]
    of_row: Array

    def chosen(self, snapshot: Snapshot, where: Filter) -> Array:
        """The positions of the recordings in which the filter allows any speech."""
        allowed = where.rows(snapshot)
        return np.unique(self.of_row[snapshot.live & allowed if len(allowed) else snapshot.live])


def catalogue_of(snapshot: Snapshot) -> Catalogue:
    return snapshot.memo("catalogue of recordings", lambda: _catalogue(snapshot))


def recordings_of(snapshot: Snapshot) -> dict[str, Recording]:
    return snapshot.memo("recordings by name", lambda: {each.name: each for each in catalogue_of(snapshot).recordings})


def _catalogue(snapshot: Snapshot) -> Catalogue:
    # A sub-word decode may have been indexed without its place in the recording.
    live = np.flatnonzero(snapshot.live)
    placed = snapshot.primary[live]
    first_rows = dict(sorted(recordings_in(snapshot, placed).items()))
    keys = snapshot.column("recording_key")
    named = keys[list(first_rows.values())]
    order = np.argsort(named)
    of_row, ends = np.full(len(keys), -1), np.zeros(len(named))
    of_row[live] = order[named.searchsorted(keys[placed], sorter=order)]
    np.maximum.at(ends, of_row[live], (snapshot.column("offset") + snapshot.column("duration"))[placed])
    fields = snapshot.fields
    durations = zip(first_rows, ends.round(3).tolist(), strict=True)
    return Catalogue([Recording(name, end, fields.get(name, {})) for name, end in durations], of_row)


def known_field(snapshot: Snapshot, written: str) -> str:
    check_field(field := field_name(written), snapshot.fields, _OWN)
    return field


def ranks(snapshot: Snapshot, recordings: Sequence[Recording], order: str) -> Array:
    """Each recording's place by a field; by "-date", the latest first. Equals share one, and the empty come last."""
    field = known_field(snapshot, order.removeprefix("-"))
    values = [each.value_of(field) for each in recordings]
    keys = {value: value if field == "date" else sort_key(value) for value in values if value}
    ordered = sorted(set(keys.values()), reverse=order.startswith("-"))
    place = {key: number for number, key in enumerate(ordered)}
    return np.array([place[keys[value]] if value else len(place) for value in values], np.int64)


def sort_hits(snapshot: Snapshot, hits: Hits, order: str) -> Hits:
    """Each term's likely hits by a field of their recordings, and then its others. Ties keep their order."""
    catalogue = catalogue_of(snapshot)
    rank = ranks(snapshot, catalogue.recordings, order)[catalogue.of_row[hits.utterance]]
    return hits[np.lexsort((rank, hits.probability < _LIKELY, hits.term))]

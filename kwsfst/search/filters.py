"""Which hits a search keeps."""

import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from kwsfst.errors import InputError
from kwsfst.index.segment import key_of
from kwsfst.index.snapshot import Snapshot
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.search.conditions import Condition, rows_where
from kwsfst.values.hits import Hits

log = logging.getLogger(__name__)

Names = str | Iterable[str] | None


def as_names(names: Names) -> tuple[str, ...]:
    """One name is not a list of its letters."""
    if names is None:
        return ()
    return (names,) if isinstance(names, str) else tuple(map(str, names))


@dataclass(frozen=True)
class Filter:
    """Hits in these recordings, by these speakers, whose middle lies from `start` to `end` in the recording.

    `fields` are conditions on the recordings' titles, dates and other fields.
    """

    recordings: Sequence[str] = ()
    speakers: Sequence[str] = ()
    start: Seconds = 0.0
    end: Seconds = math.inf
    fields: Sequence[Condition] = ()

    def __post_init__(self) -> None:
        if not 0 <= self.start <= self.end:
            raise InputError(f"the stretch from {self.start} to {self.end} seconds is empty or negative.")

    @classmethod
    def of(
        cls, recordings: Names, speakers: Names, start: Seconds | None, end: Seconds | None, where: Names = None
    ) -> "Filter":
        """From a user's arguments, any of which may be None."""
        fields = tuple(map(Condition.parse, as_names(where)))
        return cls(as_names(recordings), as_names(speakers), start or 0.0, math.inf if end is None else end, fields)

    def rows(self, snapshot: Snapshot) -> Array:
        """Which rows may hold hits; empty if all may."""
        allowed = rows_where(snapshot, self.fields) if self.fields else None
        for column, names in (("recording_key", self.recordings), ("speaker_key", self.speakers)):
            if names:
                named = np.isin(snapshot.column(column), np.array([key_of(name) for name in names]))
                allowed = named if allowed is None else allowed & named
        return np.empty(0, bool) if allowed is None else allowed

    def warn_of_unknown_names(self, snapshot: Snapshot) -> None:
        """A misspelt name would otherwise pass for a search that found nothing."""
        for field, names in (("recording", self.recordings), ("speaker", self.speakers)):
            if not names or not snapshot.live.any():
                continue
            held = np.isin([key_of(name) for name in names], snapshot.column(f"{field}_key")[snapshot.live])
            if not held.all():
                example = getattr(snapshot.utterances[int(snapshot.live.argmax())], field)
                hint = f"Its {field}s have names such as {example!r}." if example else "Give speakers with --utt2spk."
                log.warning("the index has no %s %r. %s", field, names[int(held.argmin())][:80], hint)

    def apply(self, hits: Hits, snapshot: Snapshot) -> Hits:
        if self == Filter():
            return hits
        middle, allowed = (hits.start + hits.end) / 2, self.rows(snapshot)
        keep = (self.start - 1e-9 <= middle) & (middle <= self.end + 1e-9)
        return hits[keep & allowed[hits.utterance] if len(allowed) else keep]

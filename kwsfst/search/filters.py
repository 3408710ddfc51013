"""Which hits a search keeps."""

import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

import numpy as np

from kwsfst.errors import InputError
from kwsfst.index.segment import key_of
from kwsfst.index.snapshot import Snapshot
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.search.conditions import Condition, rows_where
from kwsfst.values.hits import Hits

log = logging.getLogger(__name__)

Names = str | Iterable[str] | None
_NO_NAMES = ()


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
        if recordings is speakers is where is _NO_NAMES and start is end is None:
            return EVERYWHERE
        fields = tuple(map(Condition.parse, as_names(where)))
        return cls(as_names(recordings), as_names(speakers), start or 0.0, math.inf if end is None else end, fields)

    def rows(self, snapshot: Snapshot) -> Array:
        """Which rows may hold hits; empty if all may."""
        if not (self.recordings or self.speakers or self.fields):
            return np.empty(0, bool)
        allowed = np.full(len(snapshot.utterances), not self.speakers)
        for name in self.speakers:
            allowed[snapshot.speakers.get(name, [])] = True
        if self.recordings:
            allowed &= np.isin(snapshot.column("recording_key"), [key_of(name) for name in self.recordings])
        return allowed & rows_where(snapshot, self.fields) if self.fields else allowed

    def warn_of_unknown_names(self, snapshot: Snapshot) -> None:
        """A misspelt name would otherwise pass for a search that found nothing."""
        if not (self.recordings or self.speakers) or not snapshot.live.any():
            return
        held = np.isin([key_of(name) for name in self.recordings], snapshot.column("recording_key")[snapshot.live])
        if not held.all():
            example = snapshot.utterances[int(snapshot.live.argmax())].recording
            missing = self.recordings[int(held.argmin())][:80]
            log.warning("the index has no recording %r. Its recordings have names such as %r.", missing, example)
        if unknown := [name for name in self.speakers if name not in snapshot.speakers]:
            near = get_close_matches(unknown[0][:80], snapshot.speakers, 1, 0)
            hint = f"Its speakers have names such as {near[0]!r}." if near else "Give speakers with --utt2spk."
            log.warning("the index has no speaker %r. %s", unknown[0][:80], hint)

    def apply(self, hits: Hits, snapshot: Snapshot) -> Hits:
        if self is EVERYWHERE or self == EVERYWHERE:
            return hits
        middle, allowed = (hits.start + hits.end) / 2, self.rows(snapshot)
        keep = (self.start - 1e-9 <= middle) & (middle <= self.end + 1e-9)
        hits = hits[keep & allowed[hits.utterance] if len(allowed) else keep]
        if not self.speakers:
            return hits
        speakers = snapshot.speakers_at(hits.utterance, (hits.start + hits.end) / 2)
        return hits[np.isin(speakers, np.array(self.speakers, object))]


EVERYWHERE = Filter()

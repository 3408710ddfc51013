"""An index's speech, divided by its origin."""

from typing import NamedTuple

import numpy as np

from kwsfst.index.removal import remove_rows
from kwsfst.index.snapshot import Snapshot
from kwsfst.lattice.origin import Origin
from kwsfst.runtime.arrays import Array
from kwsfst.values.hits import Hits


class Speech(NamedTuple):
    """The speech of one origin, as an index of its own. `rows` are its rows in the whole; None if it is the whole."""

    origin: Origin
    snapshot: Snapshot
    rows: Array | None = None

    @property
    def live_rows(self) -> Array:
        """The rows of the whole index that hold this speech."""
        return np.flatnonzero(self.snapshot.live) if self.rows is None else self.rows[self.snapshot.live]

    def placed_in(self, whole: Snapshot, hits: Hits) -> Hits:
        """Hits in this speech, as hits in the whole index."""
        if self.rows is None:
            return hits
        rows = self.rows[hits.utterance].astype(np.int32)
        return hits.replace(utterance=rows, utterances=whole.utterances, snapshot=whole, duration=whole.duration)


def by_origin(snapshot: Snapshot) -> list[Speech]:
    """A sub-word decode of an utterance goes with the utterance's words, whatever its own origin."""
    origins = sorted({info.origin for info in snapshot.manifest.segments}) or [Origin()]
    divided = snapshot.memo("by origin", lambda: _divide(snapshot, origins)) if len(origins) > 1 else origins[0]
    return [Speech(divided, snapshot)] if isinstance(divided, Origin) else divided


def _divide(snapshot: Snapshot, origins: list[Origin]) -> list[Speech] | Origin:
    """The parts; or the one origin, where the others are only of sub-word decodes."""
    of_segments = [origins.index(segment.info.origin) for segment in snapshot.segments]
    of_rows = np.repeat(of_segments, np.diff(snapshot.first_rows))[snapshot.primary]
    present = np.unique(of_rows[snapshot.live]).tolist()
    if len(present) == 1:
        return origins[present[0]]
    first_row = {segment.info.file: row for segment, row in zip(snapshot.segments, snapshot.first_rows, strict=False)}
    parts = []
    for number in present:
        part = Snapshot(snapshot.path, remove_rows(snapshot, of_rows != number), snapshot)
        rows = [first_row[segment.info.file] + np.arange(segment.info.utterances) for segment in part.segments]
        parts.append(Speech(origins[number], part, np.concatenate(rows)))
    return parts

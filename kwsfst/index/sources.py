"""Which file each of an index's utterances was read from."""

from collections import defaultdict

import numpy as np

from kwsfst.index.snapshot import Snapshot
from kwsfst.runtime.arrays import Array


def rows_by_source(snapshot: Snapshot) -> dict[str, Array]:
    """The live rows of each file. Lattices given in memory, and those of index format 1, have the source ""."""

    def gather() -> dict[str, Array]:
        rows: dict[bytes, list[int]] = defaultdict(list)
        for segment, first in zip(snapshot.segments, snapshot.first_rows.tolist(), strict=False):
            text, bounds = b"", [0] * (segment.info.utterances + 1)
            if segment.container.has("source"):
                text = segment.container.read("source").tobytes()
                bounds = segment.container.read("source:bounds").tolist()
            for u in np.flatnonzero(segment.live).tolist():
                rows[text[bounds[u] : bounds[u + 1]]].append(first + u)
        return {source.decode("utf-8", "surrogateescape"): np.array(found) for source, found in rows.items()}

    return snapshot.memo("rows by source", gather)


def recordings_in(snapshot: Snapshot, rows: Array) -> dict[str, int]:
    """The recordings of these rows, each with its first row."""
    first = np.unique(snapshot.column("recording_key")[rows], return_index=True)[1]
    rows, found = np.sort(rows[first]), {}
    pieces = np.split(rows, rows.searchsorted(snapshot.first_rows[1:-1]))
    for segment, begin, own in zip(snapshot.segments, snapshot.first_rows.tolist(), pieces, strict=False):
        names = segment.recordings() if len(own) else []
        found.update({names[row - begin]: row for row in own.tolist()})
    return found

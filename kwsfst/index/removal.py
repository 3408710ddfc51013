"""Taking utterances out of a manifest. Their segments are not changed."""

from dataclasses import replace

import numpy as np

from kwsfst.index.manifest import Manifest, SegmentInfo
from kwsfst.index.segment import Segment
from kwsfst.index.snapshot import Snapshot
from kwsfst.runtime.arrays import Array


def without(segment: Segment, gone: Array) -> SegmentInfo:
    """The segment's entry, with the utterances marked in `gone` removed."""
    live = segment.live & ~gone
    if (live == segment.live).all():
        return segment.info
    seconds = float(segment.container.read("duration")[live].sum())
    return replace(segment.info, removed=np.flatnonzero(~live).tolist(), seconds=seconds)


def remove_rows(snapshot: Snapshot, gone: Array) -> Manifest:
    """The snapshot's manifest without the rows marked in `gone`. A segment with nothing left is dropped."""
    marks = np.split(gone, snapshot.first_rows[1:-1]) if snapshot.segments else []
    segments = [without(segment, mark) for segment, mark in zip(snapshot.segments, marks, strict=True)]
    return replace(snapshot.manifest, segments=[info for info in segments if info.live])

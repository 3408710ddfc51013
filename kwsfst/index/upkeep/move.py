"""Following a file that has moved: its stored lattices get their new names, and nothing is read again."""

from dataclasses import replace
from typing import NamedTuple

from kwsfst.index.manifest import SegmentInfo
from kwsfst.index.record import Record
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.upkeep.rewriting import stored_spellers
from kwsfst.index.writer import SegmentWriter
from kwsfst.index.written import within_column, within_in
from kwsfst.runtime.arrays import Array


class Move(NamedTuple):
    """The `rows` that came from a file, which is now at `source`. A file that names its own recordings keeps them."""

    rows: Array
    source: str
    old_name: str
    new_name: str


def moved_segments(snapshot: Snapshot, moves: list[Move]) -> list[SegmentInfo]:
    """New segments for the moved rows, which the caller removes."""
    writer = SegmentWriter(snapshot.path, stored_spellers(snapshot.path, snapshot.manifest))
    for move in moves:
        for row in move.rows.tolist():
            segment, u = snapshot.utterances.locate(row)
            writer.add(_renamed(segment.record(u), move), segment.info.unit, segment.info.tiers)
    return writer.finish()


def _renamed(record: Record, move: Move) -> Record:
    record = replace(record, origin=record.origin._replace(source=move.source))
    if record.place.recording != move.old_name:
        return record
    name, within = (
        move.new_name + own.removeprefix(move.old_name) if own.startswith(move.old_name) else own
        for own in (record.place.name, within_in(record.columns))
    )
    place = record.place._replace(name=name, recording=move.new_name)
    return replace(record, place=place, columns=record.columns | within_column(within))

"""The address table through which a kernel reads a set of segments (see `access`)."""

from collections.abc import Sequence
from contextlib import AbstractContextManager

import numpy as np

from kwsfst.index import access
from kwsfst.index.container import address_of
from kwsfst.index.manifest import damaged_file
from kwsfst.index.segment import Segment
from kwsfst.lattice.vocabulary import Vocabulary, unite
from kwsfst.runtime.arrays import Array


def united_vocabulary(segments: Sequence[Segment], column: str) -> tuple[Vocabulary, list[tuple[Array, Array]]]:
    """The segments' joint vocabulary, and each segment's maps into it and back (-1 for a word it lacks)."""
    own = [segment.vocabulary(column) for segment in segments]
    distinct = {id(vocabulary): vocabulary for vocabulary in own}
    united, maps = unite(list(distinct.values()))
    if any(segment.info.origin.kind in ("transcript", "ctc") for segment in segments):
        united = united.as_written
    both = {}
    for identity, to_index in zip(distinct, maps, strict=True):
        to_segment = np.full(len(united), -1, np.int32)
        to_segment[to_index] = np.arange(len(to_index))
        to_segment[0] = 0
        both[identity] = to_index, to_segment
    return united, [both[id(vocabulary)] for vocabulary in own]


class Table:
    """Keeps alive everything that its addresses point to."""

    def __init__(
        self,
        segments: Sequence[Segment],
        first_rows: Sequence[int],
        labels: str,
        plain: Sequence[str],
        ragged: Sequence[str],
    ) -> None:
        self.segments = segments
        self.vocabulary, self.maps = united_vocabulary(segments, labels)
        names = [*plain, *(name + suffix for name in ragged for suffix in ("", ":bounds"))]
        self._addresses = np.zeros((len(segments), access.COLUMNS + len(names), 2), np.int64)
        for row, segment, first, maps in zip(self._addresses, segments, first_rows, self.maps, strict=True):
            row[: access.COLUMNS] = segment.container.entries[0]
            for entry, array in zip(
                (access.LIVE, access.LAYOUT, access.TO_INDEX, access.TO_SEGMENT),
                (segment.live, segment.layout, *maps),
                strict=True,
            ):
                row[entry] = address_of(array), array.nbytes
            row[access.FIRST_ROW] = first, len(segment.info.removed)
            row[access.COLUMNS :] = [
                segment.container.entry(name) if name in segment.container else (0, 0) for name in names
            ]

    def expected_counts(self) -> Array:
        """The summed posterior of each label, in a table of the recogniser's lattices."""
        counts = np.zeros(len(self.vocabulary))
        for segment, (to_index, _) in zip(self.segments, self.maps, strict=True):
            counts += np.bincount(to_index, segment.expected_counts(), len(counts))
        return counts

    def check_labels(self) -> None:
        """Verify now the small columns that every search reads a little of, in every segment."""
        for segment in self.segments:
            for name in filter(segment.container.has, ("label_first_posting", "label_count", "label_best")):
                segment.container.read(name)

    def reading(self) -> AbstractContextManager[Array]:
        """The addresses. Damage that a kernel meets becomes an error that names the file."""
        return self

    def __enter__(self) -> Array:
        return self._addresses

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, access.DamagedBlock):
            raise damaged_file(self.segments[error.args[0]].container.path) from None

"""The features around hits, read a bounded amount at a time."""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kwsfst.audio.alignment import Stretches, ranges
from kwsfst.audio.dtw import Segments, unit_rows
from kwsfst.audio.filterbank import STEP
from kwsfst.confidence.acoustic.cache import FeatureCache
from kwsfst.confidence.acoustic.extractors import Extractor
from kwsfst.errors import InputError, MissingExtraError
from kwsfst.index.snapshot import Snapshot
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.runtime.progress import progress
from kwsfst.runtime.stopping import checkpoint
from kwsfst.runtime.workers import map_in_threads
from kwsfst.values.hits import Hits

log = logging.getLogger(__name__)

_PASSAGE: Seconds = 900.0
# The frames that are read on each side of a hit, which is how far its ends may move.
MARGIN = 4
_OVERHANG: Seconds = 0.2
# Warping costs the square of the length, so a longer hit is sampled down to this many frames.
LONGEST_SEGMENT = 120


class Passage(NamedTuple):
    """The features of the utterances `rows`, and the hits in them, which are at the positions `hits`.

    `frames` are only those near a hit, and `stretches` says where each hit lies in them. `source` is each one's
    position in the `utterances`, end to end.
    """

    rows: list[int]
    utterances: list[Array]
    hits: Array
    frames: Array
    source: Array
    stretches: Stretches

    @classmethod
    def of(cls, rows: list[int], utterances: list[Array], hits: Array, whole: Stretches) -> "Passage":
        """`whole` says where the hits lie in the utterances, end to end."""
        first = np.cumsum([0, *map(len, utterances)])
        low, high = np.maximum(whole.low, whole.start - MARGIN), np.minimum(whole.high, whole.end + MARGIN)
        is_near = np.zeros(first[-1], bool)
        is_near[ranges(low, high - low)] = True
        source = np.flatnonzero(is_near)
        parts = zip(utterances, np.split(source, source.searchsorted(first[1:-1])), first, strict=False)
        frames = np.concatenate([matrix[near - base] for matrix, near, base in parts], dtype=np.float32)
        moved = (source.searchsorted(frame) for frame in (whole.start, whole.end, low, high))
        return cls(rows, utterances, hits, frames, source, Stretches(whole.entry, *moved))


def read_frames(snapshot: Snapshot, extractor: Extractor, rows: list[int]) -> list[Array | InputError]:
    """Each utterance's features, or what is wrong with its audio. Uses all cores."""
    cache = FeatureCache(snapshot)

    def read(row: int) -> Array | InputError:
        try:
            return extractor.frames(cache, snapshot.utterances[row])
        except InputError as error:
            return error
        except MissingExtraError as error:
            return InputError(str(error))

    return map_in_threads(read, rows)


def passages(snapshot: Snapshot, extractor: Extractor, hits: Hits, faults: list[str]) -> Iterator[Passage]:
    """Only utterances with hits are read. `faults` gets a reason for each hit that cannot be heard."""
    order = np.argsort(hits.utterance, kind="stable")
    rows, first = np.unique(hits.utterance[order], return_index=True)
    first, offsets = np.append(first, len(hits)), hits.offsets()
    sizes = snapshot.column("duration")[rows]
    cuts = np.flatnonzero(np.diff(np.cumsum(sizes) // _PASSAGE, prepend=-1)).tolist() + [len(rows)]
    with progress("Listening", len(rows)) as advance:
        for low, high in zip(cuts, cuts[1:], strict=False):
            checkpoint()
            found = read_frames(snapshot, extractor, rows[low:high].tolist())
            lengths = np.array([0 if isinstance(item, InputError) else len(item) for item in found])
            chosen = order[first[low] : first[high]]
            within = np.searchsorted(rows[low:high], hits.utterance[chosen])
            start, end = ((times[chosen] - offsets[chosen]) / STEP for times in (hits.start, hits.end))
            limit = lengths[within]
            heard = (limit > 0) & (start < limit) & (start >= -_OVERHANG / STEP) & (end <= limit + _OVERHANG / STEP)
            for u, count in zip(*np.unique(within[~heard], return_counts=True), strict=True):
                beyond = f"a hit lies beyond the end of recording {snapshot.utterances[rows[low + u]].recording}."
                faults += [str(found[u]) if isinstance(found[u], InputError) else beyond] * count
            if heard.any():
                base, limit = (np.cumsum(lengths) - lengths)[within[heard]], limit[heard]
                start = np.clip(np.rint(start[heard]), 0, limit - 1).astype(np.int64)
                end = np.clip(np.rint(end[heard]), start + 1, limit).astype(np.int64)
                stretches = Stretches(hits.term[chosen[heard]], base + start, base + end, base, base + limit)
                read = [matrix for matrix in found if not isinstance(matrix, InputError) and len(matrix)]
                yield Passage.of(rows[low:high][lengths > 0].tolist(), read, chosen[heard], stretches)
            advance(high - low)


def warn_of(faults: list[str], total: int) -> None:
    if faults:
        log.warning(
            "%d of %d hits could not be heard, and keep their scores. The first: %s", len(faults), total, faults[0]
        )


def thinned(frames: Array) -> Array:
    return frames[:: -(-len(frames) // LONGEST_SEGMENT) or 1]


class Clips:
    """The sound of each hit, in a byte a value. Frames that several hits share are kept once."""

    def __init__(self, count: int) -> None:
        self.start, self.length = np.zeros(count, np.int64), np.zeros(count, np.int64)
        self._pieces: list[Array] = []

    def add(self, hits: Array, points: Array, stretches: Stretches) -> None:
        start, end = stretches.start, stretches.end
        used = np.zeros(len(points), bool)
        used[ranges(start, end - start)] = True
        self.start[hits] = sum(map(len, self._pieces)) + np.cumsum(used)[start] - 1
        self.length[hits] = end - start
        self._pieces.append(np.rint(127 * points[used]).astype(np.int8))

    def joined(self) -> "Clips":
        """Call this after the last `add`."""
        self._pieces = [np.concatenate(self._pieces)] if self._pieces else []
        return self

    def segments(self, hits: Array, more: list[Array]) -> Segments:
        """The sound of these hits, followed by more matrices."""
        length = self.length[hits]
        stride = -(-length // LONGEST_SEGMENT)
        length = -(-length // stride)
        frames = np.repeat(self.start[hits], length) + ranges(0 * length, length) * np.repeat(stride, length)
        more = [thinned(matrix) for matrix in more]
        points = np.concatenate([self._pieces[0][frames], *more], dtype=np.float32)
        return Segments(unit_rows(points), np.cumsum([0, *length.tolist(), *map(len, more)]))

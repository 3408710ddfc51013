"""OpenFst's binary vector format, with Kaldi's lattice arcs or standard ones."""

import re
from typing import Any

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats.kaldi.stream import CUT, Stream
from kwsfst.lattice.frames import FrameLattice
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel, step, whole_number
from kwsfst.runtime.prefetch import prefetch

MAGIC = (2125659606).to_bytes(4, "little")
MOST_ARCS = 20_000_000
MOST_FRAMES = 200_000_000
TOO_LARGE = f"the lattice is past the limit of {MOST_ARCS:,} arcs or {MOST_FRAMES:,} frames on arcs. Prune it first."

_LEAST_ROOM = 1 << 15
_AHEAD = 512
# The header of nearly every lattice: one with no symbol tables. Its groups are the start and the number of states.
_USUAL_HEADER = re.compile(
    re.escape(MAGIC + b"\6\0\0\0vector\x10\0\0\0compactlattice44") + rb".{4}\0{4}.{8}(.{8})(.{3}\0{5}).{8}", re.DOTALL
)

DONE, NEED_BYTES, NEED_ARCS, NEED_IDS, DAMAGED = range(5)
# By arc type: the costs in a weight, the bytes in a cost, and whether a weight also holds transition ids.
_ARC_TYPES = {
    b"compactlattice44": (2, 4, True),
    b"compactlattice84": (2, 8, True),
    b"lattice4": (2, 4, False),
    b"lattice8": (2, 8, False),
    b"standard": (1, 4, False),
}


class Columns:
    """Room for the arcs of one lattice after another, each of which keeps its part. It grows only as arcs arrive."""

    def __init__(self, keep_ids: bool) -> None:
        self.keep_ids = keep_ids
        self.arcs = tuple(np.empty(4096, kind) for kind in (np.int32,) * 3 + (np.float32,) * 2 + (np.int32,))
        self.ids = np.empty(_LEAST_ROOM, np.int32)

    def grow(self, need: int) -> None:
        if need == NEED_ARCS and len(self.arcs[0]) < MOST_ARCS:
            self.arcs = tuple(_doubled(column, MOST_ARCS) for column in self.arcs)
        elif need == NEED_IDS and len(self.ids) < MOST_FRAMES:
            self.ids = _doubled(self.ids, MOST_FRAMES)
        else:
            raise InputError(TOO_LARGE)

    def lattice(self, arcs: int, ids: int, start: int, end: int, compact: bool) -> FrameLattice:
        """The lattice that was just read."""
        source, target, label, acoustic, graph, frames = [column[:arcs] for column in self.arcs]
        lattice = FrameLattice(source, target, label, acoustic, graph, frames, self.ids[:ids], start, end, compact)
        self.arcs, self.ids = tuple([column[arcs:] for column in self.arcs]), self.ids[ids:]
        return lattice


def _doubled(column: Array, limit: int) -> Array:
    larger = np.empty(min(max(2 * len(column), _LEAST_ROOM), limit), column.dtype)
    larger[: len(column)] = column
    return larger


def read_binary_fst(stream: Stream, columns: Columns) -> FrameLattice:
    """The FST at the head of the stream. After an error, the stream's place is lost."""
    arc_type, start, states = _header(stream)
    layout = *_ARC_TYPES[arc_type], columns.keep_ids, states
    cursor = -1, 0, 0, 0
    while True:
        need, stream.position, cursor = _parse(
            stream.data, stream.position, stream.end, layout, cursor, columns.arcs, columns.ids
        )
        if need == DONE:
            return columns.lattice(cursor[2], cursor[3], start, states, layout[2])
        if need == DAMAGED:
            raise InputError(f"the archive is damaged near state {max(cursor[0], 0)}. Copy or decode it again.")
        if need != NEED_BYTES:
            columns.grow(need)
        elif not stream.more():
            raise InputError(CUT)


def _header(stream: Stream) -> tuple[bytes, int, int]:
    """The type of the arcs, the start and the number of states."""
    if usual := stream.match(_USUAL_HEADER):
        return b"compactlattice44", int.from_bytes(usual[1], "little", signed=True), int.from_bytes(usual[2], "little")
    if stream.take(4) != MAGIC:
        raise InputError("this entry is not a lattice or an FST.")
    container, arc_type = _string(stream), _string(stream)
    if container != b"vector" or arc_type not in _ARC_TYPES:
        raise InputError(f"this is a {container[:20]!r} FST with {arc_type[:60]!r} arcs, not a lattice.")
    _, flags, _, start, states, _ = stream.unpack("<iiQqqq")
    if not 0 <= states <= MOST_ARCS:
        raise InputError(f"the header claims {states:,} states, past the limit of {MOST_ARCS:,}. It may be damaged.")
    for has_symbols in (flags & 1, flags & 2):
        if has_symbols:
            _skip_symbols(stream)
    return arc_type, start, states


def _string(stream: Stream) -> bytes:
    (length,) = stream.unpack("<i")
    if not 0 <= length <= 4096:
        raise InputError("the FST's header is damaged. Copy or decode the archive again.")
    return stream.take(length)


def _skip_symbols(stream: Stream) -> None:
    stream.take(4)
    _string(stream)
    _, count = stream.unpack("<qq")
    if not 0 <= count <= 2_000_000:
        raise InputError("the FST's symbol table is damaged.")
    for _ in range(count):
        _string(stream)
        stream.take(8)


@step
def _int32(data: Array, at: int) -> Any:
    # Unsigned positions spare the test for a negative index, so that the four loads become one.
    p, one = np.uint64(at), np.uint64(1)
    return np.int32(data[p] | data[p + one] << 8 | data[p + one + one] << 16 | data[p + one + one + one] << 24)


@step
def _cost(data: Array, at: int, width: int) -> np.float32:
    low = _int32(data, at)
    if width == 4:
        return np.int32(low).view(np.float32)
    return np.float32(np.int64(np.int64(_int32(data, at + 4)) << 32 | low & 0xFFFFFFFF).view(np.float64))


@kernel
def _parse(
    data: Array, p: int, end: int, layout: tuple[Any, ...], cursor: tuple[int, ...], arcs: tuple[Array, ...], ids: Array
) -> tuple[int, int, tuple[int, int, int, int]]:
    """Read whole records until something is needed. `cursor` is the state, its arcs to come, arcs and ids so far.

    `layout` is an entry of `_ARC_TYPES`, whether to keep the ids, and the number of states.
    A state is its final weight and its count of arcs; an arc is two labels, a weight and a target.
    """
    source, target, label, acoustic, graph, frames = arcs
    costs, width, compact, keep_ids, states = layout
    state, left, n, m = cursor
    weight_size = costs * width + (4 if compact else 0)
    need = DONE
    while left > 0 or state + 1 < states:
        # Where an arc begins is known only from the one before it, so the processor would wait for each.
        prefetch(whole_number(data.ctypes.data) + p + _AHEAD)
        prefetch(whole_number(data.ctypes.data) + p + _AHEAD + 64)
        weight = p + 8 if left > 0 else p
        tail = 4 if left > 0 else 8
        if weight + weight_size + tail > end:
            need = NEED_BYTES
            break
        first_id = after = weight + weight_size
        count = 0
        if compact:
            count = _int32(data, first_id - 4)
            after += 4 * count
        elif left > 0 and _int32(data, p) != 0:
            count, first_id = 1, p
        if count < 0:
            need = DAMAGED
        elif after + tail > end:
            need = NEED_BYTES
        elif n == len(source):
            need = NEED_ARCS
        elif keep_ids and m + count > len(ids):
            need = NEED_IDS
        if need != DONE:
            break
        following = _int32(data, after)
        if following < 0 or (following >= states if left > 0 else _int32(data, after + 4) != 0):
            need = DAMAGED
            break
        i = np.uint64(n)
        graph[i] = _cost(data, weight, width)
        acoustic[i] = _cost(data, weight + width, width) if costs == 2 else np.float32(0)
        if left > 0:
            label[i], target[i] = _int32(data, p + 4), following
            left -= 1
            kept = True
        else:
            label[i], target[i] = 0, states
            state, left = state + 1, following
            kept = graph[i] != np.inf
        p = after + tail
        if kept:
            source[i], frames[i] = state, count
            n += 1
            if keep_ids:
                for k in range(count):
                    ids[np.uint64(m + k)] = _int32(data, first_id + 4 * k)
                m += count
    return need, p, (state, left, n, m)

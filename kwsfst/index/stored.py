"""An utterance's lattice and merged lattice as one run of bytes, each column as narrow as its values allow.

It begins with two 32-bit numbers for each column: its offset, and its length times 8 plus its width. Format 1 has
a ragged column of the segment for each instead, and the readers here take both.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from kwsfst.index import packed
from kwsfst.index.access import DamagedBlock, check, locate, table_positions, view
from kwsfst.index.grams import Inverted
from kwsfst.index.merged import Merged
from kwsfst.index.packed import floats, numbers, positions, put
from kwsfst.index.record import DROPPED_BITS, Graph
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel, step, whole_number
from kwsfst.runtime.prefetch import prefetch

MERGED = tuple(f"merged.{name}" for name in Merged._fields)
# A column that repeats the one before it is stored once. A transcript's labels do, and its merged weights.
NAMES = (
    *("arc_acoustic", "state_time", "state_posterior", "state_first_run", "run_first_arc", "arc_step"),
    *("arc_probability", "run_label", "merged.label", "merged.start", "merged.length", "merged.heard"),
    *("merged.posterior", "merged.cuts"),
)
_, _TIME, _STATE_POSTERIOR, _FIRST_RUN, _FIRST_ARC, _STEP, _PROBABILITY, _RUN_LABEL = range(8)
_LABEL, _START, _LENGTH, _HEARD, _POSTERIOR, _CUTS = range(8, 14)
_HEADER = 8 * len(NAMES)
# A load of a column's last value reaches this far past it.
_SLACK = 3
_mask_of = step(packed.mask_of)

WORD_COLUMNS = ("postings", "label_first_posting", "label_count", "label_best", "offset")
TIER_COLUMNS = ("first", "start", "symbols", "probability", *(f"gram_{name}" for name in Inverted._fields))
# The positions of the columns in `Snapshot.table`: those above, the records, and format 1's fields of `Graph`.
POSTINGS, LABEL_FIRST_POSTING, LABEL_COUNT, LABEL_BEST, OFFSET, _GRAPHS, _OLD_GRAPH = table_positions(WORD_COLUMNS, 2)
# And those in `Snapshot.tier_table`: a spelling's four, the grams' five, the records, and the fields of `Merged`.
SPELLING, _, _, _, GRAMS, _, _, _, _, FIRST_TICK, RECORDS, _OLD_ARCS = table_positions([*TIER_COLUMNS, "first_tick"], 2)


class Ragged(NamedTuple):
    """A column of a batch: utterance `i` has `values[first[i]:first[i + 1]]`."""

    values: Array
    first: Array


def pack(columns: Mapping[str, Ragged]) -> Ragged:
    """The bytes of each utterance of a batch. The values are 32-bit patterns, and a column may be missing."""
    count = len(columns["state_time"].first)
    chosen = [columns.get(name) or Ragged(np.empty(0, np.int32), np.zeros(count, np.int64)) for name in NAMES]
    values = tuple(column.values.astype(np.int32, copy=False).view(np.uint32) for column in chosen)
    data = np.empty(4 * sum(map(len, values)) + count * (2 * _HEADER + _SLACK), np.uint8)
    first = _pack(values, np.array([column.first for column in chosen]), data)
    return Ragged(data[: first[-1]], first)


@kernel
def _pack(columns: tuple[Array, ...], firsts: Array, data: Array) -> Array:
    first = np.empty(firsts.shape[1], np.int64)
    first[0] = 0
    for i in range(len(first) - 1):
        base, size = whole_number(data.ctypes.data) + first[i], _HEADER
        before, offset, width = columns[0][:0], 0, 0
        for c in range(len(columns)):
            values = columns[c][firsts[c, i] : firsts[c, i + 1]]
            if not _are_same(values, before):
                offset, width = size, _put_column(values, base + size)
                size += width * len(values) if width else 4 * min(len(values), 1)
            put(base + 8 * c, offset)
            put(base + 8 * c + 4, len(values) * 8 + width)
            before = values
        put(base + size, 0)
        first[i + 1] = first[i] + size + _SLACK
    return first


@step
def _are_same(values: Array, others: Array) -> bool:
    if len(values) != len(others):
        return False
    for i in range(len(values)):
        if values[i] != others[i]:
            return False
    return True


@step
def _put_column(values: Array, address: int) -> int:
    """Store the values, and return their width."""
    in_any, in_all = np.uint32(0), np.uint32(0xFFFFFFFF)
    for i in range(len(values)):
        in_any, in_all = np.uint32(in_any | values[i]), np.uint32(in_all & values[i])
    width = 0 if in_any == in_all else 1 if in_any < 1 << 8 else 2 if in_any < 1 << 16 else 3 if in_any < 1 << 24 else 4
    for i in range(len(values) if width else min(len(values), 1)):
        put(address + i * width, whole_number(values[i]))
    return width


def unpack(data: Array, names: tuple[str, ...]) -> dict[str, Array]:
    """The named columns of one utterance's bytes, as 32-bit patterns."""
    header, columns = np.frombuffer(data, "<u4", 2 * len(NAMES)).tolist(), {}
    for name in names:
        c = NAMES.index(name)
        count, width = divmod(header[2 * c + 1], 8)
        columns[name] = packed.unpacked(data, header[2 * c], count, width, width or 4)
    return columns


class _Place(NamedTuple):
    """Where a column's verified values are. The last field is what a float's bits are moved up by."""

    address: int
    size: int
    stride: int
    mask: int
    dropped_bits: int


@kernel
def _find(table: Array, g: int, u: int, records: int, column: int, old: int, old_width: int) -> tuple[int, ...]:
    if not table[g, records, 1]:
        address, count = locate(table, g, old, u, old_width)
        return address, count, old_width, _mask_of(old_width), 0
    if column < 0:
        return 0, 0, 0, 0, 0
    at = table[g, records + 1, 0] + 8 * u
    if u < 0 or 8 * u + 16 > table[g, records + 1, 1]:
        raise DamagedBlock(g)
    check(table, g, at, at + 16)
    begin, end = view(at, 2, np.int64)[0], view(at, 2, np.int64)[1]
    if not 0 <= begin <= end - _HEADER <= table[g, records, 1] - _HEADER:
        raise DamagedBlock(g)
    base = table[g, records, 0] + begin
    check(table, g, base, base + _HEADER)
    header = numbers(base + 8 * column, 2, 4, _mask_of(4), 0)
    offset, count, width = header[0], header[1] >> 3, header[1] & 7
    size = count * width if width else 4 * min(count, 1)
    if width > 4 or offset + size > end - begin:
        raise DamagedBlock(g)
    check(table, g, base + offset, base + offset + size)
    return base + offset, count, width, _mask_of(width if width else 4), DROPPED_BITS


@step
def _place(table: Array, g: int, u: int, records: int, column: int, old: int, old_width: int) -> _Place:
    found = _find(table, g, u, records, column, old, old_width)
    return _Place(found[0], found[1], found[2], found[3], found[4])


@step
def _numbers(place: _Place) -> Any:
    return numbers(place.address, place.size, place.stride, place.mask, 0)


@step
def _floats(place: _Place) -> Any:
    return floats(place.address, place.size, place.stride, place.mask, place.dropped_bits)


@step
def _positions(place: _Place, last: int) -> Any:
    return positions(place.address, place.size, place.stride, place.mask, last if place.dropped_bits else 0)


@step
def _graph_column(table: Array, g: int, u: int, column: int, field: int, old_width: int) -> _Place:
    return _place(table, g, u, whole_number(_GRAPHS), column, _OLD_GRAPH + 2 * field, old_width)


@step
def _merged_column(table: Array, g: int, u: int, column: int, field: int, old_width: int) -> Any:
    return _numbers(_place(table, g, u, whole_number(RECORDS), column, _OLD_ARCS + 2 * field, old_width))


@step
def open_times(table: Array, g: int, u: int) -> Any:
    """`state_time` alone."""
    n = whole_number
    return _numbers(_graph_column(table, n(g), n(u), n(_TIME), n(0), n(4)))


@step
def open_path(table: Array, g: int, u: int) -> tuple[Any, Any, int]:
    """`state_time`, `run_label` and the number of arcs, which are all that a single path has."""
    n = whole_number
    label = _numbers(_graph_column(table, g, u, n(_RUN_LABEL), n(3), n(4)))
    return open_times(table, g, u), label, _graph_column(table, g, u, n(_STEP), n(5), n(2)).size


@step
def prefetch_path(table: Array, g: int, u: int, state: int) -> None:
    """Start to fetch an utterance's header, or with a `state` its time and label there. Nothing is verified yet."""
    if not 0 <= 8 * u < table[g, _GRAPHS + 1, 1]:
        return
    begin = view(table[g, _GRAPHS + 1, 0], u + 1, np.int64)[u]
    base = table[g, _GRAPHS, 0] + begin
    if state < 0:
        prefetch(base)
        prefetch(base + 8 * _RUN_LABEL + 7)
    elif 0 <= begin <= table[g, _GRAPHS, 1] - _HEADER:
        header = numbers(base, 2 * _LABEL, 4, _mask_of(4), 0)
        prefetch(base + header[2 * _TIME] + state * (header[2 * _TIME + 1] & 7))
        prefetch(base + header[2 * _RUN_LABEL] + state * (header[2 * _RUN_LABEL + 1] & 7))


@kernel
def open_graph(table: Array, g: int, u: int) -> Graph:
    """An utterance's lattice, from a `Snapshot.table`."""
    n = whole_number
    label = _numbers(_graph_column(table, g, u, n(_RUN_LABEL), n(3), n(4)))
    arc_step = _numbers(_graph_column(table, g, u, n(_STEP), n(5), n(2)))
    return Graph(
        open_times(table, g, u),
        _floats(_graph_column(table, g, u, n(_STATE_POSTERIOR), n(1), n(4))),
        _positions(_graph_column(table, g, u, n(_FIRST_RUN), n(2), n(4)), len(label)),
        label,
        _positions(_graph_column(table, g, u, n(_FIRST_ARC), n(4), n(4)), len(arc_step)),
        arc_step,
        _numbers(_graph_column(table, g, u, n(-1), n(6), n(2))),
        _floats(_graph_column(table, g, u, n(_PROBABILITY), n(7), n(4))),
    )


@step
def open_merged(table: Array, g: int, u: int) -> Merged:
    """An utterance's merged lattice, from a `Snapshot.tier_table`."""
    n = whole_number
    return Merged(
        _merged_column(table, g, u, n(_START), n(0), n(4)),
        _merged_column(table, g, u, n(_LENGTH), n(1), n(1)),
        _merged_column(table, g, u, n(_LABEL), n(2), n(4)),
        _merged_column(table, g, u, n(_HEARD), n(3), n(1)),
        _merged_column(table, g, u, n(_POSTERIOR), n(4), n(1)),
        _merged_column(table, g, u, n(_CUTS), n(5), n(1)),
    )


@step
def step_of(arc_step: Array, arc_step_high: Array, arc: int) -> int:
    """An arc's target less its source."""
    return whole_number(arc_step[arc]) + (whole_number(arc_step_high[arc]) << 16 if len(arc_step_high) else 0)

"""How kernels read segments: through a table of addresses, checking each block the first time it is touched.

One call can so search every segment, and neither opening nor searching reads more of an index than it needs.
`table[g, c]` is the address and the length in bytes of column `c` of segment `g`. A ragged column is followed
in the table by its bounds.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types

from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import inline, intrinsic, kernel, whole_number

BLOCK_BITS = 14
BLOCK = 1 << BLOCK_BITS
# The table's first entries are in memory, not columns of the file.
FILE, CHECKSUMS, CHECKED, LIVE, LAYOUT, TO_INDEX, TO_SEGMENT, FIRST_ROW, COLUMNS = range(9)


def table_positions(plain: Sequence[str], ragged: int) -> list[int]:
    """Where a table has each of these plain columns, and the first so many of its ragged ones."""
    first_ragged = COLUMNS + len(plain)
    return [*range(COLUMNS, first_ragged), *range(first_ragged, first_ragged + 2 * ragged, 2)]


class DamagedBlock(Exception):
    """Its argument is the segment's position in the table."""


@intrinsic
def view(typer: Any, address: Any, count: Any, dtype: Any) -> Any:
    """The array at an address. It owns nothing, so it needs no reference count."""
    kind = types.Array(dtype.instance_type, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(kind)(context, builder)
        size = context.get_constant(types.intp, dtype.instance_type.bitwidth // 8)
        data = builder.inttoptr(values[0], array.data.type)
        context.populate_array(array, data=data, shape=[values[1]], strides=[size], itemsize=size, meminfo=None)
        return array._getvalue()

    return kind(types.int64, types.int64, dtype), generate


@kernel
def block_checksum(address: int) -> int:
    """Each word is mixed and multiplied by its own odd number, so a change to any one word always shows."""
    words = view(address, BLOCK // 8, np.uint64)
    total = np.uint64(0x9E3779B97F4A7C15)
    for i in range(BLOCK // 8):
        word = words[i] ^ (words[i] >> np.uint64(29))
        total += word * (np.uint64(2 * i + 1) * np.uint64(0xBF58476D1CE4E5B9))
    return whole_number(total)


@kernel
def fill_checksums(address: int, checksums: Array) -> None:
    for block in range(len(checksums)):
        checksums[block] = block_checksum(address + block * BLOCK)


@kernel
def check(table: Array, g: int, begin: int, end: int) -> None:
    """Verify the blocks of segment `g` between two addresses."""
    base, blocks = table[g, FILE, 0], table[g, CHECKED, 1]
    checked, checksums = view(table[g, CHECKED, 0], blocks, np.uint8), view(table[g, CHECKSUMS, 0], blocks, np.int64)
    for block in range((begin - base) >> BLOCK_BITS, (end - base + BLOCK - 1) >> BLOCK_BITS):
        if not checked[block]:
            if block_checksum(base + block * BLOCK) != checksums[block]:
                raise DamagedBlock(g)
            checked[block] = 1


@kernel
def require(holds: bool, g: int) -> None:
    """For steps, which cannot raise an error themselves."""
    if not holds:
        raise DamagedBlock(g)


@kernel
def locate(table: Array, g: int, column: int, item: int, size: int) -> tuple[int, int]:
    """The verified address and length of one item's piece of a ragged column of `size`-byte values."""
    at = table[g, column + 1, 0] + 8 * item
    if item < 0 or 8 * item + 16 > table[g, column + 1, 1]:
        raise DamagedBlock(g)
    check(table, g, at, at + 16)
    bounds = view(at, 2, np.int64)
    if not 0 <= bounds[0] <= bounds[1] <= table[g, column, 1] // size:
        raise DamagedBlock(g)
    begin = table[g, column, 0] + bounds[0] * size
    check(table, g, begin, begin + (bounds[1] - bounds[0]) * size)
    return begin, bounds[1] - bounds[0]


@inline
def rows(table: Array, g: int, column: int, begin: int, end: int, dtype: Any, size: int) -> Array:
    """Verified rows of a plain column."""
    address = table[g, column, 0] + begin * size
    check(table, g, address, address + (end - begin) * size)
    return view(address, end - begin, dtype)


@inline
def whole(table: Array, g: int, column: int, dtype: Any, size: int) -> Array:
    """An entry that needs no check: one in memory, or a column verified when the table was made."""
    return view(table[g, column, 0], table[g, column, 1] // size, dtype)

"""Columns of a large text file, left in its bytes. Python then sees each distinct value once, and no plain number."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kwsfst.lattice.weights import unsigned
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel, step

_NEWLINE, _POINT, _ZERO = b"\n.0"
_IS_SPACE = np.array([chr(byte).isspace() and byte < 128 for byte in range(256)])
_OTHER_SPACE = re.compile(r"[^\S\0-\x7f]")
# A float holds a whole number of this many digits exactly, so one division rounds as `float` does.
_EXACT_DIGITS = 15


class Coded(NamedTuple):
    """Row `r` holds `distinct[code[r]]`. The distinct values are in the order in which they first occur."""

    distinct: list[str]
    code: Array

    def rows_where(self, holds: Callable[[str], object]) -> Array:
        return np.flatnonzero(np.array([bool(holds(value)) for value in self.distinct], bool)[self.code])

    def listed(self) -> list[str]:
        return list(map(self.distinct.__getitem__, self.code.tolist()))


class Cells(NamedTuple):
    """Row `r` holds the UTF-8 text `data[begin[r]:end[r]]`."""

    data: bytes
    begin: Array
    end: Array

    @classmethod
    def of(cls, texts: Sequence[str]) -> "Cells":
        encoded = [_encoded(text) for text in texts]
        bounds = np.cumsum([0, *map(len, encoded)])
        return cls(b"".join(encoded), bounds[:-1], bounds[1:])

    def text(self, row: int) -> str:
        return self.data[self.begin[row] : self.end[row]].decode("utf-8", "surrogatepass")

    def take(self, rows: Array) -> "Cells":
        return Cells(self.data, self.begin[rows], self.end[rows])

    def coded(self) -> Coded:
        code, first = _code(np.frombuffer(self.data, np.uint8), self.begin, self.end)
        spans = zip(self.begin[first].tolist(), self.end[first].tolist(), strict=True)
        return Coded([self.data[begin:end].decode("utf-8", "surrogatepass") for begin, end in spans], code)

    def decimals(self) -> Array:
        """The value of each cell that is only digits and a point, and NaN for the others."""
        return _decimals(np.frombuffer(self.data, np.uint8), self.begin, self.end)


def _encoded(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")


def split_table(text: str, most: int) -> list[Cells] | None:
    """The columns, if white space parts every line into the same number of cells, at `most` so many."""
    count = len(text[:4096].partition("\n")[0].split())
    if not 0 < count <= most or (not text.isascii() and _OTHER_SPACE.search(text)):
        return None
    data = _encoded(text.rstrip()) + b"\n"
    values = np.frombuffer(data, np.uint8)
    begin, end = np.empty((2, count, np.count_nonzero(values == _NEWLINE)), np.int64)
    if not _split(values, begin, end):
        return None
    return [Cells(data, *bounds) for bounds in zip(begin, end, strict=True)]


@kernel
def _split(data: Array, begin: Array, end: Array) -> bool:
    """`data` ends with a line end."""
    at = 0
    for row in range(begin.shape[1]):
        for column in range(len(begin) + 1):
            while data[np.uint64(at)] != _NEWLINE and _IS_SPACE[data[np.uint64(at)]]:
                at += 1
            if (data[at] == _NEWLINE) != (column == len(begin)):
                return False
            if column < len(begin):
                begin[column, row] = at
                while not _IS_SPACE[data[np.uint64(at)]]:
                    at += 1
                end[column, row] = at
        at += 1
    return True


@kernel
def _code(data: Array, begin: Array, end: Array) -> tuple[Array, Array]:
    """Each row's code, and each code's first row."""
    size = 64
    while size < 2 * len(begin):
        size *= 2
    slots, code, first = np.zeros(size, np.int32), np.empty(len(begin), np.int32), np.empty(len(begin), np.int32)
    count = 0
    for row in range(len(begin)):
        digest = 0
        for at in range(begin[row], end[row]):
            digest = (digest ^ data[np.uint64(at)]) * 0x100000001B3
        slot = (digest * 0x2545F4914F6CDD1D >> 32) & (size - 1)
        # A slot holds a code plus one.
        while slots[slot] and not _are_alike(data, begin, end, row, first[unsigned(slots[slot] - 1)]):
            slot = (slot + 1) & (size - 1)
        if not slots[slot]:
            first[count], slots[slot] = row, count + 1
            count += 1
        code[row] = slots[slot] - 1
    return code, first[:count]


@step
def _are_alike(data: Array, begin: Array, end: Array, row: int, other: int) -> bool:
    if end[row] - begin[row] != end[other] - begin[other]:
        return False
    for i in range(end[row] - begin[row]):
        if data[np.uint64(begin[row] + i)] != data[np.uint64(begin[other] + i)]:
            return False
    return True


@kernel
def _decimals(data: Array, begin: Array, end: Array) -> Array:
    values = np.empty(len(begin), np.float64)
    for row in range(len(begin)):
        whole, divisor, digits, points = 0.0, 1.0, 0, 0
        for at in range(begin[row], end[row]):
            byte = data[np.uint64(at)]
            if _ZERO <= byte <= _ZERO + 9:
                whole, digits = 10 * whole + (byte - _ZERO), digits + 1
                divisor *= 10 if points else 1
            else:
                points += 1 if byte == _POINT else 2
        values[row] = whole / divisor if 0 < digits <= _EXACT_DIGITS and points < 2 else np.nan
    return values

"""A file of named arrays, memory-mapped, with a checksum for each block.

Layout: the columns, each at a multiple of 64 bytes, padded to whole blocks; the blocks' checksums; a JSON header;
and the lengths of the first and third of these as two 64-bit numbers. The manifest has the checksum of all but
the columns. Numbers are little-endian.
"""

import json
import mmap
import os
import struct
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kwsfst.index import access
from kwsfst.index.access import BLOCK
from kwsfst.index.manifest import StoredFile, checksum, damaged_file
from kwsfst.runtime.arrays import Array

_TRAILER = struct.Struct("<qq")
_BUFFER = 64 * BLOCK


def address_of(array: Array) -> int:
    return array.__array_interface__["data"][0]


class ContainerWriter:
    """Writes through one buffer, so that checksums are taken while the bytes are in the processor's cache.

    The first column, of bytes, may be given a piece at a time, and so need not be held in memory.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.position = path, 0
        self._buffer = np.empty(_BUFFER, np.uint8)
        self._checksums: list[bytes] = []

    def append(self, values: Array | bytes) -> None:
        data = memoryview(values if isinstance(values, bytes) else np.ascontiguousarray(values).data).cast("B")
        while len(data):
            used = self.position % _BUFFER
            count = min(len(data), _BUFFER - used)
            self._buffer.data[used : used + count] = data[:count]
            self.position, data = self.position + count, data[count:]
            if used + count == _BUFFER:
                self._flush(_BUFFER)

    def _flush(self, count: int) -> None:
        checksums = np.empty(count // BLOCK, np.int64)
        access.fill_checksums(address_of(self._buffer), checksums)
        # Opened each time, so that a writer that is given up holds nothing.
        with open(self.path, "ab" if self._checksums else "xb") as file:
            file.write(self._buffer.data[:count])
            if count and hasattr(os, "posix_fadvise"):
                # Linux starts to write these pages out, and keeps them. So `finish` has little to wait for.
                os.posix_fadvise(file.fileno(), self.position - count, count, os.POSIX_FADV_DONTNEED)
        self._checksums.append(checksums.tobytes())

    def finish(self, first: str, columns: Mapping[str, Sequence[Array]], meta: dict[str, Any]) -> StoredFile:
        """`first` names what was appended. Each other column is given as pieces of one type, which are joined."""
        layout = {first: ["|u1", 0, self.position]}
        for name, pieces in columns.items():
            self.append(bytes(-self.position % 64))
            count = sum(map(len, pieces))
            layout[name] = [pieces[0].dtype.str, self.position, count]
            # Small pieces are joined first, about a buffer at a time: a copy costs less than a call for each.
            group = _BUFFER * len(pieces) // (count * pieces[0].itemsize + 1) + 1
            for begin in range(0, len(pieces) if count else 0, group):
                run = pieces[begin : begin + group]
                self.append(np.concatenate(run) if len(run) > 1 else run[0])
        self.append(bytes(-self.position % BLOCK))
        self._flush(self.position % _BUFFER)
        header = json.dumps({"columns": layout, "meta": meta}).encode()
        tail = b"".join(self._checksums) + header + _TRAILER.pack(self.position, len(header))
        with open(self.path, "ab") as file:
            file.write(tail)
            file.flush()
            os.fsync(file.fileno())
        return StoredFile(self.path.name, self.position + len(tail), checksum(tail))


def map_file(folder: Path, stored: StoredFile) -> mmap.mmap | bytes:
    """The file's bytes, which stay readable when a later version deletes it."""
    path = folder / stored.name
    try:
        with open(path, "rb") as file:
            if os.fstat(file.fileno()).st_size != stored.size:
                raise damaged_file(path, "is damaged: its size has changed")
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if stored.size else b""
    except FileNotFoundError:
        raise damaged_file(path, "is missing") from None


def is_whole(folder: Path, stored: StoredFile) -> bool:
    """Check every byte of a container. It is read, not mapped, so that a failing disk raises an OSError."""
    with open(folder / stored.name, "rb") as file:
        file.seek(stored.size - _TRAILER.size)
        size, header_size = _TRAILER.unpack(file.read())
        if size < 0 or size + 8 * (size // BLOCK) + header_size + _TRAILER.size != stored.size:
            return False
        file.seek(size)
        tail = file.read()
        if checksum(tail) != stored.checksum:
            return False
        file.seek(0)
        buffer, found = np.empty(_BUFFER, np.uint8), np.empty(size // BLOCK, np.int64)
        for begin in range(0, size, _BUFFER):
            file.readinto(buffer.data)
            access.fill_checksums(address_of(buffer), found[begin // BLOCK : (begin + _BUFFER) // BLOCK])
        return tail.startswith(found.tobytes())


class Container:
    def __init__(self, folder: Path, stored: StoredFile) -> None:
        self.path = folder / stored.name
        self._map = map_file(folder, stored)
        size, header_size = _TRAILER.unpack(self._map[-_TRAILER.size :])
        if not 0 <= size < stored.size or checksum(memoryview(self._map)[size:]) != stored.checksum:
            raise damaged_file(self.path)
        header = json.loads(self._map[-_TRAILER.size - header_size : -_TRAILER.size])
        self.meta: dict[str, Any] = header["meta"]
        self._layout: dict[str, tuple[str, int, int]] = header["columns"]
        self._checked = np.zeros(size // BLOCK, np.uint8)
        self._base = address_of(np.frombuffer(self._map, np.uint8))
        self.entries = np.zeros((1, access.COLUMNS, 2), np.int64)
        self.entries[0, access.FILE] = self._base, size
        self.entries[0, access.CHECKSUMS] = self._base + size, 8 * len(self._checked)
        self.entries[0, access.CHECKED] = address_of(self._checked), len(self._checked)

    def __contains__(self, name: str) -> bool:
        return name in self._layout

    def __iter__(self) -> Iterator[str]:
        return iter(self._layout)

    def entry(self, name: str) -> tuple[int, int]:
        """A column's address and length in bytes."""
        dtype, offset, count = self._layout[name]
        return self._base + offset, count * np.dtype(dtype).itemsize

    def has(self, name: str) -> bool:
        return name in self._layout

    def read(self, name: str, begin: int = 0, end: int | None = None) -> Array:
        """Rows of a column, verified and not copied."""
        dtype, offset, count = self._layout[name]
        size = np.dtype(dtype).itemsize
        end = count if end is None else end
        if not 0 <= begin <= end <= count:
            raise damaged_file(self.path)
        self._check(offset + begin * size, offset + end * size)
        return np.frombuffer(self._map, dtype, end - begin, offset + begin * size)

    def verify(self) -> None:
        """Check every block that has not been checked yet."""
        self._check(0, len(self._checked) * BLOCK)

    def copy_to(self, path: Path) -> None:
        """Write a verified copy, even if a later version has deleted the file."""
        self.verify()
        with open(path, "xb") as file:
            file.write(self._map)
            file.flush()
            os.fsync(file.fileno())

    def _check(self, begin: int, end: int) -> None:
        try:
            access.check(self.entries, 0, self._base + begin, self._base + end)
        except access.DamagedBlock:
            raise damaged_file(self.path) from None

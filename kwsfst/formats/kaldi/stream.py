"""A window on a stream of bytes, which kernels parse in place."""

import re
import struct
from typing import Any, BinaryIO

import numpy as np

from kwsfst.errors import InputError

# A block holds several lattices, and is parsed while it is still in the processor's cache.
BLOCK = 1 << 19
LARGEST_WINDOW = 1 << 28
LONGEST_TOKEN = 4096
CUT = "the file ends in the middle of an entry. It was cut short: copy or write it again."

_SPACE, _NOT_SPACE = re.compile(rb"[ \t\r\n]"), re.compile(rb"[^ \t\r\n]")
_LINE_END, _BLANK_LINE = re.compile(rb"\n"), re.compile(rb"\n[ \t\r]{0,64}\n")


class Stream:
    """`data[position:end]` are the bytes that were read and are not yet used."""

    def __init__(self, file: BinaryIO, block: int = BLOCK) -> None:
        self._file: Any = file
        self._allocate(block)
        self.position = self.end = 0

    def _allocate(self, size: int) -> None:
        self._buffer = bytearray(size)
        self._view = memoryview(self._buffer)
        self.data = np.frombuffer(self._buffer, np.uint8)

    def more(self) -> bool:
        """Read on, keeping the unused bytes. False at the end of the stream."""
        size = len(self._buffer)
        if self.position or self.end == size:
            unused = self._view[self.position : self.end]
            if len(unused) >= LARGEST_WINDOW:
                raise InputError(f"one arc, line or text lattice is past the limit of {LARGEST_WINDOW >> 20} MB.")
            if len(unused) > size // 2 and size < LARGEST_WINDOW:
                self._allocate(2 * size)
            self._view[: len(unused)] = unused
            self.position, self.end = 0, len(unused)
        count: int = self._file.readinto1(self._view[self.end :])
        self.end += count
        return count > 0

    def peek(self, count: int) -> bytes:
        """The next bytes, which stay unused. Fewer only at the end of the stream."""
        while self.end - self.position < count and self.more():
            pass
        return bytes(self._view[self.position : min(self.position + count, self.end)])

    def take(self, count: int) -> bytes:
        taken = self.peek(count)
        if len(taken) < count:
            raise InputError(CUT)
        self.position += count
        return taken

    def skip(self, expected: bytes) -> bool:
        """Use up these bytes if they come next."""
        found = self.peek(len(expected)) == expected
        self.position += found * len(expected)
        return found

    def match(self, pattern: re.Pattern[bytes]) -> re.Match[bytes] | None:
        """Use up the pattern's bytes if they come next, and have all been read. It is a short cut for usual cases."""
        if found := pattern.match(self._buffer, self.position, self.end):
            self.position = found.end()
        return found

    def unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def token(self) -> bytes:
        """The next run of bytes other than white space; empty at the end of the stream."""
        skipped = 0
        while not (found := _NOT_SPACE.search(self._buffer, self.position, self.end)):
            skipped += self.end - self.position
            self.position = self.end
            if skipped > BLOCK:
                raise InputError("there is a long run of white space where an entry should be.")
            if not self.more():
                return b""
        self.position = found.start()
        return self.take(self._distance(_SPACE, LONGEST_TOKEN))

    def line(self, limit: int = LARGEST_WINDOW) -> bytes:
        """The rest of the line. Its line end stays unused."""
        return self.take(self._distance(_LINE_END, limit))

    def paragraph(self) -> int:
        """Bring in all up to the next blank line, and say how many bytes that is."""
        return self._distance(_BLANK_LINE, LARGEST_WINDOW)

    def _distance(self, stop: re.Pattern[bytes], limit: int) -> int:
        searched = 0
        while not (found := stop.search(self._buffer, self.position + searched, self.end)):
            searched = max(0, self.end - self.position - 66)
            if searched > limit or not self.more():
                break
        count = (found.start() if found else self.end) - self.position
        if count > limit:
            raise InputError(f"a name is longer than the limit of {limit:,} bytes. The file may be damaged.")
        return count

"""A window on a stream of bytes, which kernels parse in place."""

import re
import struct
import zlib
from typing import Any, BinaryIO

import numpy as np
from isal.isal_zlib import error as IsalError

from kwsfst.errors import InputError

# A block is parsed while it is still in the processor's cache.
BLOCK = 1 << 18
LARGEST_WINDOW = 1 << 28
LONGEST_TOKEN = 4096
CUT = "the archive ends in the middle of this entry. It was cut short: copy or decode it again."

_SPACE, _NOT_SPACE = re.compile(rb"[ \t\r\n]"), re.compile(rb"[^ \t\r\n]")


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
        unused = self._view[self.position : self.end]
        if len(unused) > len(self._buffer) // 2:
            if len(self._buffer) >= LARGEST_WINDOW:
                raise InputError(f"one line or arc is longer than the limit of {LARGEST_WINDOW >> 21} MB.")
            self._allocate(2 * len(self._buffer))
        self._view[: len(unused)] = unused
        self.position, self.end = 0, len(unused)
        try:
            count: int = self._file.readinto1(self._view[self.end :])
        except EOFError as error:
            raise InputError("the compressed file ends early. It was cut short: copy or decode it again.") from error
        except (OSError, IsalError, zlib.error) as error:
            raise InputError(f"the file is damaged ({error}). Copy or decode it again.") from error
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
        return self._until(_SPACE, LONGEST_TOKEN)

    def _until(self, stop: re.Pattern[bytes], limit: int) -> bytes:
        while not (found := stop.search(self._buffer, self.position, self.end)):
            if self.end - self.position > limit or not self.more():
                break
        count = (found.start() if found else self.end) - self.position
        if count > limit:
            raise InputError(f"a name or line is longer than the limit of {limit:,} bytes. Is this a Kaldi file?")
        return self.take(count)

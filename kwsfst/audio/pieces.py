"""The bytes of a media file, divided where one complete file was joined to another.

Decoders stop at the end of the first, or trust a wrong size, and say nothing. So the sizes are checked here.
"""

import io
import re
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

_CHUNK = 1 << 20
# Less than this after the end of a file's data is padding or a tag.
_TRAILER = 512
_WAV = re.compile(rb"RIFF....WAVEfmt ", re.DOTALL)
_OGG = re.compile(rb"OggS\x00\x02\x00{8}")
_MATROSKA = re.compile(rb"\x1a\x45\xdf\xa3.{1,8}\x42\x86\x81\x01", re.DOTALL)
# FLAC, AIFF, SPHERE, Flash and Windows Media: such a file ends where its header comes again.
_HEADERS = [
    re.compile(header, re.DOTALL)
    for header in (
        rb"fLaC[\x00\x80]\x00\x00\x22",
        rb"FORM....AIF[FC]",
        rb"NIST_1A\n",
        rb"FLV\x01.\x00\x00\x00\x09",
        rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11",
    )
]
_NAME = re.compile(rb"[ -~\xa9]{4}")


class Piece(NamedTuple):
    """Bytes `first` to `last` of a file or of a command's output, which can be decoded on their own.

    A piece is `cut` if its header promises more bytes, and `overrun` if its samples go on past the promised end.
    """

    source: str | bytes
    first: int
    last: int
    cut: bool = False
    overrun: bool = False

    def open(self) -> "Window":
        return Window(self)


class Window(io.RawIOBase):
    """A piece as a file of its own."""

    def __init__(self, piece: Piece) -> None:
        source = piece.source
        self._file: BinaryIO = io.BytesIO()
        self._file = open(source, "rb") if isinstance(source, str) else io.BytesIO(source)
        self._first, self.size, self._at = piece.first, piece.last - piece.first, 0
        # Formats with no header, such as a telephone exchange's GSM, are known only by their suffix.
        self.name = source if isinstance(source, str) else "output"

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = max(0, offset + (0, self._at, self.size)[whence])
        return self._at

    def readinto(self, buffer: Any) -> int:
        data = self.at(self._at, len(buffer))
        buffer[: len(data)] = data
        self._at += len(data)
        return len(data)

    def at(self, offset: int, count: int) -> bytes:
        if offset >= self.size:
            return b""
        self._file.seek(self._first + offset)
        return self._file.read(min(count, self.size - offset))

    def find(self, pattern: re.Pattern[bytes], start: int) -> int:
        """Where the pattern next occurs, or else the size."""
        for offset in range(start, self.size, _CHUNK):
            if found := pattern.search(self.at(offset, _CHUNK + 32)):
                return offset + found.start()
        return self.size

    def close(self) -> None:
        self._file.close()
        super().close()


class _End(NamedTuple):
    at: int
    cut: bool = False
    overrun: bool = False


def split(whole: Piece) -> Iterator[Piece]:
    """The complete files in `whole`: usually just one."""
    while True:
        with whole.open() as file:
            end = _first_end(file)
        yield Piece(whole.source, whole.first, whole.first + end.at, end.cut, end.overrun)
        whole = whole._replace(first=whole.first + end.at)
        if whole.first >= whole.last:
            return


def _first_end(file: Window) -> _End:
    head = file.at(0, 64)
    if head.startswith(b"RIFF") and head[8:12] == b"WAVE":
        return _wav_end(file)
    if head.startswith(b"RIFF") and head[8:12] == b"AVI ":
        return _End(file.size, file.size < int.from_bytes(head[4:8], "little") < 0xFFFFFFFF)
    if head.startswith(b"OggS"):
        return _ogg_end(file)
    for header in _HEADERS:
        if header.match(head):
            return _End(file.find(header, 4))
    if head.startswith(b"\x1a\x45\xdf\xa3"):
        return _matroska_end(file)
    return _mp4_end(file) if head[4:8] == b"ftyp" else _End(file.size)


def _wav_end(file: Window) -> _End:
    at, samples = 12, 0
    while len(head := file.at(at, 12)) >= 8:
        name, size = head[:4], int.from_bytes(head[4:8], "little")
        if samples and name == b"RIFF":
            return _End(at)
        if name == b"data" and not samples:
            samples = at + 8
            if samples + size > file.size:
                # Programs that write to a pipe cannot know the size, and give a huge one.
                end = file.find(_WAV, samples)
                return _End(end, cut=end == file.size and samples + size - end > _TRAILER and size < 0x7FFF0000)
        elif not _NAME.fullmatch(name) or at + 8 + size > file.size:
            break
        at += 8 + size
        at += size % 2 and not _NAME.fullmatch(file.at(at, 4))
    if not samples or file.size - at < _TRAILER or head.startswith(b"ID3"):
        return _End(file.size)
    end = file.find(_WAV, at)
    return _End(end, overrun=end - at >= _TRAILER)


def _ogg_end(file: Window) -> _End:
    """A link of a chain opens with the first page of each of its streams (RFC 3533, section 4)."""
    at = 0
    while _OGG.match(page := file.at(at, 27 + 255)) and len(page) > 27:
        at += 27 + page[26] + sum(page[27 : 27 + page[26]])
    end = file.find(_OGG, max(at, 1))
    tail = file.at(max(0, end - (1 << 16)), min(end, 1 << 16))
    page = tail[tail.rfind(b"OggS") :]
    return _End(end, cut=len(page) < 27 or len(page) < 27 + page[26] + sum(page[27 : 27 + page[26]]))


def _matroska_end(file: Window) -> _End:
    """The header is followed by one segment. A browser's recorder leaves its size unknown: all ones."""
    at = 0
    for _ in ("header", "segment"):
        field = file.at(at + 4, 8).ljust(8, b"\xff")
        width = min(8, 9 - field[0].bit_length())
        unknown = (1 << 7 * width) - 1
        size = int.from_bytes(field[:width], "big") & unknown
        at += 4 + width + (0 if size == unknown else size)
    return _End(file.find(_MATROSKA, at), cut=at > file.size)


def _mp4_end(file: Window) -> _End:
    at = 0
    while len(head := file.at(at, 16)) >= 8 and _NAME.fullmatch(name := head[4:8]):
        if at and name == b"ftyp":
            return _End(at)
        size = int.from_bytes(head[:4], "big")
        size = int.from_bytes(head[8:], "big") if size == 1 else size
        if size < 8 or at + size > file.size:
            return _End(file.size, cut=size >= 8 and name in (b"mdat", b"moov", b"moof"))
        at += size
    return _End(file.size)

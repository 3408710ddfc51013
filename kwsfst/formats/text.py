"""Decompression and text decoding, for every reader."""

import atexit
import bz2
import codecs
import io
import lzma
import os
import re
import unicodedata
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias, cast

from isal import igzip, isal_zlib

from kwsfst.errors import InputError

File: TypeAlias = str | PathLike[str]

# The most that is read into memory at once. Archives are streamed, and have no such limit.
LARGEST_FILE = 1 << 30
# Past its first 32 MB, a file may unpack to this many times its size. Real lattices reach about 20.
LARGEST_RATIO = 300
_ALWAYS_UNPACKED = 32 << 20

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": igzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def check_ratio(unpacked: int, packed: int, name: File | None) -> None:
    if unpacked > _ALWAYS_UNPACKED + LARGEST_RATIO * packed:
        cause = f"it unpacks to over {LARGEST_RATIO} times its size, like a decompression bomb."
        raise InputError(f"{cause} If it is sound, unpack it first.", name)


class _Unpacked(io.RawIOBase):
    """A compressed file's bytes. Damage and bombs raise InputError."""

    def __init__(self, file: BinaryIO, stream: Any, name: File) -> None:
        self._file, self._stream, self._name, self._count = file, stream, name, 0
        # The file object itself would unpack into new bytes and copy those. The buffer that it wraps does not.
        self._readinto = getattr(stream, "_buffer", stream).readinto1

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            count: int = self._readinto(memoryview(buffer)[:_ALWAYS_UNPACKED])
        except EOFError:
            raise InputError("the compressed file is cut short. Copy or write it again.", self._name) from None
        except (OSError, isal_zlib.IsalError, lzma.LZMAError) as error:  # type: ignore[misc, unused-ignore]
            raise InputError(f"the compressed file is damaged ({error}). Copy it again.", self._name) from None
        self._count += count
        if self._file.seekable():
            check_ratio(self._count, self._file.tell(), self._name)
        return count

    def close(self) -> None:
        self._stream.close()
        self._file.close()
        super().close()


def unpack(file: BinaryIO, name: File) -> BinaryIO:
    """An open, buffered file's bytes, decompressed if they are gzip, bzip2 or xz."""
    start = cast(io.BufferedReader, file).peek(8)
    for magic, decompressor in _DECOMPRESSORS.items():
        if start.startswith(magic):
            return cast(BinaryIO, io.BufferedReader(_Unpacked(file, decompressor(file, "rb"), name), 1 << 16))
    return file


def missing(path: File) -> InputError:
    """The error for a file that does not exist, naming the nearest that does."""
    from difflib import get_close_matches

    folder, name = os.path.split(os.fspath(path))
    if not os.path.isdir(folder or "."):
        return InputError(f"no such file: there is no folder {folder}.", path)
    near = get_close_matches(name, os.listdir(folder or ".")[:5000], 1, 0.75)
    hint = f" Did you mean {os.path.join(folder, near[0])}?" if near and near[0] != name else ""
    return InputError(f"no such file or folder.{hint}", path)


def open_binary(path: File) -> BinaryIO:
    """The file's bytes, decompressed if need be."""
    try:
        return unpack(open(path, "rb"), path)
    except FileNotFoundError:
        raise missing(path) from None
    except IsADirectoryError:
        raise InputError("this is a folder. Name the file in it.", path) from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}.", path) from None


def read_bytes(path: File, limit: int = LARGEST_FILE) -> bytes:
    """The whole file, decompressed if need be."""
    with open_binary(path) as file:
        pieces, size, on_disk = [], 0, os.path.getsize(path)
        while max(size, on_disk) <= limit and (piece := file.read(1 << 22)):
            pieces.append(piece)
            size += len(piece)
    if max(size, on_disk) > limit:
        raise InputError(f"it holds over {limit >> 20} MB, the limit for one such file. Split it.", path)
    return b"".join(pieces)


def spool(pipe: BinaryIO, name: str) -> Path:
    """A pipe's bytes in a file, for readers that look at them twice or run in another process."""
    import shutil
    import tempfile

    folder, owner = tempfile.mkdtemp(prefix="kwsfst-"), os.getpid()
    atexit.register(lambda: shutil.rmtree(folder, ignore_errors=True) if os.getpid() == owner else None)
    with open(Path(folder, name), "wb") as file:
        shutil.copyfileobj(pipe, file)
    return Path(folder, name)


def rereadable(path: File) -> Path:
    """The path itself, or a copy of what it gives if it is a pipe."""
    path = Path(path)
    if path.is_file() or path.is_dir() or not path.exists():
        return path
    with open(path, "rb") as pipe:
        return spool(pipe, path.name)


def check_encoding(encoding: str) -> None:
    try:
        "a".encode(encoding)
    except (LookupError, ValueError):
        raise InputError(f"{encoding!r} is not an encoding. Some are: utf-8, cp1252, gb18030, shift_jis.") from None


def _marked(data: bytes) -> str | None:
    """The encoding shown by a byte-order mark, or by the zero bytes of UTF-16's spaces and line ends."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    start = data[:4096]
    if b"\0" not in start:
        return None
    for encoding in ("utf-16-le", "utf-16-be")[:: 1 if start[1::2].count(0) >= start[::2].count(0) else -1]:
        text = start.decode(encoding, "ignore")
        plain = "".join(text.split())
        latin = sum(character.isascii() for character in text)
        if plain.isprintable() and (len(plain) < len(text) or latin * 2 > len(text)):
            return encoding
    return None


def _is_simplified_chinese(data: bytes) -> bool:
    """Whether nearly all characters are among GB2312's commonest, some beyond the rows where EUC-KR has Hangul."""
    try:
        rows = [character.encode("gb18030") for character in set(data.decode("gb18030")) if not character.isascii()]
    except UnicodeError:
        return False
    common = [code[0] for code in rows if 0xB0 <= code[0] <= 0xD7 and code[1] >= 0xA1]
    return len(common) >= max(12, 0.85 * len(rows)) and sum(row > 0xC8 for row in common) >= 0.15 * len(common)


def _not_utf8(data: bytes, at: int, path: File | None) -> InputError:
    """Code pages cannot be told apart for sure, so show how the word reads in the likely ones."""
    from charset_normalizer import from_bytes

    before, after = data[max(0, at - 20) : at], data[at : at + 20]
    word = re.split(rb'[\s,;="]', before)[-1] + re.split(rb'[\s,;="]', after)[0]
    guesses = [match.encoding for match in from_bytes(data[max(0, at - len(before)) :][:20_000])][:2]
    readings = {word.decode(name, "replace"): name for name in reversed(["cp1252", *guesses, "cp1251", "gb18030"])}
    shown = "; ".join(f"--encoding {name} reads {text!r}" for text, name in reversed(readings.items()))
    cause = f"the text is not UTF-8. Save it as UTF-8, or name its encoding: {shown}."
    return InputError(cause, path, line=data.count(b"\n", 0, at) + 1)


def _decode(data: bytes, encoding: str | None, path: File | None) -> str:
    if encoding:
        check_encoding(encoding)
    marked = _marked(data)
    utf8 = None
    if not marked:
        try:
            utf8 = data.decode("utf-8")
        except UnicodeDecodeError as error:
            if not encoding and b"\0" not in data and not _is_simplified_chinese(data):
                raise _not_utf8(data, error.start, path) from None
        if utf8 is not None and (not encoding or (utf8.isascii() and "\x1b" not in utf8)):
            return utf8
        if not encoding and b"\0" in data:
            return "\0"
    name = marked or encoding or "gb18030"
    try:
        text = data.decode(name)
    except UnicodeError as error:
        if utf8 is not None:
            return utf8
        raise InputError(f"the text is not valid {name} ({error}). Check --encoding, or save as UTF-8.", path) from None
    # One --encoding covers every file of a command. Legacy text is valid UTF-8 only by a short coincidence.
    return utf8 if utf8 is not None and (len(text) == len(data) or len(data) - len(utf8) >= 16) else text


def _tidy(text: str) -> str:
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Old Windows tools end a file with Ctrl-Z, and a saved terminal has colours.
    text = re.sub(r"\x1b\[[\d;]*m", "", text) if "\x1b" in text else text.rstrip("\x1a")
    # Joining files leaves byte-order marks in the middle.
    return text if text.isascii() else unicodedata.normalize("NFC", text.replace("\ufeff", "").replace("\u200b", ""))


def decode(data: bytes, encoding: str | None = None, path: File | None = None) -> str:
    """Text in NFC, with "\\n" line ends and no byte-order mark. `encoding` is for bytes that are not Unicode."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"{\\rtf", b"%PDF-")):
        raise InputError("this is a spreadsheet, document or zip file. Save it as CSV or plain text.", path)
    text = _decode(data, encoding, path)
    if "\0" in text:
        raise InputError("this is not a text file: it holds zero bytes.", path)
    return _tidy(text)


def glimpse(start: bytes) -> str:
    """The text of a file's first bytes, good enough to tell its format."""
    return _tidy(start.decode(_marked(start) or "utf-8", "replace"))


def read_text(path: File, encoding: str | None = None, limit: int = LARGEST_FILE) -> str:
    """The file's text, as `decode` gives it."""
    return decode(read_bytes(path, limit), encoding, path)


def numbered_lines(text: str) -> list[tuple[int, str]]:
    """The lines that are not blank, stripped, with their numbers."""
    return [(number, stripped) for number, line in enumerate(text.split("\n"), 1) if (stripped := line.strip())]


def read_lines(path: File, encoding: str | None = None) -> list[tuple[int, str]]:
    """The file's lines that are not blank, stripped, with their numbers."""
    return numbered_lines(read_text(path, encoding))


def stem(path: File) -> str:
    """The file's name without its extensions, which names what is in it when it does not name itself."""
    name, extension = os.path.splitext(os.path.basename(path))
    if extension.lower() in (".gz", ".bz2", ".xz"):
        name = os.path.splitext(name)[0]
    # Whisper's front ends write talk.wav.json, and YouTube's talk.en.vtt keeps its language.
    inner, extension = os.path.splitext(name)
    audio = (".wav", ".mp3", ".flac", ".ogg", ".opus", ".m4a", ".mp4", ".sph", ".webm", ".words", ".fst")
    return unicodedata.normalize("NFC", inner if extension.lower() in audio else name)

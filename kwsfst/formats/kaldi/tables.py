"""Kaldi's tables: archives of keys and values, and script files that point into them."""

import io
import logging
import re
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import BinaryIO, TypeVar

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats import text
from kwsfst.formats.kaldi import specifiers
from kwsfst.formats.kaldi.specifiers import Specifier
from kwsfst.formats.kaldi.stream import Stream
from kwsfst.runtime.arrays import Array

log = logging.getLogger(__name__)

Value = TypeVar("Value")
BINARY = b"\0B"
_USUAL_KEY = re.compile(rb"([!-~]{1,999}) ")


def open_stream(file: BinaryIO, name: str) -> Stream:
    """An archive's bytes. An editor may have saved one with a byte-order mark, as UTF-16 or with CR."""
    stream = Stream(file)
    stream.skip(b"\xef\xbb\xbf")
    start = stream.peek(256)
    wide = start[:2] in (b"\xff\xfe", b"\xfe\xff") or b"\0\0" in (start[0:4:2], start[1:4:2])
    if wide or (b"\r" in start and b"\n" not in start and b"\0" not in start):
        return Stream(io.BytesIO(text.decode(stream.peek(text.LARGEST_FILE), None, name).encode()))
    return stream


def read_key(stream: Stream, encoding: str | None = None) -> str:
    """The next entry's key, or "" at the end. The stream is left at its value."""
    if usual := stream.match(_USUAL_KEY):
        return usual[1].decode()
    key = stream.token()
    if not stream.skip(b" "):
        stream.skip(b"\t")
    if key and min(key) < 32:
        raise InputError("the archive is damaged where the next entry's name should be. Copy or write it again.")
    return key.decode() if key.isascii() else text.decode(key, encoding)


def entries(
    specifier: Specifier,
    read_value: Callable[[Stream], Value | InputError],
    allow_commands: bool,
    encoding: str | None = None,
) -> Iterator[tuple[str, Value | InputError]]:
    """Each key with its value, or with the error in its place. In an archive, nothing can be read past an error."""
    name, key = "standard input" if specifier.place == "-" else specifier.place, ""
    try:
        with specifiers.reading(specifier.place, allow_commands) as file:
            if "scp" in specifier.flags:
                script = specifiers.script_entries(text.decode(file.read(text.LARGEST_FILE), encoding, name), name)
                yield from script_values(script, read_value, allow_commands)
                return
            stream = open_stream(file, name)
            while key := read_key(stream, encoding):
                value = read_value(stream)
                yield key, value.at(name, key) if isinstance(value, InputError) else value
                key = ""
    except InputError as error:
        yield key, error.at(name, key)


def script_values(
    script: Sequence[tuple[str, str]], read_value: Callable[[Stream], Value | InputError], allow_commands: bool
) -> Iterator[tuple[str, Value | InputError]]:
    for key, place in script:
        value: Value | InputError
        try:
            with specifiers.reading(place, allow_commands) as file:
                value = read_value(Stream(file, 1 << 15))
        except InputError as error:
            value = error
        yield key, value.at(place, key) if isinstance(value, InputError) else value


def read_table(
    spec: str, read_value: Callable[[Stream], Value | InputError], keys_name: str = "utterance"
) -> Iterator[tuple[str, Value]]:
    """The table that an argument of one of Kaldi's programs names. Its commands are run, and errors are raised."""
    specifier = Specifier.of(spec)
    for key, value in entries(specifier, read_value, allow_commands=True):
        if not isinstance(value, InputError):
            yield key, value
        elif specifier.permissive and key:
            pass_over(value)
        else:
            raise InputError(value.cause, f"{value.file}, {keys_name} {key}" if key else value.file, line=value.line)


def pass_over(error: InputError) -> None:
    log.warning("passed over, as the specifier's p allows: %s", error)


def binary_integer(stream: Stream) -> int:
    size, value = stream.unpack("<bi")
    if size != 4:
        raise InputError("expected a whole number. The file is damaged, or holds something else.")
    return int(value)


def binary_numbers(stream: Stream, count: int, kind: str = "f") -> Array:
    """Numbers that each follow a byte with their size. Their bytes must arrive before anything is allocated."""
    width = stream.peek(1)[0] if count > 0 and stream.peek(1) else 4
    if count >= 0 and width in (4, 8):
        records = np.frombuffer(stream.take(count * (width + 1)), [("size", "u1"), ("value", f"<{kind}{width}")])
        if (records["size"] == width).all():
            return records["value"]
    raise InputError("expected a list of numbers. The file is damaged, or holds something else.")


def read_numbers(stream: Stream, group: int = 1) -> list[float]:
    """A list of real numbers, or of groups of them with `;` between."""
    if stream.skip(BINARY):
        numbers: list[float] = binary_numbers(stream, group * binary_integer(stream)).tolist()
        return numbers
    line = stream.line()
    try:
        return [float(field) for field in line.replace(b";", b" ").split()]
    except ValueError:
        raise InputError(f"expected numbers, but found {line[:60].decode(errors='replace')!r}.") from None


def read_integer(stream: Stream) -> int:
    if stream.skip(BINARY):
        return binary_integer(stream)
    line = stream.line().strip()
    if not (line.isdigit() and len(line) < 11):
        raise InputError(f"expected one whole number, but found {line[:60].decode(errors='replace')!r}.")
    return int(line)


def numbers_entries(keys: Sequence[str], rows: Sequence[Sequence[float]], binary: bool) -> bytes:
    """Entries of a table of lists of real numbers."""
    entries = zip(keys, rows, strict=True)
    if not binary:
        return "".join([f"{key} {'%.7g ' * len(row) % tuple(row)}\n" for key, row in entries]).encode()
    return b"".join(
        key.encode() + b" " + BINARY + struct.pack("<bi" + "bd" * len(row), 4, len(row), *_sized(row))
        for key, row in entries
    )


def _sized(row: Sequence[float]) -> list[float]:
    return [field for number in row for field in (8, number)]

"""Decompression and text decoding, for every reader."""

from os import PathLike
from typing import BinaryIO, cast

from isal import igzip


def open_binary(path: str | PathLike[str]) -> BinaryIO:
    """The file's bytes, decompressed if need be."""
    with open(path, "rb") as file:
        gzipped = file.read(2) == b"\x1f\x8b"
    return cast(BinaryIO, igzip.open(path, "rb") if gzipped else open(path, "rb"))


def read_text(path: str | PathLike[str], encoding: str | None = None) -> str:
    """The file's text, with "\\n" line ends and no byte-order mark."""
    with open_binary(path) as file:
        return file.read().decode(encoding or "utf-8-sig").replace("\r\n", "\n")


def read_lines(path: str | PathLike[str], encoding: str | None = None) -> list[tuple[int, str]]:
    """The lines that are not blank, stripped, with their numbers."""
    lines = enumerate(read_text(path, encoding).split("\n"), 1)
    return [(number, stripped) for number, line in lines if (stripped := line.strip())]

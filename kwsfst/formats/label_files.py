"""Hits as label files for audio editors, one for each recording."""

import io
import re
import zipfile
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import BinaryIO

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats.audacity import write_labels
from kwsfst.formats.textgrid import write_textgrid
from kwsfst.runtime.output import replace_with, replacing
from kwsfst.values.hits import Hits

SUFFIXES = {"audacity": ".txt", "textgrid": ".TextGrid"}

_WINDOWS_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


def file_name(text: str) -> str:
    """A name that is safe on any system, and stays inside its folder."""
    name = re.sub(r"[^\w.+=@,-]+", "_", text).encode()[:150].decode(errors="ignore").strip("._-") or "_"
    return f"_{name}" if _WINDOWS_DEVICES.match(name) else name


def label_files(hits: Hits, format: str) -> Iterator[tuple[str, bytes]]:
    """The name and content of each recording's file, in "audacity" or "textgrid" format."""
    if format not in SUFFIXES:
        raise InputError(f"there is no label format {format!r}. Choose from: {', '.join(SUFFIXES)}.")
    places = {row: hits.utterances[row] for row in np.unique(hits.utterance).tolist()}
    positions: dict[str, list[int]] = {}
    for position, row in enumerate(hits.utterance.tolist()):
        positions.setdefault(places[row].recording, []).append(position)
    taken: set[str] = set()
    for recording in sorted(positions):
        name = stem = file_name(recording)
        while name.casefold() in taken:
            name = f"{stem}~{len(taken)}"
        taken.add(name.casefold())
        part, stream = hits[positions[recording]], io.StringIO()
        if format == "audacity":
            write_labels(part, stream)
        else:
            ends = (places[row].offset + places[row].duration for row in part.utterance.tolist())
            write_textgrid(part, stream, max(ends))
        yield name + SUFFIXES[format], stream.getvalue().encode(errors="replace")


def write_zip(hits: Hits, file: BinaryIO, format: str) -> None:
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in label_files(hits, format):
            archive.writestr(name, content)


def write_label_files(hits: Hits, path: str | PathLike[str], format: str) -> None:
    """Write into a folder, a .zip, or (for hits in one recording) a file with the format's suffix."""
    path = Path(path)
    if path.suffix.lower() == ".zip":
        with replacing(path) as file:
            return write_zip(hits, file, format)
    files = list(label_files(hits, format))
    if path.suffix.lower() == SUFFIXES[format].lower() and not path.is_dir():
        if len(files) != 1:
            raise InputError(
                f"the hits are in {len(files)} recordings, each with a file. Name a folder or a .zip.", path
            )
        replace_with(path, files[0][1])
        return
    path.mkdir(exist_ok=True)
    for name, content in files:
        replace_with(path / name, content)

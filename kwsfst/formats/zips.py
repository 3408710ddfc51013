"""Zip files, such as .npz and .xlsx, under the same limit on their unpacked size as any compressed file."""

import io
import zipfile
import zlib
from pathlib import Path

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats.text import File, check_ratio
from kwsfst.runtime.arrays import Array

DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError)


def open_zip(source: Path | bytes, name: File | None = None) -> zipfile.ZipFile:
    size = len(source) if isinstance(source, bytes) else source.stat().st_size
    archive = zipfile.ZipFile(io.BytesIO(source) if isinstance(source, bytes) else source)
    check_ratio(sum(member.file_size for member in archive.infolist()), size, name)
    # Python unpacks the other methods with no bound.
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in archive.infolist()):
        raise InputError("it is compressed by a method other than deflate. Save it again in the usual way.", name)
    return archive


def read_member(archive: zipfile.ZipFile, member: str) -> bytes:
    """No more is unpacked than the member claims to hold."""
    with archive.open(member) as file:
        return file.read(archive.getinfo(member).file_size)


def read_array(archive: zipfile.ZipFile, member: str) -> Array:
    try:
        return np.lib.format.read_array(io.BytesIO(read_member(archive, member)), allow_pickle=False)
    except MemoryError:
        raise ValueError(f"{member} claims a shape that it cannot hold") from None

"""Feature matrices by utterance: Kaldi's archives and scripts, and NumPy's files."""

import io
import re
import struct
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats import text, zips
from kwsfst.formats.kaldi.specifiers import Specifier, is_command, script_entries, split_offset
from kwsfst.formats.kaldi.stream import CUT, Stream
from kwsfst.runtime.arrays import Array

_PART = re.compile(r"(?<=\S)\[([\d:,]+)\][ \t]*$", re.MULTILINE)
_LARGEST = 1 << 31
_EXPECTED = "Give a Kaldi feature archive or script (feats.scp), a .npz file, or a folder of .npy files."


class Matrices(Mapping[str, Array]):
    """Each key's matrix, with a row for each frame. It is read when asked for, from any thread."""

    def __init__(self, loaders: Mapping[str, Callable[[], Array]], path: str) -> None:
        self._loaders, self.path = loaders, path

    def __getitem__(self, key: str) -> Array:
        load = self._loaders[key]
        try:
            matrix = load()
        except InputError as error:
            raise error.at(self.path, key) from error
        except (OSError, *zips.DAMAGE) as error:
            raise InputError(f"cannot read the matrix ({error}).", self.path, key) from error
        if matrix.ndim != 2 or matrix.dtype.kind not in "fiu":
            cause = f"expected numbers with a row for each frame, found {matrix.dtype} of shape {matrix.shape}."
            raise InputError(cause, self.path, key)
        if not (np.abs(matrix) < 1e15).all():
            raise InputError("the matrix holds NaN, infinity or a huge value.", self.path, key)
        return matrix.astype(np.float32)

    def __contains__(self, key: object) -> bool:
        return key in self._loaders

    def __iter__(self) -> Iterator[str]:
        return iter(self._loaders)

    def __len__(self) -> int:
        return len(self._loaders)


def locate_matrices(spec: str | Path) -> str:
    """The same matrices, named so that they are found from any working directory."""
    specifier = Specifier.parse(str(spec))
    path = Path(specifier.place if specifier else spec).absolute()
    if is_command(str(path)):
        raise InputError("features are not read from a command. Write them to an archive first.", str(spec))
    if not path.exists():
        raise text.missing(path)
    return f"scp:{path}" if specifier and "scp" in specifier.flags else str(path)


def read_matrices(spec: str | Path) -> Matrices:
    """A Kaldi archive (binary, compressed or text) or script, a data directory, a `.npz`, or a folder of `.npy`."""
    name = locate_matrices(spec)
    path = Path(name.removeprefix("scp:"))
    if (path / "feats.scp").is_file():
        path /= "feats.scp"
    loaders: Mapping[str, Callable[[], Array]]
    try:
        if path.is_dir() or path.suffix == ".npy":
            files = sorted(path.rglob("*.npy")) if path.is_dir() else [path]
            loaders = _unique([(file.stem, partial(_numpy_file, file)) for file in files])
        elif path.suffix == ".npz":
            archive = zips.open_zip(path)
            loaders = {Path(member).stem: partial(zips.read_array, archive, member) for member in archive.namelist()}
        elif name.startswith("scp:") or ".scp" in path.suffixes:
            loaders = _unique(list(_script(path)))
        else:
            loaders = _unique(list(_archive(path)))
    except InputError as error:
        raise error.at(path) from error
    except (OSError, *zips.DAMAGE) as error:
        raise InputError(f"cannot read the features ({error}). {_EXPECTED}", path) from error
    if not loaders:
        raise InputError(f"it holds no matrices. {_EXPECTED}", path)
    return Matrices(loaders, str(path))


def _unique(pairs: list[tuple[str, Callable[[], Array]]]) -> dict[str, Callable[[], Array]]:
    loaders: dict[str, Callable[[], Array]] = {}
    for key, loader in pairs:
        if loaders.setdefault(key, loader) is not loader:
            raise InputError("there are two matrices of this name. Remove one.", utterance=key)
    return loaders


def _numpy_file(path: Path) -> Array:
    return np.asarray(np.lib.format.open_memmap(path, "r"))


def _archive(path: Path) -> Iterator[tuple[str, Callable[[], Array]]]:
    with text.open_binary(path) as file:
        # Only a plain file can be entered at an offset; a gzipped one is kept in memory.
        plain = isinstance(getattr(file, "raw", None), io.FileIO)
        stream = Stream(file)
        stream.skip(b"\xef\xbb\xbf")
        while token := stream.token():
            key = token.decode(errors="replace")
            stream.take(1)
            offset = file.tell() - (stream.end - stream.position) if plain else 0
            try:
                matrix = _matrix(stream)
            except InputError as error:
                raise error.at(path, key[:60] if key.isprintable() else None) from error
            yield key, partial(_at, f"{path}:{offset}") if plain else matrix.view


def _script(path: Path) -> Iterator[tuple[str, Callable[[], Array]]]:
    content = text.read_text(path)
    parts = [_PART.search(line) for _, line in text.numbered_lines(content)]
    for (key, place), part in zip(script_entries(_PART.sub("", content), str(path)), parts, strict=True):
        yield key, partial(_at, place, part[1] if part else "")


def _at(place: str, part: str = "") -> Array:
    """The matrix at `file:offset`, or the part of it that `first:last` or `first:last,first:last` names."""
    if is_command(place):
        raise InputError("features are not read from a command. Write them to an archive first.")
    name, offset = split_offset(place)
    with text.open_binary(name) as file:
        if offset:
            file.seek(offset)
        matrix = _matrix(Stream(file))
    bounds = [axis.partition(":") for axis in part.split(",")[:2]]
    return matrix[tuple(slice(int(low or 0), int(high) + 1 if high else None) for low, _, high in bounds)]


def _values(stream: Stream, dtype: str, rows: int, columns: int) -> Array:
    size = rows * columns * np.dtype(dtype).itemsize
    if rows < 0 or columns < 0 or size > _LARGEST:
        raise InputError(f"a matrix claims {rows} rows and {columns} columns. The file is damaged.")
    pieces = [stream.take(min(1 << 16, size - done)) for done in range(0, size, 1 << 16)]
    return np.frombuffer(b"".join(pieces), dtype).reshape(rows, columns)


def _matrix(stream: Stream) -> Array:
    if not stream.skip(b"\0B"):
        return _text_matrix(stream)
    kind = stream.token()
    stream.take(1)
    if kind in (b"FM", b"DM"):
        return _values(stream, "<f4" if kind == b"FM" else "<f8", *stream.unpack("<xixi"))
    if kind not in (b"CM", b"CM2", b"CM3"):
        raise InputError(f"the entry is not a matrix. {_EXPECTED}")
    lowest, span, rows, columns = stream.unpack("<ffii")
    if kind == b"CM2":
        return lowest + span / 65535 * _values(stream, "<u2", rows, columns)
    if kind == b"CM3":
        return lowest + span / 255 * _values(stream, "u1", rows, columns)
    if not columns:
        # Kaldi writes an empty matrix's header with one field too many.
        stream.skip(struct.pack("<i", 0))
        return np.empty((0, 0))
    # Each column has four quantiles, and a byte is linear between them.
    quantiles = lowest + span / 65535 * _values(stream, "<u2", columns, 4)
    shares = np.stack([np.interp(np.arange(256), [0, 64, 192, 255], corner) for corner in np.eye(4)])
    return np.take_along_axis(quantiles @ shares, _values(stream, "u1", columns, rows), axis=1).T


def _text_matrix(stream: Stream) -> Array:
    opening = stream.token()
    if not opening.startswith(b"["):
        raise InputError(f"the entry is not a matrix. {_EXPECTED}")
    lines = [opening[1:] + stream.line()]
    while b"]" not in lines[-1]:
        if not stream.skip(b"\n"):
            raise InputError(CUT)
        lines.append(stream.line())
    lines[-1], _, rest = lines[-1].partition(b"]")
    rows = [fields for line in lines if (fields := line.split())]
    try:
        if rest.strip():
            raise ValueError("text follows the closing bracket")
        return np.array(rows, float) if rows else np.empty((0, 0))
    except ValueError as error:
        raise InputError(f"the matrix's rows must be numbers, as many in each ({error}).") from error

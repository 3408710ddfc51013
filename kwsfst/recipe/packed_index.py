"""Indices as entries of a Kaldi archive, so that they pass through a recipe's pipes and gzip.

An entry is its key, a token, one line of JSON that lists its shards and their files, and those files' bytes.
A shard is a whole index folder. Its words are word ids as text, and its recordings are utterance ids.
"""

import json
import re
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from kwsfst.errors import InputError
from kwsfst.formats.kaldi import specifiers, tables
from kwsfst.formats.kaldi.specifiers import Specifier
from kwsfst.formats.kaldi.stream import BLOCK, Stream
from kwsfst.index.manifest import MANIFEST, read_manifest

_TOKEN = tables.BINARY + b"<KwsfstIndex1> "
_FILE_NAME = re.compile(r"\w[\w.-]{0,100}")
_DAMAGED = "the index is damaged. Make it again."


class Shard(NamedTuple):
    """`max_silence` is in the lattices' frames."""

    folder: Path
    max_silence: int


def write_index(wspecifier: str, shards: Sequence[Shard]) -> None:
    specifier = Specifier.of(wspecifier)
    if "scp" in specifier.flags:
        raise InputError("an index is written to an archive alone, such as ark:index.1", wspecifier)
    files = [
        [shard.folder / name for name in (MANIFEST, *(file.name for file in read_manifest(shard.folder).files))]
        for shard in shards
    ]
    header = [
        {"max_silence": shard.max_silence, "files": {path.name: path.stat().st_size for path in paths}}
        for shard, paths in zip(shards, files, strict=True)
    ]
    with specifiers.writing(specifier.place) as output:
        output.write(b"global " + _TOKEN + json.dumps(header).encode() + b"\n")
        for path in (path for paths in files for path in paths):
            with open(path, "rb") as file:
                shutil.copyfileobj(file, output)


def read_index(rspecifier: str, scratch: Path) -> list[Shard]:
    """The shards of every entry, unpacked under `scratch`."""
    entries = tables.read_table(rspecifier, lambda stream: _unpack(stream, scratch), "index")
    return [shard for _, shards in entries for shard in shards]


def _unpack(stream: Stream, scratch: Path) -> list[Shard]:
    if not stream.skip(_TOKEN):
        raise InputError(
            "this is not an index of this version of kwsfst. Kaldi's own indices cannot be read: replace "
            "lattice-to-kws-index and kws-index-union too, and make the index again."
        )
    try:
        header = [(int(shard["max_silence"]), dict(shard["files"])) for shard in json.loads(stream.line(1 << 24))]
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
        raise InputError(_DAMAGED) from None
    stream.take(1)
    shards = []
    for max_silence, files in header:
        folder = Path(tempfile.mkdtemp(dir=scratch))
        for name, size in files.items():
            if not (isinstance(name, str) and _FILE_NAME.fullmatch(name) and isinstance(size, int)):
                raise InputError(_DAMAGED)
            with open(folder / name, "wb") as file:
                for at in range(0, size, BLOCK):
                    file.write(stream.take(min(BLOCK, size - at)))
        shards.append(Shard(folder, max_silence))
    return shards

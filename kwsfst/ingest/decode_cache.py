"""Finished decodes, kept under the hash of their audio, so that an interrupted run resumes."""

import hashlib
import os
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import numpy as np

from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.vocabulary import Vocabulary

# Raise this when the decoder's settings change.
_VERSION = 1
_COLUMNS = ("source", "target", "label", "acoustic", "graph")


def cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("KWSFST_DECODES") or Path(home, "kwsfst", "decodes"))


def is_writable() -> bool:
    with suppress(OSError):
        cache_folder().mkdir(parents=True, exist_ok=True)
    return os.access(cache_folder(), os.W_OK)


def cached(kind: str, pcm: bytes, decode: Callable[[], Lattice]) -> Lattice:
    """The result of `decode`. A cache that is damaged or cannot be written only costs time."""
    key = hashlib.sha256(f"{_VERSION} {version('pocketsphinx')} {kind}".encode() + pcm).hexdigest()[:32]
    path = cache_folder() / key[:2] / f"{key}.npz"
    with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
        return _load(path)
    lattice = decode()
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".part", delete=False) as file:
            columns = {name: getattr(lattice, name) for name in (*_COLUMNS, "time", "acoustic_scale")}
            np.savez_compressed(file, words=np.array(lattice.vocabulary.words), **columns)
        os.replace(file.name, path)
    return lattice


def _load(path: Path) -> Lattice:
    with open(path, "rb") as file, np.load(file, allow_pickle=False) as saved:
        columns, time = [saved[name] for name in _COLUMNS], saved["time"]
        vocabulary, scale = Vocabulary(saved["words"].tolist()), float(saved["acoustic_scale"])
    source, target, label, acoustic, graph = columns
    return Lattice("", vocabulary, source, target, label, acoustic, graph, time, scale)

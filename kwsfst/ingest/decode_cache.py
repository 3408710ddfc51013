"""Finished decodes, kept under the hash of their audio, so that an interrupted run resumes."""

import hashlib
import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kwsfst.runtime.arrays import Array

Arrays = Mapping[str, Array]


class Clip(NamedTuple):
    """Samples, and the absolute path of the file that they are from."""

    source: str
    samples: Array


def cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("KWSFST_DECODES") or Path(home, "kwsfst", "decodes"))


def is_writable() -> bool:
    with suppress(OSError):
        cache_folder().mkdir(parents=True, exist_ok=True)
    return os.access(cache_folder(), os.W_OK)


def forget(source: str) -> None:
    """Deletes the decodes of the file at this absolute path, whether or not it still exists."""
    shutil.rmtree(_folder_of(source), ignore_errors=True)


def cached(key: str, clips: Sequence[Clip], compute: Callable[[list[Array]], Sequence[Arrays]]) -> list[Arrays]:
    """`compute`'s result for each clip. A cache that is damaged or cannot be written only costs time."""
    paths = [_path_of(key, clip) for clip in clips]
    results = {path: kept for path in paths if (kept := _load(path)) is not None}
    if missing := {path: clip.samples for path, clip in zip(paths, clips, strict=True) if path not in results}:
        for path, result in zip(missing, compute(list(missing.values())), strict=True):
            results[path] = result
            _save(path, result)
    return [results[path] for path in paths]


def _folder_of(source: str) -> Path:
    return cache_folder() / hashlib.sha256(os.fsencode(source)).hexdigest()[:24]


def _path_of(key: str, clip: Clip) -> Path:
    digest = hashlib.sha256(os.fsencode(key) + clip.samples.tobytes()).hexdigest()[:32]
    return _folder_of(clip.source) / f"{digest}.npz"


def _load(path: Path) -> Arrays | None:
    with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as saved:
            return dict(saved) or None
    return None


def _save(path: Path, arrays: Arrays) -> None:
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".part", delete=False) as file:
            np.savez_compressed(file, **arrays)  # type: ignore[arg-type]
        os.replace(file.name, path)

"""The one writer of an index: its lock, its commit, and the clearing of what dead writers left."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from filelock import FileLock, Timeout

from kwsfst.errors import InputError, KwsfstError
from kwsfst.index.manifest import MANIFEST, Manifest, read_manifest, write_manifest

log = logging.getLogger(__name__)

LOCK = "writer.lock"
# Present from before the first file is written until the first commit, so that an unfinished first build is
# told apart from an index that has lost its manifest.
_UNFINISHED = "unfinished"
_WRITTEN = re.compile(r"[\w-]+-[0-9a-f]{16}\.(segment|data)|manifest\.json\.pending")


class Transaction:
    """Files written to `folder` become part of the index only at `commit`."""

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest

    def commit(self, manifest: Manifest) -> None:
        manifest = replace(manifest, generation=self.manifest.generation + 1)
        write_manifest(self.folder, manifest)
        self.manifest = manifest


@contextmanager
def writing(folder: Path, create: bool = False, wait: float = 3600.0) -> Iterator[Transaction]:
    """Hold the writer's lock, waiting up to `wait` seconds for it. The kernel frees the lock of a dead process."""
    made = create and not folder.exists()
    if create:
        _claim(folder)
    else:
        read_manifest(folder)
    lock = FileLock(folder / LOCK)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        log.info("Waiting for another writer of %s to finish.", folder)
        try:
            lock.acquire(timeout=wait)
        except Timeout:
            raise KwsfstError(f"{folder}: another process holds the writer's lock. Try again later.") from None
    try:
        new = not (folder / MANIFEST).exists() and ((folder / _UNFINISHED).exists() or not any(_written(folder)))
        if new and create:
            (folder / _UNFINISHED).touch()
            transaction = Transaction(folder, Manifest())
        else:
            transaction = Transaction(folder, _published(folder))
        _clear(folder)
        try:
            yield transaction
        finally:
            _clear(folder)
            (folder / _UNFINISHED).unlink(missing_ok=True)
    finally:
        if made and not (folder / MANIFEST).exists():
            with suppress(OSError):
                (folder / LOCK).unlink()
                folder.rmdir()
        lock.release()


def _published(folder: Path) -> Manifest:
    if not (folder / MANIFEST).exists() and any(_written(folder)):
        raise InputError(f"this index has lost its {MANIFEST}. Restore that, or index into a new folder.", folder)
    return read_manifest(folder)


def _claim(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError("this is a file, and an index is a folder. Choose another name.", folder)
    folder.mkdir(parents=True, exist_ok=True)
    names = {path.name for path in folder.iterdir() if not _WRITTEN.fullmatch(path.name)}
    if MANIFEST not in names and names - {LOCK, _UNFINISHED, "cache"}:
        raise InputError("this folder holds other files, and is not an index. Choose a new or empty one.", folder)
    if MANIFEST in names:
        read_manifest(folder)


def _written(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if _WRITTEN.fullmatch(path.name)]


def _clear(folder: Path) -> None:
    """Delete what the manifest on disk does not list. Open snapshots keep their mappings."""
    published = read_manifest(folder) if (folder / MANIFEST).exists() else Manifest()
    listed = {file.name for file in published.files}
    for path in _written(folder):
        if path.name not in listed:
            with suppress(OSError):
                path.unlink()

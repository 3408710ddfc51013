"""The one writer of an index: its lock, its commit, and the clearing of what dead writers left."""

import errno
import json
import logging
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from filelock import FileLock, Timeout

from kwsfst.errors import DamagedIndexError, InputError, KwsfstError
from kwsfst.index.manifest import (
    MANIFEST,
    SPARE,
    UNFINISHED,
    Manifest,
    SegmentInfo,
    manifest_bytes,
    new_name,
    parse_manifest,
    read_manifest,
    replace_file,
    sync_folder,
    write_attachment,
    write_manifest,
)
from kwsfst.index.segment import Segment

log = logging.getLogger(__name__)

LOCK = "writer.lock"
# Held from a sync's first commit to its last.
SYNC_LOCK = "sync.lock"
_WRITTEN = re.compile(r"[\w-]+-[0-9a-f]{16}\.(segment|data|staging)|manifest\.(json|spare)\.pending")
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Transaction:
    """Files written to `folder` become part of the index only at `commit`."""

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest

    @cached_property
    def staging(self) -> Path:
        """Where workers write. It goes when the transaction ends, so one that runs on has nowhere to write."""
        path = self.folder.resolve() / new_name("workers", "staging")
        path.mkdir()
        return path

    def adopt(self, segments: Iterable[SegmentInfo]) -> None:
        """Move these segments out of `staging`. Those of tasks that died or ran twice stay behind."""
        for info in segments:
            os.rename(self.staging / info.file.name, self.folder / info.file.name)

    def commit(self, manifest: Manifest) -> None:
        segments = [info if info.recordings else self._with_recordings(info) for info in manifest.segments]
        manifest = replace(manifest, generation=self.manifest.generation + 1, segments=segments)
        write_manifest(self.folder, manifest)
        self.manifest = manifest
        (self.folder / UNFINISHED).unlink(missing_ok=True)

    def _with_recordings(self, info: SegmentInfo) -> SegmentInfo:
        names = Segment(self.folder, info).recordings()
        return replace(info, recordings=write_attachment(self.folder, "recordings", json.dumps(names).encode()))


@contextmanager
def locked(folder: Path, wait: float = 3600.0, name: str = LOCK) -> Iterator[None]:
    """Hold the writer's lock, waiting up to `wait` seconds for it. The kernel frees the lock of a dead process."""
    lock = FileLock(folder / name)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        log.info("Waiting for another writer of %s to finish.", folder)
        try:
            lock.acquire(timeout=wait)
        except Timeout:
            raise KwsfstError(f"{folder}: another process holds the writer's lock. Try again later.") from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def writing(folder: Path, create: bool = False, wait: float = 3600.0) -> Iterator[Transaction]:
    """The index's one transaction. With `create`, a missing or empty folder is an index that holds nothing."""
    made = create and not folder.exists()
    if create:
        _claim(folder)
    else:
        read_manifest(folder)
    with locked(folder, wait):
        new = create and _is_new(folder)
        transaction = Transaction(folder, Manifest() if new else read_manifest(folder))
        try:
            if new:
                (folder / UNFINISHED).touch()
                sync_folder(folder)
            _clear(folder)
            yield transaction
        except OSError as error:
            if error.errno not in _NO_ROOM:
                raise
            raise KwsfstError(
                f"{folder}: there is no room to write ({error.strerror}). The index is whole. "
                "Free some disk space, and run the command again."
            ) from error
        finally:
            # What cannot be cleared now is cleared by the next writer.
            with suppress(OSError, DamagedIndexError):
                _clear(folder)
                if (folder / MANIFEST).exists() or not _written(folder):
                    (folder / UNFINISHED).unlink(missing_ok=True)
                if made and os.listdir(folder) == [LOCK]:
                    (folder / LOCK).unlink()
                    folder.rmdir()


def create_if_missing(folder: Path) -> None:
    """An index that holds nothing, and can be opened."""
    if (folder / MANIFEST).exists():
        read_manifest(folder)
        return
    with writing(folder, create=True) as transaction:
        if not transaction.manifest.generation:
            transaction.commit(transaction.manifest)


def _is_new(folder: Path) -> bool:
    names = os.listdir(folder)
    return MANIFEST not in names and (UNFINISHED in names or not (SPARE in names or _written(folder)))


def _claim(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError("this is a file, and an index is a folder. Choose another name.", folder)
    folder.mkdir(parents=True, exist_ok=True)
    names = {name for name in os.listdir(folder) if not (_WRITTEN.fullmatch(name) or name.startswith("."))}
    if MANIFEST in names:
        read_manifest(folder)
    elif names - {LOCK, UNFINISHED, SPARE, "lost+found", *(["cache"] if LOCK in names else [])}:
        raise InputError("this folder holds other files, and is not an index. Choose a new or empty one.", folder)


def _written(folder: Path) -> list[str]:
    return [name for name in os.listdir(folder) if _WRITTEN.fullmatch(name)]


def _clear(folder: Path) -> None:
    """Delete what the manifest on disk does not list. Open snapshots keep their mappings."""
    if _is_new(folder):
        (folder / SPARE).unlink(missing_ok=True)
        listed = set()
    else:
        data = manifest_bytes(folder)
        listed = {file.name for file in parse_manifest(data, folder).files}
        _renew_spare(folder / SPARE, data)
    for name in _written(folder):
        with suppress(OSError):
            if name.endswith(".staging"):
                # Renamed first, so that no worker adds a file while it is emptied.
                shutil.rmtree((folder / name).rename(folder / new_name("ended", "staging")))
            elif name not in listed:
                (folder / name).unlink()


def _renew_spare(spare: Path, data: bytes) -> None:
    """After a commit that was cut short, the spare lists files that are about to be deleted."""
    try:
        if not (spare.exists() and spare.read_bytes() == data):
            replace_file(spare, data)
    except OSError:
        spare.unlink(missing_ok=True)

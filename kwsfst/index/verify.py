"""Finding the damaged and missing files of an index, and the recordings that they held."""

import json
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kwsfst.errors import DamagedIndexError, InputError
from kwsfst.index.container import is_whole
from kwsfst.index.manifest import (
    MANIFEST,
    SPARE,
    Manifest,
    SegmentInfo,
    StoredFile,
    checksum,
    parse_manifest,
    read_manifest,
)
from kwsfst.index.segment import Segment
from kwsfst.index.snapshot import Snapshot
from kwsfst.runtime.progress import progress
from kwsfst.runtime.workers import map_in_threads

_CHANGED = "is damaged: its contents have changed"


class Damage(NamedTuple):
    """A file that is not as it was written, what it `held`, and the recordings whose lattices were in it."""

    file: Path
    problem: str
    held: str
    recordings: tuple[str, ...] = ()

    def __str__(self) -> str:
        named = f" Recordings affected ({len(self.recordings):,}): {' '.join(self.recordings)}"
        return f"{self.file} {self.problem}. It held {self.held}.{named if self.recordings else ''}"


def verify(folder: Path, jobs: int | None = None) -> list[Damage]:
    """Read every file. It takes no lock: what a writer deletes meanwhile is not damage."""
    problems: dict[StoredFile, str | None] = {}
    while True:
        manifest, damage = _manifests(folder)
        unread = [file for file in manifest.files if file not in problems]
        if not unread:
            return damage + _described(folder, manifest, {file: what for file, what in problems.items() if what})
        problems.update(zip(unread, _problems(folder, unread, jobs), strict=True))
        if not any(problems[file] for file in manifest.files):
            return damage


def check_holders(snapshot: Snapshot, keys: ArrayLike) -> None:
    """Check the segments that hold these utterances, before anyone is told that they are already indexed."""
    rows = np.flatnonzero(np.isin(snapshot.column("key"), np.asarray(keys, np.int64)) & snapshot.live)
    for g in np.unique(snapshot.first_rows.searchsorted(rows, "right") - 1).tolist():
        snapshot.segments[g].container.verify()


def read_spare(folder: Path) -> Manifest | None:
    try:
        return parse_manifest((folder / SPARE).read_bytes(), folder)
    except (OSError, DamagedIndexError, InputError):
        return None


def _manifests(folder: Path) -> tuple[Manifest, list[Damage]]:
    """The manifest, or else its spare, and the damage to the two."""

    def lost(name: str, held: str, recordings: Iterable[str] = ()) -> Damage:
        problem = _CHANGED if (folder / name).exists() else "is missing"
        return Damage(folder / name, problem, held, tuple(sorted(set(recordings))))

    try:
        manifest = read_manifest(folder)
    except DamagedIndexError:
        if spare := read_spare(folder):
            return spare, [lost(MANIFEST, "the list of the index's files, of which there is a spare")]
        names: list[str] = []
        for path in folder.glob("recordings-*.data"):
            with suppress(OSError, ValueError):
                names += json.loads(path.read_bytes())
        return Manifest(), [lost(MANIFEST, "the list of the index's files, whose spare is lost too", names)]
    return manifest, [] if read_spare(folder) else [lost(SPARE, "a spare copy of the manifest")]


def _problems(folder: Path, files: Sequence[StoredFile], jobs: int | None) -> list[str | None]:
    with progress("Verifying", sum(file.size for file in files)) as advance:

        def check(file: StoredFile) -> str | None:
            problem = _problem(folder, file)
            advance(file.size)
            return problem

        return map_in_threads(check, files, jobs)


def _problem(folder: Path, file: StoredFile) -> str | None:
    path = folder / file.name
    try:
        if (size := os.path.getsize(path)) != file.size:
            return f"is damaged: it has {size:,} bytes, not {file.size:,}"
        whole = is_whole(folder, file) if path.suffix == ".segment" else checksum(path.read_bytes()) == file.checksum
    except FileNotFoundError:
        return "is missing"
    except PermissionError:
        # Not damage, and no reason for a repair to drop the file.
        raise
    except OSError as error:
        return f"cannot be read ({error.strerror})"
    return None if whole else _CHANGED


def _described(folder: Path, manifest: Manifest, problems: dict[StoredFile, str]) -> list[Damage]:
    damage = []
    for info in manifest.segments:
        if info.file in problems:
            names = recordings_of(folder, info)
            held = f"the {info.unit} lattices of {info.live:,} utterances" + ("" if names else ", whose names are lost")
            affected = tuple(sorted(set(names.values())))
            damage.append(Damage(folder / info.file.name, problems[info.file], held, affected))
        if info.recordings and info.recordings in problems:
            held = f"a spare list of the recordings in {info.file.name}"
            damage.append(Damage(folder / info.recordings.name, problems[info.recordings], held))
    for kind, file in manifest.attachments.items():
        if file in problems:
            damage.append(Damage(folder / file.name, problems[file], f"the index's {kind} data"))
    return damage


def recordings_of(folder: Path, info: SegmentInfo) -> dict[int, str]:
    """The recording at each position that has not been removed, from whichever file can still say."""
    live = sorted(set(range(info.utterances)).difference(info.removed))
    if info.recordings and not _problem(folder, info.recordings):
        names = json.loads((folder / info.recordings.name).read_bytes())
        return {u: names[u] for u in live}
    try:
        segment = Segment(folder, info)
        return {u: segment.place(u).recording for u in live}
    except (OSError, DamagedIndexError):
        return {}

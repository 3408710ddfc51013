"""The one small file that says what an index holds. Replacing it commits a new version."""

import json
import os
import re
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import xxhash

from kwsfst.errors import DamagedIndexError, InputError
from kwsfst.lattice.origin import Origin

FORMAT_VERSION = 2
MANIFEST = "manifest.json"
# Read only to repair an index. It is replaced just before the manifest, so it is never the older of the two.
SPARE = "manifest.spare"
# Present until the first commit, so that an unfinished first build is told apart from a lost manifest.
UNFINISHED = "unfinished"
_FORMAT = "kwsfst-index"
# Keys are sorted, so a manifest names its format before it lists its segments.
_HEAD = 16 << 10
_STATED_CHECKSUM = re.compile(rb'"checksum":"[0-9a-f]+","format":')
_STATED_VERSION = re.compile(rb'"format":"kwsfst-index","format_version":(\d{1,9}),')


@dataclass(frozen=True)
class StoredFile:
    """An immutable file of the index's folder."""

    name: str
    size: int
    checksum: str


@dataclass(frozen=True)
class SegmentInfo:
    """`removed` lists the positions of the utterances that no longer count; `seconds` is the speech of the rest.

    `recordings` is written at the commit. It names each utterance's recording, for when the segment cannot.
    `origin` is what all its utterances share; each one's source file is in the segment.
    """

    file: StoredFile
    unit: str
    tiers: list[str]
    utterances: int
    seconds: float
    states: int
    arcs: int
    origin: Origin
    removed: list[int] = field(default_factory=list)
    recordings: StoredFile | None = None

    @property
    def live(self) -> int:
        return self.utterances - len(self.removed)


@dataclass(frozen=True)
class Manifest:
    """`tiers` are those derived from word lattices. `attachments` are the lexicon and other whole-index data."""

    generation: int = 0
    segments: list[SegmentInfo] = field(default_factory=list)
    tiers: list[str] = field(default_factory=list)
    attachments: dict[str, StoredFile] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    format_version: int = FORMAT_VERSION

    @property
    def files(self) -> list[StoredFile]:
        of_segments = [file for segment in self.segments for file in (segment.file, segment.recordings) if file]
        return of_segments + list(self.attachments.values())

    @property
    def units(self) -> list[str]:
        """What the recogniser's outputs are made of, words first."""
        return sorted({segment.unit for segment in self.segments}, key=lambda unit: (unit != "word", unit))

    def seconds(self, unit: str) -> float:
        return round(sum(segment.seconds for segment in self.segments if segment.unit == unit), 3)


def checksum(data: bytes | memoryview) -> str:
    return xxhash.xxh3_64_hexdigest(data)


def _canonical(body: dict[str, Any]) -> bytes:
    return json.dumps(body, sort_keys=True, separators=(",", ":")).encode()


def _segment(entry: dict[str, Any]) -> SegmentInfo:
    files = {name: StoredFile(**entry[name]) for name in ("file", "recordings") if entry.get(name)}
    return SegmentInfo(**{**entry, **files, "origin": Origin(*entry["origin"])})


def _upgrade_from_version_1(body: dict[str, Any]) -> None:
    """Version 1 knew only whether the embedded recogniser had decoded any of the index's speech."""
    embedded = body["settings"].pop("recogniser", None) == "pocketsphinx"
    for entry in body["segments"]:
        entry["origin"] = Origin("lattice", "pocketsphinx", "en") if embedded else Origin("unknown")


def parse_manifest(data: bytes, folder: Path) -> Manifest:
    try:
        body = json.loads(data)
        if "format_version" not in body and not _was_an_index(folder):
            raise _not_an_index(folder)
        version, stated = body["format_version"], body.pop("checksum", None)
        if version > FORMAT_VERSION:
            raise InputError(
                f"this index has format version {version}, which is newer than this kwsfst reads "
                f"(version {FORMAT_VERSION}). Upgrade kwsfst.",
                folder,
            )
        if stated != checksum(_canonical(body)):
            raise _lost_manifest(folder, "damaged")
        if version == 1:
            _upgrade_from_version_1(body)
        segments = [_segment(entry) for entry in body["segments"]]
        attachments = {name: StoredFile(**entry) for name, entry in body["attachments"].items()}
        manifest = Manifest(body["generation"], segments, body["tiers"], attachments, body["settings"], version)
        # Names come from the file, and are opened and deleted.
        if any(os.path.basename(file.name) != file.name for file in manifest.files):
            raise _lost_manifest(folder, "damaged")
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise _lost_manifest(folder, "damaged") from error
    return manifest


def _was_an_index(folder: Path) -> bool:
    return folder.is_dir() and ((folder / SPARE).exists() or any(folder.glob("*.segment")))


def _not_an_index(folder: Path) -> InputError:
    what = "this is not a kwsfst index" if folder.exists() else "there is no such index"
    return InputError(f"{what}. Make one with: kwsfst index LATTICES -o INDEX", folder)


def _lost_manifest(folder: Path, how: str) -> DamagedIndexError:
    return DamagedIndexError(f"{folder / MANIFEST} is {how}. To restore it, run: kwsfst verify --repair {folder}")


def manifest_bytes(folder: Path) -> bytes:
    try:
        with open(f"{folder}{os.sep}{MANIFEST}", "rb", buffering=0) as file:
            return file.read()
    except (FileNotFoundError, NotADirectoryError):
        if (folder / UNFINISHED).exists():
            raise InputError("its first build has not finished. Wait for it, or run it again.", folder) from None
        if (folder / MANIFEST).is_file():
            return manifest_bytes(folder)
        raise (_lost_manifest(folder, "missing") if _was_an_index(folder) else _not_an_index(folder)) from None


def identifying_head(data: bytes) -> bytes:
    """A manifest as far as its checksum, which comes before its segments and tells it from any other."""
    found = _STATED_CHECKSUM.search(data)
    return data[: found.end()] if found else data + b"\0"


def begins_with(path: str, head: bytes) -> bool:
    """Every search asks this, so it takes the shortest way to the file."""
    try:
        file = os.open(path, os.O_RDONLY)
        try:
            return os.read(file, len(head)) == head
        finally:
            os.close(file)
    except OSError:
        return False


def read_manifest(folder: Path) -> Manifest:
    return parse_manifest(manifest_bytes(folder), folder)


def check_manifest(folder: Path) -> None:
    """Refuse what is not an index of a known format. Of a long manifest, only the head is read."""
    with suppress(OSError), open(os.path.join(folder, MANIFEST), "rb") as file:
        head = file.read(_HEAD)
        if len(head) == _HEAD and (stated := _STATED_VERSION.search(head)) and int(stated[1]) <= FORMAT_VERSION:
            return
    read_manifest(folder)


def write_manifest(folder: Path, manifest: Manifest) -> None:
    """Publish `manifest`, atomically and durably. Its files must be on disk already."""
    body = {"format": _FORMAT, **asdict(manifest), "format_version": FORMAT_VERSION}
    data = _canonical({**body, "checksum": checksum(_canonical(body))})
    replace_file(folder / SPARE, data)
    replace_file(folder / MANIFEST, data)


def replace_file(path: Path, data: bytes) -> None:
    """Atomically and durably. The names made in its folder before it are made durable too."""
    pending = path.with_name(f"{path.name}.pending")
    # A dead writer's file may belong to another user of the folder.
    pending.unlink(missing_ok=True)
    _write_new(pending, data)
    os.replace(pending, path)
    sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _write_new(path: Path, data: bytes) -> None:
    with open(path, "xb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def new_name(kind: str, suffix: str) -> str:
    """Names are never used twice, so a name always means the same bytes."""
    return f"{kind}-{os.urandom(8).hex()}.{suffix}"


def write_attachment(folder: Path, kind: str, data: bytes) -> StoredFile:
    stored = StoredFile(new_name(kind, "data"), len(data), checksum(data))
    _write_new(folder / stored.name, data)
    return stored


def damaged_file(path: Path, what: str = "is damaged") -> DamagedIndexError:
    return DamagedIndexError(f"{path} {what}. To see which recordings it held, run: kwsfst verify {path.parent}")

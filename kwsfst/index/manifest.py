"""The one small file that says what an index holds. Replacing it commits a new version."""

import json
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import xxhash

from kwsfst.errors import DamagedIndexError, InputError

FORMAT_VERSION = 1
MANIFEST = "manifest.json"


@dataclass(frozen=True)
class StoredFile:
    """An immutable file of the index's folder."""

    name: str
    size: int
    checksum: str


@dataclass(frozen=True)
class SegmentInfo:
    """`removed` lists the positions of the utterances that no longer count; `seconds` is the speech of the rest."""

    file: StoredFile
    unit: str
    tiers: list[str]
    utterances: int
    seconds: float
    states: int
    arcs: int
    removed: list[int] = field(default_factory=list)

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

    @property
    def files(self) -> list[StoredFile]:
        return [segment.file for segment in self.segments] + list(self.attachments.values())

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


def parse_manifest(data: bytes, folder: Path) -> Manifest:
    damaged = DamagedIndexError(f"{folder / MANIFEST} is damaged. Restore it from a copy, or index again.")
    try:
        body = json.loads(data)
        version, stated = body["format_version"], body.pop("checksum", None)
        if version > FORMAT_VERSION:
            raise InputError(
                f"this index has format version {version}, which is newer than this kwsfst reads "
                f"(version {FORMAT_VERSION}). Upgrade kwsfst.",
                folder,
            )
        if stated != checksum(_canonical(body)):
            raise damaged
        segments = [SegmentInfo(**{**entry, "file": StoredFile(**entry["file"])}) for entry in body["segments"]]
        attachments = {name: StoredFile(**entry) for name, entry in body["attachments"].items()}
        manifest = Manifest(body["generation"], segments, body["tiers"], attachments, body["settings"])
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise damaged from error
    # Names come from the file, and are opened and deleted.
    if any(os.path.basename(file.name) != file.name for file in manifest.files):
        raise damaged
    return manifest


def manifest_bytes(folder: Path) -> bytes:
    try:
        with open(os.path.join(folder, MANIFEST), "rb") as file:
            return file.read()
    except (FileNotFoundError, NotADirectoryError):
        if folder.is_dir() and any(folder.glob("*.segment")):
            cause = f"{MANIFEST} is missing: the index is damaged, or its first build did not finish"
            raise DamagedIndexError(f"{folder}: {cause}. Run kwsfst index again.") from None
        what = "this is not a kwsfst index" if folder.exists() else "there is no such index"
        raise InputError(f"{what}. Make one with: kwsfst index LATTICES -o INDEX", folder) from None


def read_manifest(folder: Path) -> Manifest:
    return parse_manifest(manifest_bytes(folder), folder)


def write_manifest(folder: Path, manifest: Manifest) -> None:
    """Publish `manifest`, atomically and durably. Its files must be on disk already."""
    body = {"format": "kwsfst-index", "format_version": FORMAT_VERSION, **asdict(manifest)}
    pending = folder / f"{MANIFEST}.pending"
    with open(pending, "wb") as file:
        file.write(_canonical({**body, "checksum": checksum(_canonical(body))}))
        file.flush()
        os.fsync(file.fileno())
    _sync(folder)
    os.replace(pending, folder / MANIFEST)
    _sync(folder)


def _sync(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_attachment(folder: Path, kind: str, data: bytes) -> StoredFile:
    stored = StoredFile(f"{kind}-{os.urandom(8).hex()}.data", len(data), checksum(data))
    with open(folder / stored.name, "xb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    return stored


def damaged_file(path: Path, what: str = "is damaged") -> DamagedIndexError:
    return DamagedIndexError(f"{path} {what}. To see which recordings it held, run: kwsfst verify {path.parent}")

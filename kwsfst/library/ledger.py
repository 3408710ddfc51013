"""What an index remembers of the files of the folders that it follows. It is committed with their speech."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from kwsfst.index.manifest import Manifest, checksum, damaged_file
from kwsfst.library.folder import Scan, Stamp, is_within, scan

if TYPE_CHECKING:
    from kwsfst.ingest.naming import Role

ATTACHMENT = "files"
_UNMOUNTED = "another disk was here, and has no files now. Its speech is kept until you use kwsfst remove."


class Entry(NamedTuple):
    """A file as it was last seen. One that was read has its recording's `name`, and has stored that many `lattices`.

    `digest` is of the contents that were read. `error` is why some or all of them could not be.
    """

    stamp: Stamp
    role: "Role"
    name: str = ""
    digest: str = ""
    lattices: int = 0
    error: str = ""

    def doubted(self) -> "Entry":
        """The entry of a file that is to be read again, as if it had changed."""
        return self._replace(stamp=self.stamp._replace(changed=0), digest="")


@dataclass
class Ledger:
    """`speech` identifies the index's speech at the last sync, and `options` how the files were read then.

    `disks` are the places within the `folders` where another disk has been seen.
    """

    folders: list[str] = field(default_factory=list)
    disks: list[str] = field(default_factory=list)
    files: dict[str, Entry] = field(default_factory=dict)
    speech: str = ""
    options: str = ""

    @classmethod
    def of(cls, index: Path, manifest: Manifest) -> "Ledger":
        if (stored := manifest.attachments.get(ATTACHMENT)) is None:
            return cls()
        data = (index / stored.name).read_bytes() if (index / stored.name).exists() else b""
        if checksum(data) != stored.checksum:
            raise damaged_file(index / stored.name)
        body = json.loads(data)
        files = {path: Entry(Stamp(*stamp), *rest) for path, (stamp, *rest) in body.pop("files").items()}
        return cls(files=files, **body)

    def to_bytes(self) -> bytes:
        return json.dumps(vars(self), sort_keys=True, separators=(",", ":")).encode()

    def scan(self, folder: str) -> Scan:
        """What the folder holds now, under the path by which it was first given, which may be through a link."""
        real = os.path.realpath(folder)
        found = scan(next((known for known in self.folders if os.path.realpath(known) == real), folder))
        for disk in self.disks:
            if is_within(disk, found.top) and not any(is_within(path, disk) for path in found.files):
                if any(entry.lattices and is_within(path, disk) for path, entry in self.files.items()):
                    found.unreadable.setdefault(disk, _UNMOUNTED)
        return found

    def changed(self, found: Scan) -> list[str]:
        """The files that are new, or are not as they were."""
        files = self.files
        return [path for path, stamp in found.files.items() if path not in files or files[path].stamp != stamp]

    def error_of(self, path: str) -> str:
        return self.files[path].error if path in self.files else ""

    def errors(self, top: str) -> dict[str, str]:
        return {path: entry.error for path, entry in self.files.items() if entry.error and is_within(path, top)}


def speech_of(manifest: Manifest) -> str:
    return checksum(json.dumps([(info.file.name, info.removed) for info in manifest.segments]).encode())

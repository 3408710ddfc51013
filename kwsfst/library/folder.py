"""What a folder holds now, told without opening its files."""

import os
import re
import signal
import sys
import time
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import xxhash

from kwsfst.index.manifest import MANIFEST, SPARE

# A file is taken to be whole once it has not changed for this many seconds.
SETTLING = 2.0
# What browsers, yt-dlp, and programs that copy call a file until it is whole.
_UNFINISHED = re.compile(r"\.(part|part-Frag\d+|partial|crdownload|download|filepart|ytdl|tmp|temp\.\w+|!qB)$")
_KALDI_ARCHIVE = re.compile(r"lat\.\d+(\.gz)?")
_NOT_USERS = (".", "__MACOSX")


class Stamp(NamedTuple):
    """Times are in nanoseconds. No program can change a file and keep its `changed` time."""

    size: int
    modified: int
    inode: int
    changed: int

    @classmethod
    def of(cls, status: os.stat_result) -> "Stamp":
        return cls(status.st_size, status.st_mtime_ns, status.st_ino, status.st_ctime_ns)


@dataclass
class Scan:
    """Paths are absolute. A Kaldi decode folder counts as one file, and is also among `decodes`.

    `disks` are the folders that lie on another disk than the one above. `unreadable` has the cause for each folder
    or link that could not be followed. What was there may still be.
    """

    top: str
    files: dict[str, Stamp] = field(default_factory=dict)
    decodes: set[str] = field(default_factory=set)
    disks: set[str] = field(default_factory=set)
    unreadable: dict[str, str] = field(default_factory=dict)

    def lacks(self, path: str) -> bool:
        """Whether a file of this folder is known to be gone."""
        if path in self.files or not is_within(path, self.top):
            return False
        return not any(is_within(path, place) for place in self.unreadable)


def is_within(path: str, folder: str) -> bool:
    return path == folder or path.startswith(folder.rstrip(os.sep) + os.sep)


def scan(top: str) -> Scan:
    found = Scan(top)
    seen, folders, devices = set[tuple[int, int]](), [top], dict[str, int]()
    while folders:
        folder = folders.pop()
        try:
            status = os.stat(folder)
            devices[folder] = status.st_dev
            if folder != top and devices[os.path.dirname(folder)] != status.st_dev:
                found.disks.add(folder)
            # Links may lead round in a circle.
            if (status.st_dev, status.st_ino) not in seen:
                seen.add((status.st_dev, status.st_ino))
                folders += sorted(_scan_one(folder, found), reverse=True)
        except OSError as error:
            found.unreadable[folder] = f"the folder cannot be read: {error.strerror}."
    return found


def _scan_one(folder: str, found: Scan) -> Iterator[str]:
    """Adds the folder's own files, and yields its folders."""
    with os.scandir(folder) as listing:
        entries = {entry.name: entry for entry in listing if not entry.name.startswith(_NOT_USERS)}
    if SPARE in entries and MANIFEST in entries:
        return
    if archives := [Stamp.of(entry.stat()) for name, entry in entries.items() if _KALDI_ARCHIVE.fullmatch(name)]:
        sizes, modified, inodes, changed = zip(*archives, strict=True)
        found.files[folder] = Stamp(sum(sizes), max(modified), sum(inodes), max(changed))
        found.decodes.add(folder)
        return
    for name, entry in entries.items():
        try:
            if entry.is_dir():
                yield entry.path
            elif not _UNFINISHED.search(name):
                status = entry.stat()
                if entry.is_file():
                    found.files[entry.path] = Stamp.of(status)
        except OSError as error:
            if os.path.lexists(entry.path):
                found.unreadable[entry.path] = f"the link cannot be followed: {error.strerror}."


def unsettled(found: Scan, paths: Collection[str]) -> set[str]:
    """Those of these files that are still being written. It waits, if it is too soon to tell."""
    if not paths:
        return set()
    age = time.time() - max(found.files[path].modified for path in paths) / 1e9
    moved_on: set[str] = set()
    if age < SETTLING:
        # Another machine's clock may put a file in the future.
        time.sleep(min(SETTLING - age, SETTLING))
        later = scan(found.top).files
        moved_on = {path for path in paths if later.get(path, found.files[path]) != found.files[path]}
    return moved_on | {path for path in paths if _is_open_for_writing(path)}


def _is_open_for_writing(path: str) -> bool:
    """A copy that has stalled. Linux tells the file's owner, by refusing a lease."""
    if sys.platform != "linux":
        return False
    import fcntl

    with suppress(OSError), open(path, "rb", buffering=0) as file:
        # A writer that comes during the lease sends a signal, and the usual one would end this process.
        fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
        try:
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        except BlockingIOError:
            # NFS and SMB refuse leases for other reasons too.
            return _is_local(path)
        fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    return False


def _is_local(path: str) -> bool:
    """Whether the file system that holds `path` is none of the network's."""
    device = os.stat(path).st_dev
    with open("/proc/self/mountinfo", errors="replace") as mounts:
        own = [line for line in mounts if line.split()[2] == f"{os.major(device)}:{os.minor(device)}"]
    return not any(line.split(" - ")[1].startswith(("nfs", "cifs", "smb", "fuse", "9p", "ceph")) for line in own)


def digest(path: str) -> str:
    """The contents' identity, by which a file is known wherever it moves. Empty for what cannot be read."""
    hashed = xxhash.xxh3_128()
    try:
        with open(path, "rb") as file:
            while block := file.read(1 << 20):
                hashed.update(block)
    except OSError:
        return ""
    return hashed.hexdigest()

"""What a sync tells of itself."""

import os
from dataclasses import dataclass, field
from typing import NamedTuple


class Failure(NamedTuple):
    """A file, by its path below the folder, and why some or all of it could not be read."""

    file: str
    cause: str


@dataclass
class SyncReport:
    """What a sync has done so far. Files are named by their paths below the folder.

    `waiting` are still being copied. `failed` includes files that failed earlier and have not changed since.
    `recordings` are those that were just read. `pending` are yet to be read, in order, and `commits` counts the new
    versions of the index.
    """

    added: list[str] = field(default_factory=list)
    changed: list[str] = field(default_factory=list)
    moved: list[str] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)
    waiting: list[str] = field(default_factory=list)
    failed: list[Failure] = field(default_factory=list)
    recordings: list[str] = field(default_factory=list)
    pending: list[str] = field(default_factory=list)
    commits: int = 0


def failures(errors: dict[str, str], top: str) -> list[Failure]:
    return [Failure(os.path.relpath(path, top), cause) for path, cause in sorted(errors.items())]

"""Bringing an index into step with a folder."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from kwsfst.errors import DamagedIndexError, InputError
from kwsfst.index.manifest import MANIFEST, checksum, read_manifest
from kwsfst.library.folder import unsettled
from kwsfst.library.ledger import Ledger, speech_of
from kwsfst.library.report import SyncReport, failures

# These bear on how quickly files are read, and not on whether they can be.
_OF_RUNNING = ("jobs", "scheduler", "replace")


def sync(
    index: Path,
    folder: Path,
    options: dict[str, Any],
    report: SyncReport | None = None,
    tell: Callable[[SyncReport], None] = lambda report: None,
) -> SyncReport:
    """`options` are those of `Index.build` and `read_lattices`. `report` is filled in, and told before each step."""
    top, report = checked_folder(index, folder), report or SyncReport()
    options = {name: value for name, value in options.items() if value is not None}
    if "model" in options:
        raise InputError("a sync takes no model. Pass the model to search instead.")
    if idle := report_if_idle(index, top, options):
        report.waiting, report.failed = idle.waiting, idle.failed
        return report
    # Loading the readers and the kernels takes longer than finding that nothing has changed.
    from kwsfst.library.steps import Steps

    Steps(index, options, _digest(options), report).run(top, tell)
    return report


def checked_folder(index: Path, folder: Path) -> str:
    if not folder.exists():
        raise InputError("there is no such folder, so nothing was synced or dropped. Is its disk mounted?", folder)
    if not folder.is_dir():
        raise InputError("this is a file, and only a folder can be synced.", folder)
    if Path(os.path.realpath(folder)).is_relative_to(os.path.realpath(index)):
        raise InputError("the index needs a folder of its own, apart from the recordings.", index)
    return os.path.abspath(folder)


def report_if_idle(index: Path, top: str, options: dict[str, Any]) -> SyncReport | None:
    """The report of a sync that would have nothing to do. It reads none of the folder's files, and takes no lock."""
    if options.get("replace") or not (index / MANIFEST).exists():
        return None
    # A writer may have just replaced the ledger. The sync itself reports real damage.
    with suppress(DamagedIndexError, FileNotFoundError):
        manifest = read_manifest(index)
        listed = {file.name for file in manifest.files}
        # A sync that was killed after its last commit has left files to clear.
        if any(name.endswith((".segment", ".data", ".staging")) and name not in listed for name in os.listdir(index)):
            return None
        ledger = Ledger.of(index, manifest)
        top = (found := ledger.scan(top)).top
        errors, changed = ledger.errors(top), ledger.changed(found)
        same = (
            top in ledger.folders and ledger.speech == speech_of(manifest) and not any(map(found.lacks, ledger.files))
        )
        if same and (not errors or ledger.options == _digest(options)) and unsettled(found, changed) == set(changed):
            waiting = sorted(os.path.relpath(path, top) for path in changed)
            return SyncReport(waiting=waiting, failed=failures(errors | found.unreadable, top))
    return None


def _digest(options: dict[str, Any]) -> str:
    """A file that failed is tried again when this changes."""
    given = {name: str(value) for name, value in options.items() if value and name not in _OF_RUNNING}
    return checksum(ascii(sorted(given.items())).encode())

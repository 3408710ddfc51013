"""The parts of kwsfst index that follow a folder: --sync and --alert."""

import logging
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kwsfst.cli.display import counted
from kwsfst.cli.hit_table import write_table
from kwsfst.library.report import SyncReport
from kwsfst.library.sync import checked_folder, sync

if TYPE_CHECKING:
    from kwsfst.values.term import Term

log = logging.getLogger(__name__)


def sync_folders(index: Path, folders: list[str], options: dict[str, Any], added: list[str]) -> None:
    """`added` gains the recordings that were read, even if a later step fails."""
    paths = [Path(folder).expanduser() for folder in folders]
    for path in paths:
        checked_folder(index, path)
    for path in paths:
        report = SyncReport()
        try:
            sync(index, path, options, report, _tell)
        finally:
            added += report.recordings
            for failure in report.failed:
                log.warning("could not read %s: %s", path / failure.file, failure.cause)
        for file in report.waiting:
            log.info("%s is still being written, and waits for the next sync.", path / file)
        log.info("%s: %s.", index, _summary(report))


def _tell(report: SyncReport) -> None:
    if done := len(report.added) + len(report.changed):
        log.info("%s can be searched now; %s to go.", counted(done, "file"), f"{len(report.pending):,}")


def _summary(report: SyncReport) -> str:
    lists = {"added": report.added, "read again": report.changed, "followed": report.moved, "dropped": report.dropped}
    done = [f"{verb} {counted(len(files), 'file')}" for verb, files in lists.items() if files] or [
        "nothing has changed"
    ]
    left = {"waiting": len(report.waiting), "failed": len(report.failed)}
    return "; ".join(done + [f"{count:,} {state}" for state, count in left.items() if count])


def print_alerts(index: Path, terms: "list[Term]", added: list[str], form: str) -> None:
    """A table is printed only if there are hits, so that cron sends mail only then."""
    import numpy as np

    from kwsfst.api.index import Index
    from kwsfst.formats.hit_lists import write_hits

    opened = Index.open(index)
    hits = opened.alerts(terms, added)
    if form != "table":
        write_hits(hits, sys.stdout, form)
        return
    found, term = np.unique(hits.term, return_inverse=True)
    write_table(opened, hits.replace(terms=[terms[at] for at in found.tolist()], term=term), sys.stdout)

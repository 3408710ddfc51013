"""One step of a sync: what the index holds of each file, and the commit that changes it."""

import os
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from kwsfst.index.manifest import Manifest
from kwsfst.index.removal import remove_rows
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.sources import recordings_in, rows_by_source
from kwsfst.index.transaction import Transaction
from kwsfst.index.writer import attached
from kwsfst.library.folder import Scan
from kwsfst.library.ledger import ATTACHMENT, Ledger, speech_of
from kwsfst.library.report import SyncReport, failures
from kwsfst.runtime.arrays import Array

_NO_ROWS = np.empty(0, np.int64)


class Step:
    """`held` has the rows of each file, as the step found them. Those with no recorded source are under ""."""

    def __init__(self, transaction: Transaction, found: Scan, report: SyncReport) -> None:
        self.transaction, self.found, self.report = transaction, found, report
        self.snapshot = Snapshot(transaction.folder, transaction.manifest)
        self.ledger = Ledger.of(transaction.folder, transaction.manifest)
        self.held = self.rows_by_file(self.snapshot)
        # Another writer may have removed speech, or a repair dropped it.
        for path, entry in self.ledger.files.items():
            if (left := len(self.held.get(path, _NO_ROWS))) < entry.lattices:
                self.ledger.files[path] = entry.doubted()._replace(lattices=left)

    def rows_by_file(self, snapshot: Snapshot) -> dict[str, Array]:
        """The archives of a Kaldi decode count as their folder's."""
        decodes = self.found.decodes | {path for path, entry in self.ledger.files.items() if entry.role == "kaldi"}
        held = defaultdict(list)
        for source, rows in rows_by_source(snapshot).items():
            held[os.path.dirname(source) if decodes and os.path.dirname(source) in decodes else source].append(rows)
        # Format 1 kept no sources, but what it decoded came from the recording's audio.
        for row in np.concatenate(held.pop("", [_NO_ROWS])).tolist():
            decoded = snapshot.origin(row).recogniser
            held[snapshot.audio.get(snapshot.utterances[row].recording, "") if decoded else ""].append(np.array([row]))
        return {path: np.concatenate(rows) for path, rows in held.items()}

    def rows_of(self, paths: Iterable[str]) -> Array:
        return np.concatenate([_NO_ROWS, *(self.held.get(path, _NO_ROWS) for path in paths)])

    def recordings(self, rows: Array) -> set[str]:
        return set(recordings_in(self.snapshot, rows))

    def without(self, rows: Array) -> Manifest:
        return remove_rows(self.snapshot, np.isin(np.arange(len(self.snapshot.utterances)), rows))

    def relative(self, paths: Iterable[str | Path]) -> list[str]:
        return [os.path.relpath(path, self.found.top) for path in paths]

    def commit(self, manifest: Manifest) -> None:
        """Publishes the manifest and the ledger together, unless neither has changed."""
        self.ledger.speech = speech_of(manifest)
        manifest = attached(self.snapshot, manifest, {ATTACHMENT: self.ledger.to_bytes()})
        if manifest != self.transaction.manifest:
            self.transaction.commit(manifest)
            self.report.commits += 1
        self.report.failed = failures(self.ledger.errors(self.found.top) | self.found.unreadable, self.found.top)

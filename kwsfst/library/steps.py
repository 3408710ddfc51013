"""The steps of a sync. Each is one commit, so what is ready can be searched, and a kill loses one step at most."""

import os
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from kwsfst.errors import InputError, KwsfstError
from kwsfst.formats.source import Source
from kwsfst.index import building
from kwsfst.index.fields import StoredFields, found_fields
from kwsfst.index.manifest import Manifest, read_manifest
from kwsfst.index.segment import key_of
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.sources import recordings_in
from kwsfst.index.transaction import SYNC_LOCK, Transaction, create_if_missing, locked, writing
from kwsfst.index.upkeep.compact import compacted, is_scattered
from kwsfst.index.upkeep.move import Move, moved_segments
from kwsfst.index.upkeep.remove import forgetting
from kwsfst.index.upkeep.rewriting import audio_bytes
from kwsfst.index.writer import add_segments, attached, remove_rows
from kwsfst.ingest.finder import read_inputs, read_lattices, read_options
from kwsfst.ingest.naming import Input
from kwsfst.library.changes import KALDI, MEDIA, NO_ROWS, Changes, compare, rows_by_file
from kwsfst.library.folder import digest, scan
from kwsfst.library.ledger import ATTACHMENT, Entry, Ledger, speech_of
from kwsfst.library.marks import marks_following
from kwsfst.library.report import SyncReport, failures
from kwsfst.runtime.arrays import Array, Seconds

# Steps grow until they take about this long. Shorter ones would mostly load recognisers and write small segments.
STEP: Seconds = 45.0
FIRST_STEP_BYTES = 1 << 20
_GROWTH = 8
_PRESENT = "the index has the same speech already, from another file."


class Steps:
    """One sync. `snapshot`, `ledger` and `held`, the rows of each file, are as the present step found them."""

    def __init__(self, index: Path, options: dict[str, Any], options_digest: str, report: SyncReport) -> None:
        of_building = {field.name for field in fields(building.Options)}
        self.reading = {name: value for name, value in options.items() if name not in of_building or name == "lexicon"}
        given = building.Options(**{name: options[name] for name in options.keys() & of_building})
        tiers = given.tiers.replace(",", " ").split() if isinstance(given.tiers, str) else given.tiers
        self.again, self.building = given.replace, replace(given, tiers=tiers, skip_bad=True, replace=False)
        self.index, self.options_digest, self.report = index, options_digest, report
        self.read_options = read_options(**self.reading)

    def run(self, top: str, tell: Callable[[SyncReport], None]) -> None:
        create_if_missing(self.index)
        # One sync runs at a time. Other writers get their turn between its steps.
        with locked(self.index, name=SYNC_LOCK):
            reads = self._rearrange(top)
            for media in (False, True):
                for inputs in self._in_steps([each for each in reads if (each.role == MEDIA) == media]):
                    tell(self.report)
                    self._read_despite_faults(inputs)
                    del self.report.pending[: len(inputs)]
            self._compact()

    def _in_steps(self, inputs: list[Input]) -> Iterator[list[Input]]:
        """Each step's size follows from how long the caller took over the one before."""
        budget = float(FIRST_STEP_BYTES)
        while inputs:
            sizes = np.cumsum([self.found.files[str(each.path)].size for each in inputs])
            count, began = max(int(sizes.searchsorted(budget, "right")), 1), time.monotonic()
            yield inputs[:count]
            inputs, budget = inputs[count:], sizes[count - 1] * min(STEP / (time.monotonic() - began + 1e-6), _GROWTH)

    @contextmanager
    def _step(self, top: str | None = None) -> Iterator[Transaction]:
        with writing(self.index) as transaction:
            self.snapshot = Snapshot(self.index, transaction.manifest)
            self.ledger = Ledger.of(self.index, transaction.manifest)
            if top is not None:
                self.found = scan(self.ledger.spelling_of(top))
            self.held = self._rows(self.snapshot)
            self.ledger.doubt(lambda path, entry: len(self.held.get(path, NO_ROWS)) < entry.lattices)
            yield transaction

    def _rows(self, snapshot: Snapshot) -> dict[str, Array]:
        known = (path for path, entry in self.ledger.files.items() if entry.role == KALDI)
        return rows_by_file(snapshot, self.found.decodes.union(known))

    def _commit(self, transaction: Transaction, manifest: Manifest) -> None:
        self.ledger.speech = speech_of(manifest)
        manifest = attached(self.snapshot, manifest, {ATTACHMENT: self.ledger.to_bytes()})
        if manifest != transaction.manifest:
            transaction.commit(manifest)
            self.report.commits += 1
        self.report.failed = failures(self.ledger.errors(self.found.top) | self.found.unreadable, self.found.top)

    def _relative(self, paths: Iterable[str | Path]) -> list[str]:
        return [os.path.relpath(path, self.found.top) for path in paths]

    def _rows_of(self, paths: Iterable[str]) -> Array:
        return np.concatenate([NO_ROWS, *(self.held.get(path, NO_ROWS) for path in paths)])

    def _without(self, rows: Array) -> Manifest:
        return remove_rows(self.snapshot, np.isin(np.arange(len(self.snapshot.utterances)), rows))

    def _rearrange(self, top: str) -> list[Input]:
        """Drops what has gone, and follows what has moved. Returns what is left to read."""
        with self._step(top) as transaction:
            ledger, found = self.ledger, self.found
            if ledger.options != self.options_digest:
                ledger.doubt(lambda path, entry: bool(entry.error) and path in found.files)
            changes = compare(found, ledger, self.snapshot, self.held, self.read_options, self.again)
            moving = self._recordings(self._rows_of(changes.moves))
            names = {
                name: each.name for old, each in changes.moves.items() if (name := ledger.files[old].name) in moving
            }
            manifest = self._moved_and_dropped(changes, names)
            self._note(changes)
            with marks_following(self.index, names):
                self._commit(transaction, manifest)
        self.report.moved = self._relative(each.path for each in changes.moves.values())
        self.report.dropped = self._relative(path for path in changes.gone if path in self.held)
        self.report.waiting = self._relative(sorted(changes.waiting))
        self.report.pending = self._relative(each.path for each in changes.reads)
        return changes.reads

    def _recordings(self, rows: Array) -> set[str]:
        return set(recordings_in(self.snapshot, rows))

    def _moved_and_dropped(self, changes: Changes, names: dict[str, str]) -> Manifest:
        before, known = self.snapshot, self.ledger.files
        leaving = [*changes.gone, *changes.moves]
        manifest = self._without(self._rows_of(leaving))
        moves = [
            Move(self.held[old], str(each.path), known[old].name, each.name) for old, each in changes.moves.items()
        ]
        if moves:
            manifest, _ = add_segments(self.index, manifest, moved_segments(before, moves), replacing=False)
        # A user's fields wait for a recording that another file is about to give.
        read_again = {each.name: each.name for each in changes.reads}
        manifest = forgetting(before, manifest, self._recordings(self._rows_of(leaving)), leaving, read_again | names)
        return self._linked(manifest, [*changes.moves.values(), *changes.relinks], leaving)

    def _linked(self, manifest: Manifest, inputs: list[Input], gone: Collection[str]) -> Manifest:
        """With the audio and the description that now lie beside these inputs."""
        if not inputs and not gone:
            return manifest
        snapshot, gone = Snapshot(self.index, manifest, self.snapshot), set(gone)
        stored = StoredFields.of(snapshot)
        audio = {name: path for name, path in snapshot.audio.items() if path not in gone}
        for each in inputs:
            if each.audio or each.role == MEDIA:
                audio[each.name] = str(each.audio or each.path)
            stored.found[each.name] = found_fields(str(each.path), audio.get(each.name))
        return attached(snapshot, manifest, {"audio": audio_bytes(audio), "fields": stored.to_bytes()})

    def _note(self, changes: Changes) -> None:
        ledger, stamps = self.ledger, self.found.files
        moved = {
            str(each.path): ledger.files[old]._replace(stamp=stamps[str(each.path)], name=each.name)
            for old, each in changes.moves.items()
        }
        # Audio whose transcript has gone is new again, until it has been decoded.
        unread = [path for each in changes.reads if (path := str(each.path)) not in self.held]
        for path in [*changes.gone, *changes.moves, *(path for path in unread if not ledger.error_of(path))]:
            ledger.files.pop(path, None)
        ledger.files |= changes.seen | moved
        ledger.folders, ledger.options = sorted({*ledger.folders, self.found.top}), self.options_digest

    def _read_despite_faults(self, inputs: list[Input]) -> None:
        """A file on which a reader itself fails is found by halving, so that it cannot hold up the others."""
        try:
            self._read(inputs, {})
        except Exception as error:
            if _is_general(error, inputs):
                raise
            if len(inputs) > 1:
                self._read_despite_faults(inputs[: len(inputs) // 2])
                self._read_despite_faults(inputs[len(inputs) // 2 :])
            else:
                path = str(inputs[0].path)
                self._read(inputs, {path: _cause(error, path)})

    def _read(self, inputs: list[Input], errors: dict[str, str]) -> None:
        """Reads the inputs in place of what they gave before. One that now gives nothing keeps its old speech."""
        digests = {each.path: digest(str(each.path)) for each in inputs}
        source = self._source(inputs, errors)
        # The names of speech with no recorded source that is taken to have come from these files.
        claimed = {each.name for each in inputs if self.again}
        with self._step() as transaction:
            unsourced = self._recordings(self._rows_of([""]))
            while True:
                good = [each for each in inputs if str(each.path) not in errors]
                replaced = self._rows_replaced_by(good, claimed)
                manifest, report = building.add(transaction, self._without(replaced), source, self.building)
                rows = self._rows(Snapshot(self.index, manifest, self.snapshot))
                causes = _causes(good, report.skipped)
                empty = [each for each in good if str(each.path) not in rows]
                # Adding has found these to have the same words as the speech of their names.
                if same := {each.name for each in empty if str(each.path) not in causes} & unsourced - claimed:
                    claimed |= same
                else:
                    failed = [each for each in empty if str(each.path) in causes or report.present]
                    errors |= {str(each.path): causes.get(str(each.path), _PRESENT) for each in failed}
                    if not len(self._rows_replaced_by(failed, claimed)):
                        break
                source = self._source(inputs, errors)
            for each in inputs:
                self._note_read(each, digests[each.path], len(rows.get(str(each.path), NO_ROWS)), errors, causes)
            self._commit(transaction, forgetting(self.snapshot, manifest, self._recordings(replaced)))
        self.report.recordings += report.recordings

    def _source(self, inputs: list[Input], errors: dict[str, str]) -> Source:
        """The inputs that have no error yet, decoded before the index is locked."""
        good = [each for each in inputs if str(each.path) not in errors]
        source = read_inputs([each for each in good if each.role != KALDI], **self.reading)
        for each in good:
            if each.role == KALDI:
                try:
                    decode = read_lattices(each.path, **self.reading)
                except InputError as error:
                    errors[str(each.path)] = _cause(error, str(each.path))
                    continue
                source.parts += decode.parts
                source.lexicon = source.lexicon or decode.lexicon
        return building.decoded(self.index, source, self.building)

    def _rows_replaced_by(self, inputs: list[Input], claimed: set[str]) -> Array:
        rows = self._rows_of(str(path) for each in inputs for path in (each.path, each.audio) if path)
        unsourced, keys = self._rows_of([""]), [key_of(each.name) for each in inputs if each.name in claimed]
        return np.concatenate([rows, unsourced[np.isin(self.snapshot.column("recording_key")[unsourced], keys)]])

    def _note_read(
        self, each: Input, read: str, lattices: int, errors: Mapping[str, str], causes: Mapping[str, str]
    ) -> None:
        path, files = str(each.path), self.ledger.files
        error = errors.get(path) or causes.get(path, "")
        files[path] = Entry(
            self.found.files[path], each.role, each.name, "" if path in errors else read, lattices, error
        )
        if path in errors:
            return
        if (audio := str(each.audio)) in self.held:
            files[audio] = Entry(self.found.files[audio], MEDIA)
        was_held = path in self.held or audio in self.held
        (self.report.changed if was_held else self.report.added).extend(self._relative([path]))

    def _compact(self) -> None:
        """Each step leaves a small segment, and a search visits them all."""
        if self.report.commits and is_scattered(read_manifest(self.index)):
            with self._step() as transaction:
                self._commit(transaction, compacted(transaction, self.building.jobs))


def _causes(inputs: list[Input], errors: list[InputError]) -> dict[str, str]:
    """Each input's first error. One that names another file, such as a table, can be placed only by halving."""
    paths, found = {str(each.path) for each in inputs}, dict[str, list[str]]()
    for error in errors:
        file = os.path.abspath(error.file or "")
        path = next((path for path in (file, os.path.dirname(file)) if path in paths), None)
        if path is None and len(paths) > 1:
            raise LookupError(f"no one input is at fault for: {error}")
        path = path or min(paths)
        found.setdefault(path, []).append(_cause(error, path))
    return {
        path: first + f" ({len(more):,} more errors follow.)" * bool(more) for path, (first, *more) in found.items()
    }


def _is_general(error: Exception, inputs: list[Input]) -> bool:
    """Whether any file would have failed so, as when the disk is full or a model cannot be had."""
    if isinstance(error, InputError | OSError):
        file = error.file if isinstance(error, InputError) else error.filename
        return not any(file and os.path.abspath(file) == str(each.path) for each in inputs)
    return isinstance(error, KwsfstError) or bool(os.environ.get("KWSFST_TRACEBACK"))


def _cause(error: Exception, path: str) -> str:
    if not isinstance(error, InputError):
        return f"reading it failed unexpectedly ({type(error).__name__}: {error})."
    own = os.path.abspath(error.file or path) == path
    return str(InputError(error.cause, None if own else error.file, error.utterance, error.line))

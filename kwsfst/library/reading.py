"""A sync's step that reads some files, in place of what they gave before."""

import os
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats.source import Source
from kwsfst.index import building
from kwsfst.index.manifest import Manifest
from kwsfst.index.segment import key_of
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.upkeep.remove import forgetting
from kwsfst.ingest.finder import read_inputs, read_lattices
from kwsfst.ingest.naming import Input
from kwsfst.library.folder import digest
from kwsfst.library.ledger import Entry
from kwsfst.library.step import Step
from kwsfst.runtime.arrays import Array

_PRESENT = "the index has the same speech already, from another file."


class _Added(NamedTuple):
    """`rows` are those of each file in `manifest`. `causes` has the errors of files, even if they gave speech too."""

    manifest: Manifest
    rows: Mapping[str, Array]
    causes: Mapping[str, str]
    recordings: list[str]
    met_speech_again: bool


class Reading:
    """It decodes as it is made, before the index is locked. `failed` has the cause for each file that gives nothing."""

    def __init__(
        self,
        index: Path,
        inputs: list[Input],
        of_reading: Mapping[str, Any],
        of_building: building.Options,
        failed: Mapping[str, str],
    ) -> None:
        self.index, self.inputs, self.failed = index, {str(each.path): each for each in inputs}, dict(failed)
        self.of_reading, self.of_building = of_reading, replace(of_building, skip_bad=True, replace=False)
        # The names of speech with no recorded source that is taken to have come from these files.
        self.claimed = {each.name for each in inputs if of_building.replace}
        self.digests = {path: digest(path) for path in self.inputs}
        self.source = self._decoded()

    @property
    def _good(self) -> list[str]:
        return [path for path in self.inputs if path not in self.failed]

    def _decoded(self) -> Source:
        archives = [path for path in self._good if self.inputs[path].role == "kaldi"]
        source = read_inputs([self.inputs[path] for path in self._good if path not in archives], **self.of_reading)
        for path in archives:
            try:
                decode = read_lattices(Path(path), **self.of_reading)
            except InputError as error:
                self.failed[path] = cause_of(error, path)
            else:
                source.parts += decode.parts
                source.lexicon = source.lexicon or decode.lexicon
        return building.decoded(self.index, source, self.of_building)

    def commit(self, step: Step) -> None:
        while not self._stands(step, added := self._add(step)):
            self.source = self._decoded()
        for path in self.inputs:
            self._note(step, path, added)
        step.commit(forgetting(step.snapshot, added.manifest, step.recordings(self._replaced(step, self._good))))
        step.report.recordings += added.recordings
        for path in self._good:
            was_held = len(self._replaced(step, [path]))
            (step.report.changed if was_held else step.report.added).extend(step.relative([path]))

    def _add(self, step: Step) -> _Added:
        manifest = step.without(self._replaced(step, self._good))
        manifest, report = building.add(step.transaction, manifest, self.source, self.of_building)
        rows = step.rows_by_file(Snapshot(self.index, manifest, step.snapshot))
        return _Added(manifest, rows, _causes(self._good, report.skipped), report.recordings, report.present > 0)

    def _stands(self, step: Step, added: _Added) -> bool:
        """Whether the right speech was replaced. A file that now fails must keep what it gave before."""
        empty = [path for path in self._good if path not in added.rows]
        if added.met_speech_again:
            # Adding has checked that these have the words of the speech that bears their names.
            alike = {self.inputs[path].name for path in empty if path not in added.causes}
            if own := (alike & step.recordings(step.rows_of([""]))) - self.claimed:
                self.claimed |= own
                return False
        failed = [path for path in empty if path in added.causes or added.met_speech_again]
        self.failed |= {path: added.causes.get(path, _PRESENT) for path in failed}
        return not len(self._replaced(step, failed))

    def _replaced(self, step: Step, paths: list[str]) -> Array:
        inputs = [self.inputs[path] for path in paths]
        rows = step.rows_of([*paths, *(str(each.audio) for each in inputs if each.audio)])
        if keys := [key_of(each.name) for each in inputs if each.name in self.claimed and "" in step.held]:
            unsourced = step.held[""]
            return np.concatenate([rows, unsourced[np.isin(step.snapshot.column("recording_key")[unsourced], keys)]])
        return rows

    def _note(self, step: Step, path: str, added: _Added) -> None:
        each, files, stamps = self.inputs[path], step.ledger.files, step.found.files
        entry = Entry(stamps[path], each.role, each.name, lattices=len(added.rows.get(path, ())))
        if path in self.failed:
            # A file that vanished with its disk comes back unchanged.
            files[path] = (entry if os.path.exists(path) else entry.doubted())._replace(error=self.failed[path])
            return
        files[path] = entry._replace(digest=self.digests[path], error=added.causes.get(path, ""))
        if (audio := str(each.audio)) in step.held:
            files[audio] = Entry(stamps[audio], "media")


def _causes(paths: list[str], errors: list[InputError]) -> dict[str, str]:
    """Each input's first error. One that names another file, such as a table, can be placed only by halving."""
    inputs, found = set(paths), defaultdict(list)
    for error in errors:
        file = os.path.abspath(error.file or "")
        own = [path for path in (file, os.path.dirname(file)) if path in inputs]
        if not own and len(paths) > 1:
            raise LookupError(f"no one input is at fault for: {error}")
        path = (own or paths)[0]
        found[path].append(cause_of(error, path))
    return {path: first + f" ({len(more):,} more errors.)" * bool(more) for path, (first, *more) in found.items()}


def cause_of(error: Exception, path: str) -> str:
    """The error's message, without the name of the file that it is listed under."""
    if not isinstance(error, InputError):
        return f"reading it failed unexpectedly ({type(error).__name__}: {error})."
    own = os.path.abspath(error.file or path) == path
    return str(InputError(error.cause, None if own else error.file, error.utterance, error.line))

"""The steps of a sync. Each is one commit, so what is ready can be searched, and a kill loses one step at most."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from kwsfst.errors import InputError, KwsfstError
from kwsfst.index import building
from kwsfst.index.manifest import read_manifest
from kwsfst.index.transaction import SYNC_LOCK, create_if_missing, locked, writing
from kwsfst.index.upkeep.compact import compacted, is_scattered
from kwsfst.ingest.finder import read_options
from kwsfst.ingest.naming import Input
from kwsfst.library.changes import compare
from kwsfst.library.ledger import Ledger
from kwsfst.library.reading import Reading, cause_of
from kwsfst.library.rearranging import rearrange
from kwsfst.library.report import SyncReport
from kwsfst.library.step import Step
from kwsfst.library.suspects import Suspects
from kwsfst.runtime.arrays import Seconds

# Steps grow until they take about this long. Shorter ones would mostly load recognisers and write small segments.
STEP: Seconds = 45.0
FIRST_STEP_BYTES = 1 << 20
_GROWTH = 8


class Steps:
    """One sync. `options_digest` identifies its options, so that failed files are tried again when they change."""

    def __init__(self, index: Path, options: dict[str, Any], options_digest: str, report: SyncReport) -> None:
        self.index, self.options_digest, self.report = index, options_digest, report
        if isinstance(options.get("tiers"), str):
            options = options | {"tiers": options["tiers"].replace(",", " ").split()}
        for_building = options.keys() & {field.name for field in fields(building.Options)}
        self.of_building = building.Options(**{name: options[name] for name in for_building})
        self.of_reading = {name: options[name] for name in options.keys() - (for_building - {"lexicon"})}
        self.read_options = read_options(**self.of_reading)

    def run(self, top: str, tell: Callable[[SyncReport], None]) -> None:
        create_if_missing(self.index)
        # One sync runs at a time. Other writers get their turn between its steps.
        with locked(self.index, name=SYNC_LOCK):
            self._read_all(self._rearrange(top), tell)
            # Each step leaves a small segment, and a search visits them all.
            if self.report.commits and is_scattered(read_manifest(self.index)):
                with self._step() as step:
                    step.commit(compacted(step.transaction, self.of_building.jobs))

    def _read_all(self, reads: list[Input], tell: Callable[[SyncReport], None]) -> None:
        suspects = Suspects(self.index / "cache" / "suspects.json", reads)
        others, doubted = suspects.others(), suspects.in_parts()
        texts, media = ([each for each in others if (each.role == "media") == kind] for kind in (False, True))
        self.report.pending = [os.path.relpath(each.path, self.found.top) for each in chain(texts, media, *doubted)]
        for inputs in chain(self._in_steps(texts), self._in_steps(media), doubted):
            tell(self.report)
            with suspects.reading(inputs):
                self._read_despite_faults(inputs)
            del self.report.pending[: len(inputs)]

    @contextmanager
    def _step(self) -> Iterator[Step]:
        with writing(self.index) as transaction:
            yield Step(transaction, self.found, self.report)

    def _rearrange(self, top: str) -> list[Input]:
        """Returns what is left to read."""
        with writing(self.index) as transaction:
            self.found = Ledger.of(self.index, transaction.manifest).scan(top)
            step = Step(transaction, self.found, self.report)
            ledger = step.ledger
            if ledger.options != self.options_digest:
                ledger.options = self.options_digest
                ledger.files |= {path: ledger.files[path].doubted() for path in ledger.errors(self.found.top)}
            changes = compare(step, self.read_options, self.of_building.replace)
            rearrange(step, changes)
        return changes.reads

    def _in_steps(self, inputs: list[Input]) -> Iterator[list[Input]]:
        """Each step's size follows from how long the caller took over the one before."""
        budget = float(FIRST_STEP_BYTES)
        while inputs:
            sizes = np.cumsum([self.found.files[str(each.path)].size for each in inputs])
            count, began = max(int(sizes.searchsorted(budget, "right")), 1), time.monotonic()
            yield inputs[:count]
            inputs, budget = inputs[count:], sizes[count - 1] * min(STEP / (time.monotonic() - began + 1e-6), _GROWTH)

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
                self._read(inputs, {path: cause_of(error, path)})

    def _read(self, inputs: list[Input], failed: dict[str, str]) -> None:
        reading = Reading(self.index, inputs, self.of_reading, self.of_building, failed)
        with self._step() as step:
            reading.commit(step)


def _is_general(error: Exception, inputs: list[Input]) -> bool:
    """Whether any file would have failed so, as when the disk is full or a model cannot be had."""
    if isinstance(error, InputError | OSError):
        file = error.file if isinstance(error, InputError) else error.filename
        return not any(file and os.path.abspath(file) == str(each.path) for each in inputs)
    return isinstance(error, KwsfstError) or bool(os.environ.get("KWSFST_TRACEBACK"))

"""Turning lattices into segments, on all cores, and adding them to a manifest."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats.source import Part
from kwsfst.index.builder import SegmentBuilder
from kwsfst.index.languages import with_languages
from kwsfst.index.manifest import Manifest, SegmentInfo, write_attachment
from kwsfst.index.names import NameTaken
from kwsfst.index.record import Record
from kwsfst.index.removal import remove_rows
from kwsfst.index.segment import key_of
from kwsfst.index.snapshot import Snapshot
from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.origin import KINDS
from kwsfst.lattice.transcribed import within_of
from kwsfst.query.spellers import Spellers
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.memory import in_batches
from kwsfst.runtime.progress import progress
from kwsfst.runtime.workers import core_count, running
from kwsfst.text.language import ENGLISH

SUBWORD_UNITS = ("phone", "grapheme", "morph")
UNITS = ("word", "sausage", *SUBWORD_UNITS)
# About as much gzipped input as fills a segment.
_BATCH_BYTES = 80 << 20
# Less input than this is indexed sooner than workers start.
_WORTH_A_WORKER = 2 << 20


@dataclass
class BuildReport:
    """How many lattices were added, how many were in the index already, and the errors that were skipped.

    `recordings` are those that gained speech.
    """

    added: int = 0
    present: int = 0
    skipped: list[InputError] = field(default_factory=list)
    recordings: list[str] = field(default_factory=list, repr=False)
    present_keys: list[int] = field(default_factory=list, repr=False)


@dataclass(frozen=True)
class Job:
    """What every worker needs. `present` has, for each unit, the sorted keys of the utterances to pass over.

    `tiers` are derived from word lattices with `speller`. `convert` gives the lattices to store for each one read.
    With `english_phones`, English words get the phone tier too.
    """

    folder: Path
    tiers: list[str]
    speller: Spellers
    convert: Callable[[Lattice], list[Lattice]] | None = None
    present: dict[str, Array] = field(default_factory=dict)
    skip_bad: bool = False
    english_phones: bool = False

    def tiers_for(self, lattice: Lattice) -> list[str]:
        if lattice.unit != "word":
            return [lattice.unit] if lattice.unit in SUBWORD_UNITS else []
        return ["phone", *self.tiers] if self.english_phones and lattice.origin.language == ENGLISH else self.tiers

    def has(self, lattice: Lattice) -> bool:
        keys = self.present.get(lattice.unit)
        if keys is None or not len(keys):
            return False
        key = key_of(within_of(lattice) or lattice.utterance)
        return bool(keys[min(int(keys.searchsorted(key)), len(keys) - 1)] == key)


def _raise(error: InputError) -> None:
    raise error


class SegmentWriter:
    """Writes lattices or stored records as they come, in segments of bounded size.

    They are checked a batch at a time, and `refuse` is given the error of each that is left out.
    """

    def __init__(
        self, folder: Path, speller: Spellers | None = None, refuse: Callable[[InputError], None] = _raise
    ) -> None:
        self.folder, self._speller, self._refuse = folder, speller, refuse
        self._builders: dict[tuple[str, ...], SegmentBuilder] = {}
        self._written: list[SegmentInfo] = []

    def add(self, item: Lattice | Record, unit: str, tiers: list[str]) -> None:
        kind = (unit, *item.origin[:3], *tiers)
        if kind in self._builders and not self._builders[kind].has_room_for(item):
            self._written += self._builders.pop(kind).finish()
        if kind not in self._builders:
            speller = self._speller and self._speller.for_origin(item.origin)
            self._builders[kind] = SegmentBuilder(self.folder, unit, tiers, speller, self._refuse)
        self._builders[kind].add(item)

    def flush(self) -> None:
        """Check all that has been added."""
        for builder in self._builders.values():
            builder.flush()

    def finish(self) -> list[SegmentInfo]:
        return self._written + [info for builder in self._builders.values() for info in builder.finish()]


@in_batches()
def write_parts(job: Job, parts: Sequence[Part]) -> tuple[list[SegmentInfo], BuildReport]:
    report = BuildReport()

    def refuse(error: InputError) -> None:
        if not job.skip_bad and not isinstance(error, NameTaken):
            raise error.at(part.name) from None
        report.skipped.append(error.at(part.name))

    writer = SegmentWriter(job.folder, job.speller, refuse)
    for part in parts:
        for lattice in with_languages(part.read()):
            try:
                for stored in _to_store(job, lattice):
                    if job.has(stored):
                        report.present += 1
                        report.present_keys.append(key_of(stored.utterance))
                    else:
                        writer.add(stored, stored.unit, job.tiers_for(stored))
            except InputError as error:
                refuse(error)
        writer.flush()
    return writer.finish(), report


def _to_store(job: Job, lattice: Lattice | InputError) -> list[Lattice]:
    if isinstance(lattice, InputError):
        raise lattice
    if not isinstance(lattice, Lattice):
        raise TypeError(f"an index is built from lattices, not from {type(lattice).__name__}")
    if lattice.unit not in UNITS:
        raise InputError(f"the unit {lattice.unit!r} is not one of {', '.join(UNITS)}.")
    if lattice.origin.kind not in KINDS:
        raise InputError(f"the origin's kind {lattice.origin.kind!r} is not one of {', '.join(KINDS)}.")
    return job.convert(lattice) if job.convert else [lattice]


def _batches(parts: Sequence[Part], workers: int) -> list[list[Part]]:
    """Runs of parts of about equal work: few, for large segments, and a whole number for each worker."""
    work = np.array([max(part.size, 1) * part.work for part in parts], float)
    count = min(workers, int(work.sum() // _WORTH_A_WORKER) + 1) * int(work.sum() / workers // _BATCH_BYTES + 1)
    batch = ((np.cumsum(work) - work / 2) * count / work.sum()).astype(int)
    return [[parts[i] for i in np.flatnonzero(batch == number).tolist()] for number in np.unique(batch)]


def write_segments(
    job: Job, parts: Sequence[Part], jobs: int | None = None, scheduler: Any = None
) -> tuple[list[SegmentInfo], BuildReport]:
    """Write unpublished segments for all `parts`."""
    shared, local = [part for part in parts if not part.local], [part for part in parts if part.local]
    batches = _batches(shared, core_count(jobs) if scheduler is None else jobs or 64) if shared else []
    if len(batches) > 1 and scheduler is None:
        _load_kernels(job)
    segments, report = [], BuildReport()

    def gather(result: tuple[list[SegmentInfo], BuildReport]) -> None:
        segments.extend(result[0])
        report.present += result[1].present
        report.present_keys += result[1].present_keys
        report.skipped += result[1].skipped

    with (
        running(partial(write_parts, job), batches, jobs, scheduler) as results,
        progress("Indexing", sum(part.size * part.work for part in shared) or None) as advance,
    ):
        for batch, result in zip(batches, results, strict=True):
            gather(result)
            advance(sum(part.size * part.work for part in batch))
        gather(write_parts(job, local))
    return segments, report


def _load_kernels(job: Job) -> None:
    """Once here, rather than once in each forked worker."""
    writer = SegmentWriter(job.folder, job.speller)
    writer.add(Lattice.from_words("-", [("a", 0.0, 1.0)]), "word", job.tiers and ["grapheme"])
    (job.folder / writer.finish()[0].file.name).unlink()


def present_keys(snapshot: Snapshot) -> dict[str, Array]:
    return {unit: np.sort(snapshot.column("key")[snapshot.rows(unit)]) for unit in snapshot.units}


def attached(before: Snapshot, manifest: Manifest, attachments: Mapping[str, bytes | None]) -> Manifest:
    """The manifest with these attachments, of which those that changed are written. None drops one."""
    stored = dict(manifest.attachments)
    for name, data in attachments.items():
        if data is None:
            stored.pop(name, None)
        elif data != before.attachment(name):
            stored[name] = write_attachment(before.path, name, data)
    return replace(manifest, attachments=stored)


def add_segments(folder: Path, manifest: Manifest, new: Iterable[SegmentInfo], replacing: bool) -> tuple[Manifest, int]:
    """The manifest with each utterance once in each unit, and how many of the new ones were repeats.

    An utterance keeps its first lattice; when `replacing`, the new ones come first.
    """
    new = list(new)
    snapshot = Snapshot(folder, replace(manifest, segments=manifest.segments + new))
    names = {info.file.name for info in new}
    is_new = np.repeat([s.info.file.name in names for s in snapshot.segments], np.diff(snapshot.first_rows)) > 0
    gone = np.zeros(len(snapshot.utterances), bool)
    for unit in snapshot.units:
        rows = snapshot.rows(unit)
        if replacing:
            gone[_covered(snapshot, rows[~is_new[rows]], rows[is_new[rows]])] = True
            rows = rows[np.argsort(~is_new[rows], kind="stable")]
        _, first = np.unique(snapshot.column("key")[rows], return_index=True)
        gone[np.delete(rows, first)] = True
    return remove_rows(snapshot, gone), int((gone & is_new).sum())


def _covered(snapshot: Snapshot, old: Array, new: Array) -> list[int]:
    """The old rows that lie mostly under new ones: a recording decoded again may be cut elsewhere."""
    recording = snapshot.column("recording_key")
    old = old[np.isin(recording[old], recording[new])]
    stretches: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for row in new[np.isin(recording[new], recording[old])].tolist():
        place = snapshot.utterances[row]
        stretches.setdefault((place.recording, place.channel), []).append((place.offset, place.offset + place.duration))
    covered = []
    replaced = {snapshot.utterances[row].name for row in new[np.isin(recording[new], recording[old])].tolist()}
    for row in old.tolist():
        place = snapshot.utterances[row]
        spans = np.reshape(stretches.get((place.recording, place.channel), []), (-1, 2))
        segment, u = snapshot.utterances.locate(row)
        shared = np.diff(spans.clip(place.offset, place.offset + place.duration)).sum()
        if 2 * shared > place.duration or segment.within(u) in replaced:
            covered.append(row)
    return covered

"""One whole version of an index, open for reading."""

import json
import threading
from bisect import bisect_right
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from kwsfst.errors import DamagedIndexError, InputError, KwsfstError
from kwsfst.index.container import map_file
from kwsfst.index.manifest import (
    MANIFEST,
    Manifest,
    StoredFile,
    begins_with,
    checksum,
    damaged_file,
    identifying_head,
    manifest_bytes,
    parse_manifest,
)
from kwsfst.index.record import Graph, Record, restore_lattice
from kwsfst.index.segment import Segment, key_of
from kwsfst.index.stored import MERGED, TIER_COLUMNS, WORD_COLUMNS
from kwsfst.index.table import Table
from kwsfst.index.tiers import Tier
from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.lexicon import Lexicon
from kwsfst.lattice.origin import Origin
from kwsfst.lattice.vocabulary import Vocabulary
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.values.hits import Hits
from kwsfst.values.term import Term
from kwsfst.values.utterance import Utterance

Value = TypeVar("Value")

_MOST_DECODED = 4096
# Up to about so many, as on a page, sorting out the distinct ones costs more than it saves.
_FEW_ROWS = 100
_OF_LATTICES = "run_label", WORD_COLUMNS, ("records", *Graph._fields)


class Utterances(Sequence[Utterance]):
    """The utterance of each row, decoded when asked for."""

    def __init__(self, segments: list[Segment], first_rows: Array) -> None:
        self._segments, self._first_rows = segments, first_rows.tolist()
        self._decoded: dict[int, Utterance] = {}

    def locate(self, row: int) -> tuple[Segment, int]:
        if not 0 <= row < self._first_rows[-1]:
            raise IndexError(row)
        g = bisect_right(self._first_rows, row) - 1
        return self._segments[g], int(row - self._first_rows[g])

    def __len__(self) -> int:
        return int(self._first_rows[-1])

    def __getitem__(self, row: Any) -> Any:
        if isinstance(row, slice):
            return [self[i] for i in range(len(self))[row]]
        if (place := self._decoded.get(row)) is None:
            segment, u = self.locate(row + len(self) if row < 0 else row)
            if len(self._decoded) >= _MOST_DECODED:
                self._decoded = {}
            place = self._decoded[row] = segment.place(u)
        return place


class Snapshot:
    """It stays whole and readable, from any thread, whatever writers do to the folder.

    Each stored utterance has a row. An utterance decoded in several units has a row in each, and hits name the
    first. Rows mean nothing outside their snapshot.
    """

    def __init__(self, path: Path, manifest: Manifest, earlier: "Snapshot | None" = None) -> None:
        """It shares what has not changed with an `earlier` version, and does not keep that version alive."""
        self.path, self.manifest = path, manifest
        self.units = manifest.units
        _allow_open_files(len(manifest.files))
        opened = {segment.info.file: segment.container for segment in earlier.segments} if earlier else {}
        self._vocabularies: dict[str, Vocabulary] = {}
        ordered = [info for unit in self.units for info in manifest.segments if info.unit == unit]
        self.segments: list[Segment] = [
            Segment(path, info, self._vocabularies, opened.get(info.file)) for info in ordered
        ]
        self.first_rows = np.cumsum([0] + [info.utterances for info in ordered])
        self.utterances = Utterances(self.segments, self.first_rows)
        mapped = earlier._mapped if earlier else {}
        self._mapped: dict[StoredFile, Any] = {
            stored: mapped[stored] if stored in mapped else map_file(path, stored)
            for stored in manifest.attachments.values()
        }
        self._derived: dict[Hashable, Any] = {}
        self._of_attachments: dict[tuple[Hashable, frozenset[StoredFile]], Any] = {}
        self._deriving = threading.RLock()
        if earlier:
            self._inherit(earlier)

    def __reduce__(self) -> tuple[Callable[[Path, Manifest], "Snapshot | None"], tuple[Path, Manifest]]:
        return _reopened, (self.path, self.manifest)

    def __deepcopy__(self, memo: object) -> "Snapshot":
        return self

    def _inherit(self, earlier: "Snapshot") -> None:
        # Copies, since other threads may be adding to them.
        vocabularies, values = earlier._vocabularies.copy(), earlier._of_attachments.copy()
        used = {digest for segment in self.segments for digest in segment.container.meta["vocabularies"].values()}
        attached = set(self.manifest.attachments.values())
        self._vocabularies.update({digest: words for digest, words in vocabularies.items() if digest in used})
        self._of_attachments.update({key: value for key, value in values.items() if key[1] <= attached})

    def memo(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """A value derived from this version, made once."""
        if key not in self._derived:
            with self._deriving:
                if key not in self._derived:
                    self._derived[key] = make()
        return self._derived[key]

    def memo_of(self, attachments: Sequence[str], key: Hashable, make: Callable[[], Value]) -> Value:
        """A value derived from these attachments alone, which later versions keep until one of them changes."""
        files = frozenset(stored for name, stored in self.manifest.attachments.items() if name in attachments)
        if (key, files) not in self._of_attachments:
            with self._deriving:
                if (key, files) not in self._of_attachments:
                    self._of_attachments[key, files] = make()
        return self._of_attachments[key, files]

    def make_table(
        self, keep: Callable[[Segment], bool], labels: str, plain: Sequence[str], ragged: Sequence[str]
    ) -> Table:
        chosen = [g for g, segment in enumerate(self.segments) if keep(segment)]
        return Table([self.segments[g] for g in chosen], self.first_rows[chosen].tolist(), labels, plain, ragged)

    def table(self, unit: str = "word") -> Table:
        """The recogniser's lattices in one unit, for kernels."""
        return self.memo(("table", unit), lambda: self.make_table(lambda s: s.info.unit == unit, *_OF_LATTICES))

    @cached_property
    def tiers(self) -> list[Tier]:
        """The sub-word tiers that any segment has."""
        return sorted({Tier(s.info.unit, kind) for s in self.segments for kind in s.info.tiers}, key=_phones_first)

    def tier_table(self, tier: Tier) -> Table:
        """A sub-word tier, for kernels. Its vocabulary is of units."""

        def has(segment: Segment) -> bool:
            return segment.info.unit == tier.unit and tier.kind in segment.info.tiers

        plain = [*(f"{tier.kind}.{name}" for name in TIER_COLUMNS), "first_tick"]
        return self.memo(tier, lambda: self.make_table(has, f"{tier.kind}.symbols", plain, ("records", *MERGED)))

    def vocabulary(self, unit: str = "word") -> Vocabulary:
        return self.table(unit).vocabulary

    def unknown_words(self, term: Term) -> int | None:
        """How many of a plain term's words the word lattices' vocabulary lacks."""
        if "word" not in self.units or term.pattern or term.fst is not None:
            return None
        return sum(not self.vocabulary().find(word, term.keep_case) for word in term.words)

    def column(self, name: str) -> Array:
        """One value for each row: "key", "recording_key", "speaker_key", "offset" or "duration"."""
        return self.memo(("column", name), lambda: _joined([s.container.read(name) for s in self.segments], np.int64))

    @cached_property
    def live(self) -> Array:
        """Which rows have not been removed."""
        return _joined([segment.live for segment in self.segments], bool)

    def rows(self, unit: str = "word") -> Array:
        """The rows of the utterances decoded in `unit`."""
        of_unit = np.repeat([segment.info.unit == unit for segment in self.segments], np.diff(self.first_rows))
        return np.flatnonzero(of_unit.astype(bool) & self.live)

    def find_rows(self, keys: Array, unit: str = "word") -> Array:
        """The row in `unit` of each utterance key, or -1."""

        def by_key() -> tuple[Array, Array]:
            rows = self.rows(unit)
            rows = rows[np.argsort(self.column("key")[rows])]
            return np.append(self.column("key")[rows], 0), np.append(rows, -1)

        known, rows = self.memo(("by key", unit), by_key)
        at = np.searchsorted(known[:-1], keys)
        return np.where(known[at] == keys, rows[at], -1)

    def row_of(self, name: str) -> int:
        """The row that hits give for an utterance."""
        for unit in self.units:
            if (row := int(self.find_rows(np.array([key_of(name)]), unit)[0])) >= 0:
                return row
        raise InputError(f"the index has no utterance {name!r}.", self.path)

    def twins(self, unit: str) -> Array:
        """For each row, the row of the same utterance in `unit`, or -1."""
        return self.memo(("twins", unit), lambda: self.find_rows(self.column("key"), unit))

    @cached_property
    def primary(self) -> Array:
        """For each row, the row that hits give for its utterance."""
        rows = np.arange(len(self.utterances))
        for unit in reversed(self.units[:-1]):
            rows = np.where(self.twins(unit) >= 0, self.twins(unit), rows)
        return rows

    @cached_property
    def duration(self) -> Seconds:
        """The length of all the speech."""
        if len(self.units) == 1:
            return self.manifest.seconds(self.units[0])
        counted = self.live & (self.primary == np.arange(len(self.primary)))
        return round(float(self.column("duration")[counted].sum()), 3)

    def record(self, row: int, unit: str = "word") -> Record:
        segment, u = self.utterances.locate(row)
        if segment.info.unit != unit:
            if (twin := int(self.twins(unit)[row])) < 0:
                raise InputError(f"it was not decoded in {unit}s.", self.path, self.utterances[row].name)
            segment, u = self.utterances.locate(twin)
        return segment.record(u)

    def origin(self, row: int) -> Origin:
        segment, u = self.utterances.locate(row)
        return segment.origin(u)

    @cached_property
    def speakers(self) -> Mapping[str, Array]:
        """Each speaker's name, with the rows in which they speak."""
        found: dict[str, list[Array]] = {}
        for segment, first in zip(self.segments, self.first_rows, strict=False):
            for name, own in segment.speakers():
                found.setdefault(name, []).append(first + own[segment.live[own]])
        return {name: rows for name in sorted(found) if len(rows := np.concatenate(found[name]))}

    @cached_property
    def has_turns(self) -> bool:
        return any(segment.has_turns for segment in self.segments)

    def speakers_at(self, rows: Array, times: Array) -> Array:
        """Who speaks in each row, at each of these times in its recording."""
        if not self.has_turns and len(rows) <= _FEW_ROWS:
            return np.array([self.utterances[row].speaker for row in rows.tolist()], object)
        _, firsts, which = np.unique(self.column("speaker_key")[rows], return_index=True, return_inverse=True)
        names = np.array([self.utterances[row].speaker for row in rows[firsts].tolist()], object)[which]
        by_turn = np.array([segment.has_turns for segment in self.segments], bool)
        order = np.flatnonzero(by_turn[self.first_rows.searchsorted(rows, "right") - 1])
        order = order[rows[order].argsort(kind="stable")]
        distinct, firsts = np.unique(rows[order], return_index=True)
        for row, own in zip(distinct.tolist(), np.split(order, firsts[1:]), strict=False):
            segment, u = self.utterances.locate(row)
            names[own] = segment.speakers_at(u, times[own])
        return names

    def lattice(self, row: int, unit: str = "word") -> Lattice:
        """The recogniser's lattice for an utterance. Its labels are those of its own `vocabulary`."""
        return restore_lattice(self.record(row, unit), unit)

    def expected_counts(self, unit: str = "word") -> Array:
        """How often each word of `vocabulary(unit)` was said, by the lattices."""
        return self.memo(("counts", unit), lambda: self.table(unit).expected_counts())

    def attachment(self, name: str) -> bytes | None:
        if (stored := self.manifest.attachments.get(name)) is None:
            return None
        data = self._mapped[stored][:]
        if checksum(data) != stored.checksum:
            raise damaged_file(self.path / stored.name)
        return data

    @cached_property
    def lexicon(self) -> Lexicon | None:
        data = self.attachment("lexicon")
        return None if data is None else Lexicon.from_bytes(data)

    @cached_property
    def audio(self) -> Mapping[str, str]:
        """Where each recording's audio is."""
        return json.loads(self.attachment("audio") or "{}")

    @property
    def fields(self) -> Mapping[str, dict[str, str]]:
        """The title, date and other fields of each recording that has any. Those that a user gave come first."""

        def joined() -> dict[str, dict[str, str]]:
            stored = json.loads(self.attachment("fields") or "{}")
            found, given = stored.get("found", {}), stored.get("given", {})
            return {name: found.get(name, {}) | given.get(name, {}) for name in found | given}

        return self.memo_of(["fields"], "fields", joined)

    @property
    def cache(self) -> Path:
        """A folder for data that can be derived again. It may not exist yet."""
        return self.path / "cache"


class LatestVersion:
    """Opens the latest whole version of an index, and keeps it until a writer commits another."""

    def __init__(self, path: Path) -> None:
        self.path, self._manifest = path, str(path / MANIFEST)
        self._opened: tuple[bytes, Snapshot] | None = None

    def open(self) -> Snapshot:
        while True:
            head, earlier = self._opened or (b"", None)
            if earlier and begins_with(self._manifest, head):
                return earlier
            data = manifest_bytes(self.path)
            try:
                snapshot = Snapshot(self.path, parse_manifest(data, self.path), earlier)
            except DamagedIndexError:
                # A writer may have just replaced these files.
                if manifest_bytes(self.path) == data:
                    raise
            else:
                self._opened = identifying_head(data), snapshot
                return snapshot


def snapshot_of(hits: Hits) -> Snapshot | None:
    """The version of the index that was searched, or None for hits that were read from a file."""
    return hits.snapshot if isinstance(hits.snapshot, Snapshot) else None


def _reopened(path: Path, manifest: Manifest) -> Snapshot | None:
    """An unpickled snapshot. Its files may be gone by now, or on another machine."""
    try:
        return Snapshot(path, manifest)
    except (KwsfstError, OSError):
        return None


def _phones_first(tier: Tier) -> tuple[bool, bool, Tier]:
    return tier.unit != "word", tier.kind != "phone", tier


def _joined(pieces: list[Array], empty: type) -> Array:
    return np.concatenate(pieces) if pieces else np.empty(0, empty)


def _allow_open_files(count: int) -> None:
    """Each mapped file holds a descriptor, and a reader may hold two versions."""
    if count > 50:
        try:
            import resource

            soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
            wanted = 4 * count + 256
            if 0 <= soft < wanted:
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard))
        except (ImportError, ValueError, OSError):
            return

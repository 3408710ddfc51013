"""Recordings' titles, dates and other fields, as an index keeps them.

What was found beside a recording is kept apart from what a user gave, which wins, and outlives reading it again.
"""

import json
import logging
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from kwsfst.audio.media import is_command, read_tags
from kwsfst.errors import InputError
from kwsfst.formats import text
from kwsfst.formats.fields import Fields, info_files, of_tags, read_info
from kwsfst.index.manifest import Manifest
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.sources import recordings_in
from kwsfst.index.transaction import writing
from kwsfst.index.writer import attached

log = logging.getLogger(__name__)


@dataclass
class StoredFields:
    found: dict[str, Fields] = field(default_factory=dict)
    given: dict[str, Fields] = field(default_factory=dict)

    @classmethod
    def of(cls, snapshot: Snapshot) -> "StoredFields":
        return cls(**json.loads(snapshot.attachment("fields") or "{}"))

    def to_bytes(self) -> bytes | None:
        layers = {kind: {name: held for name, held in layer.items() if held} for kind, layer in vars(self).items()}
        return json.dumps(layers, sort_keys=True).encode() if any(layers.values()) else None

    def renamed(self, names: Mapping[str, str | None]) -> "StoredFields":
        """A recording whose new name is None is dropped."""

        def moved(layer: dict[str, Fields]) -> dict[str, Fields]:
            kept = {name: held for name, held in layer.items() if name not in names}
            return kept | {new: layer[old] for old, new in names.items() if new is not None and old in layer}

        return StoredFields(moved(self.found), moved(self.given))

    def over(self, other: "StoredFields") -> "StoredFields":
        return StoredFields(other.found | self.found, other.given | self.given)


def found_fields(source: str, audio: str | None) -> Fields:
    """What a recording's media says of itself, and over that, what yt-dlp wrote beside it or its transcript."""
    files = [path for path in (source, audio) if path and not is_command(path)]
    fields = of_tags(read_tags(audio)) if audio and audio in files else {}
    for path in (info for file in files for info in info_files(file) if os.path.isfile(info)):
        try:
            return fields | read_info(path)
        except InputError as error:
            log.warning("%s Its title and date are left out.", error)
            break
    return fields


def describing(snapshot: Snapshot, first_rows: Mapping[str, int]) -> Manifest:
    """The snapshot's manifest, with the fields that are found beside these recordings."""
    stored = StoredFields.of(snapshot)
    for name, row in first_rows.items():
        stored.found[name] = found_fields(snapshot.origin(row).source, snapshot.audio.get(name))
    return attached(snapshot, snapshot.manifest, {"fields": stored.to_bytes()})


def set_fields(folder: Path, table: Mapping[str, Fields], place: text.File | None = None) -> int:
    """Give recordings these fields, in one commit. An empty value clears one. Returns how many were matched."""
    with writing(folder) as transaction:
        snapshot = Snapshot(folder, transaction.manifest)
        stored, names = StoredFields.of(snapshot), recordings_in(snapshot, np.flatnonzero(snapshot.live))
        meant = {written: _recording_meant(written, names) for written in table}
        _report_unmatched([written for written, name in meant.items() if name is None], len(table), names, place)
        for written, name in meant.items():
            if name is not None:
                fields = stored.given.get(name, {}) | table[written]
                stored.given[name] = {field: value for field, value in fields.items() if value}
        manifest = attached(snapshot, snapshot.manifest, {"fields": stored.to_bytes()})
        if manifest != snapshot.manifest:
            transaction.commit(manifest)
    return len(set(meant.values()) - {None})


def _recording_meant(written: str, names: Collection[str]) -> str | None:
    """A table may name a recording by its file: recordings/2024/talk.mp4 is 2024/talk, or else talk."""
    *folders, file = written.replace("\\", "/").split("/")
    stems = (file, text.stem(file), text.stem(text.stem(file)))
    tails = ("/".join([*folders[first:], stem]) for stem in stems for first in range(len(folders) + 1))
    return next((name for name in (written, *tails) if name in names), None)


def _report_unmatched(unmatched: list[str], rows: int, names: Collection[str], place: text.File | None) -> None:
    if not unmatched:
        return
    hint = f"Its recordings have names such as {next(iter(names))!r}." if names else "It is empty."
    if len(unmatched) == rows:
        raise InputError(f"no row names a recording of the index: the first has {unmatched[0]!r}. {hint}", place)
    listed = ", ".join(map(repr, unmatched[:5])) + (f" and {len(unmatched) - 5:,} more" if unmatched[5:] else "")
    log.warning("the index has no recording %s, so those fields were passed over. %s", listed, hint)

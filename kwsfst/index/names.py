"""New files against the names that an index already has."""

import logging
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats.source import Part, Source
from kwsfst.index.segment import key_of
from kwsfst.index.snapshot import Snapshot
from kwsfst.ingest.naming import recordings_meant
from kwsfst.lattice.lattice import Lattice, TimedWord
from kwsfst.lattice.transcribed import with_text, within_of, written_of
from kwsfst.text.folding import fold

log = logging.getLogger(__name__)

# Format 1 kept no sources, and its readers kept labels and notes. A file is the same if it had this share of its words.
_LEAST_SHARED = 0.8
_DEEPEST_NAME = 8


class NameTaken(InputError):
    """The index has other speech under this file's name. The file is left out, and the others go on."""


def fitted_to(snapshot: Snapshot, source: Source, replacing: bool) -> Source:
    """The source, in which a file that was indexed before keeps its name, and no other file takes that name."""
    if not snapshot.live.any() or not any(part.recording for part in source.parts):
        return source
    parts, audio = [], dict(source.audio)
    for part in source.parts:
        if part.recording:
            name = _earlier_name(snapshot, part)
            if name != part.recording and part.recording in audio:
                audio[name] = audio.pop(part.recording)
            if name != part.recording or not replacing:
                part = replace(part, read=_Checked(part.read, part.recording, name, None if replacing else snapshot))
        parts.append(part)
    return replace(source, parts=parts, audio=audio)


def audio_of(source: Source, given: Mapping[str, str], skipped: Sequence[InputError]) -> dict[str, str]:
    """The audio of the recordings that were let in. What is `given` as talk also serves the captions talk.en."""
    left_out = {str(error.file) for error in skipped}
    names = {part.recording: os.path.abspath(part.name) in left_out for part in source.parts if part.recording}
    audio = {name: path for name, path in source.audio.items() if not names.get(name)}
    for name in names:
        if found := [given[meant] for meant in recordings_meant(name) if meant in given]:
            audio[name] = found[0]
    return {**audio, **given}


def _row_of(snapshot: Snapshot, recording: str) -> int | None:
    def first_rows() -> dict[int, int]:
        rows = np.flatnonzero(snapshot.live)[::-1]
        return dict(zip(snapshot.column("recording_key")[rows].tolist(), rows.tolist(), strict=True))

    return snapshot.memo("first row by recording", first_rows).get(key_of(recording))


def _source(snapshot: Snapshot, row: int, likely: str) -> str:
    """Format 1 kept no sources, but it kept each recording's audio, which may be the `likely` one."""
    is_audio = snapshot.audio.get(snapshot.utterances[row].recording) == likely
    return snapshot.origin(row).source or (likely if is_audio else "")


def _earlier_name(snapshot: Snapshot, part: Part) -> str:
    """A name has more or less of its file's path, as the files that were indexed with it required."""
    path, own = os.path.abspath(part.name), part.recording.rpartition("/")[2]
    folders = Path(path).parent.parts[1:]
    longer = (
        "/".join([*folders[len(folders) - depth :], own]) for depth in range(min(len(folders), _DEEPEST_NAME) + 1)
    )
    for name in (part.recording, *longer):
        if (row := _row_of(snapshot, name)) is not None and _source(snapshot, row, path) == path:
            return name
    return part.recording


@dataclass(frozen=True)
class _Checked:
    """A part's reader, whose recording `given` is called `name`. With a snapshot, names that are taken are refused."""

    read: Callable[[], Iterable[Lattice | InputError]]
    given: str
    name: str
    snapshot: Snapshot | None

    def __call__(self) -> Iterator[Lattice | InputError]:
        refused = set()
        for lattice in self.read():
            if isinstance(lattice, InputError):
                yield lattice
                continue
            lattice = self._renamed(lattice)
            recording = lattice.place.recording
            if recording in refused:
                continue
            if self.snapshot and (holder := _other_holder(self.snapshot, lattice)):
                refused.add(recording)
                yield NameTaken(
                    f"its name {recording} is taken by other speech, from {holder}. To add it, rename it, or index "
                    "a folder that holds both files. To put it in the other's place, pass --replace.",
                    lattice.origin.source,
                )
            else:
                yield lattice

    def _renamed(self, lattice: Lattice) -> Lattice:
        if self.name == self.given or lattice.place.recording != self.given:
            return lattice
        utterance, within = (text.replace(self.given, self.name, 1) for text in (lattice.utterance, within_of(lattice)))
        return with_text(lattice.replace(utterance=utterance, recording=self.name), written_of(lattice), within)


def _other_holder(snapshot: Snapshot, lattice: Lattice) -> str:
    """The file whose other speech has this lattice's name, if there is one."""
    if within_of(lattice):
        return ""
    source, recording = lattice.origin.source, lattice.place.recording
    row = int(snapshot.find_rows(np.array([key_of(lattice.utterance)]), lattice.unit)[0])
    if row < 0:
        # Another recording of this name may be longer, or be cut elsewhere, than the one that was decoded.
        first = _row_of(snapshot, recording)
        held = snapshot.origin(first) if first is not None else lattice.origin
        decoded = held.source == snapshot.audio.get(recording) and held.recogniser == lattice.origin.recogniser
        return held.source if decoded and held.source != source and lattice.unit == "word" else ""
    held = snapshot.origin(row)._replace(source=_source(snapshot, row, source))
    old, new = snapshot.lattice(row, lattice.unit).best_words(), lattice.best_words()
    if _letters(old) == _letters(new):
        return ""
    if not held.source:
        return "" if (_placed(old) & _placed(new)).total() >= _LEAST_SHARED * len(new) else "an earlier file"
    if held.source == source and held.kind != "unknown":
        log.warning("%s: %s has changed since it was indexed. --replace reads it again.", source, lattice.utterance)
    return "" if held.source == source else held.source


def _letters(words: Sequence[TimedWord]) -> str:
    return "".join(filter(str.isalnum, fold("".join(word.word for word in words))))


def _placed(words: Sequence[TimedWord]) -> Counter[tuple[str, float]]:
    """Each word with its half minute, since any two long talks have most of their words in common."""
    return Counter((_letters([word]), word.start // 30) for word in words)

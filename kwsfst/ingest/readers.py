"""The registry of readers. A new format is a module with `recognises` and `read`, and a line in `READERS`."""

import logging
import re
from collections.abc import Iterable, Iterator
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol

from kwsfst.errors import InputError
from kwsfst.formats.input_file import InputFile
from kwsfst.formats.source import ReadOptions
from kwsfst.formats.text import glimpse
from kwsfst.ingest.naming import recordings_meant
from kwsfst.ingest.refusals import why_not
from kwsfst.text.language import known_language
from kwsfst.values.transcript import Transcript

if TYPE_CHECKING:
    from kwsfst.lattice.lattice import Lattice

log = logging.getLogger(__name__)


class Reader(Protocol):
    """One format of file."""

    def recognises(self, file: InputFile, /) -> bool:
        """Whether the file is in this format, by its content."""

    def read(self, file: InputFile, /) -> Iterable["Lattice | Transcript | InputError"]:
        """Lattices with their origin, or transcripts to make them of. An error may stand in for one of several."""


class Module(NamedTuple):
    """A reader in `kwsfst.formats`, which is imported only when a file reaches it.

    A file of a format that `is_fallback` is passed over where another beside it holds the same recording.
    """

    name: str
    is_fallback: bool = False

    def recognises(self, file: InputFile) -> bool:
        return self._reader().recognises(file)

    def read(self, file: InputFile) -> Iterable["Lattice | Transcript | InputError"]:
        return self._reader().read(file)

    def _reader(self) -> Reader:
        return import_module(f"kwsfst.formats.{self.name}")


# The first that recognises a file reads it, so the loosest layouts come last.
READERS: list[Reader] = [
    Module("fst"),
    Module("transcripts.subtitles", is_fallback=True),
    Module("slf"),
    Module("ctc"),
    Module("transcripts.services.amazon"),
    Module("transcripts.services.assemblyai"),
    Module("transcripts.services.azure"),
    Module("transcripts.services.deepgram"),
    Module("transcripts.services.elevenlabs"),
    Module("transcripts.services.google"),
    Module("transcripts.services.nemo"),
    Module("transcripts.services.rev"),
    Module("transcripts.services.speechmatics"),
    Module("transcripts.services.vosk"),
    Module("transcripts.podcast"),
    Module("transcripts.youtube", is_fallback=True),
    Module("transcripts.whisper"),
    Module("transcripts.ttml", is_fallback=True),
    Module("transcripts.elan", is_fallback=True),
    Module("transcripts.praat", is_fallback=True),
    Module("transcripts.tables", is_fallback=True),
    Module("transcripts.nbest"),
    Module("transcripts.mesh"),
    Module("transcripts.ctm"),
    Module("transcripts.stamped", is_fallback=True),
]

_BINARY_ARCHIVE = re.compile(rb"\s*[^\s\0]+ \xd6\xfd\xb2\x7e")
_ARC = re.compile(r"\d+\s+\d+\s+\S+(\s+\S+){0,2}")
_KALDI_ARC = re.compile(r"\s\S*\d,[-\d]\S*$|^\d+\s+\d+\s+\S+(\s+\d+)?$")
_TIME_KEY = re.compile(r'"(?:start|offset|timestamp|ts)\w*"\s*:', re.IGNORECASE)
_SAUSAGE = re.compile(r"[^\s{\[<]\S*\s+\[\s*\d")


def reader_of(file: InputFile) -> Reader | None:
    """Kaldi's archives have none, since they come with a decode's other files, and media have none."""
    if _is_kaldi(file):
        return None
    return next((reader for reader in READERS if reader.recognises(file)), None) or _enclosed_reader(file)


def _enclosed_reader(file: InputFile) -> Reader | None:
    """Programs often save a service's answer as one field of their own. The file is then narrowed to that field."""
    # Much JSON has a "text" somewhere. Only a transcript has times too.
    inside = file.enclosed() if file.is_json and _TIME_KEY.search(glimpse(file.start)) else []
    found = _recognised(inside) or _recognised([innermost for inner in inside for innermost in inner.enclosed()])
    if len(found) != 1:
        return None
    inner, reader = found[0]
    file.documents, file.records = inner.documents, inner.records
    return reader


def _recognised(files: list[InputFile]) -> list[tuple[InputFile, Reader]]:
    readers = (next((reader for reader in READERS if file.records and reader.recognises(file)), None) for file in files)
    return [(file, reader) for file, reader in zip(files, readers, strict=True) if reader]


def _is_kaldi(file: InputFile) -> bool:
    """A key comes first: before a binary FST, on a line above arcs, or before a sausage's bracket."""
    if _BINARY_ARCHIVE.match(file.start):
        return True
    key, arc, *_ = *file.lines[:2], "", ""
    if {"start", "end", "text"} <= set(key.lower().split()):
        return False
    has_arcs = not _ARC.fullmatch(key) and len(key.split()) < 4 and _ARC.fullmatch(arc) and _KALDI_ARC.search(arc)
    return bool(has_arcs or _SAUSAGE.match(key))


def read_file(path: Path, name: str, options: ReadOptions) -> Iterator["Lattice | InputError"]:
    """The lattices in a file of any format. `name` is for speech that the file does not name."""
    file = InputFile(path, name, options)
    # For a silent recording, recognisers write no captions and no rows.
    if path.suffix.lower() in (".srt", ".vtt", ".ctm") and not glimpse(file.start).strip():
        log.info("%s: passed over, since it is empty.", path)
        return
    if (reader := reader_of(file)) is None:
        raise InputError(why_not(file), path)
    for item in reader.read(file):
        while file.faults:
            log.warning("%s: %s", path, file.faults.pop(0))
        if isinstance(item, Transcript):
            yield from _spoken(item, file)
        else:
            yield item


def _spoken(transcript: Transcript, file: InputFile) -> list["Lattice"]:
    from kwsfst.formats.transcripts.lattices import lattices_of
    from kwsfst.lattice.transcribed import written_of

    # As in talk.en.vtt.
    tagged = (known_language(tag) for tag in file.name.removeprefix(recordings_meant(file.name)[-1]).split("."))
    transcript = transcript._replace(language=transcript.language or next(filter(None, tagged), ""))
    lattices = lattices_of(transcript, file.path, utterance=transcript.name or file.name)
    if not any(written_of(lattice) for lattice in lattices):
        log.info("%s: passed over, since %s holds no speech.", file.path, transcript.name or "it")
        return []
    return lattices

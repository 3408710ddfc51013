"""Whatever users have, as one source of lattices."""

import glob
import logging
import math
import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kwsfst.errors import InputError
from kwsfst.formats import text
from kwsfst.formats.placement import Placed, Placement
from kwsfst.formats.source import Part, ReadOptions, Source, refusal
from kwsfst.ingest import detect
from kwsfst.lattice.origin import Kind, Origin
from kwsfst.text.language import language_code

if TYPE_CHECKING:
    from kwsfst.lattice.lattice import Lattice

log = logging.getLogger(__name__)

_FILES = (
    "words lexicon segments reco2file_and_channel utt2dur utt2spk kaldi_model word_boundary align_lexicon tokens"
).split()
# In a folder, a file with such a name was meant as an input, so it is an error if it cannot be read.
_INPUT_SUFFIXES = (".slf", ".ctm", ".srt", ".vtt", ".mesh", ".wav", ".flac", ".mp3", ".m4a", ".ogg", ".opus", ".sph")
_SPEECH_JSON = re.compile(r'"(text|word|segments|transcription|alternatives|logits|log_probs)"\s*:|\[\s*\[\s*-?\d')
# Scaled costs are stored in single precision.
_LARGEST_WEIGHT = 10_000
_NAMED_BY_FILE = ("json_output", "subtitles", "nbest", "fst")


def read_lattices(*paths: Any, **options: Any) -> Source:
    """Lattices from files, folders, Kaldi specifiers or lists of them. They are read when they are needed.

    Formats are recognised by content, and may be mixed. A `pynini.Fst`, or a mapping from utterances' names to
    such FSTs, is a lattice too. The keywords are the fields of `ReadOptions`.
    """
    settings = _checked(options)
    Placement(settings)
    finder = _Finder(settings)
    specs = list(_flatten(paths))
    if not specs:
        raise InputError("there is nothing to read: name at least one file or folder.")
    for spec in dict.fromkeys(spec for spec in specs if isinstance(spec, str)):
        finder.add(spec)
    for name, fst in (spec for spec in specs if not isinstance(spec, str)):
        finder.add_fst(name, fst)
    return finder.finish()


def _flatten(paths: Iterable[Any]) -> Iterator[str | tuple[str | None, Any]]:
    for path in paths:
        if isinstance(path, str | bytes | os.PathLike):
            yield os.fsdecode(path)
        elif hasattr(path, "arc_type"):
            yield None, path
        elif isinstance(path, Mapping) and all(hasattr(fst, "arc_type") for fst in path.values()):
            yield from path.items()
        elif isinstance(path, Iterable):
            yield from _flatten(path)
        else:
            raise InputError(f"expected a path, not {type(path).__name__}.")


def _checked(options: dict[str, Any]) -> ReadOptions:
    known = [field.name for field in fields(ReadOptions)]
    if unknown := sorted(options.keys() - known):
        raise TypeError(f"read_lattices() has no option {unknown[0]!r}. Its options are: {', '.join(known)}.")
    given = {name: value for name, value in options.items() if value is not None}
    for name in given.keys() & _FILES:
        path = Path(given[name]).expanduser()
        if not path.exists():
            raise text.missing(path)
        given[name] = text.rereadable(path)
    for name in given.keys() & {"acoustic_scale", "lm_scale", "word_penalty", "beam", "frame_shift"}:
        value, flag = given[name], "--" + name.replace("_", "-")
        if not hasattr(value, "__float__") or math.isnan(value) or (math.isinf(value) and name != "beam"):
            raise InputError(f"{flag} must be a finite number, not {value!r}.")
        if value < 0 and name != "word_penalty":
            raise InputError(f"{flag} must be zero or more, not {value}.")
        if abs(value) > _LARGEST_WEIGHT and name not in ("beam", "frame_shift"):
            raise InputError(f"{flag} is {value:g}, and may be at most {_LARGEST_WEIGHT:,} in size.")
        given[name] = float(value)
    if (scale := given.get("acoustic_scale", 0)) >= 4 and "lm_scale" not in given:
        log.warning(
            "--acoustic-scale %g looks like a language model weight. For that weight, pass %.3g.", scale, 1 / scale
        )
    if not 0.0001 <= given.get("frame_shift", 0.01) <= 1:
        raise InputError(f"--frame-shift is in seconds, such as 0.01 or 0.03, not {given['frame_shift']:g}.")
    if given.get("unit", "word") not in ("word", "phone", "grapheme", "morph"):
        raise InputError(f"--unit must be word, phone, grapheme or morph, not {given['unit']!r}.")
    if given.get("node_times", "end") not in ("start", "end"):
        raise InputError(f"--node-times must be start or end, not {given['node_times']!r}.")
    if "encoding" in given:
        text.check_encoding(given["encoding"])
    if "language" in given:
        given["language"] = language_code(given["language"])
    named = given.get("recogniser", ())
    given["recogniser"] = tuple(map(os.fsdecode, [named] if isinstance(named, str | os.PathLike) else named))
    return ReadOptions(**given)


def _kind_of(module: str) -> Kind:
    return "ctc" if module == "ctc" else "transcript" if module in ("json_output", "subtitles", "ctm") else "lattice"


def _read_file(module: str, path: Path, options: ReadOptions) -> Iterable["Lattice | InputError"]:
    module = module if module in ("ctc", "fst", "slf") else f"transcripts.{module}"
    lattices: Iterable[Lattice | InputError] = import_module(f"kwsfst.formats.{module}").read(path, options)
    return lattices


def _head(path: Path) -> bytes:
    """The file's first bytes. Damage further on is for its reader to report."""
    start = b""
    with text.open_binary(path) as file:
        try:
            while len(start) < detect.HEAD and (more := file.read(4096)):
                start += more
        except InputError:
            if not start:
                raise
    return start


class _Finder:
    """Sorts the inputs by format, into parts."""

    def __init__(self, options: ReadOptions) -> None:
        self.options = options
        self.source = Source(lexicon=options.lexicon, encoding=options.encoding)
        self.audio: list[Path] = []
        self.transcribed: dict[str, Path] = {}
        self.lengths_checked = False

    def add(self, spec: str) -> None:
        path = Path(os.path.expanduser(spec))
        if spec in ("-", "/dev/stdin"):
            self._add_standard_input()
        elif os.path.isdir(path) and spec:
            self._add_folder(path)
        elif os.path.isfile(path):
            self._add_file(path, named=True)
        elif os.path.exists(path) and spec:
            self._add_file(text.rereadable(path), named=True)
        elif matches := sorted(glob.glob(str(path))) if glob.has_magic(spec) else []:
            for match in matches:
                self.add(match)
        elif not self._add_kaldi(spec):
            raise text.missing(spec)

    def add_fst(self, name: str | None, fst: Any) -> None:
        from kwsfst.formats.fst import from_pynini

        part = Part(name or "the FST", 0, lambda: [from_pynini(fst, name, self.options)], local=True)
        self._merge(Source([part]), self.options)

    def _add_standard_input(self) -> None:
        pipe: Any = sys.stdin.buffer
        start = pipe.peek(detect.HEAD) if hasattr(pipe, "peek") and not pipe.isatty() else b""
        if detect.format_of(start):
            self._add_file(text.spool(pipe, "stdin"), named=True)
        else:
            self._add_kaldi("ark:-")

    def _add_kaldi(self, spec: str) -> bool:
        from kwsfst.formats.kaldi.inputs import parts

        found, options = parts(spec, self.options), self.options
        if found is None:
            return False
        if os.path.isdir(spec):
            from kwsfst.formats.kaldi.decode_folder import data_files

            beside: dict[str, Any] = data_files(spec)
            options = replace(options, **{name: path for name, path in beside.items() if not getattr(options, name)})
            self.lengths_checked = False
        self._merge(found, options, frames=True)
        return True

    def _merge(self, found: Source, options: ReadOptions, frames: bool = False, kind: Kind = "lattice") -> None:
        for part in found.parts:
            origin = Origin(kind, found.recogniser or "", source=os.path.abspath(part.name) if part.size else "")
            read = Placed(part.read, options, part.name, frames and not self.lengths_checked, origin)
            self.source.parts.append(replace(part, read=read))
            self.lengths_checked |= frames
        self.source.lexicon = self.source.lexicon or found.lexicon
        self.source.recogniser = self.source.recogniser or found.recogniser
        self.source.audio.update(found.audio)

    def _add_file(self, path: Path, named: bool) -> bool:
        """Whether the file is an input. One that was named and is not becomes an error, which can be skipped."""
        try:
            start = _head(path)
        except InputError as error:
            self.source.parts.append(refusal(error))
            return True
        module = detect.format_of(start)
        if module == "json_output" and not named and not _SPEECH_JSON.search(text.glimpse(start)):
            return False
        if module:
            name, first = text.stem(path), self.transcribed.setdefault(text.stem(path), path)
            if module in _NAMED_BY_FILE and not first.parent.samefile(path.parent):
                cause = f"{first} is also utterance {name}. Rename one of them."
                self.source.parts.append(refusal(InputError(cause, path)))
                return True
            if module == "subtitles" and first != path:
                log.info("%s: passed over, since %s is the same recording.", path, first.name)
                return True
            read = partial(_read_file, module, path, self.options)
            self._merge(Source([Part(str(path), path.stat().st_size, read)]), self.options, kind=_kind_of(module))
            return True
        if self._add_kaldi(str(path)):
            return True
        from kwsfst.audio.media import is_audio

        if is_audio(path):
            self.audio.append(path)
            return True
        if named:
            self.source.parts.append(refusal(InputError(detect.why_not(start), path)))
        return False

    def _add_folder(self, top: Path) -> None:
        passed: list[str] = []
        before = len(self.source.parts) + len(self.audio)
        seen: set[str] = set()
        for folder, folders, names in os.walk(top, followlinks=True):
            is_index = "manifest.json" in names and any(name.endswith(".segment") for name in names)
            if os.path.realpath(folder) in seen or is_index or self._add_kaldi(folder):
                folders.clear()
                continue
            seen.add(os.path.realpath(folder))
            folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
            for path in (Path(folder, name) for name in sorted(names) if not name.startswith(".")):
                if path in vars(self.options).values() or path.name == "vocab.json" or not path.is_file():
                    continue
                meant = path.name.lower().removesuffix(".gz").endswith(_INPUT_SUFFIXES)
                if not self._add_file(path, named=meant) and not meant:
                    passed.append(str(path.relative_to(top)))
        listed = ", ".join(passed[:5]) + (f" and {len(passed) - 5} more" if len(passed) > 5 else "")
        if len(self.source.parts) + len(self.audio) == before:
            holds = f"It holds {listed}." if passed else "It is empty, or is an index."
            raise InputError(f"the folder has no lattices, transcripts or audio. {holds}", top)
        if passed:
            log.info("%s: passed over what is neither recogniser output nor audio: %s", top, listed)

    def finish(self) -> Source:
        beside = {name: str(path.absolute()) for path in self.audio if (name := text.stem(path)) in self.transcribed}
        if beside:
            log.info("Recordings with a transcript of the same name are not decoded again: %d.", len(beside))
            self.source.audio.update(beside)
        if undecoded := [path for path in dict.fromkeys(self.audio) if text.stem(path) not in beside]:
            from kwsfst.ingest.decoding import parts

            self._merge(parts(undecoded, self.options), self.options)
        return self.source

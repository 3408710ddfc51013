"""Whatever users have, as one source of lattices."""

import glob
import logging
import math
import os
import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from kwsfst.errors import InputError
from kwsfst.formats import text
from kwsfst.formats.input_file import HEAD, InputFile
from kwsfst.formats.placement import Placed, Placement
from kwsfst.formats.source import Part, ReadOptions, Source, refusal
from kwsfst.ingest.naming import Input, Role, inputs_of
from kwsfst.ingest.readers import read_file, reader_of
from kwsfst.lattice.origin import Origin
from kwsfst.text.language import language_code

log = logging.getLogger(__name__)

_FILES = (
    "words lexicon segments reco2file_and_channel utt2dur utt2spk kaldi_model word_boundary align_lexicon tokens"
).split()
# In a folder, a file with such a name or such keys was meant as an input, so it is an error if it cannot be read.
_INPUT_SUFFIXES = (".slf", ".ctm", ".mesh", ".srt", ".vtt", ".ttml", ".dfxp", ".json3", ".eaf", ".textgrid")
_SPEECH_JSON = re.compile(
    r'"(text|word|segments|transcription|alternatives|monologues|recognizedPhrases|logits|log_probs)"\s*:'
    r"|\A\s*\[\s*\[\s*-?\d"
)
# These describe the inputs beside them.
_COMPANIONS = ("vocab.json", "added_tokens.json", ".info.json")
_MOST_LISTED = 200
# Scaled costs are stored in single precision.
_LARGEST_WEIGHT = 10_000


def read_lattices(*paths: Any, **options: Any) -> Source:
    """Lattices from files, folders, Kaldi specifiers or lists of them. They are read when they are needed.

    Formats are recognised by content, and may be mixed. A `pynini.Fst`, or a mapping from utterances' names to
    such FSTs, is a lattice too. The keywords are the fields of `ReadOptions`.
    """
    finder = _Finder(read_options(**options))
    specs = list(_flatten(paths))
    if not specs:
        raise InputError("there is nothing to read: name at least one file or folder.")
    for spec in dict.fromkeys(spec for spec in specs if isinstance(spec, str)):
        finder.add(spec)
    for name, fst in (spec for spec in specs if not isinstance(spec, str)):
        finder.add_fst(name, fst)
    return finder.finish(inputs_of(finder.folders, finder.roles))


def read_inputs(inputs: Sequence[Input], **options: Any) -> Source:
    """Lattices from files that were already sorted out, under the names that they were given."""
    return _Finder(read_options(**options)).finish(inputs)


def role_of(path: Path, options: ReadOptions) -> Role:
    """What a file in a folder is, by its content."""
    from kwsfst.formats.kaldi.inputs import parts

    if _is_companion(path, options):
        return "other"
    try:
        return _role_by_reader(path, options) or ("kaldi" if parts(str(path), options) else _last_role(path))
    except InputError:
        return "kaldi"


def _is_companion(path: Path, options: ReadOptions) -> bool:
    return path.name.endswith(_COMPANIONS) or path in vars(options).values()


def _role_by_reader(path: Path, options: ReadOptions) -> Role | None:
    file = InputFile(path, "", options)
    try:
        is_speech_json = file.is_json and bool(_SPEECH_JSON.search(text.glimpse(file.start)))
    except InputError:
        return "broken"
    with suppress(InputError):
        if reader := reader_of(file):
            return "captions" if getattr(reader, "is_fallback", False) else "output"
    return "broken" if is_speech_json else None


def _last_role(path: Path) -> Role:
    """Of a file that neither a reader nor Kaldi knows."""
    from kwsfst.audio.media import is_audio

    if is_audio(path):
        return "media"
    return "broken" if path.name.lower().removesuffix(".gz").endswith(_INPUT_SUFFIXES) else "other"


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


def read_options(**options: Any) -> ReadOptions:
    """The keywords of `read_lattices`, checked."""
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


class _Finder:
    """Sorts the inputs by role, and then makes parts of them. Kaldi's become parts at once."""

    def __init__(self, options: ReadOptions) -> None:
        Placement(options)
        self.options = options
        self.source = Source(lexicon=options.lexicon, encoding=options.encoding)
        self.folders: list[Path] = []
        self.roles: dict[Path, Role] = {}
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
        """Kaldi's archives are streamed. Anything else is copied to a file."""
        pipe: Any = sys.stdin.buffer
        peeked = InputFile(Path("stdin"), "", self.options)
        peeked.start = pipe.peek(HEAD) if hasattr(pipe, "peek") and not pipe.isatty() else b""
        if peeked.is_json or reader_of(peeked):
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

    def _merge(self, found: Source, options: ReadOptions, frames: bool = False) -> None:
        for part in found.parts:
            origin = Origin("lattice", found.recogniser or "", source=os.path.abspath(part.name) if part.size else "")
            read = Placed(part.read, options, part.name, frames and not self.lengths_checked, origin)
            self.source.parts.append(replace(part, read=read))
            self.lengths_checked |= frames
        self.source.lexicon = self.source.lexicon or found.lexicon
        self.source.recogniser = self.source.recogniser or found.recogniser
        self.source.audio.update(found.audio)

    def _add_file(self, path: Path, named: bool) -> bool:
        """Whether the file is an input. One that was named and is not becomes an error, which can be skipped."""
        role = _role_by_reader(path, self.options)
        if role is None and self._add_kaldi(str(path)):
            return True
        role = role or _last_role(path)
        if role != "other" or named:
            self.roles[path] = "broken" if role == "other" else role
        return role != "other"

    def _add_folder(self, top: Path) -> None:
        passed: list[Path] = []
        found = False
        seen: set[str] = set()
        self.folders.append(top)
        for folder, folders, names in os.walk(top, onerror=self._refuse_folder, followlinks=True):
            is_index = "manifest.json" in names and any(name.endswith(".segment") for name in names)
            if os.path.realpath(folder) in seen or is_index or self._add_kaldi(folder):
                found |= not is_index
                folders.clear()
                continue
            seen.add(os.path.realpath(folder))
            folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
            for path in (Path(folder, name) for name in sorted(names) if not name.startswith(".")):
                if _is_companion(path, self.options):
                    continue
                if path.is_file() and self._add_file(path, named=False):
                    found = True
                else:
                    passed.append(path.relative_to(top))
        if not found:
            holds = f"It holds {_listed(passed, 5)}." if passed else "It is empty, or is an index."
            raise InputError(f"the folder has no lattices, transcripts or audio. {holds}", top)
        if passed:
            log.info("%s: passed over what is neither recogniser output nor audio: %s", top, _listed(passed))

    def _refuse_folder(self, error: OSError) -> None:
        self.source.parts.append(refusal(InputError(f"cannot be read: {error.strerror}.", error.filename)))

    def finish(self, inputs: Sequence[Input]) -> Source:
        media: dict[str, Path] = {}
        for found in inputs:
            if found.copy_of and (found.role != "media" or _same_sound(found.path, found.copy_of)):
                log.info("%s: passed over, since %s is the same recording.", found.path, found.copy_of.name)
            elif found.role == "media":
                media[found.name] = found.path
                if found.copy_of:
                    log.info(
                        "%s is not a copy of %s, so it is recording %s.", found.path, found.copy_of.name, found.name
                    )
            elif found.role == "kaldi":
                self._add_kaldi(str(found.path))
            else:
                self._add_output(found)
        if beside := {found.audio for found in inputs if found.audio}:
            log.info("Recordings with a transcript of the same name are not decoded again: %d.", len(beside))
        if media and self.options.subtitles:
            from kwsfst.ingest.embedded import subtitled

            self._merge(inside := subtitled(media, self.options), self.options)
            media = {name: path for name, path in media.items() if name not in inside.audio}
        if media:
            from kwsfst.ingest.decoding import parts

            self._merge(parts(media, self.options), self.options)
        return self.source

    def _add_output(self, found: Input) -> None:
        read = partial(read_file, found.path, found.name, self.options)
        size = found.path.stat().st_size if found.path.exists() else 0
        part = Part(str(found.path), size, read, refused=found.role == "broken", recording=found.name)
        self._merge(
            Source([part], audio={found.name: str(found.audio.absolute())} if found.audio else {}), self.options
        )


def _same_sound(path: Path, other: Path) -> bool:
    from kwsfst.audio.copies import same_sound

    return same_sound(path, other)


def _listed(paths: Sequence[Path], most: int = _MOST_LISTED) -> str:
    """The paths, and past `most` of them, a count of each kind."""
    rest = Counter(path.suffix.lower() or "other" for path in paths[most:])
    return ", ".join([*map(str, paths[:most]), *(f"{count:,} more {kind}" for kind, count in rest.most_common())])

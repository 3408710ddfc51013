"""Which files are one recording, and what each recording is called. No file is opened."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from kwsfst.formats.text import stem
from kwsfst.text.language import known_language

# "output" is a recogniser's. "captions" give way to other output of the same recording. "broken" was meant as an input.
Role = Literal["output", "captions", "media", "kaldi", "broken", "other"]

# What comes between a recording's name and a transcript's extension: talk.en.vtt, talk.en-US.sdh.srt, talk.mkv.srt.
_TAG = re.compile(
    r"[a-z]{2}([-_][a-z0-9]{2,8})*|transcript|transcription|captions|subtitles|asr|auto|sdh|forced|default"
    r"|mkv|mov|avi|m4v|aac|wma|aiff",
    re.IGNORECASE,
)


class Input(NamedTuple):
    """A file to read, the name of its recording, and that recording's audio if the file is a transcript.

    A file is perhaps a `copy_of` another beside it, which holds the same recording and is preferred.
    """

    path: Path
    name: str
    audio: Path | None = None
    role: Role = "output"
    copy_of: Path | None = None


class _Key(NamedTuple):
    """The files of one name in one folder, which is absolute."""

    folder: Path
    stem: str


def inputs_of(top: Path | Sequence[Path], roles: Mapping[Path, Role]) -> list[Input]:
    """The inputs among files that were found below the folders `top`, or were named alone."""
    distinct = {os.path.abspath(path): path for path in roles}.values()
    outputs = _grouped(path for path in distinct if roles[path] in ("output", "captions"))
    media = _grouped(_best_first([path for path in distinct if roles[path] == "media"]))
    audio_of = _paired(list(outputs), list(media))
    heard = set(audio_of.values())
    tops = [Path(os.path.abspath(folder)) for folder in ([top] if isinstance(top, Path) else top)]
    names = _names([*outputs, *(key for key in media if key not in heard)], tops)
    inputs = [Input(path, stem(path), role=roles[path]) for path in distinct if roles[path] in ("broken", "kaldi")]
    for key, paths in outputs.items():
        audio = media[audio_of[key]][0] if key in audio_of else None
        first, *others = sorted(
            paths, key=lambda path: (roles[path] == "captions", path.suffix not in (".srt", ".vtt"))
        )
        inputs.append(Input(first, names[key], audio, roles[first]))
        inputs += [Input(p, names[key], audio, roles[p], first if roles[p] == "captions" else None) for p in others]
    heard_as = {key: names[output] for output, key in audio_of.items()}
    for key, (first, *others) in sorted(media.items(), key=lambda item: (item[0].stem, item[0].folder)):
        name = heard_as.get(key) or names[key]
        inputs += [] if key in heard else [Input(first, name, role="media")]
        inputs += [Input(path, name + path.suffix, role="media", copy_of=first) for path in others]
    return inputs


def recordings_meant(name: str) -> list[str]:
    """The names that a transcript's audio may have: talk.en, and then talk."""
    names = [name]
    for _ in range(3):
        rest, _, tag = names[-1].rpartition(".")
        if rest and (_TAG.fullmatch(tag) or known_language(tag)):
            names.append(rest)
    return names


def _best_first(media: list[Path]) -> list[Path]:
    """Lossless formats first."""
    if not media:
        return []
    from kwsfst.audio.media import SUFFIXES

    ranks = {suffix: rank for rank, suffix in enumerate(SUFFIXES)}
    return sorted(media, key=lambda path: ranks.get(path.suffix.lower(), len(ranks)))


def _grouped(paths: Iterable[Path]) -> dict[_Key, list[Path]]:
    groups: dict[_Key, list[Path]] = {}
    for path in paths:
        groups.setdefault(_Key(Path(os.path.abspath(path.parent)), stem(path)), []).append(path)
    return groups


def _paired(outputs: list[_Key], media: list[_Key]) -> dict[_Key, _Key]:
    """Each transcript's audio: the file beside it, or else the one in a folder that plainly corresponds to its own."""
    pairs, beside = {}, set(media)
    for key in outputs:
        if found := [own for name in recordings_meant(key.stem) if (own := _Key(key.folder, name)) in beside]:
            pairs[key] = found[0]
    free: dict[str, list[_Key]] = {}
    for key in sorted(beside - set(pairs.values())):
        free.setdefault(key.stem, []).append(key)
    waiting: dict[str, list[_Key]] = {}
    for key in outputs:
        if key not in pairs and (names := [name for name in recordings_meant(key.stem) if name in free]):
            waiting.setdefault(names[0], []).append(key)
    for name, keys in waiting.items():
        folders = _corresponding({key.folder for key in keys}, {key.folder for key in free[name]})
        pairs |= {key: _Key(folders[key.folder], name) for key in keys if key.folder in folders}
    return pairs


def _corresponding(ours: set[Path], theirs: set[Path]) -> dict[Path, Path]:
    """The only two; or text/jan with audio/jan; or jan/text with jan/audio."""
    ways: list[Callable[[Path], Hashable]] = [lambda folder: None, lambda folder: folder.parent]
    ways += [lambda folder, depth=depth: folder.parts[-depth:] for depth in (1, 2, 3)]  # type: ignore[misc]
    matched: dict[Path, Path] = {}
    for way in ways:
        left, right = ours - matched.keys(), theirs - set(matched.values())
        counts, by_mark = Counter(map(way, left)) + Counter(map(way, right)), {way(folder): folder for folder in right}
        matched |= {folder: by_mark[mark] for folder in left if counts[mark := way(folder)] == 2 and mark in by_mark}
    return matched


def _names(keys: Sequence[_Key], tops: Sequence[Path]) -> dict[_Key, str]:
    """A file's own name; or, where several folders have it, its path below the folder that was given."""
    sharing: dict[str, list[_Key]] = {}
    for key in dict.fromkeys(keys):
        sharing.setdefault(key.stem, []).append(key)
    names: dict[_Key, str] = {}
    for name, group in sharing.items():
        paths = [Path(name)] if len(group) == 1 else [_below(key.folder, tops) / name for key in group]
        if len(set(paths)) < len(paths):
            shared = os.path.commonpath([key.folder for key in group])
            paths = [key.folder.relative_to(shared) / name for key in group]
        names |= {key: unicodedata.normalize("NFC", path.as_posix()) for key, path in zip(group, paths, strict=True)}
    return names


def _below(folder: Path, tops: Sequence[Path]) -> Path:
    return next((folder.relative_to(top) for top in tops if folder.is_relative_to(top)), Path())

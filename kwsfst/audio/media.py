"""Finding recordings and reading their samples."""

import io
import math
import os
import re
import shlex
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from kwsfst.errors import InputError, require
from kwsfst.formats.text import read_lines
from kwsfst.runtime.arrays import Array, Seconds

# Lossless first: where a folder holds a recording in several formats, the earliest is used.
SUFFIXES = (".wav", ".flac", ".sph", ".nist", ".aiff", ".aif", ".au", ".w64", ".caf", ".opus", ".ogg", ".oga", ".mp3")
_CHANNELS = {"0": 0, "": 0, "l": 0, "left": 0, "r": 1, "right": 1} | {name: i for i, name in enumerate("abcdefgh")}
_IN_ARCHIVE = re.compile(r"(.+):(\d+)")
_BLOCK = 1 << 20
_REFUSED = "is a command, and commands run only when allowed. If you trust it, pass --allow-commands."


def is_audio(path: str | PathLike[str]) -> bool:
    """Whether this is a file with the name or the header of a recording."""
    path = Path(path)
    if not path.is_file():
        return False
    if path.suffix.lower() in SUFFIXES:
        return True
    try:
        with open(path, "rb") as file:
            head = file.read(12)
    except OSError:
        return False
    return head.startswith((b"fLaC", b"OggS", b"NIST_1A", b"ID3\x03", b"ID3\x04")) or head[8:] == b"WAVE"


def is_command(entry: str) -> bool:
    """Whether a `wav.scp` entry is a shell command that writes the audio."""
    return entry.rstrip().endswith("|")


def find_audio(
    folder_or_wav_scp: str | PathLike[str], allow_commands: bool = False, encoding: str | None = None
) -> dict[str, str]:
    """Where each recording is, in a form that holds from any working directory.

    In a folder and its subfolders, a recording's name is its file's without the suffix. A folder with no audio
    but a `wav.scp` is a Kaldi data directory.
    """
    path = Path(os.path.abspath(folder_or_wav_scp))
    if not path.exists():
        raise InputError("no such file or folder. Give a folder of recordings or a wav.scp.", folder_or_wav_scp)
    if is_audio(path):
        return {path.stem: str(path)}
    if not path.is_dir():
        return _read_wav_scp(path, allow_commands, encoding)
    found = _scan(path)
    if (path / "wav.scp").is_file():
        return found | _read_wav_scp(path / "wav.scp", allow_commands, encoding)
    if not found:
        raise InputError("the folder holds no audio (WAV, FLAC, Opus, MP3 or SPHERE) and no wav.scp.", path)
    return found


def _scan(folder: Path) -> dict[str, str]:
    found: dict[str, Path] = {}
    seen: set[str] = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        real = os.path.realpath(parent)
        folders[:] = [] if real in seen else sorted(name for name in folders if not name.startswith("."))
        if real in seen:
            continue
        seen.add(real)
        files = [Path(parent, name) for name in names if not name.startswith(".")]
        files = [file for file in files if file.suffix.lower() in SUFFIXES]
        for file in sorted(files, key=lambda file: (file.stem, SUFFIXES.index(file.suffix.lower()))):
            first = found.setdefault(file.stem, file)
            if first.parent != file.parent:
                cause = f"{first} and {file} are both recording {file.stem}. Rename one, or list them in a wav.scp."
                raise InputError(cause, folder)
    return {name: str(file) for name, file in found.items()}


def _read_wav_scp(path: Path, allow_commands: bool, encoding: str | None) -> dict[str, str]:
    found: dict[str, str] = {}
    for number, line in read_lines(path, encoding):
        if line.startswith("#"):
            continue
        name, *rest = line.split(None, 1)
        if not rest:
            raise InputError(f"expected a recording's name and its audio, found {line[:60]!r}.", path, line=number)
        if not is_command(rest[0]):
            entry = _locate(rest[0], path)
        elif allow_commands:
            # Kaldi's commands name files from the recipe's folder, which is where the user is now.
            entry = f"cd {shlex.quote(os.getcwd())} 2>/dev/null; {rest[0]}"
        else:
            raise InputError(f"the audio of {name} {_REFUSED}", path, line=number)
        if found.setdefault(name, entry) != entry:
            raise InputError(f"recording {name} is listed twice, with different audio.", path, line=number)
    if not found:
        raise InputError("the file lists no recordings.", path)
    return found


def _locate(entry: str, scp: Path) -> str:
    """Kaldi reads relative paths from the working directory, which is usually some way above the list."""
    if len(entry) > 1 and entry[0] == entry[-1] and entry[0] in "\"'":
        entry = entry[1:-1]
    entry = os.path.expanduser(entry)
    for base in (Path.cwd(), *scp.parents):
        if os.path.exists(file_of(str(base / entry))):
            return os.path.abspath(base / entry)
    return os.path.abspath(entry)


def file_of(entry: str) -> str:
    """The file that holds an entry: itself, or the archive of Kaldi's `wav.ark:1234`."""
    inside = _IN_ARCHIVE.fullmatch(entry)
    return inside[1] if inside and not os.path.exists(entry) else entry


def read_audio(
    entry: str | PathLike[str],
    channel: str | None = "1",
    rate: int = 16000,
    start: Seconds = 0.0,
    end: Seconds | None = None,
    allow_commands: bool = False,
) -> Array:
    """One channel's samples from -1 to 1, resampled to `rate`; fewer than asked, or none, past the audio's end.

    Channels are 1, 2, ... or A, B, ...; None mixes them. A mono file answers for any channel, because the sides
    of a call are often stored apart.
    """
    entry = os.fspath(entry)
    if not (math.isfinite(start) and (end is None or end >= start)):
        raise InputError(f"cannot read from {start} to {end} seconds.", entry)
    with _opened(entry, allow_commands) as sound:
        column = _column(channel, sound.channels, entry)
        native, first = sound.samplerate, max(0, round(start * sound.samplerate))
        left = sound.frames - first if end is None else min(sound.frames, end * native + 0.5) - first
        if first and left >= 1:
            sound.seek(first)
        blocks = [np.empty(0, np.float32)]
        # In blocks, because a damaged header can claim any length.
        while left >= 1 and len(block := sound.read(int(min(left, _BLOCK)), "float32", always_2d=True)):
            blocks.append(block.mean(axis=1) if column is None else np.ascontiguousarray(block[:, column]))
            left -= len(block)
    samples = np.concatenate(blocks)
    if not np.isfinite(samples).all():
        raise InputError("the audio holds samples that are not numbers.", entry)
    if native == rate or not len(samples):
        return samples
    return np.asarray(require("soxr", "audio").resample(samples, native, rate), np.float32)


def audio_duration(entry: str | PathLike[str], allow_commands: bool = False) -> Seconds:
    """The recording's length, by its header."""
    with _opened(os.fspath(entry), allow_commands) as sound:
        return float(sound.frames / sound.samplerate)


def _column(channel: str | None, channels: int, entry: str) -> int | None:
    if channels == 1:
        return 0
    if channel is None:
        return None
    name = str(channel).strip().lower()
    column = _CHANNELS.get(name, int(name) - 1 if name.isdecimal() else channels)
    if not 0 <= column < channels:
        raise InputError(f"there is no channel {channel}: the audio has channels 1 to {channels}.", entry)
    return column


@contextmanager
def _opened(entry: str, allow_commands: bool) -> Iterator[Any]:
    soundfile = require("soundfile", "audio")
    try:
        with soundfile.SoundFile(_source(entry, allow_commands)) as sound:
            yield sound
    except OSError as error:
        raise InputError(f"cannot read the audio ({error.strerror or error}).", entry) from error
    except (soundfile.SoundFileError, TypeError) as error:
        reason = str(getattr(error, "error_string", error)).rstrip(".")
        cause = f"cannot decode the audio ({reason}). Give WAV, FLAC, Opus, MP3 or uncompressed SPHERE."
        raise InputError(cause, entry) from error


def _source(entry: str, allow_commands: bool) -> bytes | str | io.BytesIO:
    if is_command(entry):
        if not allow_commands:
            raise InputError(f"this audio {_REFUSED}", entry)
        done = subprocess.run(entry.rstrip()[:-1], shell=True, stdin=subprocess.DEVNULL, capture_output=True)
        if done.returncode:
            said = done.stderr.decode(errors="replace").strip()[-300:]
            raise InputError(f"the command failed with status {done.returncode}: {said}", entry)
        return io.BytesIO(done.stdout)
    path = file_of(entry)
    with open(path, "rb") as file:
        if path != entry:
            file.seek(int(entry[len(path) + 1 :]))
            head = file.read(8)
            if not head.startswith(b"RIFF"):
                raise InputError("no WAV data starts at this offset of the archive.", entry)
            return io.BytesIO(head + file.read(int.from_bytes(head[4:], "little")))
        head = file.read(1024)
    if head.startswith(b"NIST_1A") and b"embedded-" in head:
        raise InputError("this SPHERE file is compressed. Convert it first: sph2pipe -f wav IN.sph OUT.wav", entry)
    return path if os.name == "nt" else os.fsencode(path)

"""Finding recordings and reading their samples."""

import logging
import math
import os
import re
import shlex
import subprocess
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from os import PathLike
from pathlib import Path

import numpy as np

from kwsfst.audio.pieces import Piece, split
from kwsfst.audio.tracks import Block, Track, opened, picture_of, tracks_of
from kwsfst.errors import InputError, MissingExtraError, require
from kwsfst.formats.text import read_lines
from kwsfst.runtime.arrays import Array, Seconds

log = logging.getLogger(__name__)

# Lossless first: where a folder holds a recording in several formats, the earliest is used.
SUFFIXES = (
    *".wav .flac .sph .nist .aiff .aif .au .w64 .caf .wv .ape .sln .opus .ogg .oga .mp3".split(),
    *".m4a .m4b .m4p .aac .mka .weba .wma .ac3 .mp2 .amr .gsm .g722".split(),
    *".mp4 .m4v .mov .mkv .webm .avi .wmv .flv .mpg .mpeg .m2ts .vob .mxf .ogv .3gp".split(),
)
_SIGNATURE = re.compile(
    rb"""fLaC | OggS | NIST_1A | ID3[\x02-\x04] | ....(.{4}(WAVE|AVI\ |AIF[FC])) | riff\x2e\x91 | caff\0 | \.snd\0
    | ....ftyp(?!hei|hev|mif1|msf1|avi[fs]|crx|jp2) | \0...(moov|mdat|wide) | \x1a\x45\xdf\xa3  # MP4 but no photo; MKV
    | \x30\x26\xb2\x75 | FLV\x01 | \#!AMR | wvpk | MAC\ .\x0f | \.RMF | \x06\x0e\x2b\x34  # Windows Media ... MXF
    | \0\0\x01\xba | (G.{187}){3}G(?=.*\0) | (....G.{187}){4}(?=.*\0)  # MPEG broadcasts
    | \xff[\xe2\xe3\xf0-\xf5\xf8-\xfd] | \x0b\x77  # bare frames
    """,
    re.DOTALL | re.VERBOSE,
)
_CHANNELS = {"0": 0, "": 0, "l": 0, "left": 0, "r": 1, "right": 1} | {name: i for i, name in enumerate("abcdefgh")}
_IN_ARCHIVE = re.compile(r"(.+):(\d+)")
_REFUSED = "is a command, and commands run only when allowed. If you trust it, pass --allow-commands."


def is_audio(path: str | PathLike[str]) -> bool:
    """Whether this is a file with the name or the header of audio or video."""
    path = Path(path)
    if not path.is_file():
        return False
    if path.suffix.lower() in SUFFIXES:
        return True
    try:
        with open(path, "rb") as file:
            return bool(_SIGNATURE.match(file.read(2048)))
    except OSError:
        return False


def is_command(entry: str) -> bool:
    """Whether a `wav.scp` entry is a shell command that writes the audio."""
    return entry.rstrip().endswith("|")


def find_audio(
    folder_or_wav_scp: str | PathLike[str], allow_commands: bool = False, encoding: str | None = None
) -> dict[str, str]:
    """Where each recording is, in a form that holds from any working directory.

    In a folder and its subfolders, a recording's name is its file's without the suffix, or its path if several files
    have that name. A folder with no audio but a `wav.scp` is a Kaldi data directory.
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
        raise InputError("the folder holds no audio or video, and no wav.scp.", path)
    return found


def _scan(folder: Path) -> dict[str, str]:
    found: dict[Path, Path] = {}
    ranks = {suffix: rank for rank, suffix in enumerate(SUFFIXES)}
    seen: set[str] = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        real = os.path.realpath(parent)
        folders[:] = [] if real in seen else sorted(name for name in folders if not name.startswith("."))
        if real in seen:
            continue
        seen.add(real)
        files = [Path(parent, name) for name in names if not name.startswith(".")]
        files = [file for file in files if file.suffix.lower() in ranks or is_audio(file)]
        for file in sorted(files, key=lambda file: (file.stem, ranks.get(file.suffix.lower(), len(ranks)))):
            found.setdefault(file.relative_to(folder).with_name(file.stem), file)
    counts = Counter(place.name for place in found)
    if shared := [place.as_posix() for place in found if counts[place.name] > 1]:
        log.warning("%s: files that share a name go by their paths, such as %s and %s.", folder, *shared[:2])
    return {place.as_posix() if counts[place.name] > 1 else place.name: str(file) for place, file in found.items()}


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


@dataclass(frozen=True)
class Media:
    """What a recording's file holds. Containers and codecs have FFmpeg's names, such as mov, matroska and h264.

    `origin` is the file's own timestamp at time zero. `joined` says that it is several files end to end, of which
    a player may play only the first. `video_codec` is None if there is no moving picture.
    """

    container: str
    audio_codec: str
    rate: int
    channels: int
    duration: Seconds
    origin: Seconds = 0.0
    joined: bool = False
    video_codec: str | None = None
    width: int = 0
    height: int = 0
    frame_rate: float = 0.0
    sound_tracks: int = 1
    subtitle_tracks: int = 0


def probe(entry: str | PathLike[str], allow_commands: bool = False) -> Media:
    """The recording's format, picture and true length."""
    with naming_errors(entry):
        tracks = tracks_in(entry, allow_commands)
        first, duration = tracks[0], sum(track.duration for track in tracks)
        rate, channels = max(track.rate for track in tracks), max(track.channels for track in tracks)
        media = Media(first.container, first.codec, rate, channels, duration, first.origin, len(tracks) > 1)
        if first.plain:
            return media
        with opened(first.piece) as file:
            media = replace(media, sound_tracks=len(file.streams.audio), subtitle_tracks=len(file.streams.subtitles))
            if not (picture := picture_of(file)) or not (codec := picture.codec_context):
                return media
            media = replace(media, video_codec=codec.codec.canonical_name, width=codec.width, height=codec.height)
            return replace(media, frame_rate=float(picture.guessed_rate or 0))


def read_tags(entry: str | PathLike[str]) -> dict[str, str]:
    """The file's tags, such as title, artist and date, under names in lower case. A damaged file has none.

    Where there is no date, it is the day on which the file was recorded, if that is stated.
    """
    tags: dict[str, str] = {}
    unreadable = InputError, MissingExtraError, OSError
    with suppress(*unreadable), opened(_whole(os.fspath(entry), allow_commands=False)) as file:
        # Ogg keeps its tags with the stream. Elsewhere a stream's title is a label such as "Stereo".
        own = file.streams.audio[0].metadata if file.format.name == "ogg" and file.streams.audio else {}
        tags = {name.lower(): value.strip() for name, value in (own | file.metadata).items() if value.strip()}
    for name in ("date_recorded", "com.apple.quicktime.creationdate", "origination_date", "creation_time"):
        # A camera whose clock was never set gives the start of its epoch.
        if re.match(r"(?!1904|1970)\d{4}-\d\d-\d\d", tags.get(name, "")):
            tags.setdefault("date", tags[name][:10])
    return tags


def audio_duration(entry: str | PathLike[str], allow_commands: bool = False) -> Seconds:
    """The recording's length, up to the end of its sound."""
    return sum(track.duration for track in tracks_in(entry, allow_commands))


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
    return mix(read_channels(entry, rate, start, end, allow_commands, channel))


def read_channels(
    entry: str | PathLike[str],
    rate: int = 16000,
    start: Seconds = 0.0,
    end: Seconds | None = None,
    allow_commands: bool = False,
    only: str | None = None,
) -> Array:
    """Like `read_audio`, with a column for each channel, or for `only` one. Gaps in the sound are silence."""
    with naming_errors(entry):
        if not (math.isfinite(start) and (end is None or end >= start)):
            raise InputError(f"cannot read from {start} to {end} seconds.")
        tracks = tracks_in(entry, allow_commands)
        start, end = max(0.0, start), math.inf if end is None else end
        channels = max(track.channels for track in tracks)
        column = None if only is None else column_of(only, channels)
        blocks = (_fitted(block, channels, column) for block in _blocks(tracks, start, end))
        runs = list(_resampled(blocks, rate))
    # A span that ends in a gap is silent to its end.
    inside = round((end - start) * rate) if end < sum(track.duration for track in tracks) else 0
    places = [max(0, round((run.start - start) * rate)) for run in runs]
    length = max((at + len(run.samples) for at, run in zip(places, runs, strict=True)), default=0)
    samples = np.zeros((inside if inside > length + 2 else length, channels if column is None else 1), np.float32)
    for at, run in zip(places, runs, strict=True):
        samples[at : at + len(run.samples)] = run.samples
    return samples


def mix(samples: Array) -> Array:
    """The mean of the columns. A channel in opposite phase to the loudest is turned over, or they would cancel."""
    if samples.shape[1] == 1:
        return samples[:, 0]
    products = samples.T @ samples
    power = products.diagonal()
    loudest = int(power.argmax())
    opposed = products[loudest] < -0.3 * np.sqrt(power * power[loudest])
    return np.asarray(samples @ (np.where(opposed, -1, 1) / len(power)).astype(np.float32))


def column_of(channel: str, channels: int) -> int:
    """Where a named channel is among so many, from 0."""
    if channels == 1:
        return 0
    name = str(channel).strip().lower()
    column = _CHANNELS.get(name, int(name) - 1 if name.isdecimal() else channels)
    if not 0 <= column < channels:
        raise InputError(f"there is no channel {channel}: the audio has channels 1 to {channels}.")
    return column


def _blocks(tracks: Sequence[Track], start: Seconds, end: Seconds) -> Iterator[Block]:
    offset = 0.0
    for track in tracks:
        if start < offset + track.duration and end > offset:
            for block in track.blocks(max(0.0, start - offset), end - offset):
                yield block._replace(start=block.start + offset)
        offset += track.duration


def _fitted(block: Block, channels: int, column: int | None) -> Block:
    """The wanted columns. Where a file's channels change on the way, each of them has the mix."""
    samples = block.samples
    if not np.isfinite(samples).all():
        raise InputError("the audio holds samples that are not numbers.")
    if samples.shape[1] != channels:
        samples = np.repeat(mix(samples)[:, None], channels, axis=1)
    return block._replace(samples=np.ascontiguousarray(samples if column is None else samples[:, column, None]))


def _resampled(blocks: Iterator[Block], rate: int) -> Iterator[Block]:
    """Each unbroken run of blocks as one block at `rate`."""
    block = next(blocks, None)
    while block:
        start, native, width = block.start, block.rate, block.samples.shape[1]
        stream = require("soxr", "audio").ResampleStream(native, rate, width) if native != rate else None
        parts, due = [], start
        while block and block.rate == native and abs(block.start - due) < 1 / native:
            parts.append(stream.resample_chunk(block.samples) if stream else block.samples)
            due = block.start + len(block.samples) / native
            block = next(blocks, None)
        if stream:
            parts.append(stream.resample_chunk(np.empty((0, width), np.float32), last=True))
        yield Block(start, rate, np.concatenate(parts))


@contextmanager
def naming_errors(entry: str | PathLike[str]) -> Iterator[None]:
    """Errors raised inside it say which recording they are about."""
    try:
        yield
    except InputError as error:
        raise error.at(os.fspath(entry)) from error.__cause__
    except OSError as error:
        raise InputError(f"cannot read the audio ({error.strerror or error}).", os.fspath(entry)) from error


def tracks_in(entry: str | PathLike[str], allow_commands: bool = False) -> list[Track]:
    """The recording's sound, as tracks that play one after another. A file is examined once while it is unchanged."""
    entry = os.fspath(entry)
    with naming_errors(entry):
        if is_command(entry):
            return _tracks(entry, allow_commands)
        status = os.stat(file_of(entry))
        return _remembered(entry, (status.st_ino, status.st_size, status.st_mtime_ns))


@lru_cache(maxsize=2048)
def _remembered(entry: str, stamp: object) -> list[Track]:
    return _tracks(entry, allow_commands=False)


def _tracks(entry: str, allow_commands: bool) -> list[Track]:
    return [track for piece in split(_whole(entry, allow_commands)) for track in tracks_of(piece)]


def _whole(entry: str, allow_commands: bool) -> Piece:
    if is_command(entry):
        if not allow_commands:
            raise InputError(f"this audio {_REFUSED}")
        done = subprocess.run(entry.rstrip()[:-1], shell=True, stdin=subprocess.DEVNULL, capture_output=True)
        if done.returncode:
            said = done.stderr.decode(errors="replace").strip()[-300:]
            raise InputError(f"the command failed with status {done.returncode}: {said}")
        return Piece(done.stdout, 0, len(done.stdout))
    path = file_of(entry)
    size, first = os.path.getsize(path), 0 if path == entry else int(entry[len(path) + 1 :])
    with open(path, "rb") as file:
        file.seek(first)
        head = file.read(1024)
    if head.startswith(b"NIST_1A") and b"embedded-" in head:
        raise InputError("this SPHERE file is compressed. Convert it first: sph2pipe -f wav IN.sph OUT.wav")
    if path == entry:
        return Piece(path, 0, size)
    if not head.startswith(b"RIFF"):
        raise InputError("no WAV data starts at this offset of the archive.")
    return Piece(path, first, min(size, first + 8 + int.from_bytes(head[4:8], "little")))

"""A piece's sound track, placed on the recording's clock and read from any moment.

libsndfile reads the formats in which it seeks to the sample. FFmpeg, through PyAV, reads the rest.
"""

import logging
import math
import os
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from kwsfst.audio.pieces import Piece, Window
from kwsfst.errors import InputError, require
from kwsfst.runtime.arrays import Array, Seconds

log = logging.getLogger(__name__)

_BLOCK = 1 << 18
# A decoder needs some sound before it is right. MP3 at its lowest rates borrows bits from the most frames.
_RUN_UP: Seconds = 1.0
# Timestamps are rounded, and jitter. Sound within this of its timestamp follows on from the last.
_JITTER: Seconds = 0.02
# These are bare runs of frames, with no timestamps and no index.
_BARE = ("mp3", "aac", "ac3", "eac3", "loas", "dts")
_MARK_EVERY: Seconds = 5.0
# The clock of a broadcast starts anywhere, and starts again where two are joined.
_BROADCAST = ("mpegts", "mpeg")
# These have a timeline from zero, unless they were taken from the middle of a live stream.
_FROM_ZERO = ("mov", "matroska")
_INDEXED_BY_PICTURE = ("matroska", "flv", "asf", "avi")
_LONGEST_GAP: Seconds = 600.0
_PLAIN = (b"RIFF", b"RIFX", b"RF64", b"riff", b"fLaC", b"OggS", b"NIST", b"FORM", b".snd", b"caff")

_warned: set[str] = set()


class Block(NamedTuple):
    """Samples from -1 to 1, with a column for each channel, that begin `start` seconds into their track."""

    start: Seconds
    rate: int
    samples: Array


@dataclass(frozen=True)
class Track:
    """`origin` is the timestamp of time zero. `promised` is the length in the header, if the sound falls short."""

    piece: Piece
    container: str
    codec: str
    rate: int
    channels: int
    duration: Seconds
    origin: Seconds = 0.0
    promised: Seconds | None = None
    plain: bool = False
    # For bare frames: a time and its byte, every few seconds.
    marks: list[tuple[Seconds, int]] = field(default_factory=list, repr=False)

    def blocks(self, start: Seconds, end: Seconds) -> Iterator[Block]:
        """The sound from `start` to `end`, in order. There are gaps where the track has none."""
        return _plain_blocks(self, start, end) if self.plain else _decoded_blocks(self, start, end)


def tracks_of(piece: Piece) -> list[Track]:
    """One track, or more if the piece's clock or sample rate changes on the way."""
    if piece.first == piece.last:
        raise InputError("cannot decode the audio: the file is empty.")
    if plain := _plain_track(piece):
        return [plain]
    tracks = []
    while piece.first < piece.last:
        tracks.append(_first_track(piece))
        piece = piece._replace(first=tracks[-1].piece.last)
    return tracks


@contextmanager
def opened(piece: Piece, container: str | None = None) -> Iterator[Any]:
    """The piece as a PyAV container."""
    av = require("av", "audio")
    # With no protocol allowed, a playlist that is named like a video cannot open other files or addresses.
    options = {"protocol_whitelist": "none"} | ({"ignore_length": "1"} if piece.overrun else {})
    try:
        with piece.open() as file, av.open(file, "r", container, options, metadata_errors="replace") as media:
            yield media
    except av.FFmpegError as error:
        if piece.cut:
            raise InputError("the file is cut short, and none of it can be decoded. Copy it again.") from error
        raise InputError(f"cannot decode the audio ({error.strerror}). It is damaged, or is not media.") from error


def sound_of(media: Any) -> Any:
    """The stream that a player would choose."""
    streams = media.streams.audio
    if not streams:
        raise InputError("the file has no sound track, so there is nothing to hear in it.")
    return max(streams, key=lambda stream: bool(stream.disposition & stream.disposition.default))


def picture_of(media: Any) -> Any:
    """The video stream, or None. A cover is no video."""
    moving = (stream for stream in media.streams.video if not stream.disposition & stream.disposition.attached_pic)
    return next(moving, None)


def packets(media: Any, *streams: Any) -> Iterator[Any]:
    """These streams' packets. The others are not read from the disk, where the container allows."""
    av = require("av", "audio")
    for other in media.streams:
        other.discard = av.stream.Discard.default if other in streams else av.stream.Discard.all
    # A broadcast may add a stream on the way, and PyAV trips over it when it flushes at the end.
    with suppress(IndexError):
        yield from media.demux(*streams)


def packets_from(media: Any, stream: Any, timestamp: Seconds, origin: Seconds) -> Iterator[Any]:
    """A stream's packets, from a key frame at or before the timestamp."""
    av = require("av", "audio")
    # The index of such a file lists only its pictures.
    guide = (picture_of(media) if media.format.name.startswith(_INDEXED_BY_PICTURE) else None) or stream
    # A seek in a file with no index may land late, so it is checked, and tried again from further back.
    for back in (0, 4, 30, 300, math.inf) if timestamp > origin else ():
        target = max(timestamp - back, origin - 1)
        guide.discard = stream.discard = av.stream.Discard.default
        with suppress(av.FFmpegError):
            media.seek(math.floor(target / guide.time_base), stream=guide)
        found = packets(media, stream)
        first = next((packet for packet in found if packet.is_keyframe and _stamp(packet) is not None), None)
        if first is not None and (_stamp(first) * stream.time_base <= timestamp or target < origin):
            return chain([first], found)
    return packets(media, stream)


def _stamp(packet: Any) -> Any:
    return packet.dts if packet.pts is None else packet.pts


def _path_or(file: Window, piece: Piece) -> Window | str | bytes:
    """libsndfile reads a whole file by itself. Through a window, each small read waits for Python's lock."""
    if isinstance(piece.source, bytes) or file.size != os.path.getsize(piece.source):
        return file
    return piece.source if os.name == "nt" else os.fsencode(piece.source)


def _plain_track(piece: Piece) -> Track | None:
    soundfile = require("soundfile", "audio")
    with piece.open() as file:
        head = file.at(0, 1024)
        if piece.overrun or not head.startswith(_PLAIN):
            return None
        with suppress(soundfile.SoundFileError), soundfile.SoundFile(_path_or(file, piece)) as sound:
            if sound.subtype.startswith("MPEG") or not 0 < sound.frames < 1 << 40:
                return None
            # A length that the header overstates shows at the last sample. FFmpeg then finds the true one.
            if sound.seek(sound.frames - 1) and not len(sound.read(1)):
                return None
            names = sound.format.lower().replace("wavex", "wav"), sound.subtype.lower()
            return Track(piece, *names, sound.samplerate, sound.channels, sound.frames / sound.samplerate, plain=True)
    return None


def _plain_blocks(track: Track, start: Seconds, end: Seconds) -> Iterator[Block]:
    soundfile = require("soundfile", "audio")
    at, last = round(start * track.rate), int(min(end, track.duration) * track.rate + 0.5)
    try:
        with track.piece.open() as file, soundfile.SoundFile(_path_or(file, track.piece)) as sound:
            if 0 < at < last:
                sound.seek(at)
            while at < last and len(samples := sound.read(min(last - at, _BLOCK), "float32", always_2d=True)):
                yield Block(at / track.rate, track.rate, samples)
                at += len(samples)
    except soundfile.SoundFileError:
        # libsndfile gives up at damage. FFmpeg goes on after it.
        yield from _decoded_blocks(track, at / track.rate, end)


def _first_track(piece: Piece) -> Track:
    with opened(piece) as media:
        stream, container = sound_of(media), media.format.name.split(",")[0]
        _check_decodable(media, stream)
        origin = (media.start_time or 0) / 1e6
        if container in _FROM_ZERO and origin < _LONGEST_GAP:
            origin = 0.0
        codec = stream.codec_context
        track = Track(piece, container, codec.codec.canonical_name, codec.sample_rate, codec.channels, 0.0, origin)
        promised = None if picture_of(media) else _promised(piece, media, container)
        claimed = (media.duration or 0) / 1e6
    if container in _BARE or container in _BROADCAST:
        track = _scanned(track)
    else:
        track = replace(track, duration=_last_timestamp(track, claimed - 5))
    promised = claimed if piece.cut else promised
    is_short = promised and track.piece.last == piece.last and track.duration < 0.99 * promised - 0.5
    return replace(track, promised=promised if is_short else None)


def _check_decodable(media: Any, stream: Any) -> None:
    first = list(islice(packets(media, stream), 50))
    names = {name.lower() for name in (*media.metadata, *stream.metadata)}
    tag = stream.codec_context and stream.codec_context.codec_tag
    if (
        names & {"enc_key_id", "asf_protection_type"}
        or tag in ("drms", "aavd", "enca")
        or any(packet.has_sidedata("encryption_info") for packet in first)
    ):
        raise InputError("the file is protected (encrypted), so its sound cannot be read. Use an unprotected copy.")
    if not stream.codec_context or not stream.codec_context.sample_rate:
        raise InputError("cannot decode the audio: its codec is unknown, or the file is damaged or protected.")


def _promised(piece: Piece, media: Any, container: str) -> Seconds | None:
    """The length that the header states. For other formats, FFmpeg's figure may be a guess from the size."""
    if container == "mp3":
        with piece.open() as file:
            # An ID3 tag gives its size in four bytes of seven bits. The first frame after it may count the rest.
            head = file.at(0, 10)
            tag = 10 + sum(byte << 7 * i for i, byte in enumerate(head[:5:-1])) if head.startswith(b"ID3") else 0
            frame = file.at(tag, 48)
        at = max(frame.find(b"Xing"), frame.find(b"Info"))
        stated = at > 0 and frame[at + 7 : at + 8] >= b"\x01" and any(frame[at + 8 : at + 12])
        return media.duration / 1e6 if stated and media.duration else None
    return media.duration / 1e6 if container in ("flac", "asf", "flv") and media.duration else None


def _last_timestamp(track: Track, near: Seconds) -> Seconds:
    """Where the sound ends, which is probably `near` what the header says."""
    with opened(track.piece) as media:
        stream, end = sound_of(media), None
        with suppress(require("av", "audio").InvalidDataError, EOFError):
            for packet in packets_from(media, stream, track.origin + near, track.origin):
                if packet.pts is not None:
                    end = max(end or 0, packet.pts + (packet.duration or 0))
        return 0.0 if end is None else max(0.0, float(end * stream.time_base) - track.origin)


def _scanned(track: Track) -> Track:
    """Reads every packet, without decoding, up to the end or to a join."""
    piece, end, marks = track.piece, 0.0, [(-track.origin, 0)]
    with opened(piece) as media:
        stream, form = sound_of(media), None
        tick, is_bare = float(stream.time_base), track.container in _BARE
        for packet in packets(media, stream):
            if packet.pts is None:
                continue
            time, at = packet.pts * tick - track.origin, packet.pos or 0
            # FFmpeg counts time in ADTS by the first frame's sample rate, which is in the third byte.
            own = memoryview(packet)[2] & 0x3C if track.container == "aac" and packet.size > 2 else None
            if end and at > 0 and (own != form or not -0.5 < time - end < _LONGEST_GAP):
                piece = piece._replace(last=piece.first + at)
                break
            if is_bare and at > 0 and time > marks[-1][0] + _MARK_EVERY:
                marks.append((time, at))
            end, form = max(end, time + (packet.duration or 0) * tick), own
    return replace(track, piece=piece, duration=end, marks=marks if is_bare else [])


def _decoded_blocks(track: Track, start: Seconds, end: Seconds) -> Iterator[Block]:
    due = math.inf
    for at, rate, frames in _runs(_frames(track, start, end), start):
        samples = np.concatenate(frames, axis=1).T
        if at > max(due, start) + 0.5:
            _warn_once(track, f"has no sound from {due:.1f} to {at:.1f} s. It is damaged, or was paused there.")
        due = at + len(samples) / rate
        if samples.dtype.kind != "f":
            half = 2.0 ** (8 * samples.itemsize - 1)
            samples = samples / half - (samples.dtype.kind == "u")
        first = max(0, round((start - at) * rate))
        last = len(samples) if end >= track.duration else max(0, int((end - at) * rate + 0.5))
        if len(samples := samples[first:last]):
            yield Block(at + first / rate, rate, samples.astype(np.float32, copy=False))


def _warn_once(track: Track, fault: str) -> None:
    if isinstance(path := track.piece.source, str) and path not in _warned:
        _warned.add(path)
        log.warning("%s %s", path, fault)


def _runs(frames: Iterator[tuple[Seconds | None, Any]], start: Seconds) -> Iterator[tuple[Seconds, int, list[Array]]]:
    """Frames that follow on from each other, some seconds at a time."""
    run: list[Array] = []
    at, count, rate, form = 0.0, 0, 1, None
    for time, frame in frames:
        samples = frame.to_ndarray()
        samples = samples if frame.format.is_planar else samples.reshape(frame.samples, -1).T
        due, own = at + count / rate, (frame.sample_rate, len(samples), samples.dtype)
        # The first timestamps after a seek may be a frame out, so the clock is set by the last before the start.
        jumps = time is not None and (form is None or abs(time - due) > (_JITTER if time > start else 0.002))
        if jumps or own != form or count > _BLOCK:
            if run:
                yield at, rate, run
            run, count, rate, form = [], 0, frame.sample_rate, own
            at = time if jumps and time is not None else due
        run.append(samples)
        count += frame.samples
    if run:
        yield at, rate, run


def _frames(track: Track, start: Seconds, end: Seconds) -> Iterator[tuple[Seconds | None, Any]]:
    """Decoded frames and their times, from a little before `start`."""
    av = require("av", "audio")
    piece, origin, target = track.piece, track.origin, start - _RUN_UP
    if track.marks and target > 0:
        mark, byte = track.marks[max(0, bisect_right(track.marks, (target, 0)) - 1)]
        piece, origin, target = piece._replace(first=piece.first + byte), -mark, 0
    with opened(piece, track.container if track.marks else None) as media:
        stream, failed, heard = sound_of(media), 0, False
        tick = float(stream.time_base)
        with suppress(*((av.InvalidDataError, EOFError) if piece.cut else ())):
            for packet in packets_from(media, stream, origin + target, origin):
                time = None if packet.pts is None else packet.pts * tick - origin
                if time is not None and time > end + 0.1:
                    break
                if time is not None and time + (packet.duration or 0) * tick < start - 2 * _RUN_UP:
                    continue
                try:
                    frames = packet.decode()
                except av.FFmpegError:
                    failed += 1
                    continue
                for frame in frames:
                    heard = True
                    yield None if frame.pts is None else frame.pts * tick - origin, frame
    if failed > 1 and not heard:
        raise InputError("cannot decode the audio. The file is damaged or protected.")
    # A frame or two fail at a join, and after a seek.
    if failed > 25:
        _warn_once(track, f"is damaged: some of its sound after {start:.0f} s cannot be decoded.")

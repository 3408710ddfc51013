"""Spans of recordings as a new file: a WAV, or an MP4 that browsers and editors play."""

import math
import os
import shutil
import tempfile
import wave
from collections.abc import Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from kwsfst.audio.media import Media, mix, naming_errors, probe, read_channels, tracks_in
from kwsfst.audio.tracks import opened, packets_from, picture_of
from kwsfst.errors import InputError, require
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.runtime.output import replacing
from kwsfst.runtime.progress import Advance

_AAC_RATE = 48000
_TURNS = {90: [("transpose", "cclock")], 180: [("hflip", ""), ("vflip", "")], 270: [("transpose", "clock")]}


class Span(NamedTuple):
    """Seconds `start` to `end` of a recording's file."""

    entry: str
    start: Seconds
    end: Seconds


def cut(
    spans: Sequence[Span],
    output: str | os.PathLike[str] | BinaryIO,
    video: bool = False,
    height: int | None = None,
    allow_commands: bool = False,
    advance: Advance = lambda count: None,
) -> list[Seconds]:
    """Writes the spans one after another, and returns where each begins. `advance` is told of each.

    The file is a 16-bit WAV, or with `video` an MP4 of H.264 and AAC. That has the size of the first picture, or at
    most `height`. Other pictures are fitted into it, and a span with no picture is black.
    """
    if isinstance(output, str | os.PathLike):
        with replacing(output) as file:
            return cut(spans, file, video, height, allow_commands, advance)
    sources = {entry: probe(entry, allow_commands) for entry in dict.fromkeys(span.entry for span in spans)}
    spans = [_within(span, sources[span.entry]) for span in spans]
    channels = min(2, max(media.channels for media in sources.values()))
    if not video:
        rate = max(media.rate for media in sources.values())
        return _write_wav(spans, output, _Sound(rate, channels, allow_commands), advance)
    # FFmpeg moves the MP4's index to its start by reading the file again, which it does by name.
    with tempfile.TemporaryDirectory(prefix="kwsfst-") as folder:
        path = os.path.join(folder, "clip.mp4")
        canvas = _Canvas.fitting([span for span in spans if sources[span.entry].video_codec], height, allow_commands)
        starts = _write_mp4(spans, path, canvas, _Sound(_AAC_RATE, channels, allow_commands), advance)
        with open(path, "rb") as written:
            shutil.copyfileobj(written, output)
    return starts


def _within(span: Span, media: Media) -> Span:
    start, end = max(0.0, span.start), min(span.end, media.duration)
    if not start < end:
        cause = f"there is nothing from {span.start:.1f} to {span.end:.1f} s: the sound ends at {media.duration:.1f} s."
        raise InputError(cause, span.entry)
    return Span(span.entry, start, end)


class _Sound(NamedTuple):
    rate: int
    channels: int
    allow_commands: bool

    def of(self, span: Span, count: int) -> Array:
        """Exactly `count` samples from the span's start."""
        samples = read_channels(span.entry, self.rate, span.start, span.start + count / self.rate, self.allow_commands)
        fitted = np.zeros((count, self.channels), np.float32)
        fitted[: len(samples)] = samples[:count] if samples.shape[1] == self.channels else mix(samples)[:count, None]
        return fitted


def _write_wav(spans: Sequence[Span], output: BinaryIO, sound: _Sound, advance: Advance) -> list[Seconds]:
    starts = []
    with wave.open(output, "wb") as file:
        file.setparams((sound.channels, 2, sound.rate, 0, "NONE", ""))
        for span in spans:
            starts.append(file.tell() / sound.rate)
            samples = sound.of(span, round((span.end - span.start) * sound.rate))
            file.writeframes(np.rint(samples * 32768).clip(-32768, 32767).astype(np.int16).tobytes())
            advance(1)
    return starts


class _Canvas(NamedTuple):
    """The size and the frame rate of the video that is written."""

    width: int = 640
    height: int = 360
    rate: Fraction = Fraction(25)

    @classmethod
    def fitting(cls, spans: Sequence[Span], tallest: int | None, allow_commands: bool) -> "_Canvas":
        for span in spans:
            for picture in _pictures(span, allow_commands):
                frame, rate = picture.frame, probe(span.entry, allow_commands).frame_rate
                width, height = float(frame.width * picture.aspect), float(frame.height)
                width, height = (height, width) if frame.rotation % 180 == 90 else (width, height)
                scale = min(1.0, (tallest or height) / height)
                # A screen recording may change its picture at any moment, and so claim any rate.
                steady = Fraction(rate).limit_denominator(1001) if 5 <= rate <= 60 else Fraction(30)
                return cls(2 * max(1, round(width * scale / 2)), 2 * max(1, round(height * scale / 2)), steady)
        return cls()

    def frames(self, span: Span, count: int, allow_commands: bool) -> Iterator[Any]:
        """What a player shows at each of `count` ticks from the span's start."""
        av, pictures = require("av", "audio"), _pictures(span, allow_commands)
        blank = av.VideoFrame.from_ndarray(np.zeros((self.height, self.width, 3), np.uint8))
        shown, coming, graph, form = blank.reformat(format="yuv420p"), next(pictures, None), None, None
        for tick in range(count):
            due = None
            while coming and coming.time <= span.start + (tick + 0.5) / self.rate:
                due, coming = coming, next(pictures, None)
            if due:
                if form != (own := (due.frame.width, due.frame.height, due.frame.format.name)) or graph is None:
                    graph, form = self._graph(due), own
                graph.push(due.frame)
                shown = graph.pull()
            yield shown

    def _graph(self, picture: "_Picture") -> Any:
        """FFmpeg's filters that stand a picture upright and fit it in, with black bars."""
        frame, graph = picture.frame, require("av", "audio").filter.Graph()
        shape = frame.width * picture.aspect / frame.height
        shape = 1 / shape if frame.rotation % 180 == 90 else shape
        width = min(self.width, 2 * math.ceil(self.height * shape / 2))
        height = min(self.height, 2 * math.ceil(self.width / shape / 2))
        steps = [
            *_TURNS.get(frame.rotation % 360, ()),
            ("scale", f"{width}:{height}:out_range=tv"),
            ("format", "yuv420p"),
            ("pad", f"{self.width}:{self.height}:-1:-1"),
            ("buffersink", ""),
        ]
        source = graph.add_buffer(
            width=frame.width, height=frame.height, format=frame.format, time_base=frame.time_base
        )
        graph.link_nodes(source, *(graph.add(name, arguments or None) for name, arguments in steps)).configure()
        return graph


class _Picture(NamedTuple):
    """A decoded frame, its time in the recording, and the width of its pixels over their height."""

    frame: Any
    time: Seconds
    aspect: Fraction


def _pictures(span: Span, allow_commands: bool) -> Iterator[_Picture]:
    """The recording's pictures, from the last key frame before the span."""
    av, offset = require("av", "audio"), 0.0
    for track in tracks_in(span.entry, allow_commands):
        if not track.plain and span.start < offset + track.duration and span.end > offset:
            with naming_errors(span.entry), opened(track.piece) as media:
                if (stream := picture_of(media)) and stream.codec_context:
                    stream.thread_type, aspect = "AUTO", stream.sample_aspect_ratio or Fraction(1)
                    for packet in packets_from(media, stream, track.origin + span.start - offset, track.origin):
                        with suppress(av.InvalidDataError):
                            for frame in packet.decode():
                                stamp = (frame.dts if frame.pts is None else frame.pts) or 0
                                yield _Picture(frame, offset + stamp * stream.time_base - track.origin, aspect)
        offset += track.duration


def _write_mp4(spans: Sequence[Span], path: str, canvas: _Canvas, sound: _Sound, advance: Advance) -> list[Seconds]:
    av, layout = require("av", "audio"), "mono" if sound.channels == 1 else "stereo"
    starts, ticks, samples = [], 0, 0
    with av.open(path, "w", "mp4", options={"movflags": "faststart"}) as file:
        video = file.add_stream("h264", canvas.rate, {"preset": "veryfast", "crf": "20"})
        video.width, video.height, video.pix_fmt = canvas.width, canvas.height, "yuv420p"
        audio = file.add_stream("aac", sound.rate, layout=layout, bit_rate=96_000 * sound.channels)
        for span in spans:
            starts.append(float(ticks / canvas.rate))
            # Each span lasts a whole number of frames, so that sound and picture never drift apart.
            count = max(1, round((span.end - span.start) * canvas.rate))
            for frame in canvas.frames(span, count, sound.allow_commands):
                frame.pts, frame.time_base, frame.pict_type = ticks, 1 / canvas.rate, 0
                file.mux(video.encode(frame))
                ticks += 1
            heard = sound.of(span, round(ticks / canvas.rate * sound.rate) - samples)
            frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(heard.T), "fltp", layout)
            frame.pts, frame.time_base, frame.sample_rate = samples, Fraction(1, sound.rate), sound.rate
            file.mux(audio.encode(frame))
            samples += len(heard)
            advance(1)
        file.mux([*video.encode(), *audio.encode()])
    return starts

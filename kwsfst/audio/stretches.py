"""Cutting a recording for a recogniser: into stretches that workers read on their own, and those into excerpts."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kwsfst.audio.channels import are_sides, without_leak
from kwsfst.audio.filterbank import RATE
from kwsfst.audio.media import Media, column_of, mix, probe, read_audio, read_channels, tracks_in
from kwsfst.audio.voice import choose_detector, speech_spans
from kwsfst.errors import InputError
from kwsfst.formats.placement import Placement
from kwsfst.formats.source import ReadOptions
from kwsfst.runtime.arrays import Array, Seconds

log = logging.getLogger(__name__)

# A stretch ends at the quietest moment within _SLACK of a multiple of the step. So no worker waits for another's cut.
_STEP: Seconds = 20.0
_SLACK: Seconds = 7.0
# A recogniser with a fixed window pays for all of it. A stretch of this many windows nearly fills five.
_WINDOWS_A_STEP = 13 / 3
_HOP = RATE // 100
_PAUSE = 30

Span = tuple[int, int]


class Excerpt(NamedTuple):
    """What a recogniser decodes at once: mono samples at `RATE`, which begin `start` seconds into the recording."""

    utterance: str
    start: Seconds
    samples: Array

    @property
    def speech(self) -> bool:
        """What the voice detector rejects is set to zero."""
        return bool(self.samples.any())


@dataclass(frozen=True)
class Stretch:
    """Seconds `start` to `end` of a channel (None mixes them). An end that is `loose` moves to a pause.

    A stretch with a `fault` stands for sound that the file should have and lacks. Reading it raises the error.
    """

    name: str
    recording: str
    path: str
    channel: str | None
    start: Seconds
    end: Seconds
    loose: tuple[bool, bool] = (False, False)
    longest: Seconds | None = None
    detector: str = "none"
    fault: str = ""

    def read(self, keep_silence: bool = False) -> list[Excerpt]:
        """The stretch's speech, in order. There may be none. With `keep_silence`, the excerpts cover it all."""
        if self.fault:
            raise InputError(self.fault, self.path)
        start = self._pause_near(self.start) if self.loose[0] else self.start
        samples = self._samples(start, self._pause_near(self.end) if self.loose[1] else self.end)
        spans = speech_spans(samples, self.detector)
        if spans and not self.longest:
            spans = [(0, len(samples))]
        samples = _only(samples, spans)
        if self.longest:
            spans = list(_packed(samples, spans, int(self.longest * RATE)))
        bounds = list(pairwise(sorted({0, len(samples), *(bound for span in spans for bound in span)})))
        excerpts = [
            Excerpt(f"{self.name}-{k:02d}" if len(bounds) > 1 else self.name, start + a / RATE, samples[a:b])
            for k, (a, b) in enumerate(bounds)
        ]
        return [excerpt for excerpt in excerpts if excerpt.speech or keep_silence]

    def _samples(self, start: Seconds, end: Seconds) -> Array:
        samples = read_channels(self.path, RATE, start, end)
        if self.channel is None:
            return mix(samples)
        column = column_of(self.channel, samples.shape[1])
        return without_leak(samples, column) if samples.shape[1] == 2 else np.ascontiguousarray(samples[:, column])

    def _pause_near(self, moment: Seconds) -> Seconds:
        samples = read_audio(self.path, self.channel, RATE, moment - _SLACK, moment + _SLACK)
        return round(moment - _SLACK + _quietest(samples) / RATE, 2) if len(samples) > _HOP * _PAUSE else moment


def _quietest(samples: Array) -> int:
    """The middle of the likeliest pause."""
    if len(samples) <= _HOP * _PAUSE:
        return len(samples) // 2
    # Differences ignore hum and an offset.
    power = (
        np.square(np.diff(samples, prepend=samples[0])[: len(samples) // _HOP * _HOP]).reshape(-1, _HOP).mean(axis=1)
    )
    quiet = np.convolve(np.sqrt(power), np.hanning(_PAUSE + 2)[1:-1], "valid")
    return (int(quiet.argmin()) + _PAUSE // 2) * _HOP


def _only(samples: Array, spans: Sequence[Span]) -> Array:
    kept = np.zeros_like(samples)
    for start, end in spans:
        kept[start:end] = samples[start:end]
    return kept


def _packed(samples: Array, spans: Sequence[Span], longest: int) -> Iterator[Span]:
    """Few spans of at most `longest`: short ones are joined across their gaps, and long ones are cut at pauses."""
    joined: list[Span] = []
    for start, end in spans:
        if joined and end - joined[-1][0] <= longest:
            start = joined.pop()[0]
        joined.append((start, end))
    for start, end in joined:
        while end - start > longest:
            # Each cut may come early by its share of the room that is to spare.
            cuts = math.ceil((end - start) / (0.96 * longest)) - 1
            spare = ((cuts + 1) * longest - (end - start)) // cuts
            first = start + longest - min(max(spare, longest // 10), longest // 2)
            cut = first + _quietest(samples[first : min(start + longest, end - longest // 10)])
            yield start, cut
            start = cut
        yield start, end


class Plan(NamedTuple):
    """A recording's stretches, and the sample rate of its file."""

    stretches: list[Stretch]
    rate: int


def plan(name: str, path: str, options: ReadOptions, longest: Seconds | None = None) -> Plan:
    """How to read recording `name`. No excerpt is over `longest` seconds, and a shorter recording is one stretch.

    Without `longest`, a stretch lasts about 20 s and is one excerpt.
    """
    media = probe(path)
    if not 0 < media.duration < 2e6:
        raise InputError("the recording is empty, or its header is damaged.", path)
    if media.sound_tracks > 1:
        log.warning(
            "%s has %d sound tracks, and only the one that a player chooses is heard.", path, media.sound_tracks
        )
    if media.subtitle_tracks and not options.subtitles:
        _mention_subtitles()
    whole = Stretch(name, name, path, None, 0.0, media.duration, longest=longest)
    if options.segments:
        stretches = list(_listed(whole, media, Placement(options)))
    else:
        whole = replace(whole, detector=choose_detector(options.voice_detector))
        stretches = [stretch for side in _sides(whole, media, Placement(options)) for stretch in _divided(side)]
    return Plan([*_missing(whole), *stretches], media.rate)


@cache
def _mention_subtitles() -> None:
    log.info("Some of these files have subtitles inside them. --subtitles indexes those, in place of decoding.")


def _missing(whole: Stretch) -> Iterator[Stretch]:
    """The fault of a file that is cut short. It comes first, so that a run that will fail does so at once."""
    tracks = tracks_in(whole.path)
    if promised := tracks[-1].promised:
        promised += whole.end - tracks[-1].duration
        cause = f"the file is cut short or damaged: it has {whole.end:.1f} s of sound out of {promised:.1f} s."
        yield replace(
            whole, start=whole.end, fault=f"{cause} Copy it again, or pass --skip-bad to index what is there."
        )
    elif tracks[-1].piece.cut:
        log.warning("%s may be cut short. All of the %.1f s that it holds are decoded.", whole.path, whole.end)


def _listed(whole: Stretch, media: Media, tables: Placement) -> Iterator[Stretch]:
    """The recording's lines of a Kaldi `segments` file. Whoever wrote it has said where the speech is."""
    sides = {side: channel for side, (file, channel) in tables.files.items() if file == whole.name}
    own = {name: row for name, row in tables.segments.items() if row.recording in sides or row.recording == whole.name}
    if not own:
        raise InputError(f"recording {whole.name} is not in {tables.options.segments}.", whole.path)
    for name, segment in own.items():
        channel = tables.channels.get(name) or sides.get(segment.recording)
        if channel:
            column_of(channel, media.channels)
        if segment.start >= whole.end:
            fault = f"segment {name} starts at {segment.start:g} s, but the sound ends at {whole.end:.1f} s."
            yield replace(whole, name=name, start=whole.end, fault=fault)
        else:
            end = whole.end if segment.end is None else segment.end
            yield replace(whole, name=name, channel=channel, start=segment.start, end=end)


def _sides(whole: Stretch, media: Media, tables: Placement) -> list[Stretch]:
    """The two sides of a call are decoded apart. Other channels hear the same speech, and are mixed."""
    named = {channel: side for side, (file, channel) in tables.files.items() if file == whole.name}
    if named and (media.channels > 1 or len(named) == 1):
        return [replace(whole, name=side, channel=channel) for channel, side in named.items()]
    if media.channels == 2:
        places = np.linspace(0, whole.end, min(12, int(whole.end // 5) + 1), endpoint=False).tolist()
        if are_sides(np.concatenate([read_channels(whole.path, RATE, at, at + 5) for at in places])):
            return [replace(whole, name=f"{whole.name}-{channel}", channel=channel) for channel in "12"]
    return [whole]


def _divided(whole: Stretch) -> list[Stretch]:
    step = round(whole.longest * _WINDOWS_A_STEP) if whole.longest else _STEP
    last = int((whole.end - _SLACK - 3) // step)
    if last < 1:
        return [whole]
    return [
        replace(whole, name=f"{whole.name}-{k:04d}", start=start, end=end, loose=(k > 0, k < last))
        for k, (start, end) in enumerate(pairwise([*(k * step for k in range(last + 1)), whole.end]))
    ]

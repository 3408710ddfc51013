"""Cutting a recording for a recogniser: into stretches that workers read on their own, and those into excerpts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kwsfst.audio.media import probe, read_audio
from kwsfst.errors import InputError
from kwsfst.formats.data_files import read_segments
from kwsfst.formats.source import ReadOptions
from kwsfst.runtime.arrays import Array, Seconds

RATE = 16000
# A cut falls at the quietest moment near each multiple of a step. So no worker waits for another's cut.
_STEP: Seconds = 20.0
_SLACK: Seconds = 7.0
_PAUSE: Seconds = 0.3


class Excerpt(NamedTuple):
    """What a recogniser decodes at once: mono samples at `RATE`, which begin `start` seconds into the recording."""

    utterance: str
    start: Seconds
    samples: Array


@dataclass(frozen=True)
class Stretch:
    """Seconds `start` to `end` of a channel (None mixes them). An end that is `loose` moves to a pause."""

    name: str
    recording: str
    path: str
    channel: str | None
    start: Seconds
    end: Seconds
    loose: tuple[bool, bool] = (False, False)
    slack: Seconds = _SLACK

    def read(self) -> list[Excerpt]:
        """The stretch's speech, in order. There may be none."""
        start = self._pause_near(self.start) if self.loose[0] else self.start
        end = self._pause_near(self.end) if self.loose[1] else self.end
        return [Excerpt(self.name, start, read_audio(self.path, self.channel, RATE, start, end))]

    def _pause_near(self, moment: Seconds) -> Seconds:
        samples = read_audio(self.path, self.channel, RATE, moment - self.slack, moment + self.slack)
        hop, width = RATE // 100, round(_PAUSE * 100)
        if len(samples) <= hop * width:
            return moment
        # Differences ignore hum and an offset.
        steps = np.diff(samples, prepend=samples[0])[: len(samples) // hop * hop]
        power = np.square(steps).reshape(-1, hop).mean(axis=1)
        quiet = np.convolve(np.sqrt(power), np.hanning(width + 2)[1:-1], "valid")
        return round(moment - self.slack + (int(quiet.argmin()) + width // 2) / 100, 2)


class Plan(NamedTuple):
    """A recording's stretches, and the sample rate of its file."""

    stretches: list[Stretch]
    rate: int


def plan(name: str, path: str, options: ReadOptions, longest: Seconds | None = None) -> Plan:
    """How to read recording `name`. No excerpt is over `longest` seconds, and a shorter recording stays whole."""
    header = probe(path)
    duration = header.duration
    if not 0 < duration < 2e6:
        raise InputError("the recording is empty, or its header is damaged.")
    if options.segments:
        segments = read_segments(options.segments, options.encoding).items()
        own = [
            Stretch(utterance, name, path, None, start, duration if end is None else end)
            for utterance, (recording, start, end) in segments
            if recording == name
        ]
        if not own:
            raise InputError(f"recording {name} is not in {options.segments}.")
        return Plan(own, header.rate)
    step, slack = (0.8 * longest, 0.1 * longest) if longest else (_STEP, _SLACK)
    count = max(1, int((duration - slack - (0 if longest else 3)) // step) + 1)
    count = 1 if longest and duration <= longest else count
    stretches = [
        Stretch(
            name + (f"-{channel}" if channel else "") + (f"-{k:04d}" if count > 1 else ""),
            *(name, path, channel, k * step, duration if k == count - 1 else (k + 1) * step),
            loose=(k > 0, k < count - 1),
            slack=slack,
        )
        for channel in _channels(path, header.channels, duration)
        for k in range(count)
    ]
    return Plan(stretches, header.rate)


def _channels(path: str, count: int, duration: Seconds) -> Sequence[str | None]:
    """The two sides of a call are decoded apart. Other channels hear the same speech, and are mixed."""
    if count != 2:
        return [None]
    places = np.linspace(0, duration, min(12, int(duration // 5) + 1), endpoint=False).tolist()
    left, right = (np.concatenate([read_audio(path, side, 8000, at, at + 5) for at in places]) for side in "12")
    loudness = np.abs(np.stack([left, right])[:, : len(left) // 400 * 400]).reshape(2, -1, 400).mean(axis=2)
    if loudness.shape[1] < 2 or loudness.std(axis=1).min() < 1e-5:
        return [None]
    return [None] if np.corrcoef(loudness)[0, 1] > 0.7 else ["1", "2"]

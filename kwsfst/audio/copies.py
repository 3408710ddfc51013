"""Whether two files are one recording in two formats."""

from pathlib import Path

import numpy as np

from kwsfst.audio.media import audio_duration, read_audio
from kwsfst.errors import InputError
from kwsfst.runtime.arrays import Array, Seconds

_RATE, _FRAME = 8000, 160
_HEARD: Seconds = 60.0
# Encoders pad a recording by less than this.
_PADDING: Seconds = 0.3
_LEAST_CORRELATION = 0.9


def same_sound(path: Path, other: Path) -> bool:
    """They are if they are as long, and their loudness rises and falls together. A damaged file is no copy."""
    try:
        length = audio_duration(path)
        if abs(length - audio_duration(other)) > 2 * _PADDING:
            return False
        ours, theirs = (_loudness(file, max(length - _HEARD, 0) / 2) for file in (path, other))
    except InputError:
        return False
    lags = range(round(_PADDING * _RATE / _FRAME))
    return any(_alike(a[lag:], b) for a, b in ((ours, theirs), (theirs, ours)) for lag in lags)


def _loudness(path: Path, start: Seconds) -> Array:
    samples = read_audio(path, None, _RATE, start, start + _HEARD)
    return np.abs(samples[: len(samples) // _FRAME * _FRAME]).reshape(-1, _FRAME).mean(axis=1)


def _alike(ours: Array, theirs: Array) -> bool:
    count = min(len(ours), len(theirs))
    if count < 2 or min(ours[:count].std(), theirs[:count].std()) < 1e-6:
        return False
    return bool(np.corrcoef(ours[:count], theirs[:count])[0, 1] > _LEAST_CORRELATION)

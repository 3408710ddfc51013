"""The built-in voice detector: a small stack of dilated convolutions over the telephone band's log mel energies.

`python -m tools.train_voice_detector` makes its weights.
"""

from functools import cache
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kwsfst.audio.filterbank import FRAME_SHIFT, log_mel
from kwsfst.runtime.arrays import Array

WEIGHTS = Path(__file__).parent.parent / "models" / "voice.npz"
# These reach 3.6 kHz, so that a call looks like any other speech.
BANDS = 29
# The network takes a step for each four frames of 10 ms, and sees 1.2 s to each side.
STRIDE = 4
STEP = STRIDE * FRAME_SHIFT
DILATIONS = (1, 2, 4, 8, 16)

_PEAK_STEPS = 25
_RANGE = 11.5  # 50 dB


def features(energies: Array) -> Array:
    """Log energies of shape (batch, frames, bands) as steps, measured from the loudest within a second."""
    steps = energies[:, : energies.shape[1] // STRIDE * STRIDE, :BANDS].reshape(len(energies), -1, STRIDE * BANDS)
    peaks = np.pad(steps.max(axis=2), ((0, 0), (_PEAK_STEPS, _PEAK_STEPS)), "edge")
    peaks = sliding_window_view(peaks, 2 * _PEAK_STEPS + 1, axis=1).max(axis=2, keepdims=True)
    return np.asarray(((steps - peaks).clip(-_RANGE) + _RANGE / 2) / 3, np.float32)


def taps(values: Array, dilation: int) -> Array:
    """Each step beside those `dilation` before it and after it."""
    padded = np.pad(values, ((0, 0), (dilation, dilation), (0, 0)))
    return np.concatenate([padded[:, : -2 * dilation], values, padded[:, 2 * dilation :]], axis=2)


def dense(values: Array, layer: Array) -> Array:
    """A layer's last row is its bias."""
    return np.asarray((values.reshape(-1, values.shape[2]) @ layer[:-1] + layer[-1]).reshape(*values.shape[:2], -1))


def activations(inputs: Array, layers: list[Array]) -> list[Array]:
    """The output of each layer. The last is the log odds of speech."""
    values = [dense(inputs, layers[0]).clip(0)]
    for dilation, layer in zip(DILATIONS, layers[1:-1], strict=True):
        values.append(values[-1] + dense(taps(values[-1], dilation), layer).clip(0))
    return [*values, dense(values[-1], layers[-1])[..., 0]]


@cache
def _layers() -> list[Array]:
    with np.load(WEIGHTS, allow_pickle=False) as saved:
        return [saved[name].astype(np.float32) for name in saved.files]


def speech_probability(samples: Array) -> Array:
    """The chance of speech in each 40 ms."""
    energies = log_mel(np.pad(samples, (0, 1000), "reflect"))
    return np.asarray(0.5 + 0.5 * np.tanh(activations(features(energies[None]), _layers())[-1][0] / 2))

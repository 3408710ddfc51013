"""Log mel energies and cepstra, as Kaldi defines them, and their normalisation for an unknown speaker."""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kwsfst.runtime.arrays import Array, Seconds

RATE = 16000
BANDS = 40
FRAME_SHIFT: Seconds = 0.01
CEPSTRA = 13
# Hits are compared in steps of three frames, which loses little and makes warping nine times cheaper.
STRIDE = 3
STEP: Seconds = STRIDE * FRAME_SHIFT

_SHIFT, _WINDOW, _FFT = 160, 400, 512
_LOWEST, _HIGHEST = 20.0, 7600.0
_BLOCK = 256  # frames at a time, so that the work stays in the processor's cache
_NORMALISING_FRAMES = 3000
_ENVELOPE = 24  # cepstra
_EMPTY_BAND = 10.4  # 45 dB


def _mel(hertz: Array | float) -> Array:
    return 1127.0 * np.log1p(np.asarray(hertz) / 700.0)


def _edges() -> Array:
    return np.linspace(_mel(_LOWEST), _mel(_HIGHEST), BANDS + 2)


@cache
def _triangles() -> Array:
    edges, bins = _edges(), _mel(np.fft.rfftfreq(_FFT, 1 / RATE))
    return np.maximum(0, 1 - np.abs(bins[:, None] - edges[1:-1]) / (edges[1] - edges[0])).astype(np.float32)


def log_mel(samples: Array) -> Array:
    """The log energy of each band every 10 ms of 16 kHz audio. Frame `t` is centred at `(t + 0.5) / 100` seconds."""
    from scipy.fft import rfft

    count = (len(samples) + _SHIFT // 2) // _SHIFT
    energies = np.empty((count, BANDS), np.float32)
    if not count:
        return energies
    padded = np.pad(np.asarray(samples, np.float32) * 32768, ((_WINDOW - _SHIFT) // 2 + 1, _WINDOW), "symmetric")
    frames = sliding_window_view(padded[1:] - np.float32(0.97) * padded[:-1], _WINDOW)[::_SHIFT][:count]
    window = (np.hanning(_WINDOW) ** 0.85).astype(np.float32)
    for first in range(0, count, _BLOCK):
        spectrum = rfft(frames[first : first + _BLOCK] * window, _FFT)
        energies[first : first + _BLOCK] = (spectrum.real**2 + spectrum.imag**2) @ _triangles()
    return np.log(np.maximum(energies, np.finfo(np.float32).eps))


def _local_mean(values: Array, weights: Array) -> Array:
    """The weighted mean of the half minute around each frame, or of all of a shorter utterance."""
    if len(values) <= _NORMALISING_FRAMES:
        return (weights @ values / weights.sum())[None]
    first = np.clip(np.arange(len(values)) - _NORMALISING_FRAMES // 2, 0, len(values) - _NORMALISING_FRAMES)
    sums = np.cumsum(np.pad(np.column_stack([values * weights[:, None], weights]), ((1, 0), (0, 0))), 0, np.float64)
    sums = sums[first + _NORMALISING_FRAMES] - sums[first]
    return (sums[:, :-1] / sums[:, -1:]).astype(np.float32)


def _speech_weights(energies: Array) -> Array:
    """Near 1 for speech and near 0 for pauses, so that the statistics do not depend on how long the pauses are."""
    level = np.log(np.exp(energies).sum(axis=1))
    return (1e-3 + 0.5 + 0.5 * np.tanh((level - np.quantile(level, 0.95) + 6.5) / 2)).astype(np.float32)


def _centred(energies: Array, weights: Array) -> Array:
    """Without the channel's colour and gain, and with a floor under the pauses."""
    mean = _local_mean(energies, weights)
    # Noise-gated and digital silence would otherwise lie far outside anything heard in training.
    centred = np.log(np.exp(np.minimum(energies - mean, 20)) + np.float32(np.exp(-6.0)))
    # What lies above the top of narrow-band audio is leakage, not speech.
    return centred * (mean > mean.max(axis=1, keepdims=True) - _EMPTY_BAND)


@cache
def _cosines() -> Array:
    """The orthonormal DCT, a row for each cepstrum."""
    rows = np.cos(np.pi / BANDS * np.outer(np.arange(BANDS), np.arange(BANDS) + 0.5))
    return (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype(np.float32)


def normalise(energies: Array) -> Array:
    """Log mel energies with mean 0 and variance 1 over the speech, smoothed to hide the voice's harmonics."""
    energies = np.asarray(energies, np.float32)
    if not len(energies):
        return energies
    weights, envelope = _speech_weights(energies), _cosines()[:_ENVELOPE]
    centred = _centred(energies, weights)
    return centred / np.sqrt(np.maximum(_local_mean(centred**2, weights), 1.0)) @ (envelope.T @ envelope)


def mfcc(energies: Array) -> Array:
    """Cepstra and their first two differences, each with mean 0 and variance 1 over the speech."""
    energies = np.asarray(energies, np.float32)
    if not len(energies):
        return np.empty((0, 3 * CEPSTRA), np.float32)
    weights = _speech_weights(energies)
    cepstra = _centred(energies, weights) @ _cosines()[:CEPSTRA].T
    slopes = _differences(cepstra)
    features = np.hstack([cepstra, slopes, _differences(slopes)])
    features -= _local_mean(features, weights)
    return features / np.sqrt(_local_mean(features**2, weights) + 1e-4)


def _differences(values: Array) -> Array:
    padded = np.pad(values, ((2, 2), (0, 0)), "edge")
    return (2 * (padded[4:] - padded[:-4]) + padded[3:-1] - padded[1:-3]) / 10


def warp_matrix(factor: float, bend: Array | float = 0.0) -> Array:
    """Multiplying frames by this scales their frequencies, as a shorter or longer vocal tract would.

    `bend` moves each band further, by so many bands.
    """
    centres = _edges()[1:-1]
    source = np.interp(_mel(700.0 * np.expm1(centres / 1127.0) / factor), centres, np.arange(BANDS))
    source = np.clip(source + bend, 0, BANDS - 1)
    return np.maximum(0, 1 - np.abs(np.arange(BANDS)[:, None] - source)).astype(np.float32)


def spoken_steps(energies: Array) -> slice:
    """The steps of a short recording that are left when the quiet before and after its speech is cut."""
    if not len(energies):
        return slice(0, 0)
    level = np.log(np.exp(energies).sum(axis=1))
    loud = np.flatnonzero(level > max(np.quantile(level, 0.98) - 7, 5))
    return slice(loud[0] // STRIDE, loud[-1] // STRIDE + 1) if len(loud) else slice(0, 0)

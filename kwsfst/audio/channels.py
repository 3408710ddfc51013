"""Two channels that are the sides of a call, and the speech that leaks from one into the other."""

import numpy as np

from kwsfst.audio.filterbank import RATE, log_mel
from kwsfst.runtime.arrays import Array

_HOP = RATE // 100
# A leak is sought in windows of twice this many frames, because its path and its delay may drift.
_HALF = 400
_LATEST = RATE // 2
_TINY = 1e-12


def are_sides(samples: Array) -> bool:
    """Whether two columns hold different speakers, and not one sound from two microphones."""
    loudness = np.abs(samples[: len(samples) // 800 * 800]).reshape(-1, 800, 2).mean(axis=1).T
    if loudness.shape[1] < 2 or loudness.std(axis=1).min() < 1e-5:
        return False
    active = loudness[:, loudness.max(axis=0) > 0.1 * loudness.max()]
    shares = (active > 2.5 * active[::-1]).mean(axis=1)
    # Where one side does most of the talking and leaks into the other, the two rise and fall together.
    take_turns = shares.sum() > 0.8 and shares.min() > 0.02
    return bool(take_turns or np.corrcoef(loudness)[0, 1] <= 0.7)


def without_leak(samples: Array, column: int) -> Array:
    """One of two columns, with background noise wherever it holds only a copy of the other.

    The louder copy is the one that stays. Of two that are about equal, it is the first channel's.
    """
    own = np.ascontiguousarray(samples[:, column])
    frames = len(own) // _HOP
    # Differences ignore hum, and weigh the frequencies of speech evenly.
    steps = np.diff(samples[: frames * _HOP], axis=0, prepend=samples[:1]).T
    leaked = np.zeros(frames, bool)
    for first in range(0, frames, _HALF):
        start = max(0, first - _HALF // 2)
        window = steps[:, start * _HOP : (start + 2 * _HALF) * _HOP]
        found = _leaked(window[column], window[1 - column], handicap=1.6 if column == 0 else 1 / 1.6)
        leaked[first : first + _HALF] = found[first - start :][:_HALF]
    if not leaked.any():
        return own
    # Digital silence would upset a recogniser's estimate of the background.
    level = np.sqrt(np.percentile(_power(steps[column]), 5) / 2)
    muted = np.flatnonzero(np.repeat(leaked, _HOP))
    own[muted] = np.random.default_rng(0).normal(0, level, len(muted))
    return own


def _power(samples: Array) -> Array:
    return np.asarray(np.square(samples).reshape(-1, _HOP).mean(axis=1) + _TINY)


def _leaked(own: Array, other: Array, handicap: float) -> Array:
    """The frames in which `own` is the quieter, and holds no more than the leak from `other` explains."""
    from scipy.ndimage import binary_dilation, binary_opening, maximum_filter1d, uniform_filter1d

    def smooth(power: Array, frames: int) -> Array:
        return np.asarray(uniform_filter1d(power.astype(float), frames, axis=0).clip(_TINY))

    led = np.repeat(smooth(_power(other), 60) > handicap * smooth(_power(own), 60), _HOP)
    delay = _delay(own * led, other * led)
    if delay is None:
        return np.zeros(len(own) // _HOP, bool)
    heard, source = (smooth(np.exp(log_mel(samples)), 10) for samples in (own, np.roll(other, delay)))
    # The leak's gain in each band is measured where its source is loud, and low in case both sides talk.
    gain = np.nanpercentile(np.where(source >= np.percentile(source, 70, axis=0), heard / source, np.nan), 30, axis=0)
    # A room goes on sounding for a moment after its source.
    reach = maximum_filter1d(source, 25, axis=0, origin=8)
    explained = np.minimum(gain, 1 / handicap) * reach + np.percentile(heard, 5, axis=0)
    is_own = np.mean(heard > 4 * explained, axis=1) > 0.1
    is_own = binary_dilation(binary_opening(is_own, np.ones(8)), np.ones(41))
    return np.asarray(~is_own & (np.log(reach / heard).mean(axis=1) > np.log(handicap)))


def _delay(own: Array, other: Array) -> int | None:
    """How many samples later `own` repeats `other`, or None if it does not.

    It is the peak of the cross-correlation with the phase transform (Knapp and Carter, "The generalized
    correlation method for estimation of time delay").
    """
    from scipy.fft import irfft, next_fast_len, rfft

    if not (energy := np.sqrt(float(own @ own) * float(other @ other))):
        return None
    size = next_fast_len(len(own) + 2 * _LATEST, real=True)
    cross = rfft(own, size) * rfft(other, size).conj()
    lags = np.arange(-_LATEST, _LATEST)
    sharp = np.abs(irfft(cross / (np.abs(cross) + _TINY), size)[lags])
    delay = int(lags[sharp.argmax()])
    likeness = np.abs(irfft(cross, size)[delay - 2 + np.arange(5)]).max() / energy
    return delay if sharp.max() > 15 * sharp.mean() and likeness > 0.15 else None

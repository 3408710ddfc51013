"""How far an average over terms would move with another draw of terms."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kwsfst.runtime.arrays import Array

RESAMPLES = 2000
_DRAWS_AT_ONCE = 1 << 20


class Interval(NamedTuple):
    mean: float
    low: float
    high: float


class Difference(NamedTuple):
    """The second system's mean less the first's, its interval, and the two-sided chance of it if they are equal."""

    mean: float
    low: float
    high: float
    p_value: float


def bootstrap(by_term: ArrayLike, resamples: int = RESAMPLES, level: float = 0.95, seed: int = 0) -> Interval:
    """The mean of one value a term, and its percentile interval. Terms whose value is NaN are left out."""
    return _interval(*_resample(by_term, resamples, seed), level)


def paired_bootstrap(
    first: ArrayLike, second: ArrayLike, resamples: int = RESAMPLES, level: float = 0.95, seed: int = 0
) -> Difference:
    """Compares two systems' values for the same terms, drawing the same terms for both."""
    if np.shape(first) != np.shape(second):
        raise ValueError("a paired comparison needs both systems' values for the same terms")
    values, means = _resample(np.asarray(second, float) - np.asarray(first, float), resamples, seed)
    interval = _interval(values, means, level)
    if not len(means):
        return Difference(*interval, math.nan)
    rarer = min(np.count_nonzero(means <= 0), np.count_nonzero(means >= 0))
    return Difference(*interval, min(1.0, 2 * (int(rarer) + 1) / (len(means) + 1)))


def _resample(by_term: ArrayLike, resamples: int, seed: int) -> tuple[Array, Array]:
    """The values, and the means of draws from them. One term says nothing about spread, so it gets no draws."""
    values = np.asarray(by_term, float)
    # Sorted, so that the draws do not depend on the order of the terms.
    values = np.sort(values[~np.isnan(values)])
    if len(values) < 2 or resamples < 1:
        return values, np.empty(0)
    random = np.random.default_rng(seed)
    step = max(1, _DRAWS_AT_ONCE // len(values))
    sizes = [min(step, resamples - done) for done in range(0, resamples, step)]
    draws = (random.integers(len(values), size=(size, len(values)), dtype=np.int32) for size in sizes)
    return values, np.concatenate([values.take(draw).mean(axis=1) for draw in draws])


def _interval(values: Array, means: Array, level: float) -> Interval:
    mean = math.fsum(values.tolist()) / len(values) if len(values) else math.nan
    if not len(means):
        return Interval(mean, math.nan, math.nan)
    return Interval(mean, *np.quantile(means, [(1 - level) / 2, (1 + level) / 2]).tolist())

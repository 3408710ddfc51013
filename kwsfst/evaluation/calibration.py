"""How well scores tell right hits from wrong ones, and how well they serve as probabilities."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kwsfst.runtime.arrays import Array

# One certain mistake would otherwise cost infinitely many bits.
_LEAST_PROBABILITY = 1e-7


class Reliability(NamedTuple):
    """For each bin of scores that holds hits: their mean score, the share that is correct, and their number."""

    score: Array
    accuracy: Array
    hits: Array


def _tally(score: ArrayLike, correct: ArrayLike) -> tuple[Array, Array, Array]:
    """The distinct scores in rising order, and the number of right and wrong hits at each."""
    scores, inverse, total = np.unique(np.asarray(score, float), return_inverse=True, return_counts=True)
    right = np.bincount(inverse[np.asarray(correct, bool)], minlength=len(scores))
    return scores, right, total - right


def _are_probabilities(scores: Array) -> bool:
    # Kaldi's posteriors pass one by rounding.
    return bool(len(scores)) and 0 <= scores[0] and scores[-1] <= 1.01


def equal_error_rate(score: ArrayLike, correct: ArrayLike, omitted: int = 0) -> float:
    """The rate at which as large a share of wrong hits is accepted as of right hits is rejected.

    `omitted` occurrences have no hit, and count as always rejected. NaN unless hits of both kinds exist.
    """
    _, right, wrong = _tally(score, correct)
    if not right.any() or not wrong.any():
        return math.nan
    rejected = (omitted + np.cumsum(np.append(0, right))) / (omitted + right.sum())
    accepted = 1 - np.cumsum(np.append(0, wrong)) / wrong.sum()
    return float(np.interp(0, rejected - accepted, rejected))


def normalised_cross_entropy(score: ArrayLike, correct: ArrayLike) -> float:
    """1 for perfect confidences, 0 for always giving the share of right hits, and below 0 for worse.

    NaN unless the scores are probabilities and hits of both kinds exist.
    """
    scores, right, wrong = _tally(score, correct)
    if not (_are_probabilities(scores) and right.any() and wrong.any()):
        return math.nan
    scores = np.clip(scores, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
    prior = right.sum() / (right.sum() + wrong.sum())
    baseline = right.sum() * math.log(prior) + wrong.sum() * math.log1p(-prior)
    return float(1 - (right * np.log(scores) + wrong * np.log1p(-scores)).sum() / baseline)


def reliability(score: ArrayLike, correct: ArrayLike, bins: int = 10) -> Reliability:
    """Accuracy against score, in bins of equal width. Empty unless the scores are probabilities."""
    scores, right, wrong = _tally(score, correct)
    if not _are_probabilities(scores):
        return Reliability(np.empty(0), np.empty(0), np.empty(0, int))
    which = np.minimum(scores * bins, bins - 1).astype(int)
    hits, sums, found = (np.bincount(which, values) for values in (right + wrong, scores * (right + wrong), right))
    used = hits > 0
    return Reliability(sums[used] / hits[used], found[used] / hits[used], hits[used].astype(int))


def expected_calibration_error(score: ArrayLike, correct: ArrayLike, bins: int = 10) -> float:
    """The gap between score and accuracy in each bin, averaged over hits."""
    curve = reliability(score, correct, bins)
    return float(np.average(np.abs(curve.score - curve.accuracy), weights=curve.hits)) if len(curve.hits) else math.nan

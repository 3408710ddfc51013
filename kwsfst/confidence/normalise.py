"""Scores that mean the same for every term, and the decisions taken on them."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kwsfst.errors import InputError
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.values.hits import Hits

NIST_BETA = 999.9
# Lattices lose some occurrences, so summed posteriors fall short of the true count.
COUNT_SCALE = 1.4

# TWV prices one false alarm in a minute of speech at seventeen missed words, so its best threshold there
# rejects nearly everything. The threshold is held to 0.5 below the first length, and is free above the second.
_SHORT: Seconds = 300.0
_LONG: Seconds = 1800.0
_TINY = 1e-12


def keyword_threshold(expected_count: Any, duration: Seconds, beta: float = NIST_BETA) -> Any:
    """The posterior above which accepting a hit raises the expected TWV (Miller et al. 2007).

    `expected_count` is a number, or an array with one for each term.
    """
    weighted = beta * expected_count
    return weighted / (duration + weighted - expected_count)


def kst(
    hits: Hits,
    expected: ArrayLike | None = None,
    duration: Seconds | None = None,
    count_scale: float = COUNT_SCALE,
    beta: float = NIST_BETA,
    floor: Array | float = 0.0,
) -> Hits:
    """Keyword-specific thresholding: divides each score's odds by those of its term's threshold, and decides at 0.5.

    `expected` is each term's sum of scores over all the speech; give it when `hits` holds only the best.
    `duration` is the length of that speech, by default `hits.duration`. No hit's threshold is under its `floor`.
    """
    duration = hits.duration if duration is None else duration
    if not len(hits):
        return hits
    if duration is None or not 0 <= duration < math.inf:
        raise InputError("keyword-specific thresholds need the length of the speech: give its ECF or its duration.")
    counts = _totals(hits, expected)
    ceiling = min(0.5 + 0.5 * math.log(max(duration, _SHORT) / _SHORT, _LONG / _SHORT), 1 - _TINY)
    if len(counts) == 1 and isinstance(floor, float):
        # One term's is quicker in plain numbers.
        threshold = keyword_threshold(count_scale * counts[0], max(duration, _TINY), beta)
        threshold = float(max(min(max(threshold, _TINY), ceiling), floor))
    else:
        threshold = keyword_threshold(count_scale * counts, max(duration, _TINY), beta).clip(_TINY, ceiling)
        threshold = np.maximum(threshold[hits.term], floor)
    # Overlapping matches add, so a posterior can pass one.
    posterior = np.minimum(hits.score, 1.0)
    accept = posterior * (1 - threshold)
    score = accept / (accept + (1 - posterior) * threshold)
    return hits.unchecked(score=score, decision=score >= 0.5)


def sum_to_one(hits: Hits, totals: ArrayLike | None = None) -> Hits:
    """Divides each score by its term's total (Mamou et al. 2013), and decides at 0.5.

    `totals` is each term's sum of scores over all the speech; give it when `hits` holds only the best.
    """
    total = _totals(hits, totals)[hits.term]
    share = np.divide(hits.score, total, out=np.zeros(len(hits)), where=total > 0)
    return decide(hits.replace(score=np.minimum(share, 1.0)))


def decide(hits: Hits, threshold: float = 0.5) -> Hits:
    """Accepts the hits that score `threshold` or more."""
    if math.isnan(threshold):
        raise InputError("the threshold is NaN. Give a number, such as 0.5.")
    return hits.replace(decision=hits.score >= threshold)


def _totals(hits: Hits, given: ArrayLike | None) -> Array:
    score = hits.score
    # Either is the place of a NaN, if there is one.
    if len(score) and not (score[score.argmin()] >= 0 and score[score.argmax()] < math.inf):
        hit = hits[int(((score >= 0) & (score < math.inf)).argmin())]
        raise InputError(
            f"a hit of {hit.kwid} in {hit.recording} scores {hit.score}. "
            "Only probabilities can be normalised: convert logarithms first."
        )
    if given is None:
        # Summed from the smallest, so that the last digit does not depend on the order of the hits.
        order = np.argsort(hits.score)
        return np.bincount(hits.term[order], hits.score[order], len(hits.terms))
    totals = np.asarray(given, float)
    if totals.shape != (len(hits.terms),):
        raise ValueError(f"there are {len(hits.terms)} terms, but their totals have shape {totals.shape}")
    return totals

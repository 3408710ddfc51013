"""Choosing the weights of the acoustic scores, on hits whose truth is known."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from kwsfst.confidence.logistic import fit_logistic, sigmoid
from kwsfst.confidence.normalise import NIST_BETA, kst
from kwsfst.confidence.papers.graph import Similarities, Weights
from kwsfst.runtime.arrays import Array
from kwsfst.values.hits import Hits

_GRID: dict[str, tuple[float, ...]] = {
    "delta": (0.0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0),
    "sharpness": (1.0, 2.0, 3.5, 6.0, 8.0, 10.0, 13.0, 16.0, 25.0, 40.0, 64.0, 100.0),
    "alpha": (0.0, 0.1, 0.3, 0.5, 0.7, 0.8, 0.9),
    "gamma": (0.0, 0.01, 0.03, 0.1, 0.3, 0.5, 0.7, 0.8, 0.9),
    "neighbours": (1, 2, 4, 6, 10),
    "linked_samples": (False, True),
}
_TUNED = {"rms": ("delta", "sharpness"), "gbr": ("delta", "sharpness", "alpha", "neighbours"), "gbrws": tuple(_GRID)}
_STARTS = Weights(0.4, 0.3, 0.1, 4, 16.0), Weights(0.4, 0.1, 0.7, 10, 10.0, False), Weights(0.2, 0.1, 0.7, 10, 25.0)
METHODS = tuple(_TUNED)


def tune(hits: Hits, correct: Array, similarities: Similarities) -> dict[str, Weights]:
    """For each of the paper's methods, the weights that give the best MTWV after KST."""
    plain, confidence = hits.replace(features={}), np.clip(hits.score, 0, 1)
    duration = hits.duration or 3600.0
    # Occurrences that no candidate found are unknown here. No weights could find them.
    targets = np.bincount(hits.term, correct, len(hits.terms))[hits.term]
    gain = np.where(correct, 1 / np.maximum(targets, 1), -NIST_BETA / np.maximum(duration - targets, 1))

    def value(method: Callable[[Array, Weights], Array], weights: Weights) -> float:
        rescored = method(confidence, weights)
        score = kst(plain.replace(score=np.where(np.isnan(rescored), confidence, rescored)), duration=duration).score
        curve = np.cumsum(gain[np.argsort(-score)])
        # The mean around the peak is steadier than the peak.
        peak = int(curve.argmax())
        return float(curve[int(0.8 * peak) : int(1.2 * peak) + 1].mean())

    walks = (partial(walk, tolerance=1e-5) for walk in (similarities.gbr, similarities.gbrws))
    methods: list[Callable[[Array, Weights], Array]] = [similarities.rms, *walks]
    if not (correct & similarities.judged).any():
        return dict.fromkeys(METHODS, _STARTS[0])
    return {name: _search(cache(partial(value, run)), _TUNED[name]) for name, run in zip(METHODS, methods, strict=True)}


def _search(value: Callable[[Weights], float], names: tuple[str, ...]) -> Weights:
    starts = _STARTS if "gamma" in names else [start._replace(gamma=0.0) for start in _STARTS]
    return max((_climb(value, names, start) for start in starts), key=value)


def _climb(value: Callable[[Weights], float], names: tuple[str, ...], best: Weights) -> Weights:
    """Moves one weight at a time along its grid, for as long as that helps."""
    before = None
    while best != before:
        before = best
        for name in names:
            grid = _GRID[name]
            for direction in (1, -1):
                while 0 <= (at := grid.index(getattr(best, name)) + direction) < len(grid):
                    trial = Weights._make((best._asdict() | {name: grid[at]}).values())
                    if not trial.is_valid() or value(trial) <= value(best):
                        break
                    best = trial
    return best


def fit_standardised(columns: Array, correct: Array, ridge: float = 3.0) -> Array:
    """A logistic regression on standardised columns, in which NaN counts as a column's mean.

    It gives a row of the mean and the weight for each column, and then for the bias.
    """
    known = np.isfinite(columns)
    mean = np.where(known, columns, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    centred = np.where(known, columns - mean, 0)
    spread = np.append(np.sqrt((centred**2).sum(axis=0) / max(len(columns), 1)) + 1e-6, 1)
    weights = fit_logistic(centred / spread[:-1], correct, np.ones(len(columns)), strength=ridge)
    return np.column_stack([np.append(mean, 0), weights / spread])


def apply_standardised(rows: Array, columns: Array) -> Array:
    return sigmoid(np.nan_to_num(columns - rows[:-1, 0]) @ rows[:-1, 1] + rows[-1, 1])


def log_odds(probability: Array) -> Array:
    probability = np.clip(probability, 1e-9, 1 - 1e-3)
    return np.log(probability / (1 - probability))

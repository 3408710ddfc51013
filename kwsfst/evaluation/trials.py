"""Metrics over hits that are known to be right or wrong."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kwsfst.confidence.normalise import NIST_BETA
from kwsfst.errors import InputError
from kwsfst.runtime.arrays import Array, Seconds

# Sums of the same gains in another order differ by about this much, and must still tie.
_TIE = 1e-12


class Det(NamedTuple):
    """The rates, averaged over terms, when hits that score `threshold` or more are accepted. Thresholds fall."""

    threshold: Array
    false_alarm: Array
    miss: Array


class _Steps(NamedTuple):
    """Runs of hits with the same term and score, best first within a term, and what they hold."""

    term: Array
    score: Array
    correct: Array
    wrong: Array


@dataclass(frozen=True, eq=False, repr=False)
class Trials:
    """Each hit's score, truth, term and decision; each term's number of occurrences; and the length of the speech.

    As in KWSEval, averages over terms leave out those that are never spoken. They are NaN if none is.
    """

    score: Array
    correct: Array
    term: Array
    targets: Array
    duration: Seconds
    decision: Array
    beta: float = NIST_BETA

    @classmethod
    def from_columns(
        cls,
        score: ArrayLike,
        correct: ArrayLike,
        term: ArrayLike,
        targets: ArrayLike,
        duration: Seconds,
        decision: ArrayLike | None = None,
        beta: float = NIST_BETA,
    ) -> "Trials":
        """By default the decision is a score of 0.5 or more."""
        scores = np.asarray(score, float)
        decisions = scores >= 0.5 if decision is None else np.asarray(decision, bool)
        columns = np.asarray(correct, bool), np.asarray(term, np.int64), np.asarray(targets, np.int64)
        return cls(scores, *columns, duration, decisions, beta)

    def __post_init__(self) -> None:
        if not self.score.shape == self.correct.shape == self.term.shape == self.decision.shape:
            raise ValueError("score, correct, term and decision need one entry for each hit")
        if not np.isfinite(self.score).all():
            raise InputError("a score is NaN or infinite, so the hits cannot be ranked.")
        if not self.targets.max(initial=-1) + 0.5 < self.duration < math.inf:
            raise InputError(
                f"the speech is said to last {self.duration:g} s, and a term occurs {self.targets.max(initial=0)} "
                "times in it. TWV needs more seconds than occurrences: check the duration."
            )

    def with_scores(self, score: ArrayLike, decision: ArrayLike | None = None) -> "Trials":
        """The same hits and truth under other scores. This skips aligning again, in which scores settle rivals."""
        return self.from_columns(score, self.correct, self.term, self.targets, self.duration, decision, self.beta)

    def of_terms(self, terms: ArrayLike) -> "Trials":
        """Only the terms of a mask or of a list of positions. They keep their numbers."""
        wanted = np.zeros(len(self.targets), bool)
        wanted[np.asarray(terms) if np.size(terms) else []] = True
        rows = wanted[self.term]
        columns = {name: getattr(self, name)[rows] for name in ("score", "correct", "term", "decision")}
        return replace(self, targets=np.where(wanted, self.targets, 0), **columns)

    @cached_property
    def spoken(self) -> Array:
        """Which terms occur."""
        return self.targets > 0

    def count(self, hits: Array) -> Array:
        """How many of the marked hits each term has."""
        return np.bincount(self.term[hits], minlength=len(self.targets))

    def mean(self, by_term: Array) -> float:
        """The average over the terms that occur."""
        return math.fsum(by_term[self.spoken].tolist()) / self.spoken.sum().item() if self.spoken.any() else math.nan

    def twv_by_term(self, threshold: float | None = None) -> Array:
        """1 - P(miss) - beta P(false alarm) (Fiscus et al. 2007), at the hits' own decisions or at a threshold."""
        accepted = self.decision if threshold is None else self.score >= threshold
        found, wrong = self.count(accepted & self.correct), self.count(accepted & ~self.correct)
        return found / self._targets - self.beta * wrong / self._non_targets

    def otwv_by_term(self) -> Array:
        """The TWV at each term's own best threshold."""
        steps = self._steps
        value = (
            self._running(steps.correct) / self._targets[steps.term]
            - self.beta * self._running(steps.wrong) / self._non_targets[steps.term]
        )
        best = np.where(self.spoken, 0.0, np.nan)
        # KWSEval tries only thresholds that some hit reaches, so the very best hit can never be rejected.
        best[steps.term[steps.score == steps.score.max(initial=-np.inf)]] = -np.inf
        np.maximum.at(best, steps.term, value)
        return best

    def stwv_by_term(self) -> Array:
        """The TWV if every decision were right: the share of occurrences that have a hit."""
        return self.count(self.correct) / self._targets

    def fom_by_term(self, false_alarms_per_hour: float = 10.0) -> Array:
        """The detection rate, averaged from 0 to 10 false alarms an hour (Rohlicek et al. 1989)."""
        steps = self._steps
        share = _share_detected(
            self._running(steps.wrong) - steps.wrong, steps.wrong, false_alarms_per_hour * self.duration / 3600
        )
        return np.bincount(steps.term, steps.correct * share, len(self.targets)) / self._targets

    def atwv(self) -> float:
        """The actual term-weighted value: at the hits' own decisions."""
        return self.mean(self.twv_by_term())

    def mtwv(self) -> tuple[float, float]:
        """The TWV at the best of the scores as one threshold for all terms, and the lowest such threshold."""
        det = self.det()
        if not len(det.threshold):
            return self.atwv(), math.nan
        value = 1 - det.miss - self.beta * det.false_alarm
        threshold = float(det.threshold[np.flatnonzero(value >= value.max() - _TIE)[-1]])
        return self.mean(self.twv_by_term(threshold)), threshold

    def otwv(self) -> float:
        """The optimum term-weighted value."""
        return self.mean(self.otwv_by_term())

    def stwv(self) -> float:
        """The supremum term-weighted value."""
        return self.mean(self.stwv_by_term())

    def fom(self, false_alarms_per_hour: float = 10.0) -> float:
        """The figure of merit of each term's own ranking, averaged over terms."""
        return self.mean(self.fom_by_term(false_alarms_per_hour))

    def pooled_fom(self, false_alarms_per_hour: float = 10.0) -> float:
        """The figure of merit of one ranking of all terms' hits, in which every occurrence counts the same."""
        if not self.spoken.any():
            return math.nan
        _, correct, wrong = self._pooled(self._steps.correct, self._steps.wrong)
        allowed = false_alarms_per_hour * self.duration / 3600 * self.spoken.sum()
        return float(correct @ _share_detected(np.cumsum(wrong) - wrong, wrong, allowed) / self.targets.sum())

    def det(self) -> Det:
        """The detection error trade-off, with a point for each distinct score."""
        return self._det

    def miss_rate_at(self, false_alarm_rate: float) -> float:
        """The lowest miss rate of a threshold whose false alarms per term and trial (second) are within the rate."""
        det = self.det()
        within = det.miss[det.false_alarm <= false_alarm_rate * (1 + _TIE)]
        return float(within.min(initial=1.0)) if self.spoken.any() else math.nan

    def precision(self) -> float:
        """The share of accepted hits that are correct, among terms that occur."""
        accepted = self.correct[self.decision & self.spoken[self.term]]
        return float(accepted.mean()) if len(accepted) else math.nan

    def recall(self) -> float:
        """The share of occurrences that have an accepted hit."""
        return float((self.decision & self.correct).sum() / self.targets.sum()) if self.spoken.any() else math.nan

    def f1(self) -> float:
        """The harmonic mean of precision and recall. Here the accepted hits of terms never spoken count too."""
        found, accepted = (self.decision & self.correct).sum(), self.decision.sum()
        return float(2 * found / (accepted + self.targets.sum())) if self.spoken.any() else math.nan

    def mean_average_precision(self) -> float:
        """The precision down to each occurrence in its term's ranking (0 if it is missed), averaged by term."""
        steps = self._steps
        precision = self._running(steps.correct) / self._running(steps.correct + steps.wrong)
        return self.mean(np.bincount(steps.term, steps.correct * precision, len(self.targets)) / self._targets)

    @cached_property
    def _targets(self) -> Array:
        return np.where(self.spoken, self.targets, np.nan)

    @cached_property
    def _non_targets(self) -> Array:
        return round(self.duration) - self._targets

    @cached_property
    def _steps(self) -> _Steps:
        rows = np.flatnonzero(self.spoken[self.term])
        rows = rows[np.lexsort((-self.score[rows], self.term[rows]))]
        term, score = self.term[rows], self.score[rows]
        first = np.flatnonzero((np.diff(term, prepend=-1) != 0) | (np.diff(score, prepend=np.inf) != 0))
        correct = np.add.reduceat(self.correct[rows].astype(np.int64), first)
        return _Steps(term[first], score[first], correct, np.diff(first, append=len(rows)) - correct)

    def _running(self, counts: Array) -> Array:
        """The sum of each step's count and those above it in its term."""
        total = np.cumsum(counts)
        return total - (total - counts)[np.searchsorted(self._steps.term, self._steps.term)]

    def _pooled(self, correct: Array, wrong: Array) -> tuple[Array, Array, Array]:
        """The distinct scores from the best down, and the sums of the steps' values at each."""
        negated, inverse = np.unique(-self._steps.score, return_inverse=True)
        return -negated, np.bincount(inverse, correct, len(negated)), np.bincount(inverse, wrong, len(negated))

    @cached_property
    def _det(self) -> Det:
        steps, terms = self._steps, max(1, self.spoken.sum())
        threshold, found, wrong = self._pooled(
            steps.correct / self._targets[steps.term], steps.wrong / self._non_targets[steps.term]
        )
        return Det(threshold, np.cumsum(wrong) / terms, np.maximum(1 - np.cumsum(found) / terms, 0.0))


def _share_detected(above: Array, tied: Array, allowed: float) -> Array:
    """The share of the range 0 to `allowed` false alarms in which a correct hit is accepted.

    `above` false alarms outscore it. Across the `tied` ones, the curve is a straight line.
    """
    within = np.clip(allowed - above, 0, tied)
    return (within**2 / (2 * np.maximum(tied, 1)) + np.maximum(allowed - above - tied, 0)) / allowed

"""The multi-class CRF over a sausage's slices: equations 1 to 3 of Ou and Luo."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel

_PENALTY = 1.0
_ITERATIONS = 60
# No word is ever this much likelier than the null. It keeps exp() finite under any weights.
_LARGEST_ODDS = 100.0


class Slices(NamedTuple):
    """Sausages end to end, with `first` and `links` as in `Sausage`. Nothing links across a join.

    Each candidate has a row of `values`, the numbers of its discrete features' values, and one of `continuous`.
    """

    first: Array
    links: Array
    values: Array
    continuous: Array

    @classmethod
    def join(cls, parts: Sequence["Slices"]) -> "Slices":
        first = np.cumsum(np.concatenate([[0], *(np.diff(part.first) for part in parts)]))
        return cls(first, *(np.concatenate(column) for column in list(zip(*parts, strict=True))[1:]))


class Weights(NamedTuple):
    """Views of one vector: the paper's lambdas and their contraries, and weights for continuous features.

    `other` is for the null and its contrary. `edge` is for neighbours that never follow each other on a path, and
    for those that do.
    """

    other: Array
    edge: Array
    continuous: Array
    own: Array
    contrary: Array

    @classmethod
    def of(cls, vector: Array, continuous: int) -> "Weights":
        return cls(vector[:2], vector[2:4], vector[4 : 4 + continuous], *vector[4 + continuous :].reshape(2, -1))

    @staticmethod
    def size(values: int, continuous: int) -> int:
        return 4 + continuous + 2 * values

    def odds(self, slices: Slices) -> Array:
        """Equation 2 for each candidate, less its value for the null. The rivals' contrary weights cancel."""
        discrete = (self.own - self.contrary)[slices.values].sum(axis=1)
        odds = self.other[1] - self.other[0] + discrete + slices.continuous @ self.continuous
        return odds.clip(-_LARGEST_ODDS, _LARGEST_ODDS)

    @property
    def link(self) -> float:
        return float(np.clip(self.edge[1] - self.edge[0], -20, 20))


def marginals(vector: Array, slices: Slices) -> Array:
    """Each candidate's probability of being its slice's label."""
    weights = Weights.of(vector, slices.continuous.shape[1])
    return _forward_backward(slices.first, slices.links, np.exp(weights.odds(slices)), math.exp(weights.link))[0]


class Objective:
    """The negative log likelihood of the labels, with a Gaussian prior, and its gradient."""

    def __init__(self, slices: Slices, correct: Array, penalty: float = _PENALTY) -> None:
        self.slices, self.correct, self.penalty = slices, correct, penalty
        right = np.flatnonzero(correct)
        where = np.searchsorted(slices.first, right, "right") - 1
        follows = slices.links[right[1:]] >> np.minimum(right - slices.first[where], 62)[:-1] & 1
        self.linked = int(follows[np.diff(where) == 1].sum())

    def __call__(self, vector: Array) -> tuple[float, Array]:
        slices = self.slices
        weights = Weights.of(vector, slices.continuous.shape[1])
        odds = weights.odds(slices)
        marginal, linked, total = _forward_backward(slices.first, slices.links, np.exp(odds), math.exp(weights.link))
        loss = total - odds[self.correct].sum() - weights.link * self.linked
        excess, excess_links = marginal - self.correct, linked - self.linked
        own = np.bincount(slices.values.ravel(), excess.repeat(slices.values.shape[1]), len(weights.own))
        shared = [-excess.sum(), excess.sum(), -excess_links, excess_links]
        gradient = np.concatenate([shared, excess @ slices.continuous, own, -own])
        return loss + self.penalty * (vector @ vector) / 2, gradient + self.penalty * vector


def fit(slices: Slices, correct: Array, values: int, start: Array | None = None) -> Array:
    """The weights that L-BFGS finds. `correct` marks one candidate of a slice at most."""
    from scipy.optimize import minimize

    objective = Objective(slices, correct)
    # Some features are a thousand times commoner than others. Scaling by that makes the problem round.
    counts = np.bincount(slices.values.ravel(), minlength=values)
    spread = (slices.continuous**2).sum(axis=0)
    scale = 1 / np.sqrt(1 + 0.05 * np.concatenate([np.full(4, len(correct)), spread, counts, counts]))

    def scaled(point: Array) -> tuple[float, Array]:
        loss, gradient = objective(point * scale)
        return loss, gradient * scale

    first = np.zeros(len(scale)) if start is None else start / scale
    options = {"maxiter": _ITERATIONS, "maxcor": 30, "ftol": 1e-6}
    return minimize(scaled, first, jac=True, method="L-BFGS-B", options=options).x * scale


@kernel
def _forward_backward(first: Array, links: Array, weight: Array, boost: float) -> tuple[Array, float, float]:
    """The marginals, the expected number of linked neighbours, and the log of the partition function.

    A null has weight 1. Each slice's forward weights are scaled to sum to 1, so a candidate receives 1 from the
    slice before, and `boost - 1` times more from those that it is linked to.
    """
    slices = len(first) - 1
    forward, received, sums = np.empty(len(weight)), np.zeros(len(weight)), np.empty(slices)
    total = 0.0
    for n in range(slices):
        sums[n] = 1.0
        for c in range(first[n], first[n + 1]):
            bits, rival = links[c], first[max(n - 1, 0)]
            while bits:
                received[c] += forward[rival] * (bits & 1)
                bits, rival = bits >> 1, rival + 1
            forward[c] = weight[c] * max(1 + (boost - 1) * received[c], 0.0)
            sums[n] += forward[c]
        for c in range(first[n], first[n + 1]):
            forward[c] /= sums[n]
        total += math.log(sums[n])

    # A candidate's backward weight is the null's, `plain`, and its `extra`.
    marginal, extra = np.empty(len(weight)), np.zeros(len(weight))
    plain, linked = 1.0, 0.0
    for n in range(slices - 1, -1, -1):
        earlier = plain / sums[n]
        for c in range(first[n], first[n + 1]):
            backward = max(plain + extra[c], 0.0)
            marginal[c] = min(forward[c] * backward, 1.0)
            sent = weight[c] * backward / sums[n]
            earlier += sent
            linked += boost * received[c] * sent
            bits, rival = links[c], first[max(n - 1, 0)]
            while bits:
                extra[rival] += (boost - 1) * sent * (bits & 1)
                bits, rival = bits >> 1, rival + 1
        plain = earlier
    return marginal, linked, total

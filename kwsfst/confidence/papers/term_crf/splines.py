"""Continuous features for log-linear models, as cubic splines."""

from functools import cache

import numpy as np

from kwsfst.runtime.arrays import Array

KNOTS = 5


@cache
def _curvatures() -> Array:
    """The natural spline's second derivative at each knot, as a linear function of its values at the knots."""
    inner = np.eye(KNOTS - 2)
    bands = 4 * inner + np.eye(KNOTS - 2, k=1) + np.eye(KNOTS - 2, k=-1)
    return np.pad(np.linalg.solve(bands, 6 * np.diff(np.eye(KNOTS), 2, axis=0)), ((1, 1), (0, 0)))


def spline_features(values: Array, low: float, high: float) -> Array:
    """One column a knot, so that a feature's weight is a natural cubic spline in the feature's own value.

    The knots are evenly spaced from `low` to `high`. The value is clipped to them and mapped to 1 to 2, so that
    it never silences its weight.
    """
    share = np.clip((values - low) / max(high - low, 1e-9), 0, 1)
    knot = np.minimum((share * (KNOTS - 1)).astype(int), KNOTS - 2)
    right = (share * (KNOTS - 1) - knot)[:, None]
    basis = sum(
        near * np.eye(KNOTS)[at] + (near * near - 1) * near / 6 * _curvatures()[at]
        for at, near in ((knot, 1 - right), (knot + 1, right))
    )
    return basis * (1 + share[:, None])

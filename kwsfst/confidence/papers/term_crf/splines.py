"""Continuous features for log-linear models, as cubic splines."""

import numpy as np
from scipy.interpolate import CubicSpline

from kwsfst.runtime.arrays import Array

KNOTS = 5
# Column k is the natural spline that is 1 at knot k and 0 at the others.
_BASIS = CubicSpline(np.linspace(0, 1, KNOTS), np.eye(KNOTS), bc_type="natural")


def spline_features(values: Array, low: float, high: float) -> Array:
    """One column a knot, so that a feature's weight is a natural cubic spline in the feature's own value.

    The knots are evenly spaced from `low` to `high`. The value is clipped to them and mapped to 1 to 2, so that
    it never silences its weight.
    """
    share = np.clip((values - low) / max(high - low, 1e-9), 0, 1)
    return _BASIS(share) * (1 + share[:, None])

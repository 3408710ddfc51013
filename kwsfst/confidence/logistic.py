"""Logistic regression."""

import numpy as np

from kwsfst.runtime.arrays import Array

_TINY = 1e-6


def logit(probability: Array) -> Array:
    probability = np.clip(probability, _TINY, 1 - _TINY)
    return np.log(probability) - np.log1p(-probability)


def sigmoid(log_odds: Array) -> Array:
    return 1 / (1 + np.exp(-np.clip(log_odds, -40, 40)))


def fit_logistic(
    inputs: Array, correct: Array, weight: Array, prior: Array | None = None, strength: float = 1.0
) -> Array:
    """Coefficients and then the bias, drawn towards `prior` (or zero)."""
    from scipy.optimize import minimize

    design = np.column_stack([inputs, np.ones(len(inputs))])
    centre = np.zeros(design.shape[1]) if prior is None else prior

    def loss_and_gradient(coefficients: Array) -> tuple[float, Array]:
        margin, away = design @ coefficients, coefficients - centre
        loss = weight @ (np.logaddexp(0, margin) - correct * margin) + strength * (away @ away) / 2
        return loss, design.T @ (weight * (sigmoid(margin) - correct)) + strength * away

    def curvature(coefficients: Array) -> Array:
        probability = sigmoid(design @ coefficients)
        return (design.T * (weight * probability * (1 - probability))) @ design + strength * np.eye(len(centre))

    return minimize(loss_and_gradient, centre, jac=True, hess=curvature, method="trust-exact").x


def linear(inputs: Array, coefficients: Array) -> Array:
    # A plain sum, since BLAS rounds a row differently according to its place in the batch.
    return (inputs * coefficients[:-1]).sum(axis=1) + coefficients[-1]

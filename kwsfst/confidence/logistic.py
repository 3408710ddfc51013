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
    """Coefficients and then the bias, by Newton's method, drawn towards `prior` (or zero)."""
    design = np.column_stack([inputs, np.ones(len(inputs))])
    centre = np.zeros(design.shape[1]) if prior is None else prior
    coefficients, pull = centre.copy(), np.full(design.shape[1], strength)

    def loss(at: Array) -> float:
        margin = design @ at
        return float(weight @ (np.logaddexp(0, margin) - correct * margin) + pull @ (at - centre) ** 2 / 2)

    for _ in range(50):
        probability = sigmoid(design @ coefficients)
        gradient = design.T @ (weight * (probability - correct)) + pull * (coefficients - centre)
        curvature = (design.T * (weight * probability * (1 - probability))) @ design + np.diag(pull)
        step, before = np.linalg.solve(curvature, gradient), loss(coefficients)
        while loss(coefficients - step) > before and np.abs(step).max() > 1e-9:
            step /= 2
        coefficients -= step
        if np.abs(step).max() < 1e-5:
            break
    return coefficients


def linear(inputs: Array, coefficients: Array) -> Array:
    # A plain sum, since BLAS rounds a row differently according to its place in the batch.
    return (inputs * coefficients[:-1]).sum(axis=1) + coefficients[-1]

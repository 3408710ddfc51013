"""The weights that turn exact and fuzzy evidence into one probability, so that hits of every tier compare.

A logistic regression gives each candidate its odds. A second one sets those against the odds of the term's other
candidates: a match that stands out is likelier right than one of many alike. Terms that the recogniser knows and
terms that it does not have separate weights.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from kwsfst.arrays import Array, Seconds
from kwsfst.search.hits import Hits

DETAILS = (
    *("right", "inserted", "deleted", "worst", "words", "word_cost", "overhang_before", "overhang_after", "pace"),
    *("rival", "density", "boundary_before", "boundary_after", "length", "spelling"),
)
# A tier that the weights never saw takes the part of the first of these that they did.
_LIKE = {
    "toneless": ("phone",),
    "morph": ("grapheme", "phone"),
    "phone": ("toneless", "grapheme"),
    "grapheme": ("phone",),
}
_TINY = 1e-6
_PULL = 3.0
# Only so many of the best hits make the crowd, so that it does not depend on how many candidates are kept.
_CROWD = 10
# The second regression that changes nothing.
AS_IT_IS = np.array([1.0, 0, 0, 0])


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


@dataclass(frozen=True)
class Crowd:
    """How to set a hit's odds against those of its term's other hits, whatever the amount of speech.

    In more than `duration`, the others count as if there were that much. In less, the missing speech is taken to
    hold its share of the `usual` summed odds of wrong hits.
    """

    duration: Seconds
    usual: float

    @classmethod
    def fit(cls, hits: Hits, log_odds: Array, correct: Array) -> "Crowd":
        wrong = np.bincount(hits.term, _odds(log_odds) * ~correct)[np.unique(hits.term)]
        return cls(float(hits.duration or 1), float(np.median(wrong)))

    def features(self, hits: Hits, log_odds: Array) -> Array:
        """Columns: the log odds, the log of the hit's share of its term's odds, and the log of the others' odds."""
        odds, ratio = _odds(log_odds), max(hits.duration or self.duration, 1e-3) / self.duration
        counted = odds * (hits.replace(score=log_odds).rank() < round(_CROWD * max(ratio, 1)))
        others = np.maximum(np.bincount(hits.term, counted)[hits.term] / max(ratio, 1) - counted, 0)
        others += self.usual * max(1 - ratio, 0) + 1e-4
        return np.column_stack([log_odds, np.log(odds / (odds + others)), np.log(others)])


def _odds(log_odds: Array) -> Array:
    """Held to a few, since a term may be said many times and each sure hit counts as one."""
    return 3 * sigmoid(log_odds - np.log(3))


@dataclass(frozen=True)
class Regression:
    """The weights for one class of terms. `usual` stands in for a missing feature."""

    first: Array
    second: Array
    crowd: Crowd
    usual: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Weights:
    """`tiers` name the features that hold each tier's log odds."""

    tiers: tuple[str, ...]
    known: Regression
    unknown: Regression

    @classmethod
    def fit(
        cls, hits: Hits, correct: Array, weight: Array, tiers: tuple[str, ...], prior: "Weights | None"
    ) -> "Weights":
        """With little to learn from, the weights stay near the `prior`."""
        tiers, fitted = prior.tiers if prior else tiers, list[Regression]()
        for known, start in ((True, prior.known if prior else None), (False, prior.unknown if prior else None)):
            rows = (hits.features["known"] > 0) == known
            if (correct[rows] & (weight[rows] > 0)).any():
                fitted.append(_fit(hits[rows], correct[rows], weight[rows], tiers, start))
            else:
                fitted.append(start or fitted[0])
        return cls(tiers, *fitted)

    def __call__(self, hits: Hits) -> Hits:
        """The hits, scored by their probability. A fuzzy match takes it as its posterior too."""
        log_odds = np.zeros(len(hits))
        for known, weights in ((True, self.known), (False, self.unknown)):
            if (rows := (hits.features["known"] > 0) == known).any():
                part = hits[rows]
                first = linear(_inputs(part, self.tiers, weights.usual), weights.first)
                log_odds[rows] = linear(weights.crowd.features(part, first), weights.second)
        probability = sigmoid(log_odds)
        posterior = np.where(np.isnan(hits.features["exact"]), probability, hits.posterior)
        return hits.replace(score=probability, posterior=posterior).with_features({"fuzzy": probability})

    def as_json(self) -> dict[str, Any]:
        def one(weights: Regression) -> dict[str, Any]:
            lists = {"first": weights.first.round(5).tolist(), "second": weights.second.round(5).tolist()}
            return {**lists, "crowd": vars(weights.crowd), "usual": dict(weights.usual)}

        return {"tiers": self.tiers, "known": one(self.known), "unknown": one(self.unknown)}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "Weights":
        def one(entry: Mapping[str, Any]) -> Regression:
            return Regression(
                np.array(entry["first"]), np.array(entry["second"]), Crowd(**entry["crowd"]), entry["usual"]
            )

        return cls(tuple(data["tiers"]), one(data["known"]), one(data["unknown"]))


@cache
def _built_in() -> list[Weights]:
    return [Weights.from_json(entry) for entry in json.loads(Path(__file__).with_name("weights.json").read_text())]


def built_in_weights(tiers: tuple[str, ...]) -> Weights:
    """Of the weights that ship in the package, those whose tiers are most like these."""

    def roles(names: tuple[str, ...]) -> set[str]:
        return {"decoded" if "-" in name else "sound" if name in ("phone", "toneless") else "letters" for name in names}

    return min(
        _built_in(), key=lambda weights: (bool(weights.tiers) != bool(tiers), len(roles(weights.tiers) ^ roles(tiers)))
    )


def linear(inputs: Array, coefficients: Array) -> Array:
    # A plain sum, since BLAS rounds a row differently according to its place in the batch.
    return (inputs * coefficients[:-1]).sum(axis=1) + coefficients[-1]


def _tier_odds(hits: Hits, tiers: tuple[str, ...], usual: Mapping[str, float]) -> list[Array]:
    """Each tier's log odds. Where one has none, the mean of the others stands in, as a distance from the usual."""
    held = {name: column for name, column in hits.features.items() if name.removeprefix("decoded-") in _LIKE}
    columns = []
    for tier in tiers:
        alike = [name for name in held if name not in tiers and ("-" in name) == ("-" in tier)]
        source = tier if tier in held else next((name for name in alike if "-" in name or tier in _LIKE[name]), None)
        columns.append(held[source] - usual[tier] if source else np.full(len(hits), np.nan))
    mean = np.nansum(columns, axis=0) / np.maximum(np.isfinite(columns).sum(axis=0), 1)
    return [np.where(np.isnan(column), mean, column) for column in columns]


def _inputs(hits: Hits, tiers: tuple[str, ...], usual: Mapping[str, float]) -> Array:
    def feature(name: str) -> Array:
        return (
            np.nan_to_num(hits.features[name] - usual.get(name, 0.0)) if name in hits.features else np.zeros(len(hits))
        )

    exact = hits.features["exact"]
    found, sure = ~np.isnan(exact), np.nan_to_num(logit(np.clip(exact, 1e-4, 1 - 1e-3)))
    columns = [found, sure, np.maximum(sure, 0)]
    if tiers:
        odds, length = _tier_odds(hits, tiers, usual), feature("fuzzy.length").clip(-1, 1)
        details = {name: feature(f"fuzzy.{name}") for name in DETAILS} | {"length": length}
        details["overhang_before"], details["overhang_after"] = (
            details[f"overhang_{end}"].clip(max=2) for end in ("before", "after")
        )
        columns += [*odds, feature("fuzzy.lattice"), *details.values(), details["pace"].clip(-1, 1) ** 2]
        columns += [odds[0] * length, odds[0] * found, length * found, details["rival"] * found]
    return np.column_stack(columns).astype(float)


def _fit(hits: Hits, correct: Array, weight: Array, tiers: tuple[str, ...], prior: Regression | None) -> Regression:
    names = [
        name for name in (*tiers, "fuzzy.lattice", *(f"fuzzy.{name}" for name in DETAILS)) if name in hits.features
    ]
    usual = prior.usual if prior else {name: round(float(np.nanmean(hits.features[name])), 4) for name in names}
    inputs = _inputs(hits, tiers, usual)
    first = fit_logistic(inputs, correct, weight, prior.first if prior else None, _PULL)
    log_odds = linear(inputs, first)
    crowd = Crowd.fit(hits, log_odds, correct)
    second = fit_logistic(crowd.features(hits, log_odds), correct, weight, prior.second if prior else AS_IT_IS, _PULL)
    return Regression(first, second, crowd, usual)

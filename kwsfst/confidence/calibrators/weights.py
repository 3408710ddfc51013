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

from kwsfst.confidence.logistic import fit_logistic, linear, logit, sigmoid
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.search.candidates import USUAL_DURATION
from kwsfst.values.hits import Hits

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
_RANGES = {"length": (-1, 1), "overhang_before": (-99, 2), "overhang_after": (-99, 2)}
# In the usual amount of speech, a runner-up may be this many nats under the usual one.
_LEEWAY = 5.0
_PULL = 3.0
# Only so many of the best hits make the competition, so that it does not depend on how many candidates are kept.
_COMPETITORS = 10
# The second regression that changes nothing.
AS_IT_IS = np.array([1.0, 0, 0, 0])


@dataclass(frozen=True)
class Competition:
    """How to set a hit's odds against those of its term's other hits, whatever the amount of speech.

    In more than `duration`, the others count as if there were that much. In less, the missing speech is taken to
    hold its share of the `usual` summed odds of wrong hits.
    """

    duration: Seconds
    usual: float

    @classmethod
    def fit(cls, hits: Hits, log_odds: Array, correct: Array) -> "Competition":
        wrong = np.bincount(hits.term, _odds(log_odds) * ~correct)[np.unique(hits.term)]
        return cls(float(hits.duration or 1), float(np.median(wrong)))

    def features(self, hits: Hits, log_odds: Array) -> Array:
        """Columns: the log odds, the log of the hit's share of its term's odds, and the log of the others' odds."""
        odds, ratio = _odds(log_odds), max(hits.duration or self.duration, 1e-3) / self.duration
        counted = odds * (hits.replace(score=log_odds).rank() < round(_COMPETITORS * max(ratio, 1)))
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
    competition: Competition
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
        log_odds, features = np.zeros(len(hits)), dict[str, Array]()
        for known, weights in ((True, self.known), (False, self.unknown)):
            if (rows := (hits.features["known"] > 0) == known).any():
                part = hits[rows]
                inputs, leads = _inputs(part, self.tiers, weights.usual)
                log_odds[rows] = linear(
                    weights.competition.features(part, linear(inputs, weights.first)), weights.second
                )
                for name, lead in leads.items():
                    features.setdefault(name, np.empty(len(hits)))[rows] = lead
        probability = sigmoid(log_odds)
        posterior = np.where(np.isnan(hits.features["exact"]), probability, hits.posterior)
        return hits.replace(score=probability, posterior=posterior).with_features(features | {"fuzzy": probability})

    def as_json(self) -> dict[str, Any]:
        def one(weights: Regression) -> dict[str, Any]:
            lists = {"first": weights.first.round(5).tolist(), "second": weights.second.round(5).tolist()}
            return {**lists, "crowd": vars(weights.competition), "usual": dict(weights.usual)}

        return {"tiers": self.tiers, "known": one(self.known), "unknown": one(self.unknown)}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "Weights":
        def one(entry: Mapping[str, Any]) -> Regression:
            return Regression(
                np.array(entry["first"]), np.array(entry["second"]), Competition(**entry["crowd"]), entry["usual"]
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


def _ratio(hits: Hits) -> float:
    return (hits.duration or USUAL_DURATION) / USUAL_DURATION


def _runners_up(hits: Hits, odds: Array, ratio: float) -> tuple[Array, Array]:
    """For each hit, its term's best odds and the next best, as they would be in one `ratio`-th of the speech."""
    ordered, step = np.append(odds[np.lexsort((-odds, hits.term))], -np.inf), max(round(ratio), 1)
    count = np.bincount(hits.term)
    first = np.cumsum(count) - count
    best, second = (ordered[np.where(count >= place, first + place - 1, -1)] for place in (step, 2 * step))
    return best[hits.term], second[hits.term]


def _leads(hits: Hits, odds: Mapping[str, Array], usual: Mapping[str, float]) -> dict[str, Array]:
    """How far each hit's log odds are ahead of those of its term's best other hit, by tier.

    The less speech there is, the more surely the usual runner-up stands in for that.
    """
    ratio, leads = _ratio(hits), {}
    for name, column in odds.items():
        best, second = _runners_up(hits, column, ratio)
        floor = usual.get(f"lead.{name}", 0.0) - _LEEWAY * min(ratio, 1)
        leads[f"lead.{name}"] = column - np.maximum(np.where(column >= best, second, best), floor)
    return leads


def _centred(hits: Hits, name: str, usual: Mapping[str, float]) -> Array:
    return np.nan_to_num(hits.features[name] - usual.get(name, 0.0)) if name in hits.features else np.zeros(len(hits))


def _all_odds(hits: Hits, tiers: tuple[str, ...], usual: Mapping[str, float]) -> dict[str, Array]:
    if not tiers:
        return {}
    return dict(zip(tiers, _tier_odds(hits, tiers, usual), strict=True)) | {
        "lattice": _centred(hits, "fuzzy.lattice", usual)
    }


def _inputs(hits: Hits, tiers: tuple[str, ...], usual: Mapping[str, float]) -> tuple[Array, dict[str, Array]]:
    """The first regression's columns, and the leads among them."""
    exact, odds = hits.features["exact"], _all_odds(hits, tiers, usual)
    found, sure = ~np.isnan(exact), np.nan_to_num(logit(np.clip(exact, 1e-4, 1 - 1e-3)))
    columns, leads = [found, sure, np.maximum(sure, 0)], _leads(hits, odds, usual)
    if tiers:
        details = {name: _centred(hits, f"fuzzy.{name}", usual).clip(*_RANGES.get(name, (-99, 99))) for name in DETAILS}
        first, length = odds[tiers[0]], details["length"]
        columns += [*odds.values(), *details.values(), details["pace"].clip(-1, 1) ** 2]
        columns += [first * length, first * found, length * found, details["rival"] * found]
        columns += [lead.clip(*limits) for lead in leads.values() for limits in ((-2, 0), (-30, 0), (0, 5))]
    return np.column_stack(columns).astype(float), leads


def _usual(hits: Hits, tiers: tuple[str, ...]) -> dict[str, float]:
    names = [
        name for name in (*tiers, "fuzzy.lattice", *(f"fuzzy.{name}" for name in DETAILS)) if name in hits.features
    ]
    usual = {name: float(np.nanmean(hits.features[name])) for name in names}
    for name, odds in _all_odds(hits, tiers, usual).items():
        usual[f"lead.{name}"] = float(np.median(_runners_up(hits, odds, _ratio(hits))[1]))
    return {name: round(value, 4) for name, value in usual.items()}


def _fit(hits: Hits, correct: Array, weight: Array, tiers: tuple[str, ...], prior: Regression | None) -> Regression:
    usual = prior.usual if prior else _usual(hits, tiers)
    inputs, _ = _inputs(hits, tiers, usual)
    first = fit_logistic(inputs, correct, weight, prior.first if prior else None, _PULL)
    log_odds = linear(inputs, first)
    competition = Competition.fit(hits, log_odds, correct)
    second = fit_logistic(
        competition.features(hits, log_odds), correct, weight, prior.second if prior else AS_IT_IS, _PULL
    )
    return Regression(first, second, competition, usual)

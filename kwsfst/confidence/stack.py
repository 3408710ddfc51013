"""The fusion of every rescorer's evidence into one calibrated probability."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from kwsfst.confidence.calibrators.weights import AS_IT_IS, Competition
from kwsfst.confidence.logistic import fit_logistic, linear, logit, sigmoid
from kwsfst.confidence.trees import Trees
from kwsfst.runtime.arrays import Array
from kwsfst.values.hits import Hits


def _inputs(hits: Hits, names: Sequence[str]) -> Array:
    columns = [hits.features.get(name, np.full(len(hits), np.nan)) for name in names]
    return np.column_stack([logit(hits.features["fuzzy"]), *columns])


def _probabilities(hits: Hits, names: Sequence[str]) -> list[Array]:
    """Each is the one before it with more evidence, or NaN where that is lacking."""
    return [hits.features["fuzzy"], *(hits.features[name] for name in ("posteriorgram", "acoustic") if name in names)]


def _start(hits: Hits, names: Sequence[str]) -> Array:
    """The trees correct the best single probability."""
    return logit(reduce(lambda old, new: np.where(np.isnan(new), old, new), _probabilities(hits, names)))


@dataclass(frozen=True)
class Stack:
    """Boosted trees over the features `names`, and then a regression against the term's other hits."""

    names: tuple[str, ...]
    trees: Trees
    competition: Competition
    calibration: Array

    @staticmethod
    def held_out(hits: Hits, correct: Array, weight: Array, names: Sequence[str], fold: Array, seed: int) -> Array:
        """Each hit's log odds by trees that never saw its fold."""
        inputs, log_odds = _inputs(hits, names), _start(hits, names)
        start = log_odds.copy()
        for held in np.unique(fold):
            rest = fold != held
            log_odds[~rest] += Trees.fit(inputs[rest], correct[rest], weight[rest], start[rest], seed)(inputs[~rest])
        return log_odds

    @classmethod
    def fit(
        cls, hits: Hits, correct: Array, weight: Array, names: Sequence[str], held_out: Array, seed: int
    ) -> tuple["Stack", Array]:
        """The stack, calibrated on `held_out` log odds; and the probabilities that those give."""
        trees = Trees.fit(_inputs(hits, names), correct, weight, _start(hits, names), seed)
        competition = Competition.fit(hits, held_out, correct)
        relative = competition.features(hits, held_out)
        calibration = fit_logistic(relative, correct, weight, AS_IT_IS)
        return cls(tuple(names), trees, competition, calibration), sigmoid(linear(relative, calibration))

    def __call__(self, hits: Hits) -> Array:
        # The trees would take evidence that is lacking for bad evidence.
        whole = ~np.isnan(_probabilities(hits, self.names)).any(axis=0)
        log_odds = _start(hits, self.names) + whole * self.trees(_inputs(hits, self.names))
        return sigmoid(linear(self.competition.features(hits, log_odds), self.calibration))

    def as_json(self) -> dict[str, Any]:
        calibration = self.calibration.tolist()
        return {
            "names": self.names,
            "trees": self.trees.as_json(),
            "crowd": vars(self.competition),
            "calibration": calibration,
        }

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "Stack":
        trees, competition = Trees.from_json(data["trees"]), Competition(**data["crowd"])
        return cls(tuple(data["names"]), trees, competition, np.array(data["calibration"], float).reshape(4))

"""Choosing rescorers and decision settings by cross-validation over speakers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from kwsfst.confidence.logistic import logit
from kwsfst.confidence.normalise import NIST_BETA, kst
from kwsfst.confidence.stack import Stack
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.search.candidates import USUAL_DURATION
from kwsfst.values.hits import Hits

# A rescorer stays if it takes at least this share off the held-out log loss, which is steadier than ATWV.
_LEAST_GAIN = 0.004
_UNSEEN, _SCALES = (0.05, 0.1, 0.2, 0.4, 0.8), (0.7, 0.85, 1.0, 1.2, 1.5)


@dataclass(frozen=True)
class CrossValidation:
    """Training hits, their truth, each term's occurrences in `duration` of speech, and each hit's fold."""

    hits: Hits
    correct: Array
    targets: Array
    duration: Seconds
    fold: Array
    seed: int

    @cached_property
    def weight(self) -> Array:
        """TWV counts every term alike, so the many hits of a frequent one count for less."""
        return 1 / np.sqrt(np.maximum(self.hits.features["count"], 1))

    def _value(self, accepted: Array) -> float:
        targets = self.targets[self.hits.term]
        gain = np.where(self.correct, 1 / np.maximum(targets, 1), -NIST_BETA / np.maximum(self.duration - targets, 1))
        return round(float(gain[accepted & (targets > 0)].sum() / max((self.targets > 0).sum(), 1)), 4)

    def atwv(self, probability: Array, unseen: float, scale: float) -> float:
        seen = np.bincount(self.hits.term, probability, len(self.targets))
        expected = seen + unseen * max(self.duration / USUAL_DURATION, 1.0)
        return self._value(kst(self.hits.replace(score=probability), expected, self.duration, scale).decision)

    def exact_atwv(self) -> float:
        return self._value(
            kst(self.hits.replace(score=np.nan_to_num(self.hits.features["exact"])), None, self.duration).decision
        )

    def decision(self, probability: Array) -> tuple[float, float]:
        """The unseen count and the count scale. ATWV is noisy, so each setting is judged with its neighbours."""
        grid = np.reshape([self.atwv(probability, *pair) for pair in product(_UNSEEN, _SCALES)], (len(_UNSEEN), -1))
        padded = np.pad(grid, 1, "edge")
        smooth = 2 * grid + padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
        i, j = np.unravel_index(smooth.argmax(), grid.shape)
        return _UNSEEN[i], _SCALES[j]

    def loss(self, log_odds: Array) -> float:
        return float(self.weight @ (np.logaddexp(0, log_odds) - self.correct * log_odds))

    def held_out(self, names: Sequence[str]) -> Array:
        return Stack.held_out(self.hits, self.correct, self.weight, names, self.fold, self.seed)

    def stack(self, names: Sequence[str], held_out: Array) -> tuple[Stack, Array]:
        return Stack.fit(self.hits, self.correct, self.weight, names, held_out, self.seed)


class Selection(NamedTuple):
    """`tried` has the share of the held-out log loss that each rescorer took off."""

    rescorers: list[str]
    text: Stack | None
    audio: Stack | None
    unseen: float
    count_scale: float
    atwv: dict[str, float]
    tried: dict[str, float]


def select(validation: CrossValidation, rescorers: Sequence[str], choose: bool) -> Selection:
    """Fuse the rescorers' features, adding one rescorer at a time. Unless `choose`, all of them stay."""

    def features(kept: Sequence[str]) -> list[str]:
        left_out = set(rescorers) - set(kept)
        return [name for name in validation.hits.features if name != "fuzzy" and name.split(".")[0] not in left_out]

    kept, tried, atwv = list[str](), {}, {}
    best, text, audio = validation.held_out(features([])), None, None
    probability = validation.hits.features["fuzzy"]
    for stage in (
        [name for name in rescorers if name != "acoustic"],
        [name for name in rescorers if name == "acoustic"],
    ):
        for name in stage:
            trial = validation.held_out(features([*kept, name]))
            tried[name] = round(1 - validation.loss(trial) / validation.loss(best), 4)
            if tried[name] >= _LEAST_GAIN or not choose:
                kept, best = [*kept, name], trial
        if "acoustic" in kept:
            audio, probability = validation.stack(features(kept), best)
        elif text is None and (kept or validation.loss(best) < validation.loss(logit(probability))):
            text, probability = validation.stack(features(kept), best)
        else:
            continue
        atwv[" + ".join(["trees", *kept])] = validation.atwv(probability, *validation.decision(probability))
    return Selection(kept, text, audio, *validation.decision(probability), atwv, tried)

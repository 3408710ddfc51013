"""Choosing rescorers and decision settings by cross-validation over speakers."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from kwsfst.confidence.logistic import logit
from kwsfst.confidence.model import Model
from kwsfst.confidence.normalise import NIST_BETA, kst
from kwsfst.confidence.rescorer import RESCORERS, TrainingData, hit_weights, passed_on, rescorer_class
from kwsfst.confidence.stack import Stack
from kwsfst.errors import InputError
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.search.candidates import USUAL_DURATION
from kwsfst.values.hits import Hits

log = logging.getLogger(__name__)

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
        return hit_weights(self.hits)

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

    def gain(self, new: Array, *old: Array) -> float:
        """The share of the log loss that `new` log odds take off the best of the `old`."""
        return round(1 - self.loss(new) / min(map(self.loss, old)), 4)

    def held_out(self, hits: Hits) -> Array:
        """The log odds of trees over all the features of `hits`."""
        return Stack.held_out(hits, self.correct, self.weight, _evidence(hits), self.fold, self.seed)

    def stack(self, hits: Hits, held_out: Array) -> tuple[Stack, Array]:
        return Stack.fit(hits, self.correct, self.weight, _evidence(hits), held_out, self.seed)


def _evidence(hits: Hits) -> list[str]:
    return [name for name in hits.features if name != "fuzzy"]


def with_rescorers(
    model: Model, data: TrainingData, validation: CrossValidation, names: Sequence[str], choose: bool
) -> Model:
    """Adds one rescorer at a time, and fuses those that stay. Unless `choose`, all of them do.

    The report's "tried" has the share of the held-out log loss that each took off.
    """
    hits, plain, fused = data.hits, logit(data.hits.score), validation.held_out(data.hits)
    kept, tried, atwv = {}, {}, dict(model.report["atwv"])
    unheard = [name for name in RESCORERS if name in names and name != "acoustic"]
    for stack, stage in (("text", unheard), ("audio", ["acoustic"] * ("acoustic" in names))):
        for name in stage:
            log.info("Training the %s rescorer.", name)
            try:
                rescorer, scored = rescorer_class(name).train(replace(data, hits=hits))
            except InputError as error:
                if not choose:
                    raise
                log.warning("the %s rescorer is left out: %s", name, error)
                continue
            scored = passed_on(name, hits.with_features(scored.features))
            trial = validation.held_out(scored)
            tried[name] = validation.gain(trial, fused, plain)
            if tried[name] >= _LEAST_GAIN or not choose:
                kept[name], hits, fused = rescorer, scored, trial
        if kept.keys() & stage or (stack == "text" and validation.gain(fused, plain) > 0):
            fitted, probability = validation.stack(hits, fused)
            unseen, scale = validation.decision(probability)
            atwv[" + ".join(["trees", *kept])] = validation.atwv(probability, unseen, scale)
            model = replace(model, unseen=unseen, count_scale=scale)
            model = replace(model, text=fitted) if stack == "text" else replace(model, audio=fitted)
    return replace(model, rescorers=kept, report={**model.report, "atwv": atwv, "tried": tried})

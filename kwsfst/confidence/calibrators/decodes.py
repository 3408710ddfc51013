"""The calibrators for what kwsfst decodes itself: Whisper's lattices, a CTC model's, and either beside letters.

The transcripts' trees judge the heard words. A logistic regression then adds what only a lattice can say: how likely
the matched words were, and whether a second recogniser spelled the same.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kwsfst.confidence.calibrators.protocol import Calibrator, Setting
from kwsfst.confidence.calibrators.transcripts.weights import TranscriptWeights
from kwsfst.confidence.logistic import linear, logit, sigmoid
from kwsfst.confidence.model import SHIPPED, Model
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.tiers import Tier
from kwsfst.query import english
from kwsfst.query.confusion import Confusions
from kwsfst.runtime.arrays import Array
from kwsfst.text.language import ENGLISH
from kwsfst.values.hits import Hits

FITTED = Path(__file__).with_name("decodes.json")
PHONES, LETTERS = Tier("word", "phone"), Tier("grapheme", "grapheme")


class Case(NamedTuple):
    """Which recogniser gave the words, whether another gave letters, and whether there are English phones."""

    by_ctc: bool
    with_letters: bool
    in_english: bool

    @property
    def name(self) -> str:
        return (
            ("ctc" if self.by_ctc else "whisper") + " with letters" * self.with_letters + " english" * self.in_english
        )

    @property
    def transcript_model(self) -> Model:
        return Model.of(SHIPPED / f"transcripts-{'english' if self.in_english else 'any-language'}")

    def weigh(self, candidates: Hits, trees: Any) -> tuple[Hits, Array]:
        """The candidates with their evidence, and the regression's inputs."""
        assert isinstance(trees, TranscriptWeights)
        hits, log_odds = trees.weigh(candidates)
        return hits, _inputs(hits, log_odds, self.with_letters)


@dataclass(frozen=True, eq=False)
class DecodeCalibrator(Calibrator):
    case: Case
    tiers: tuple[Tier, ...]
    base: Model
    counted: Mapping[str, Confusions]
    coefficients: Array

    @property
    def confusions(self) -> Mapping[str, Confusions]:
        return {**self.base.confusions, **self.counted}

    @property
    def unseen(self) -> float:
        return self.base.unseen

    @property
    def floor(self) -> float:
        return self.base.floor

    def tiers_of(self, snapshot: Snapshot) -> list[Tier]:
        return list(self.tiers)

    def __call__(self, candidates: Hits, /) -> Hits:
        if not len(candidates):
            return candidates
        hits, inputs = self.case.weigh(candidates, self.base.weights)
        probability = sigmoid(linear(inputs, self.coefficients))
        posterior = np.where(np.isnan(hits.features["exact"]), probability, hits.posterior)
        weighed = hits.replace(score=probability, probability=probability, posterior=posterior)
        return weighed.with_features({"fuzzy": probability, "probability": probability})


def _inputs(hits: Hits, log_odds: Array, with_letters: bool) -> Array:
    """Each is held to the range that was seen in fitting, and has a usual value for a hit that lacks it."""

    def feature(name: str, usual: float, low: float, high: float) -> Array:
        return np.nan_to_num(hits.features.get(name, np.full(len(hits), usual)), nan=usual).clip(low, high) - usual

    exact = np.isfinite(hits.features["exact"])
    # A rare word that Whisper did write is seldom a guess.
    of_exact = [logit(feature("exact", 0.5, 0.01, 0.99) + 0.5), feature("spelling.term_least_cost", 12, 6, 20) / 4]
    of_fuzzy = [
        feature("phone" if "phone" in hits.features else "grapheme", 7, -5, 20) / 4,
        feature("fuzzy.lattice", 7, -5, 20) / 4,
        feature("heard.confidence", 0.5, 0, 1),
        feature("spelling.term_cost", 15, 6, 40) / 10,
        np.log1p(feature("spelling.letters", 7, 3, 20) / 7),
    ]
    columns = [log_odds, exact, *(exact * each for each in of_exact), *(~exact * each for each in of_fuzzy)]
    columns.append(feature("fuzzy.density", 1, 0, 4))
    if with_letters:
        columns.append(feature(LETTERS.name, 5, 0, 25) / 4)
    return np.column_stack(columns).astype(float)


def for_decodes(setting: Setting) -> Calibrator | None:
    """Whisper is known by a model's name or folder. The JSON of other programs has no alternatives, and is not."""
    origin, snapshot = setting.origin, setting.snapshot
    tiers = tuple(tier for tier in setting.tiers if tier.unit == "word" or tier == LETTERS)
    if not (origin.kind == "ctc" or (origin.kind == "transcript" and "/" in origin.recogniser)):
        return None
    if not any(tier.unit == "word" for tier in tiers) or (setting.tiers_named and len(tiers) < len(setting.tiers)):
        return None
    phones = snapshot.tier_table(PHONES).vocabulary.words[2:] if PHONES in tiers else ()
    in_english = origin.language == ENGLISH and bool(phones) and english.has_phones(phones)
    return _calibrator(Case(origin.kind == "ctc", LETTERS in tiers, in_english), tiers)


@cache
def _calibrator(case: Case, tiers: tuple[Tier, ...]) -> DecodeCalibrator:
    fitted = json.loads(FITTED.read_text())
    # Letters beside a CTC model's words were not fitted. They are weighed as those beside Whisper's.
    coefficients = fitted["coefficients"][case._replace(by_ctc=case.by_ctc and not case.with_letters).name]
    names = counted_tiers(case)
    counted = {tier: Confusions.from_json(fitted["confusions"][name]) for tier, name in names.items()}
    return DecodeCalibrator(case, tiers, case.transcript_model, counted, np.array(coefficients))


def counted_tiers(case: Case) -> dict[str, str]:
    """The tiers that hold a CTC model's English, each with the name of its confusions."""
    names = {"phone": "phones", "grapheme": "letters"} if case.by_ctc else {}
    return (names | {LETTERS.name: "letters"}) if case.in_english else {}

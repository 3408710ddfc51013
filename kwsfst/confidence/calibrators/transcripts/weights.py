"""Boosted trees from a transcript's evidence to a probability.

The first trees judge each candidate alone. The second set it beside the term's other candidates in the same
recording, since a name that is said once in a call is likely to be said again.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kwsfst.confidence.calibrators.transcripts.evidence import with_evidence
from kwsfst.confidence.calibrators.transcripts.exact import MOST_GAIN, exact_log_odds
from kwsfst.confidence.calibrators.transcripts.quality import weakness
from kwsfst.confidence.logistic import linear, logit, sigmoid
from kwsfst.confidence.trees import Trees
from kwsfst.formats.columns import encode
from kwsfst.index.snapshot import Snapshot, snapshot_of
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.values.hits import Hits

# Two inputs describe the search and not the candidate. The recogniser is WEAK or not. A training term is PICKED if it
# was taken from the reference: such terms teach what a mishearing looks like, but are said far oftener than a user's.
WEAK, PICKED = "weak", "picked"
# The second trees' inputs, after the first ones' log odds.
SECOND_NAMES = (
    *("recording.exact", "recording.repeats", "recording.alike", "recording.others", "recording.minutes"),
    *(WEAK, PICKED, "verbatim", "spelling.error", "spelling.new_most_cost", "spelling.term_cost", "recording.misheard"),
)
# A recogniser seldom writes a term that is this rare, in nats, so it mishears it each time that it is said.
_RARE_TERM = 17.0
# What says nothing of the term's own words, and what says nothing of a term that is given by its sound.
_OF_RESEMBLANCE = ("phone", "grapheme", "fuzzy.")
OF_SPELLING = ("spelling.", "grapheme", "context.term", "context.gain")
# Whatever the trees say, a good recogniser's own sure word is likelier right than not. Captions are written by people.
_LEAST_VERBATIM = 0.63
_MOST_REPEATS = 5
# The log odds from which the first trees start.
PRIOR = -4.0
# The coefficients of `correction_inputs` that change nothing.
UNCORRECTED = (1.0, 0.0, 0.0)


class Company(NamedTuple):
    """A number for each candidate's term and recording; one for those and its heard words; the recording's length."""

    group: Array
    form: Array
    seconds: Array

    @classmethod
    def of(cls, hits: Hits, piece: Seconds = np.inf) -> "Company":
        """As if the recordings were cut into pieces of that length."""
        recording, seconds = _recordings(_snapshot(hits))
        recording = recording[hits.utterance]
        group = _pairs(_pairs(hits.term, recording), (hits.start // piece).astype(np.int64))
        texts: dict[str, int] = {}
        heard = encode(hits.matched.tolist(), texts)
        form = _pairs(group, encode(map(str.lower, texts), {})[heard])
        return cls(group, form, np.minimum(seconds[recording], piece))

    def evidence(self, log_odds: Array, inputs: Mapping[str, Array]) -> dict[str, Array]:
        """What the candidate's company says of it."""

        def of_others(by: Array, values: Array) -> Array:
            return np.maximum(np.bincount(by, values)[by] - values, 0)

        probability = sigmoid(log_odds)
        alike, verbatim = of_others(self.form, probability), inputs["verbatim"] > 0
        misheard = ~verbatim & (inputs["spelling.term_cost"] >= _RARE_TERM)
        return {
            "recording.exact": np.minimum(of_others(self.group, 1.0 * verbatim), _MOST_REPEATS),
            "recording.repeats": np.minimum(of_others(self.form, np.ones(len(log_odds))), _MOST_REPEATS),
            "recording.alike": alike.round(6),
            "recording.others": np.maximum(of_others(self.group, probability) - alike, 0).round(6),
            "recording.minutes": self.seconds / 60,
            "recording.misheard": of_others(self.group, probability * ~verbatim).round(6) * misheard,
        }


@dataclass(frozen=True, eq=False)
class TranscriptWeights:
    """`names` are the inputs of the trees `alone`. `correction` adapts the result to one recogniser.

    Where `weakness` is None, it is estimated from the index that is searched.
    """

    in_english: bool
    names: tuple[str, ...]
    alone: Trees
    together: Trees
    correction: tuple[float, ...] = UNCORRECTED
    weakness: float | None = None

    def __call__(self, hits: Hits) -> Hits:
        """The candidates with their evidence and probabilities. A fuzzy match takes that as its posterior too."""
        hits, log_odds = self.weigh(hits)
        probability = sigmoid(linear(correction_inputs(hits, log_odds), np.array(self.correction)))
        posterior = np.where(np.isnan(hits.features["exact"]), probability, hits.posterior)
        weighed = hits.replace(score=probability, probability=probability, posterior=posterior)
        return weighed.with_features({"fuzzy": probability})

    def weigh(self, hits: Hits, picked: bool = False) -> tuple[Hits, Array]:
        """The candidates with their evidence, and their log odds before the correction."""
        if not len(hits):
            return hits, np.empty(0)
        hits, company = with_evidence(hits, self.in_english), Company.of(hits)
        share = weakness(_snapshot(hits)) if self.weakness is None else self.weakness
        log_odds, beside = np.zeros(len(hits)), dict[str, Array]()
        for weak, weight in sorted([(0.0, 1 - share), (1.0, share)], key=lambda pair: pair[1]):
            if weight:
                inputs = inputs_of(hits, weak, picked)
                first = PRIOR + self.alone(columns(inputs, self.names))
                beside = company.evidence(first, inputs)
                log_odds += weight * (first + self.together(second_columns(inputs, first, beside)))
        return hits.with_features(beside), self._with_verbatim(log_odds, inputs, share)

    def _with_verbatim(self, log_odds: Array, inputs: Mapping[str, Array], weak: float) -> Array:
        """The log odds, held within bounds where the recogniser wrote the term's own words."""
        verbatim = inputs["verbatim"]
        sure = np.nan_to_num(verbatim)
        if not self.in_english:
            # The trees would judge a word by its number of letters, which means something else in each script.
            return np.where(np.isnan(verbatim), log_odds, exact_log_odds(sure, weak))
        least = (_LEAST_VERBATIM + sigmoid(log_odds) / 10) * sure**2 * (1 - weak)
        most = logit(verbatim ** (1 / inputs["spelling.words"])) + MOST_GAIN
        return np.fmin(np.where(least > sigmoid(log_odds), logit(least), log_odds), most) - inputs["heard.as_word"]

    def as_json(self) -> dict[str, Any]:
        return vars(self) | {"alone": self.alone.as_json(), "together": self.together.as_json()}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "TranscriptWeights":
        alone, together = Trees.from_json(data["alone"]), Trees.from_json(data["together"])
        scale, fuzzy, bias = map(float, data["correction"])
        return cls(data["in_english"], tuple(data["names"]), alone, together, (scale, fuzzy, bias), data["weakness"])


def inputs_of(hits: Hits, weak: Array | float, picked: Array | bool) -> dict[str, Array]:
    """The candidates' features, in the form that the trees take whatever the index's tiers."""
    features, size = dict(hits.features), len(hits)
    missing = np.full(size, np.nan)
    sound = features.get("phone", features.get("toneless", missing))
    letters = features.get("grapheme", features.get("morph", missing))
    # Where no tier of words is searched, even the term's own words come as a fuzzy match.
    same = (features["spelling.edits"] == 0) & (features["spelling.new_words"] == 0)
    as_heard = np.where(same, np.nan_to_num(features["heard.least_confidence"], nan=1.0), np.nan)
    letters, seconds = np.where(np.isnan(letters), sound, letters), features.get("fuzzy.length", missing)
    verbatim = np.where(np.isnan(features["exact"]), as_heard, np.minimum(features["exact"], 1))
    inputs = features | {
        "phone": sound,
        "grapheme": letters,
        "phone.rate": sound / seconds,
        "grapheme.rate": letters / seconds,
        "verbatim": verbatim,
        WEAK: np.broadcast_to(weak, size) * 1.0,
        PICKED: np.broadcast_to(picked, size) * 1.0,
    }
    by_sound = np.array([term.unit == "phone" or bool(term.pronunciations) for term in hits.terms], bool)[hits.term]
    return hidden(hidden(inputs, _OF_RESEMBLANCE, verbatim > 0), OF_SPELLING, by_sound & ~(verbatim > 0))


def hidden(inputs: dict[str, Array], prefixes: tuple[str, ...], rows: Array) -> dict[str, Array]:
    """The inputs without those of some kinds, in some rows."""
    names = [name for name in inputs if name.startswith(prefixes)] if rows.any() else []
    return inputs | {name: np.where(rows, np.nan, inputs[name]) for name in names}


def columns(inputs: Mapping[str, Array], names: Sequence[str]) -> Array:
    missing = np.full(len(inputs[WEAK]), np.nan)
    return np.array([inputs.get(name, missing) for name in names]).T


def second_columns(inputs: Mapping[str, Array], first: Array, beside: Mapping[str, Array]) -> Array:
    return columns({**inputs, **beside, "first": first}, ("first", *SECOND_NAMES))


def correction_inputs(hits: Hits, log_odds: Array) -> Array:
    return np.column_stack([log_odds, np.isnan(hits.features["exact"])])


def _pairs(first: Array, second: Array) -> Array:
    return np.unique(first.astype(np.int64) << 32 | second, return_inverse=True)[1]


def _snapshot(hits: Hits) -> Snapshot:
    snapshot = snapshot_of(hits)
    assert snapshot is not None, "candidates come from an index"
    return snapshot


def _recordings(snapshot: Snapshot) -> tuple[Array, Array]:
    """A number for each row's recording, and each recording's seconds of speech."""

    def number() -> tuple[Array, Array]:
        recording = np.unique(snapshot.column("recording_key"), return_inverse=True)[1]
        rows = snapshot.rows("word")
        return recording, np.bincount(recording[rows], snapshot.column("duration")[rows], len(recording))

    return snapshot.memo("recording lengths", number)

"""Fitting the trees of `TranscriptWeights` to candidates whose truth is known."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kwsfst.confidence.calibrators.transcripts import spelling
from kwsfst.confidence.calibrators.transcripts.weights import (
    OF_SPELLING,
    PICKED,
    PRIOR,
    SECOND_NAMES,
    WEAK,
    Company,
    TranscriptWeights,
    columns,
    hidden,
    inputs_of,
    second_columns,
)
from kwsfst.confidence.trees import Trees
from kwsfst.runtime.arrays import Array
from kwsfst.values.hits import Hits

_OF_MATCH = "right inserted deleted worst words overhang_before overhang_after pace length spelling".split()
NAMES = (
    *(WEAK, PICKED, "verbatim", "phone", "grapheme", "phone.rate", "grapheme.rate"),
    *(f"fuzzy.{name}" for name in _OF_MATCH),
    *(f"spelling.{name}" for name in spelling.NAMES),
    *("heard.confidence", "heard.least_confidence", "heard.capitals", "context.gain", "context.heard", "context.term"),
    *(
        f"context.{name}_{side}"
        for name in ("pause", "capital", "cost", "heard", "term")
        for side in ("before", "after")
    ),
    *("context.heard_within", "context.term_within"),
)
# Other things being equal, these can only raise a probability, or only lower it.
_DIRECTIONS = dict.fromkeys(
    "verbatim phone grapheme phone.rate grapheme.rate fuzzy.right spelling.intact spelling.intact_cost".split(), 1
) | dict.fromkeys("spelling.edits spelling.error spelling.consonant_error spelling.worst_error".split(), -1)
_ALONE = {"learning_rate": 0.06, "num_leaves": 16, "feature_fraction": 0.3, "num_iterations": 300}
_TOGETHER = {
    "learning_rate": 0.05,
    "num_leaves": 8,
    "feature_fraction": 0.7,
    "num_iterations": 80,
    "monotone_constraints": [0, *(int(name in ("recording.others", "recording.misheard")) for name in SECOND_NAMES)],
}
# A picked term is known to be said, so its company tells little. The second trees count it for this much.
_PICKED_TOGETHER = 0.2
# Of the plainly wrong candidates, which are nearly all, one in so many stands for the rest.
_THINNING = 10
# The second trees see each recording whole and in pieces of these seconds, so that they suit any length.
_PIECES = (np.inf, 600.0, 60.0)
# Not every recogniser or term gives these, so each kind is hidden from a share of the examples.
_HIDDEN = {
    ("heard.confidence", "heard.least_confidence"): 0.25,
    ("heard.capitals", "context.capital", "spelling.new_capitals"): 0.25,
    OF_SPELLING: 0.08,
}


class Examples(NamedTuple):
    """One recogniser's candidates, with their evidence. The other fields have a value for each, or one for all.

    A term's candidates must share a `fold`.
    """

    hits: Hits
    correct: Array
    fold: Array
    weight: Array | float = 1.0
    weak: float = 0.0
    picked: Array | bool = False


def fit(
    examples: Sequence[Examples], in_english: bool, names: Sequence[str] = NAMES, seed: int = 0
) -> TranscriptWeights:
    random = np.random.default_rng(seed)
    inputs = [_partly_hidden(inputs_of(each.hits, each.weak, each.picked), random) for each in examples]
    table = np.concatenate([columns(each, names) for each in inputs])
    correct, fold = (np.concatenate([getattr(each, name) for each in examples]) for name in ("correct", "fold"))
    weight = np.concatenate([np.broadcast_to(each.weight, len(each.hits)) for each in examples])
    close = np.concatenate(
        [(each["spelling.error"] < 0.3) | (each["phone"] > 11) | (each["verbatim"] > 0) for each in inputs]
    )
    thinned = weight * _thinned(correct | close, random)
    settings = _ALONE | {"monotone_constraints": [_DIRECTIONS.get(name, 0) for name in names]}

    def trees(rows: Array) -> Trees:
        rows = rows & (thinned > 0)
        return Trees.fit(table[rows], correct[rows], thinned[rows], np.full(rows.sum(), PRIOR), seed, settings)

    # The second trees learn from the first ones' answers for terms that those have not seen.
    first = np.empty(len(table))
    for held in np.unique(fold):
        first[fold == held] = PRIOR + trees(fold != held)(table[fold == held])
    parts = np.split(first, np.cumsum([len(each.hits) for each in examples])[:-1])
    second = np.stack([_second_table(examples, inputs, parts, piece) for piece in _PIECES])
    picked = np.concatenate([each[PICKED] for each in inputs])
    weight = weight * _PICKED_TOGETHER**picked * _thinned(correct | (first > -5), random) / len(_PIECES)
    rows = weight > 0
    truth, counted, start = (np.tile(column[rows], len(_PIECES)) for column in (correct, weight, first))
    together = Trees.fit(np.concatenate(second[:, rows]), truth, counted, start, seed, _TOGETHER)
    return TranscriptWeights(in_english, tuple(names), trees(np.ones(len(table), bool)), together)


def _second_table(
    examples: Sequence[Examples], inputs: Sequence[Mapping[str, Array]], first: Sequence[Array], piece: float
) -> Array:
    tables = [
        second_columns(own, log_odds, Company.of(each.hits, piece).evidence(log_odds, own))
        for each, own, log_odds in zip(examples, inputs, first, strict=True)
    ]
    return np.concatenate(tables)


def _thinned(kept: Array, random: np.random.Generator) -> Array:
    """Weights that are 1 where `kept`, and 1 on average elsewhere."""
    return np.where(kept, 1, _THINNING * (random.random(len(kept)) < 1 / _THINNING))


def _partly_hidden(inputs: dict[str, Array], random: np.random.Generator) -> dict[str, Array]:
    for prefixes, share in _HIDDEN.items():
        inputs = hidden(inputs, prefixes, random.random(len(inputs[WEAK])) < share)
    return inputs

"""Adapting a built-in model for transcripts to one recogniser.

A few calls hold too few misheard names to fit the trees again. They do tell how weak the recogniser is, how it
mishears, and whether the trees are too bold or too shy for it.
"""

import math
from dataclasses import replace

import numpy as np

from kwsfst.confidence.calibrators.transcripts.weights import UNCORRECTED, TranscriptWeights, correction_inputs
from kwsfst.confidence.logistic import fit_logistic, linear, sigmoid
from kwsfst.evaluation.transcripts import Transcripts
from kwsfst.index.snapshot import Snapshot
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.training.mishearings import misheard_words
from kwsfst.values.hits import Hits

# The shares of words that the built-in models' strong and weak recognisers miss lie outside these.
_MISSED = (0.2, 0.35)
# The length of the speech from which the built-in models' training terms were picked.
_PICKED_FROM: Seconds = 13.4 * 3600
# A term's hits are right or wrong together, so they say less than their number suggests.
_PULL = 100.0


def with_measured_weakness(weights: TranscriptWeights, snapshot: Snapshot, said: Transcripts) -> TranscriptWeights:
    missed, total = (sum(map(len, each.values())) for each in (misheard_words(snapshot, said), said))
    return replace(weights, weakness=round(float(np.interp(missed / total, _MISSED, (0, 1))), 2))


def corrected(
    weights: TranscriptWeights, hits: Hits, correct: Array, weight: Array, picked_from: Seconds | None = None
) -> tuple[TranscriptWeights, Array]:
    """The weights with a correction that fits the candidates, and the candidates' probabilities.

    If the terms were picked from a reference, `picked_from` is its length. A rare term is then said oftener an hour
    the shorter that is, and a common one is not, so the true prior lies between two. Only what is learned under both
    is kept.
    """
    hits, log_odds = weights.weigh(hits, picked=picked_from is not None)
    usual, shift = np.array(UNCORRECTED), math.log(_PICKED_FROM / (picked_from or _PICKED_FROM))
    one, other = (
        fit_logistic(correction_inputs(hits, log_odds + prior), correct, weight, usual, _PULL) - usual
        for prior in (0.0, shift)
    )
    coefficients = usual + np.median([one, other, np.zeros(len(usual))], axis=0)
    probability = sigmoid(linear(correction_inputs(hits, log_odds), coefficients))
    return replace(weights, correction=tuple(coefficients.round(4).tolist())), probability

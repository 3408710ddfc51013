"""The probability of an exact hit that no calibrator weighed: in an exact search, or of a very common word.

A lattice's posterior stands as it is. A transcript's does not, since a recogniser that gives no confidences is not
always right.
"""

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kwsfst.confidence.logistic import linear, logit, sigmoid
from kwsfst.index.origins import by_origin
from kwsfst.index.snapshot import Snapshot
from kwsfst.runtime.arrays import Array
from kwsfst.values.hits import Hits

COEFFICIENTS = Path(__file__).with_name("exact.json")
# In nats: how much likelier than its confidence a word may be. The fits saw few words with very low ones.
MOST_GAIN = 2.5


def exact_inputs(posterior: Array, weak: Array | float) -> Array:
    return np.column_stack([logit(posterior.clip(1e-4, 0.98)), np.broadcast_to(weak, len(posterior))])


def exact_log_odds(posterior: Array, weak: Array | float) -> Array:
    return np.minimum(linear(exact_inputs(posterior, weak), _coefficients()), logit(posterior) + MOST_GAIN)


def with_exact_probabilities(snapshot: Snapshot, hits: Hits) -> Hits:
    if not len(hits) or (rows := snapshot.memo("transcripts by row", lambda: _by_row(snapshot))) is None:
        return hits
    if hits.posterior[hits.posterior.argmin()] >= 1:
        return hits.unchecked(probability=rows.when_sure.take(hits.utterance))
    return hits.replace(probability=_probabilities(hits.posterior, rows.weakness[hits.utterance], hits.probability))


def _probabilities(posterior: Array, weak: Array, otherwise: Array) -> Array:
    return np.where(np.isnan(weak), otherwise, sigmoid(exact_log_odds(posterior, np.nan_to_num(weak))))


class _Rows(NamedTuple):
    """Each row's weakness, or NaN if it is no transcript; and the probability there of a posterior of 1."""

    weakness: Array
    when_sure: Array


def _by_row(snapshot: Snapshot) -> _Rows | None:
    if all(segment.info.origin.kind in ("lattice", "ctc") for segment in snapshot.segments):
        return None
    # English's models are slow to import, and an exact search of lattices has no use for them.
    from kwsfst.confidence.calibrators.transcripts.quality import holds_transcripts, weakness

    weak = np.full(len(snapshot.utterances), np.nan)
    for speech in by_origin(snapshot):
        if holds_transcripts(speech.snapshot):
            weak[speech.live_rows] = weakness(speech.snapshot)
    sure = np.ones(len(weak))
    return _Rows(weak, _probabilities(sure, weak, sure))


@cache
def _coefficients() -> Array:
    return np.array(json.loads(COEFFICIENTS.read_text()))

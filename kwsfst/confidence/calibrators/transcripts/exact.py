"""The probability of an exact hit that no calibrator weighed: in an exact search, or of a very common word.

A lattice's posterior stands as it is. A transcript's does not, since a recogniser that gives no confidences is not
always right.
"""

import json
from functools import cache
from pathlib import Path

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
    if not len(hits) or all(segment.info.origin.kind in ("lattice", "ctc") for segment in snapshot.segments):
        return hits
    weak = snapshot.memo("weakness by row", lambda: _weakness_by_row(snapshot))[hits.utterance]
    probability = sigmoid(exact_log_odds(hits.posterior, np.nan_to_num(weak)))
    return hits.replace(probability=np.where(np.isnan(weak), hits.probability, probability))


def _weakness_by_row(snapshot: Snapshot) -> Array:
    """NaN for what is not a transcript."""
    # English's models are slow to import, and an exact search of lattices has no use for them.
    from kwsfst.confidence.calibrators.transcripts.quality import holds_transcripts, weakness

    weak = np.full(len(snapshot.utterances), np.nan)
    for speech in by_origin(snapshot):
        if holds_transcripts(speech.snapshot):
            weak[speech.live_rows] = weakness(speech.snapshot)
    return weak


@cache
def _coefficients() -> Array:
    return np.array(json.loads(COEFFICIENTS.read_text()))

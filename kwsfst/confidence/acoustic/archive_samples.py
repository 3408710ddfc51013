"""Graph rescoring with no training: a term's likely hits in the archive are its spoken samples."""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np

from kwsfst.audio.dtw import Segments, distances
from kwsfst.confidence.acoustic.excerpts import sounds_of
from kwsfst.confidence.acoustic.passages import warn_of
from kwsfst.confidence.acoustic.phone_model import PhoneModel
from kwsfst.confidence.acoustic.rescorer import AcousticRescorer
from kwsfst.confidence.logistic import logit, sigmoid
from kwsfst.confidence.model import LEAST_RESCORED, SHIPPED
from kwsfst.errors import InputError
from kwsfst.index.snapshot import Snapshot, snapshot_of
from kwsfst.runtime.arrays import Array
from kwsfst.values.hits import Hits

FEATURES = ("compared.trust", "compared.distance", "compared.walk")
# Of the columns of `regressors`. They were fitted on the corpus's `train`, with earlier networks than today's.
# tools.experiment_pham fits them afresh.
WEIGHTS = np.array([0.46, -2.48, 0.27])

_LEAST_SAMPLE, _SURE = 0.2, 0.95
# For each term. Its other hits keep their scores.
_MOST_SAMPLES, _MOST_DOUBTFUL = 10, 100
_BATCH = 20_000  # hits whose sound is held at once
_MEAN_SHARPNESS, _WALK_SHARPNESS = 2.7, 8.0
_USUAL_WALK = 0.03
# In noise or another language, even the same word is far off. So unlikeness costs only so much.
_MOST_LOST = 2.0


def compare_hits(hits: Hits) -> Hits:
    """A `Rescorer`. It raises the doubtful hits that sound like their term's likely ones, and lowers the others."""
    hits = with_likeness(hits, _shipped_network())
    change = np.maximum(np.nan_to_num(regressors(hits) @ WEIGHTS), -_MOST_LOST)
    return hits.replace(score=np.where(change != 0, sigmoid(logit(hits.score) + change), hits.score))


@cache
def _shipped_network() -> PhoneModel:
    """It only says how alike two sounds are, so the terms need not be in its phones."""
    network = AcousticRescorer.load(SHIPPED / "pocketsphinx").acoustic_model.extractor
    assert isinstance(network, PhoneModel)
    return replace(network, logarithmic=True)


def regressors(hits: Hits) -> Array:
    """What changes a hit's log odds. The distance counts as far as the samples can be trusted."""
    trust, distance, walk = (hits.features[name] for name in FEATURES)
    return np.column_stack([trust, trust * distance, np.log1p(walk / _USUAL_WALK)])


def with_likeness(hits: Hits, network: PhoneModel) -> Hits:
    """The hits with the `FEATURES`, which are NaN for those that were not compared."""
    snapshot = snapshot_of(hits)
    if snapshot is None or not snapshot.audio:
        raise InputError("comparing hits needs the audio, and the index has none. Index the speech with --audio.")
    is_sample, is_doubtful = _roles(hits)
    nodes = np.flatnonzero(is_sample | is_doubtful)
    nodes = nodes[np.argsort(hits.term[nodes], kind="stable")]
    batch = hits.term[nodes].searchsorted(hits.term[nodes]) // _BATCH
    found, faults = np.full((len(hits), len(FEATURES)), np.nan), list[str]()
    for rows in np.split(nodes, np.flatnonzero(np.diff(batch)) + 1) if len(nodes) else []:
        found[rows] = _likeness(snapshot, hits[rows], is_sample[rows], network, faults)
    warn_of(faults, len(nodes))
    found[~is_doubtful] = np.nan
    return hits.with_features(dict(zip(FEATURES, found.T, strict=True)))


def _roles(hits: Hits) -> tuple[Array, Array]:
    """Which hits are samples, and which are to be rescored. One of middling score is both."""
    # A pattern's hits need not be the same words.
    plain = np.array([term.fst is None and not term.pattern for term in hits.terms], bool)[hits.term]
    is_sample = plain & (hits.score >= _LEAST_SAMPLE) & (hits.rank() < _MOST_SAMPLES)
    has_another = np.bincount(hits.term, is_sample, len(hits.terms))[hits.term] > is_sample
    is_doubtful = has_another & (hits.score >= LEAST_RESCORED) & (hits.score < _SURE)
    if "acoustic" in hits.features:
        # A model with audio has compared these already.
        is_doubtful &= np.isnan(hits.features["acoustic"])
    is_doubtful[is_doubtful] = hits[is_doubtful].rank() < _MOST_DOUBTFUL
    return is_sample & np.isin(hits.term, hits.term[is_doubtful]), is_doubtful


def _likeness(snapshot: Snapshot, hits: Hits, is_sample: Array, network: PhoneModel, faults: list[str]) -> Array:
    """The `FEATURES` of hits that are in order of term."""
    sounds, found = sounds_of(snapshot, hits, network, faults), np.full((len(hits), len(FEATURES)), np.nan)
    heard = np.flatnonzero([len(sound) for sound in sounds])
    for low, high in pairwise(np.flatnonzero(np.diff(hits.term[heard], prepend=-1, append=-1))):
        nodes = heard[low:high]
        if len(samples := nodes[is_sample[nodes]]):
            rows, columns = (Segments.of([sounds[at] for at in each]) for each in (nodes, samples))
            apart = distances(rows, columns, logarithmic=True).astype(float)
            # A hit is no evidence for itself, nor is another hit of the same moment.
            apart[_overlap(hits[nodes], hits[samples])] = np.inf
            found[nodes] = _graph_scores(apart, hits.score[samples].clip(0, 1))
    return found


def _overlap(rows: Hits, columns: Hits) -> Array:
    together = (rows.start[:, None] <= columns.end) & (columns.start <= rows.end[:, None])
    return together & (rows.utterance[:, None] == columns.utterance)


def _graph_scores(apart: Array, confidence: Array) -> Array:
    """From the distances of hits to samples, and the samples' scores.

    The distance is that of equation 1's mean similarity. The walk is one step of equations 3 and 4, since a second
    would hand a sample's score back to itself.
    """
    weight, similarity = confidence * np.isfinite(apart), np.exp(-_WALK_SHARPNESS * apart)
    total = np.where(weight.any(axis=1), weight.sum(axis=1), np.nan)
    distance = -np.log((weight * np.exp(-_MEAN_SHARPNESS * apart)).sum(axis=1) / total) / _MEAN_SHARPNESS
    walk = similarity @ (confidence / (similarity.sum(axis=0) + 1e-300))
    return np.where(np.isnan(total)[:, None], np.nan, np.column_stack([weight.max(axis=1), distance, walk]))

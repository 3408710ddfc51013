"""How well a term's phones fit the audio of each hit, by the phone network."""

from collections.abc import Sequence

import numpy as np

from kwsfst.audio.alignment import FINAL, INITIAL, WHOLE, Alignment, Chains, align, phone_of, ranges
from kwsfst.audio.filterbank import STEP
from kwsfst.confidence.acoustic.lattice import Reheard, rehear, word_key
from kwsfst.confidence.acoustic.passages import MARGIN, Passage
from kwsfst.confidence.acoustic.phone_model import FLOOR, PhoneModel
from kwsfst.index.snapshot import Snapshot
from kwsfst.runtime.arrays import Array
from kwsfst.values.hits import Hits
from kwsfst.values.term import Term

NAMES = (
    "ratio",
    "ratio_per_frame",
    "phone_mean",
    "phone_min",
    "phone_first",
    "phone_last",
    "phones_heard",
    "word_start",
    "word_end",
    "pace",
    "length",
    "drift",
    "rival",
    "margin",
    "clarity",
    "posterior",
    "first_margin",
    "cohort",
)
_LEAST_POSTERIOR = 1e-5
_DRIFT_COST = 0.8


def match(
    snapshot: Snapshot, model: PhoneModel, terms: Sequence[Term], chains: Chains, passage: Passage
) -> dict[str, Array]:
    """The measures of the best fit of each hit's term near its times. NaN where it cannot fit."""
    reheard = rehear(snapshot, model, passage)
    near = reheard.frames.at(passage.source)
    scores = model.likelihoods(passage.frames) - near.free_loop[:, None]
    found = align(scores, chains, passage.stretches, MARGIN, _DRIFT_COST)
    fits, length = ~np.isnan(found.score), np.maximum(found.end - found.start, 1)
    rival, decoded = (np.append(0, np.cumsum(ratio, dtype=np.float64)) for ratio in (near.rival, near.decoded))
    places = model.places(passage.frames)
    starts, ends = (np.logaddexp(places[:, place], places[:, WHOLE]) for place in (INITIAL, FINAL))
    first, last = np.minimum(found.start, len(places) - 1), np.maximum(found.end - 1, 0)
    features = _by_phone(model, chains, passage, found) if fits.any() else {}
    features |= {
        "ratio": found.score,
        "ratio_per_frame": found.score / length,
        "word_start": np.maximum(starts[first], starts[np.minimum(first + 1, last)]),
        "word_end": np.maximum(ends[last], ends[np.maximum(last - 1, first)]),
        "drift": STEP * (np.abs(found.start - passage.stretches.start) + np.abs(found.end - passage.stretches.end)),
        "rival": rival[found.end] - rival[found.start],
        "margin": found.score - (rival[found.end] - rival[found.start]),
        "clarity": reheard.clarity(passage.source[passage.stretches.start]),
        "posterior": _log_posterior(reheard, terms, passage),
        "first_margin": found.score - (decoded[found.end] - decoded[found.start]),
    }
    return {name: np.where(fits, column, np.nan) for name, column in features.items()}


def cohort(hits: Hits, ratio: Array) -> Array:
    """The usual ratio of the false alarms of each hit's term. It is high for a term that much else sounds like."""
    weight = np.where(np.isnan(ratio), 0, 1 - np.clip(hits.score, 0, 1))
    mean = np.bincount(hits.term, weight * np.nan_to_num(ratio)) / (np.bincount(hits.term, weight) + 1)
    return np.where(np.isnan(ratio), np.nan, mean[hits.term])


def _log_posterior(reheard: Reheard, terms: Sequence[Term], passage: Passage) -> Array:
    """Of the least likely of the term's words, within each hit."""
    asked, inverse = np.unique(passage.stretches.entry, return_inverse=True)
    words = [list(map(word_key, terms[term].words or [""])) for term in asked.tolist()]
    sizes = np.array([len(ids) for ids in words])
    count = sizes[inverse]
    start = np.repeat(passage.source[passage.stretches.start], count)
    end = np.repeat(passage.source[passage.stretches.end - 1] + 1, count)
    each = reheard.expected_count(np.concatenate(words)[ranges((np.cumsum(sizes) - sizes)[inverse], count)], start, end)
    return np.log(np.clip(np.minimum.reduceat(each, np.cumsum(count) - count), _LEAST_POSTERIOR, 1))


def _by_phone(model: PhoneModel, chains: Chains, passage: Passage, found: Alignment) -> dict[str, Array]:
    """Measures that count a short phone as much as a long one. A skipped phone has the lowest score there is."""
    # Each phone of a variant has a cell; pauses have none.
    opens = chains.state % 2 == 1
    before = np.append(0, np.cumsum(opens))
    count = np.diff(before[chains.links])[found.variant]
    first_cell = np.cumsum(count) - count
    spoken = chains.state[found.link] != 0
    link, frame, stretch = found.link[spoken], found.frame[spoken], found.stretch[spoken]
    cell = (first_cell - before[chains.links[found.variant]])[stretch] + before[link + 1] - 1
    posteriors = model.posteriors(passage.frames)
    posterior = posteriors[frame, phone_of(chains.state[link])]
    frames = np.bincount(cell, minlength=count.sum())
    mean = np.log(np.bincount(cell, posterior, count.sum()) / np.maximum(frames, 1) + np.exp(FLOOR / 2))
    heard = np.bincount(cell, posterior >= posteriors.max(axis=1)[frame], count.sum()) > 0
    return {
        "phone_mean": np.add.reduceat(mean, first_cell) / count,
        "phone_min": np.minimum.reduceat(mean, first_cell),
        "phone_first": mean[first_cell],
        "phone_last": mean[first_cell + count - 1],
        "phones_heard": np.add.reduceat(heard * 1.0, first_cell) / count,
        "length": np.log(count),
        "pace": STEP * np.add.reduceat(frames, first_cell) / count,
    }

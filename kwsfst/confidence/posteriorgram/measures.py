"""How well a term's phones fit a stretch of the posteriorgram."""

import numpy as np

from kwsfst.audio.alignment import FINAL, INITIAL, SILENCE, WHOLE, Alignment, Chains, Stretches, align
from kwsfst.confidence.posteriorgram.frames import COST, RARITY
from kwsfst.confidence.posteriorgram.network import KINDS, Heads
from kwsfst.runtime.arrays import Array

MEASURES = (
    *("fit", "fit_per_frame", "ratio", "ratio_per_frame", "phones", "mean", "worst", "first", "last"),
    *("word_start", "word_end", "place", "drift", "cost", "rarity", *KINDS[1:]),
)
# In frames: how far the fit may move each end of a hit. In nats: what each such frame costs.
SLACK, _DRIFT_COST = 4, 0.5
_FLOOR, _PRIOR_SCALE = -10.0, 0.5


def measure(frames: Array, heads: Heads, log_prior: Array, chains: Chains, stretches: Stretches) -> Array:
    """A row of MEASURES for each stretch. It is NaN where the term has too many phones for the time."""
    scores = np.maximum(heads.state, _FLOOR) - _PRIOR_SCALE * log_prior
    scores -= scores.max(axis=1, keepdims=True)
    found = align(scores, chains, stretches, SLACK, _DRIFT_COST)
    if not (fits := ~np.isnan(found.score)).any():
        return np.full((len(fits), len(MEASURES)), np.nan)
    frame, stretch, state = found.frame, found.stretch, chains.state[found.link]
    length, kind = np.maximum(found.end - found.start, 1), np.exp(heads.kind)

    def mean(values: Array) -> Array:
        return np.bincount(stretch, values, len(fits)) / length

    def at_edge(frame: Array, place: int) -> Array:
        frame = frame.clip(0, len(frames) - 1)
        return np.log(np.exp(heads.place[frame, place]) + np.exp(heads.place[frame, WHOLE]) + 1e-3)

    ratio = mean(np.maximum(heads.state[frame, state], _FLOOR) - log_prior[state])
    measures = {
        "fit": found.score,
        "fit_per_frame": found.score / length,
        "ratio": ratio * length,
        "ratio_per_frame": ratio,
        "word_start": at_edge(found.start, INITIAL),
        "word_end": at_edge(found.end - 1, FINAL),
        "place": mean(heads.place[frame, chains.place[found.link]]),
        "drift": np.abs(found.start - stretches.start) + np.abs(found.end - stretches.end),
        "cost": mean(frames[frame, COST]),
        "rarity": mean(frames[frame, RARITY]),
        **{name: np.log(mean(kind[frame, number]) + 1e-4) for number, name in enumerate(KINDS)},
        **_by_phone(heads.state, chains, found, fits),
    }
    return np.where(fits[:, None], np.column_stack([measures[name] for name in MEASURES]), np.nan)


def _by_phone(log_posterior: Array, chains: Chains, found: Alignment, fits: Array) -> dict[str, Array]:
    """Log posteriors that count a short phone as much as a long one. A skipped phone has the lowest there is."""
    phones_before = np.append(0, np.cumsum(chains.state % 2))
    begin, end = (phones_before[chains.links[found.variant + side]] for side in (0, 1))
    count = np.where(fits, end - begin, 1)
    first = np.cumsum(count) - count
    spoken = chains.state[found.link] != SILENCE
    link, frame = found.link[spoken], found.frame[spoken]
    phone, half = (first - begin)[found.stretch[spoken]] + phones_before[link + 1] - 1, (chains.state[link] - 1) | 1
    posterior = np.exp(log_posterior[frame, half]) + np.exp(log_posterior[frame, half + 1])
    sums, frames = (np.bincount(phone, weight, count.sum()) for weight in (posterior, None))
    each = np.log(sums / np.maximum(frames, 1) + np.exp(_FLOOR / 2))
    return {
        "phones": np.log(count),
        "mean": np.add.reduceat(each, first) / count,
        "worst": np.minimum.reduceat(each, first),
        "first": each[first],
        "last": each[first + count - 1],
    }

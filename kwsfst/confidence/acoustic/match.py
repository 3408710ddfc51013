"""How well a term's phones fit the audio of each hit, by the phone network."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from kwsfst.audio.alignment import FINAL, INITIAL, PLACES, WHOLE, Alignment, Chains, Variant, align, phone_of, ranges
from kwsfst.audio.filterbank import STEP
from kwsfst.audio.speech import UNLABELLED, Speech
from kwsfst.confidence.acoustic.lattice import Reheard, rehear
from kwsfst.confidence.acoustic.passages import Passage
from kwsfst.confidence.acoustic.phone_model import FLOOR, PhoneModel
from kwsfst.errors import QueryError
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.spellers import pronouncer_of
from kwsfst.lattice.lattice import TimedWord
from kwsfst.query.readings import Weighted, best_combinations
from kwsfst.runtime.arrays import Array
from kwsfst.text.folding import fold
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
VARIANTS = 5
_LEAST_POSTERIOR = 1e-5
_SLACK = 4
_DRIFT_COST = 0.8


def pronounce(snapshot: Snapshot, terms: Sequence[Term | str], n: int = VARIANTS) -> list[list[Variant]]:
    """Each term's pronunciations, word by word where that is known. With no lexicon, letters stand for phones."""
    asked = [Term(term) if isinstance(term, str) else term for term in terms]
    plain = [not term.pattern and term.fst is None and bool(term.words) for term in asked]
    pronouncer = pronouncer_of(snapshot)
    if pronouncer is None:
        return [[([fold(word) for word in t.words], 1.0)] if ok else [] for t, ok in zip(asked, plain, strict=True)]
    pronouncer.prepare([term for term, ok in zip(asked, plain, strict=True) if ok and not term.pronunciations], n)

    def variants(term: Term) -> list[Variant]:
        try:
            if term.pronunciations or not all(pronouncer.knows(word) or word.isalpha() for word in term.words):
                return [([phones], probability) for phones, probability in pronouncer.term(term, n)]
            parts: list[Weighted] = [
                [((" ".join(phones),), p) for phones, p in pronouncer.word(word, n)] for word in term.words
            ]
        except QueryError:
            return []
        return [
            ([word.split(" ") for word in words], probability) for words, probability in best_combinations(parts, n)
        ]

    return [variants(term) if ok else [] for term, ok in zip(asked, plain, strict=True)]


def match(
    snapshot: Snapshot, model: PhoneModel, terms: Sequence[Term], chains: Chains, passage: Passage
) -> dict[str, Array]:
    """The measures of the best fit of each hit's term near its times. NaN where it cannot fit."""
    scores = model.likelihood_ratios(passage.frames)
    found = align(scores, chains, passage.stretches, _SLACK, _DRIFT_COST)
    fits, length = ~np.isnan(found.score), np.maximum(found.end - found.start, 1)
    reheard = rehear(snapshot, passage, scores, model.phones, partial(pronounce, snapshot))
    rival, decoded = (
        np.append(0, np.cumsum(_path_ratios(snapshot, model, passage, scores, paths)))
        for paths in (reheard.paths, reheard.first_paths)
    )
    low, high = passage.stretches.low, passage.stretches.high
    places = passage.frames[:, -PLACES:]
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
        "clarity": (rival[high] - rival[low]) / (high - low),
        "posterior": _log_posterior(reheard, terms, passage),
        "first_margin": found.score - (decoded[found.end] - decoded[found.start]),
    }
    return {name: np.where(fits, column, np.nan) for name, column in features.items()}


def cohort(hits: Hits, ratio: Array) -> Array:
    """The usual ratio of the false alarms of each hit's term. It is high for a term that much else sounds like."""
    weight = np.where(np.isnan(ratio), 0, 1 - np.clip(hits.score, 0, 1))
    mean = np.bincount(hits.term, weight * np.nan_to_num(ratio)) / (np.bincount(hits.term, weight) + 1)
    return np.where(np.isnan(ratio), np.nan, mean[hits.term])


def _path_ratios(
    snapshot: Snapshot, model: PhoneModel, passage: Passage, scores: Array, paths: list[list[TimedWord] | None]
) -> Array:
    """Each frame's likelihood ratio for the words of its utterance's path; 0 where there is none."""
    speech = Speech.of(
        passage.lengths, [path or [] for path in paths], STEP, partial(pronounce, snapshot), model.phones
    )
    states = speech.realign(scores).state
    known = (states != UNLABELLED) & np.repeat([path is not None for path in paths], passage.lengths)
    return np.where(known, scores[np.arange(len(scores)), states], 0.0).astype(np.float64)


def _log_posterior(reheard: Reheard, terms: Sequence[Term], passage: Passage) -> Array:
    """Of the least likely of the term's words, within each hit."""
    asked, inverse = np.unique(passage.stretches.entry, return_inverse=True)
    words = [[reheard.ids.get(fold(word), -1) for word in terms[term].words] or [-1] for term in asked.tolist()]
    sizes = np.array([len(ids) for ids in words])
    count = sizes[inverse]
    start, end = (np.repeat(frames, count) for frames in (passage.stretches.start, passage.stretches.end))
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

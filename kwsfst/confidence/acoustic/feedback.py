"""Re-ranking a term's hits by speech whose truth the user gives: marked hits, and a spoken example."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kwsfst.audio.dtw import Segments, distances
from kwsfst.audio.filterbank import STEP, log_mel, spoken_steps
from kwsfst.audio.media import audio_duration, read_audio
from kwsfst.confidence.acoustic.excerpts import sounds_of
from kwsfst.confidence.acoustic.extractors import Cepstra, Extractor, OwnFeatures
from kwsfst.confidence.acoustic.passages import thinned, warn_of
from kwsfst.confidence.papers.graph import Edges, Weights, random_walk
from kwsfst.errors import InputError
from kwsfst.formats.columns import channel_number
from kwsfst.index.segment import key_of
from kwsfst.index.snapshot import Snapshot, snapshot_of
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.values.hits import Hits

if TYPE_CHECKING:
    from kwsfst.confidence.acoustic.rescorer import AcousticRescorer

# These bound the work of one call. Hits below the first keep their scores; marks before the second are not heard.
MOST_HITS = 100
MOST_MARKS = 50
LONGEST_EXAMPLE: Seconds = 30.0

_WALK = Weights(alpha=0.3, gamma=0.3, neighbours=10, sharpness=2.0)
# The log odds that a mark hands out, fitted to simulated marks. False alarms differ, so a wrong one says less.
_RIGHT, _WRONG = 24.0, -8.0
_FURTHEST = 4.0
_ENOUGH_HITS = 10


def rerank(
    hits: Hits, marks: Iterable[Any], rescorer: "AcousticRescorer | None" = None, threshold: float = 0.5
) -> Hits:
    """One term's hits, in the same order, with their odds moved towards those of the marks that they sound like.

    A mark has a `recording`, `channel`, `start`, `end` and `right`, or is a tuple of these. It need not be among
    the hits. A marked hit scores 1 or 0. Sounds are compared in the rescorer's features, or else in MFCCs.
    """
    if len(np.unique(hits.term)) > 1:
        raise ValueError("marks belong to one term: pass only its hits")
    fields = "recording", "channel", "start", "end", "right"
    spans = [tuple(getattr(mark, name) for name in fields) if hasattr(mark, "right") else mark for mark in marks]
    spans = [span for span in spans if span[-1] is not None]
    if not spans or not len(hits):
        return hits
    verdicts = _verdicts(hits, spans)
    odds, snapshot = np.ones(len(hits)), snapshot_of(hits)
    if snapshot is not None and snapshot.audio:
        rest = np.flatnonzero(np.isnan(verdicts))
        marked = _as_hits(snapshot, hits, spans[-MOST_MARKS:])
        odds[rest] = _odds_ratios(snapshot, hits[rest], marked, [], _extractor(rescorer))
    return _moved(hits, odds, threshold, verdicts)


def apply_examples(hits: Hits, rescorer: "AcousticRescorer | None" = None, threshold: float = 0.5) -> Hits:
    """The hits in the same order, those of each term with an `example` rescored as if it were a right mark."""
    snapshot, extractor, odds = snapshot_of(hits), _extractor(rescorer), np.ones(len(hits))
    for number, term in enumerate(hits.terms):
        if term.example is None:
            continue
        if snapshot is None or not snapshot.audio:
            raise InputError("a spoken example is compared with the searched audio. Index that with --audio.")
        example, mine = _example(term.example, extractor), np.flatnonzero(hits.term == number)
        odds[mine] = _odds_ratios(snapshot, hits[mine], hits[:0], [example], extractor)
    return _moved(hits, odds, threshold)


def _moved(hits: Hits, odds: Array, threshold: float, verdicts: Array | float = np.nan) -> Hits:
    """With the odds of each score and probability multiplied; or set to the hit's verdict, unless that is NaN."""

    def move(values: Array) -> Array:
        held = values.clip(0, 1)
        return np.select([~np.isnan(verdicts), odds == 1], [verdicts, values], held * odds / (held * odds + 1 - held))

    score = move(hits.score)
    decision = np.where(score == hits.score, hits.decision, score >= threshold)
    return hits.replace(score=score, decision=decision, probability=move(hits.probability))


def _extractor(rescorer: "AcousticRescorer | None") -> Extractor:
    extractor = None if rescorer is None else rescorer.acoustic_model.extractor
    return Cepstra() if extractor is None or isinstance(extractor, OwnFeatures) else extractor


def _example(path: str, extractor: Extractor) -> Array:
    if (length := audio_duration(path)) > LONGEST_EXAMPLE:
        raise InputError(f"the example lasts {length:.0f} s. Give a recording of just the term.", path)
    samples = read_audio(path, channel=None)
    spoken = spoken_steps(log_mel(samples))
    if (spoken.stop - spoken.start) * STEP < 0.08:
        raise InputError("the example is silent, or too short to be a word.", path)
    return extractor.points(extractor.of_samples(samples)[spoken])


def _verdicts(hits: Hits, spans: Sequence[tuple[Any, ...]]) -> Array:
    """1 or 0 for a hit that shares half of the shorter with a mark, and NaN for the rest."""
    verdicts = np.full(len(hits), np.nan)
    for recording, channel, start, end, right in spans:
        shared = np.minimum(hits.end, end) - np.maximum(hits.start, start)
        for at in np.flatnonzero(shared + 1e-6 > 0.501 * np.minimum(hits.end - hits.start, end - start)).tolist():
            place = hits.utterances[int(hits.utterance[at])]
            if place.recording == recording and channel_number(place.channel) == channel_number(str(channel)):
                verdicts[at] = bool(right)
    return verdicts


def _as_hits(snapshot: Snapshot, hits: Hits, spans: Sequence[tuple[Any, ...]]) -> Hits:
    """The marks that lie in the index's speech, scoring 1 or 0."""
    found = []
    for recording, channel, start, end, right in spans:
        rows = np.flatnonzero((snapshot.column("recording_key") == key_of(recording)) & snapshot.live)
        into = (start + end) / 2 - snapshot.column("offset")[rows]
        for row in rows[(into >= 0) & (into <= snapshot.column("duration")[rows])].tolist():
            if channel_number(snapshot.utterances[row].channel) == channel_number(str(channel)):
                found.append((0, row, start, end, float(right)))
                break
    return Hits.from_columns(hits.terms, hits.utterances, *zip(*found, strict=True))


def _odds_ratios(snapshot: Snapshot, hits: Hits, marked: Hits, examples: list[Array], extractor: Extractor) -> Array:
    odds, best = np.ones(len(hits)), np.argsort(-hits.score, kind="stable")[:MOST_HITS]
    if not len(best) or not (len(marked) or examples):
        return odds
    nodes = Hits.concatenate([hits[best], marked])
    heard, sounds = _sounds(snapshot, nodes, examples, extractor)
    best, labels = (
        best[heard[heard < len(best)]],
        np.append(nodes.score[heard[heard >= len(best)]], [1] * len(examples)),
    )
    if len(best) and len(labels):
        apart = distances(sounds, jobs=None, logarithmic=extractor.logarithmic)
        odds[best] = np.exp(_label_evidence(apart, labels))
    return odds


def _sounds(snapshot: Snapshot, hits: Hits, examples: list[Array], extractor: Extractor) -> tuple[Array, Segments]:
    """Which hits could be heard; and their sounds, followed by the examples."""
    faults: list[str] = []
    own = sounds_of(snapshot, hits, extractor, faults)
    warn_of(faults, len(hits))
    heard = np.flatnonzero([len(sound) for sound in own])
    return heard, Segments.of([*(own[at] for at in heard), *map(thinned, examples)])


def _label_evidence(apart: Array, labels: Array) -> Array:
    """What to add to each hit's log odds. The nodes of `apart` are the hits, then those whose `labels` are 1 or 0."""
    nodes, count = np.arange(len(apart)), len(apart) - len(labels)
    between = apart[nodes[:, None] != nodes]
    # In standard deviations, so that the same weights serve every kind of feature.
    edges = Edges.nearest((apart - np.median(between)) / max(between.std(), 1e-3), nodes)
    initial = np.append(np.zeros(count), np.where(labels > 0, _RIGHT, _WRONG))
    walked = random_walk(edges, initial, nodes >= count, _WALK)[:count]
    # Among a few hits, being the nearest to a mark means little.
    return np.clip(walked * min(1, count / _ENOUGH_HITS) ** 2, -_FURTHEST, _FURTHEST)

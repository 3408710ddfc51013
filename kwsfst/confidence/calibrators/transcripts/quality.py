"""What an index itself tells of its recogniser: whether it gave transcripts, and how well it hears."""

from typing import NamedTuple

import numpy as np

from kwsfst.index.record import arcs_of
from kwsfst.index.segment import Segment
from kwsfst.index.snapshot import Snapshot
from kwsfst.lattice.vocabulary import WORD
from kwsfst.query import english
from kwsfst.runtime.arrays import Array
from kwsfst.text.language import ENGLISH, detect_language

# The sample takes at most so many words from an utterance, and in all, and so many utterances.
_WORDS_AN_UTTERANCE, _WORDS, _UTTERANCES = 2500, 24_000, 400
# Two words are common if their costs add up to less than this. Of such pairs with no pause between, the language
# model lacks about 1 in 120 of a good recogniser's, and 1 in 60 of one that gets half of the words wrong.
_COMMON_PAIR, _USUAL_SLIPS, _SLIPS = 15.0, 0.009, (0.012, 0.015)
# With few pairs to judge by, a recogniser is taken to be good. This is that belief's worth, in pairs.
_BELIEF = 1000
_PAUSE_MS = 100
_MEAN_CONFIDENCE = (0.65, 0.8)
# A recogniser marks names if between these shares of its vocabulary start with a capital.
_CAPITALISED = (0.02, 0.9)


class _Sample(NamedTuple):
    """Words in order. `follows` marks those that come straight after the one before."""

    words: list[str]
    confidence: Array
    follows: Array


def holds_transcripts(snapshot: Snapshot) -> bool:
    """Whether an index of one origin has words, and has them from transcripts."""
    words = [segment for segment in snapshot.segments if segment.info.unit == "word"]
    return snapshot.memo("holds transcripts", lambda: bool(words) and all(map(_is_of_transcripts, words)))


def _is_of_transcripts(segment: Segment) -> bool:
    """Index format 1 kept no origins. Its transcripts are told by their shape: no word has a rival."""
    if segment.info.origin.kind != "unknown":
        return segment.info.origin.kind == "transcript"
    for u in range(min(segment.info.utterances, 20)):
        record = segment.record(u)
        source, _, label = arcs_of(record.graph)
        times = record.graph.state_time[source[record.vocabulary.kinds()[label] == WORD]]
        if (np.diff(times) == 0).any():
            return False
    return True


def language_of(snapshot: Snapshot) -> str:
    """The language of an index of one origin."""
    origin = snapshot.segments[0].info.origin
    if origin.kind != "unknown":
        return origin.language
    return snapshot.memo("language", lambda: detect_language(_sample(snapshot).words, english.is_usual))


def marks_names(snapshot: Snapshot) -> bool:
    """Whether the recogniser writes names with a capital, and other words without."""

    def measure() -> bool:
        words = [word for word in snapshot.vocabulary().words[:5000] if word[:1].isalpha()]
        return _CAPITALISED[0] < sum(word[0].isupper() for word in words) / max(len(words), 1) < _CAPITALISED[1]

    return snapshot.memo("marks names", measure)


def weakness(snapshot: Snapshot) -> float:
    """From 0 for a recogniser that gets most words right, to 1 for one that gets a third wrong."""

    def estimate() -> float:
        if "whisper" in snapshot.segments[0].info.origin.recogniser.lower():
            return 0.0
        sample = _sample(snapshot)
        doubt = np.interp(sample.confidence.mean(), _MEAN_CONFIDENCE, (1, 0)) if len(sample.words) > 100 else 0.0
        slips = np.interp(_slips(sample), _SLIPS, (0, 1)) if language_of(snapshot) == ENGLISH else 0.0
        return round(float(max(doubt, slips)), 2)

    return snapshot.memo("weakness", estimate)


def _slips(sample: _Sample) -> float:
    """The share of pairs of common words that English lacks."""
    distinct, which = np.unique(np.array(sample.words, object), return_inverse=True)
    ids = english.word_ids(distinct.tolist())[which]
    costs = english.costs(ids)
    common = sample.follows[1:] & (ids[:-1] != ids[1:]) & (costs[:-1] + costs[1:] < _COMMON_PAIR)
    slips = ~english.are_usual_pairs(ids[:-1][common], ids[1:][common])
    return (slips.sum() + _BELIEF * _USUAL_SLIPS) / (len(slips) + _BELIEF)


def _sample(snapshot: Snapshot) -> _Sample:
    """It does not depend on the order of indexing."""
    rows, words, confidence, follows = snapshot.rows("word"), list[str](), [np.empty(0)], [np.empty(0, bool)]
    for row in rows[np.argsort(snapshot.column("key")[rows])[:_UTTERANCES]].tolist():
        record = snapshot.record(row)
        graph, (source, target, label) = record.graph, arcs_of(record.graph)
        arcs = np.flatnonzero(record.vocabulary.kinds()[label] == WORD)
        arcs = arcs[max(len(arcs) - _WORDS_AN_UTTERANCE, 0) // 2 :][:_WORDS_AN_UTTERANCE]
        start, end = graph.state_time[source[arcs]], graph.state_time[target[arcs]]
        words += map(record.vocabulary.folded.__getitem__, label[arcs].tolist())
        confidence.append(np.exp(graph.state_posterior[source[arcs]] + graph.arc_probability[arcs]))
        follows.append((0 <= (pause := start - np.append(np.inf, end)[:-1])) & (pause < _PAUSE_MS))
        if len(words) >= _WORDS:
            break
    return _Sample(words, np.concatenate(confidence), np.concatenate(follows))

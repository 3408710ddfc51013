"""What was really said in each frame of the training speech."""

from collections.abc import Sequence

import numpy as np

from kwsfst.audio.speech import Speech
from kwsfst.confidence.posteriorgram.network import KINDS, Heads
from kwsfst.index.merged import STEP
from kwsfst.index.snapshot import Snapshot
from kwsfst.runtime.arrays import Array, ranges

# A word is rare if it is at most this share of all that are said, or is said only so many times.
_RARE_SHARE, _RARE_COUNT = 2.5e-4, 2
_LOST = 0.05
_ROUNDS = 3


def label_frames(snapshot: Snapshot, rows: Sequence[int], speech: Speech, frames: Array) -> Heads:
    """The reference has the times of words alone, so the phones are found within them."""
    tokens, vocabulary = speech.tokens, snapshot.vocabulary()
    counts = np.bincount(tokens.entry, minlength=len(speech.words))
    is_rare = (counts <= max(_RARE_SHARE * counts.sum(), _RARE_COUNT))[tokens.entry]
    is_known = np.array([bool(vocabulary.find(word)) for word in speech.words], bool)[tokens.entry]
    of_known = np.where(is_rare, KINDS.index("rare"), KINDS.index("common")) + _are_lost(snapshot, rows, speech)
    token, frame = ranges(tokens.start, tokens.end)
    kind = np.zeros(len(frames), np.int64)
    kind[frame] = np.where(is_known, of_known, KINDS.index("unknown"))[token]
    return Heads(*speech.find_phones(frames.astype(np.float32), _ROUNDS), kind)


def _are_lost(snapshot: Snapshot, rows: Sequence[int], speech: Speech) -> Array:
    """Which words have next to no posterior in arcs whose middle they span."""
    tokens, lost = speech.tokens, np.zeros(len(speech.utterance), bool)
    bounds = speech.utterance.searchsorted(np.arange(len(rows) + 1))
    for row, begin, end in zip(rows, bounds, bounds[1:], strict=False):
        segment, u = snapshot.utterances.locate(row)
        arcs, vocabulary, own = segment.merged(u), segment.vocabulary(), slice(begin, end)
        label = np.array([(vocabulary.find(speech.words[entry]) or [-1])[0] for entry in tokens.entry[own]], np.int64)
        keys = (arcs.label.astype(np.int64) << 32) + arcs.start + arcs.length // 2
        order = np.argsort(keys)
        mass = np.append(0, np.cumsum(np.exp(-STEP * arcs.posterior[order])))
        first, last = (keys[order].searchsorted((label << 32) + (time - tokens.low)[own]) for time in tokens[1:3])
        lost[own] = mass[last] - mass[first] < _LOST
    return lost

"""A sausage's confidences, read at the places of hits."""

from typing import NamedTuple

import numpy as np

from kwsfst.lattice.sausage import Sausage, folded_labels
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel

COLUMNS = ("confidence", "posterior", "words", "best", "lost")
"""
confidence  the term's words in successive slices, with nulls between them: the nth root of that probability
posterior   the same by forward-backward posteriors
words       the mean over the term's words of their best confidence in the span, in any order
best        the confidence in each slice's best other word, averaged over the span
lost        how much more the CRF than the recogniser believes that no word of a slice is right, likewise
"""

# Seconds by which a word's middle may lie outside its hit, and by which its slice's anchor may.
_SLACK, _REACH = 0.05, 0.6


class _Candidates(NamedTuple):
    first: Array
    word: Array
    start: Array
    end: Array
    value: Array
    null: Array


def read_hits(sausage: Sausage, confidence: Array, first: Array, ids: Array, start: Array, end: Array) -> Array:
    """A row of COLUMNS for each hit, whose words are the folded labels `ids[first[h]:first[h + 1]]`."""
    word = folded_labels(sausage.vocabulary).of_label[sausage.label]
    value = np.stack([confidence, sausage.posterior])
    null = np.stack([sausage.null(confidence), sausage.null(sausage.posterior)])
    slices = np.searchsorted(sausage.anchor, [start - _REACH, end + _REACH])
    candidates = _Candidates(sausage.first, word, sausage.start, sausage.end, value, null)
    return _read(candidates, first, ids, np.stack([start, end]), slices)


@kernel
def _read(candidates: _Candidates, first_word: Array, ids: Array, spans: Array, slices: Array) -> Array:
    first, word, start, end, value, null = candidates
    result = np.zeros((len(first_word) - 1, len(COLUMNS)))
    for h in range(len(result)):
        begin, finish, length = spans[0, h], spans[1, h], first_word[h + 1] - first_word[h]
        # matched[v, i]: the weight of the ways to have seen i words, by the CRF (v = 0) and by posteriors.
        matched, here, anywhere = np.zeros((2, length + 1)), np.zeros((2, length)), np.zeros(length)
        matched[0, 0] = matched[1, 0] = 1.0
        covered = 0.0
        for n in range(slices[0, h], slices[1, h]):
            rival = 0.0
            for c in range(first[n], first[n + 1]):
                own = False
                for i in range(length):
                    if word[c] == ids[first_word[h] + i]:
                        own = True
                        if begin - _SLACK <= (start[c] + end[c]) / 2 <= finish + _SLACK:
                            here[0, i] += value[0, c]
                            here[1, i] += value[1, c]
                if not own:
                    rival = max(rival, value[0, c])
            for i in range(length - 1, -1, -1):
                anywhere[i] = max(anywhere[i], here[0, i])
                for v in range(2):
                    waits = null[v, n] if i + 1 < length else 1.0
                    matched[v, i + 1] = matched[v, i + 1] * waits + matched[v, i] * here[v, i]
                    here[v, i] = 0.0
            overlap = max(min(end[first[n]], finish) - max(start[first[n]], begin), 0.0) * (1 - null[1, n])
            covered += overlap
            result[h, 3] += overlap * rival
            result[h, 4] += overlap * (null[0, n] - null[1, n])
        for v in range(2):
            result[h, v] = min(matched[v, length], 1.0) ** (1 / max(length, 1))
        for i in range(length):
            result[h, 2] += anywhere[i] / length
        result[h, 3] /= max(covered, 1e-9)
        result[h, 4] /= max(covered, 1e-9)
    return result

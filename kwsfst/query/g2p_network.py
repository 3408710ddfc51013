"""A small neural network that predicts each letter's graphone, and rescores the n-gram's hypotheses.

Unlike the n-gram, it sees the letters ahead and both ends of the word, and shares what it learns among contexts.
"""

import math
from typing import NamedTuple

import numpy as np

from kwsfst.query.g2p_align import Sequences
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import fast_kernel

_HIDDEN = 128
_EPOCHS = 8
_RATE = 0.04
_WINDOW = 5
_HISTORY = 3
_ENDS = 3
_PAIRS = 2048
_PAIR_OFFSETS = (-1, 0, 1, 2)
_LENGTHS = 12


class Network(NamedTuple):
    """The hidden layer is the rectified sum of the features' rows of `embedding`. `output` has a row a graphone."""

    embedding: Array
    output: Array

    def stored(self) -> list[Array]:
        return [self.embedding.astype(np.float16), self.output.astype(np.float16)]

    @classmethod
    def restored(cls, embedding: Array, output: Array) -> "Network":
        return cls(np.ascontiguousarray(embedding, np.float32), np.ascontiguousarray(output, np.float32))

    def is_sound(self, letter: Array) -> bool:
        """Whether it has a row for each feature and graphone."""
        rows = _features(Sequences(np.zeros(1, np.int32), np.zeros(0, np.int32)), letter)[1]
        return self.embedding.shape == (rows, _HIDDEN) and self.output.shape == (len(letter), _HIDDEN)


def fit(sequences: Sequences, letter: Array, max_updates: int, dropout: float) -> Network:
    """Train on sequences of graphones by stochastic gradient descent. `letter` is each graphone's letter."""
    if len(sequences.symbols) > max_updates:
        entries = len(sequences.start) - 1
        sequences = sequences.take(np.arange(0, entries, len(sequences.symbols) / max_updates).astype(int) % entries)
    features, rows = _features(sequences, letter)
    random = np.random.default_rng(0)
    network = Network.restored(random.normal(0, 0.05, (rows, _HIDDEN)), random.normal(0, 0.1, (len(letter), _HIDDEN)))
    updates = min(_EPOCHS * len(features), max_updates)
    for done in range(0, updates, len(features)):
        order = random.permutation(len(features))[: updates - done]
        rates = (_RATE * (1 - (done + np.arange(len(order))) / updates)).astype(np.float32)
        shuffled = features[order]
        if dropout:
            shuffled[random.random(shuffled.shape, np.float32) < dropout] = -1
        _run(network, shuffled, sequences.symbols[order], *_rivals(letter), rates, np.empty(len(order)))
    network.embedding[:] *= 1 - dropout
    return Network.restored(*network.stored())


def network_costs(network: Network, sequences: Sequences, letter: Array) -> Array:
    """The negative log probability of each sequence's graphones, given its letters."""
    each = np.empty(len(sequences.symbols))
    rates = np.zeros(len(each), np.float32)
    _run(network, _features(sequences, letter)[0], sequences.symbols, *_rivals(letter), rates, each)
    return np.add.reduceat(each, sequences.start[:-1])


def _rivals(letter: Array) -> tuple[Array, Array]:
    """The range of graphones that share each graphone's letter."""
    return np.searchsorted(letter, letter), np.searchsorted(letter, letter, "right")


def _features(sequences: Sequences, letter: Array) -> tuple[Array, int]:
    """Each position's rows of the embedding, and the number of rows."""
    lengths = np.diff(sequences.start)
    at = np.arange(len(sequences.symbols), dtype=np.int32)
    before = at - np.repeat(sequences.start[:-1], lengths)
    after = np.repeat(lengths, lengths) - before - 1
    letters, graphones, size = letter[sequences.symbols] + 1, sequences.symbols + 1, int(letter[-1]) + 2

    def shifted(values: Array, offset: int | Array) -> Array:
        return values.take(at + offset, mode="clip") * ((-before <= offset) & (offset <= after))

    near = {offset: shifted(letters, offset) for offset in range(-_WINDOW, _WINDOW + 1)}
    columns = [(column, size) for column in near.values()]
    columns += [(shifted(graphones, -back), len(letter) + 1) for back in range(1, _HISTORY + 1)]
    columns += [(shifted(letters, after - back), size) for back in range(_ENDS)]
    pairs = min(_PAIRS, size * size)
    columns += [((near[offset] * size + near[offset + 1]) % pairs, pairs) for offset in _PAIR_OFFSETS]
    columns += [(np.minimum(distance, _LENGTHS), _LENGTHS + 1) for distance in (before, after)]
    bases = np.cumsum([0] + [count for _, count in columns], dtype=np.int32)
    rows = np.array([column for column, _ in columns], np.int32) + bases[:-1, None]
    return np.ascontiguousarray(rows.T), int(bases[-1])


@fast_kernel
def _run(network: Network, features: Array, truth: Array, low: Array, high: Array, rates: Array, cost: Array) -> None:
    """Fill in each example's cost, and learn from it at its rate. A feature of -1 is dropped."""
    embedding, output = network.embedding, network.output
    hidden, change = np.empty(_HIDDEN, np.float32), np.empty(_HIDDEN, np.float32)
    odds, zero = np.empty(len(output)), np.float32(0)
    for row in range(len(truth)):
        for k in range(_HIDDEN):
            hidden[k] = zero
            change[k] = zero
        for column in range(features.shape[1]):
            feature = features[row, column]
            if feature >= 0:
                for k in range(_HIDDEN):
                    hidden[k] += embedding[feature, k]
        for k in range(_HIDDEN):
            hidden[k] = max(hidden[k], zero)
        total = 0.0
        for rival in range(low[truth[row]], high[truth[row]]):
            logit = zero
            for k in range(_HIDDEN):
                logit += hidden[k] * output[rival, k]
            odds[rival] = math.exp(min(max(float(logit), -80.0), 80.0))
            total += odds[rival]
        cost[row] = math.log(total / odds[truth[row]])
        if rates[row] == 0 or cost[row] < 0.002:
            continue
        for rival in range(low[truth[row]], high[truth[row]]):
            error = (rival == truth[row]) - odds[rival] / total
            if abs(error) > 0.001:
                step = np.float32(rates[row] * error)
                for k in range(_HIDDEN):
                    change[k] += step * output[rival, k]
                    output[rival, k] += step * hidden[k]
        for k in range(_HIDDEN):
            change[k] = change[k] if hidden[k] > 0 else zero
        for column in range(features.shape[1]):
            feature = features[row, column]
            if feature >= 0:
                for k in range(_HIDDEN):
                    embedding[feature, k] += change[k]

"""A small neural network that predicts each letter's graphone, and rescores the n-gram's hypotheses.

Unlike the n-gram, it sees the letters ahead and both ends of the word, and shares what it learns among contexts.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from kwsfst.query.g2p_align import Sequences
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import fast_kernel, step
from kwsfst.runtime.simd import WIDTH, load, plus, spread, store

_HIDDEN = 128
_VECTORS = _HIDDEN // WIDTH
_EPOCHS = 8
# Examples are shuffled so many at a time, which stay in the processor's cache.
_BATCH = 4096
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
        return cls(_aligned(embedding), _aligned(output))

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
        for begin in range(0, len(order), _BATCH):
            batch, own_rates = order[begin : begin + _BATCH], rates[begin : begin + _BATCH]
            shuffled = features.take(batch, axis=0)
            if dropout:
                shuffled[random.random(shuffled.shape, np.float32) < dropout] = -1
            _run(network, shuffled, sequences.symbols[batch], *_rivals(letter), own_rates, np.empty(len(batch)))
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
    rows = np.stack([column for column, _ in columns], axis=1, dtype=np.int32)
    rows += bases[:-1]
    return rows, int(bases[-1])


def _aligned(values: Array) -> Array:
    """A copy in 32-bit floats whose rows begin on cache lines. A vector that spans two takes twice as long to store."""
    room = np.empty(values.size + 16, np.float32)
    copy = room[-room.ctypes.data % 64 // 4 :][: values.size].reshape(values.shape)
    copy[...] = values
    return copy


@fast_kernel
def _run(network: Network, features: Array, truth: Array, low: Array, high: Array, rates: Array, cost: Array) -> None:
    """Fill in each example's cost, and learn from it at its rate. A feature of -1 is dropped."""
    embedding, output = network.embedding.reshape((-1, WIDTH)), network.output
    hidden, change = np.empty(_HIDDEN, np.float32), np.empty(_HIDDEN, np.float32)
    hidden_vectors, change_vectors = hidden.reshape((-1, WIDTH)), change.reshape((-1, WIDTH))
    odds, zero = np.empty(len(output), np.float32), np.float32(0)
    for row in range(len(truth)):
        _sum_rows(embedding, features, row, hidden_vectors)
        for k in range(_HIDDEN):
            hidden[k], change[k] = max(hidden[k], zero), zero
        rivals, total = range(low[truth[row]], high[truth[row]]), 0.0
        for rival in rivals:
            logit = zero
            for k in range(_HIDDEN):
                logit += hidden[k] * output[np.uint32(rival), k]
            odds[rival] = min(max(float(logit), -80.0), 80.0)
        for rival in rivals:
            odds[rival] = math.exp(odds[rival])
            total += odds[rival]
        cost[row] = math.log(total / odds[truth[row]])
        if rates[row] == 0 or cost[row] < 0.002:
            continue
        for rival in rivals:
            error = (rival == truth[row]) - odds[rival] / total
            if abs(error) > 0.001:
                size = np.float32(rates[row] * error)
                for k in range(_HIDDEN):
                    change[k] += size * output[np.uint32(rival), k]
                    output[np.uint32(rival), k] += size * hidden[k]
        for k in range(_HIDDEN):
            change[k] = change[k] if hidden[k] > 0 else zero
        _add_to_rows(embedding, features, row, change_vectors)


@step
def _sum_rows(embedding: Array, features: Array, row: int, sums: Array) -> None:
    """Four vectors at a time, which stay in registers. Left to the compiler, each sum would pass through memory."""
    for part in range(0, _VECTORS, 4):
        a = b = c = d = spread(np.float32(0))
        for column in range(features.shape[1]):
            at = _VECTORS * features[row, column] + part
            if at >= 0:
                a, b = _added(a, embedding, at), _added(b, embedding, at + 1)
                c, d = _added(c, embedding, at + 2), _added(d, embedding, at + 3)
        store(sums, part, a)
        store(sums, part + 1, b)
        store(sums, part + 2, c)
        store(sums, part + 3, d)


@step
def _add_to_rows(embedding: Array, features: Array, row: int, change: Array) -> None:
    for part in range(0, _VECTORS, 4):
        vectors = load(change, part), load(change, part + 1), load(change, part + 2), load(change, part + 3)
        for column in range(features.shape[1]):
            at = _VECTORS * features[row, column] + part
            if at >= 0:
                for i in range(4):
                    store(embedding, at + i, _added(vectors[i], embedding, at + i))


@step
def _added(vector: Any, vectors: Array, row: int) -> Any:
    return plus(vector, load(vectors, row), False)

"""The network that says, from what was heard around a frame, which phone was really said in it."""

from typing import NamedTuple

import numpy as np

from kwsfst.audio.alignment import PLACES
from kwsfst.audio.fitting import log_softmax
from kwsfst.audio.network import Network, Optimiser
from kwsfst.audio.speech import UNLABELLED
from kwsfst.runtime.arrays import Array

# What is said in a frame. A word is lost if the lattice lacks it there, and unknown if the vocabulary does.
KINDS = ("pause", "common", "lost_common", "rare", "lost_rare", "unknown")
_WIDTH, _HIDDEN, _TAPS = 48, 96, (7, 9)
# The frames on each side that bear on a frame's outputs.
REACH = sum(taps // 2 for taps in _TAPS)
# It keeps exp() finite.
_LARGEST_LOGIT = 60.0
_CHUNKS, _CHUNK_FRAMES = 24, 64
_PASSES, _RATE = 3, 0.01
_HEAD_WEIGHTS = (1.0, 0.3, 0.5)
# Terms are rare words, so the frames of those count for more.
_KIND_WEIGHTS = np.array([0.3, 0.6, 1, 2, 3, 3], np.float32)


class Heads(NamedTuple):
    """For each frame, its phone's state, that phone's place in its word, and the word's kind.

    Each is a column of labels, or a matrix of logits or of log posteriors.
    """

    state: Array
    place: Array
    kind: Array


def output_width(states: int) -> int:
    return states + PLACES + len(KINDS)


def _split(logits: Array) -> Heads:
    return Heads(*np.split(logits, [-PLACES - len(KINDS), -len(KINDS)], axis=1))


def log_posteriors(network: Network, frames: Array) -> Heads:
    logits = network.forward(frames).clip(-_LARGEST_LOGIT, _LARGEST_LOGIT)
    # One product sums every head. NumPy's own sums along such short rows would take longer than the network.
    members = np.stack([head.sum(axis=1) for head in _split(np.eye(logits.shape[1], dtype=np.float32))])
    logits -= np.log(np.exp(logits) @ members.T) @ members
    return _split(logits)


def fit_network(frames: Array, labels: Heads, chosen: Array, states: int, seed: int) -> Network:
    """Fitted to the `chosen` frames, with weights rounded as they will be when saved."""
    rng = np.random.default_rng(seed)
    network = Network.random(frames.shape[1], output_width(states), _WIDTH, _HIDDEN, _TAPS, rng)
    optimiser, steps = Optimiser(network), 20 + _PASSES * len(chosen) // (_CHUNKS * _CHUNK_FRAMES)
    for step in range(steps):
        batch = chosen[(rng.integers(len(chosen), size=(_CHUNKS, 1)) + np.arange(_CHUNK_FRAMES)).ravel() % len(chosen)]
        trace: list[tuple[Array, ...]] = []
        heads = _split(network.forward(frames[batch].astype(np.float32), trace))
        errors = np.hstack(list(map(_errors, heads, (column[batch] for column in labels), _HEAD_WEIGHTS)))
        errors *= (_KIND_WEIGHTS[labels.kind[batch]] * (labels.state[batch] != UNLABELLED))[:, None]
        optimiser.step(network.gradients(trace, errors), _RATE * min((step + 1) / 20, 1, 1.4 * (1 - step / steps)))
    return Network([weight.astype(np.float16).astype(np.float32) for weight in network.weights])


def _errors(logits: Array, target: Array, weight: float) -> Array:
    """The gradient of the mean cross-entropy. The floor keeps out denormal numbers, which are very slow."""
    errors = np.exp(np.maximum(log_softmax(logits), -25))
    errors[np.arange(len(errors)), target] -= 1
    return errors * np.float32(weight / len(errors))

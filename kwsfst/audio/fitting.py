"""Training the phone network on few speakers, so that it holds for others."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from kwsfst.audio.alignment import PLACES
from kwsfst.audio.filterbank import BANDS, STRIDE, warp_matrix
from kwsfst.audio.network import Network, Optimiser
from kwsfst.audio.speech import UNLABELLED, Labels
from kwsfst.runtime.arrays import Array

# The filterbank frames that the network is given at each step, counted from the step's first.
CONTEXT = np.arange(-1, 4)

CHUNKS, CHUNK_STEPS = 32, 60
_WARP = 0.13
_TEMPO = 0.2
_BEND = 1.0
_COLOUR = 0.2
_MOST_MASKED_BANDS, _MASKED_STEPS = 6, 0.08
_PLACE_WEIGHT = 0.3
_TELEPHONE_BANDS = 31


def log_softmax(logits: Array) -> Array:
    shifted = logits - logits.max(axis=1, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis=1, keepdims=True))


class Source(Protocol):
    def draw(self) -> tuple[Array, Labels]:
        """The inputs and the labels of one step of training."""


class Batches:
    """Random stretches of speech, each as another speaker might have said it through another microphone."""

    def __init__(self, energies: Array, labels: Labels, frames: Array, rng: np.random.Generator) -> None:
        """`energies` and `labels` are at the filterbank's rate. Only the `frames` listed are ever drawn."""
        self._energies, self._labels, self._frames, self._rng = energies, labels, frames, rng
        knots, factors = np.linspace(0, BANDS - 1, 6), np.exp(np.linspace(-_WARP, _WARP, 256))
        bends = [np.interp(np.arange(BANDS), knots, rng.normal(0, _BEND, len(knots))) for _ in factors]
        self._warps = np.stack(list(map(warp_matrix, factors, bends)))
        self._ripples = np.cos(np.outer(np.arange(6), np.linspace(0, np.pi, BANDS))).astype(np.float32)

    def draw(self) -> tuple[Array, Labels]:
        rng, bands = self._rng, np.arange(BANDS)
        tempo = np.exp(rng.uniform(-_TEMPO, _TEMPO, (CHUNKS, 1)))
        ticks = np.arange(CONTEXT[0], STRIDE * (CHUNK_STEPS - 1) + CONTEXT[-1] + 1)
        places = rng.integers(len(self._frames), size=(CHUNKS, 1)) + np.rint(ticks * tempo).astype(np.int64)
        frames = self._frames[places % len(self._frames)]
        chunks = self._energies[frames] @ self._warps[rng.integers(len(self._warps), size=CHUNKS)]
        chunks += rng.normal(0, _COLOUR / 2, (CHUNKS, 1, len(self._ripples))).astype(np.float32) @ self._ripples
        # Now and then nothing above 4 kHz, as on a telephone.
        masked = (bands >= _TELEPHONE_BANDS) & (rng.random((CHUNKS, 1, 1)) < 0.06)
        # And SpecAugment's masks (Park et al. 2019), of a few bands and of single steps.
        lowest = rng.integers(-_MOST_MASKED_BANDS // 2, BANDS, (CHUNKS, 1, 1))
        masked |= (lowest <= bands) & (bands < lowest + rng.integers(_MOST_MASKED_BANDS + 1, size=(CHUNKS, 1, 1)))
        chunks *= (~masked * np.exp(rng.uniform(-0.15, 0.15, (CHUNKS, 1, 1)))).astype(np.float32)
        steps = STRIDE * np.arange(CHUNK_STEPS) - CONTEXT[0]
        inputs = np.take(chunks, steps[:, None] + CONTEXT, axis=1).reshape(CHUNKS * CHUNK_STEPS, -1)
        inputs[rng.random(len(inputs)) < _MASKED_STEPS] = 0
        centres = frames[:, steps + STRIDE // 2].ravel()
        return inputs, Labels(self._labels.state[centres], self._labels.place[centres])


def logit_errors(logits: Array, labels: Labels) -> Array:
    """The gradient of the mean cross-entropy of the states and, with less weight, of the places."""
    errors, rows = np.empty_like(logits), np.arange(len(logits))
    heads = (np.s_[:, :-PLACES], labels.state, 1.0), (np.s_[:, -PLACES:], labels.place, _PLACE_WEIGHT)
    for columns, target, weight in heads:
        # The floor keeps denormal numbers, which are very slow, out of the products.
        odds = np.exp(np.maximum(logits[columns] - logits[columns].max(axis=1, keepdims=True), -25))
        odds /= odds.sum(axis=1, keepdims=True)
        odds[rows, target] -= 1
        errors[columns] = odds * (weight / len(logits))
    errors[labels.state == UNLABELLED] = 0
    return errors


def fit(network: Network, batches: Source, steps: int, rate: float, advance: Callable[[float], None]) -> Network:
    """A copy of the network after more training. The learning rate rises briefly, holds, and falls to nothing."""
    network = Network([weight.copy() for weight in network.weights])
    optimiser = Optimiser(network)
    for step in range(steps):
        inputs, labels = batches.draw()
        trace: list[tuple[Array, ...]] = []
        errors = logit_errors(network.forward(inputs, trace), labels)
        optimiser.step(network.gradients(trace, errors), rate * min((step + 1) / 20, 1, 1.4 * (1 - step / steps)))
        advance(1)
    return network

"""A phone network that listens to a neural recogniser's hidden layer, and not to the filterbank."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kwsfst.audio.alignment import PLACES
from kwsfst.audio.dtw import unit_rows
from kwsfst.audio.fitting import CHUNK_STEPS, CHUNKS
from kwsfst.audio.speech import UNLABELLED, Labels
from kwsfst.confidence.acoustic.cache import FeatureCache
from kwsfst.confidence.acoustic.hidden_layer import HiddenLayer
from kwsfst.confidence.acoustic.phone_model import PhoneModel
from kwsfst.errors import InputError
from kwsfst.runtime.arrays import Array
from kwsfst.values.utterance import Utterance

_BOTTLENECK = 48
_MOST_FRAMES = 100_000
_RIDGE = 0.01
_DROPOUT = 0.2


class Bottleneck(NamedTuple):
    """Each value's `mean` and `spread`, and the `directions` in which phones differ most and voices least."""

    mean: Array
    spread: Array
    directions: Array

    @classmethod
    def fit(cls, hidden: Array, states: Array, frames: Array) -> "Bottleneck":
        """Linear discriminant analysis of the states of these `frames`."""
        from scipy.linalg import eigh

        frames = frames[states[frames] != UNLABELLED]
        frames = frames[:: -(-len(frames) // _MOST_FRAMES)]
        values, state = hidden[frames].astype(np.float32), np.unique(states[frames], return_inverse=True)[1]
        mean, spread = values.mean(axis=0), values.std(axis=0) + np.float32(1e-4)
        values = (values - mean) / spread
        members = np.eye(state.max() + 1, dtype=np.float32)[state]
        sums = members.T @ values
        between = (sums.T / members.sum(axis=0)) @ sums / len(values)
        total = values.T @ values / len(values) + _RIDGE * np.eye(len(mean))
        directions = eigh(between, total)[1][:, ::-1][:, : min(_BOTTLENECK, len(sums))]
        return cls(mean, spread, np.ascontiguousarray(directions, np.float32))

    def standardised(self, hidden: Array) -> Array:
        return (hidden.astype(np.float32) - self.mean) / self.spread


class LayerBatches(NamedTuple):
    """Random stretches of the `frames` listed, with some of their values dropped."""

    hidden: Array
    bottleneck: Bottleneck
    labels: Labels
    frames: Array
    rng: np.random.Generator

    def draw(self) -> tuple[Array, Labels]:
        places = self.rng.integers(len(self.frames), size=(CHUNKS, 1)) + np.arange(CHUNK_STEPS)
        frames = self.frames[places % len(self.frames)]
        inputs = self.bottleneck.standardised(self.hidden[frames])
        inputs *= (self.rng.random((CHUNKS, 1, inputs.shape[2])) > _DROPOUT) / np.float32(1 - _DROPOUT)
        return inputs.reshape(frames.size, -1), Labels(*(column[frames.ravel()] for column in self.labels))


@dataclass(frozen=True, eq=False)
class LayerModel(PhoneModel):
    """A frame of its features ends with the layer's values in the bottleneck, and hits are compared in those."""

    layer: HiddenLayer
    bottleneck: Bottleneck

    @property
    def inputs(self) -> int:
        mean, spread, directions = self.bottleneck
        if directions.ndim != 2 or not mean.shape == spread.shape == directions.shape[:1] or (spread <= 0).any():
            raise ValueError("the bottleneck's parts do not fit together")
        return len(mean)

    @property
    def width(self) -> int:
        return self.bottleneck.directions.shape[1]

    @cached_property
    def digest(self) -> str:
        weights = b"".join(array.tobytes() for array in (*self.network.weights, *self.bottleneck))
        return f"{self.layer.digest}, {hashlib.sha256(weights).hexdigest()}"

    def frames(self, cache: FeatureCache, utterance: Utterance) -> Array:
        return cache.kept(self.digest, utterance, lambda: self.of_hidden(self.layer.frames(cache, utterance)))

    def of_samples(self, samples: Array) -> Array:
        return self.of_hidden(self.layer.of_samples(samples))

    def of_hidden(self, hidden: Array) -> Array:
        if hidden.shape[1] != self.inputs:
            raise InputError("this is not the recogniser that the model was trained with.", self.layer.name)
        inputs = self.bottleneck.standardised(hidden)
        return np.hstack([self.log_posteriors(self.network.forward(inputs)), inputs @ self.bottleneck.directions])

    def points(self, frames: Array) -> Array:
        return unit_rows(frames[:, len(self.log_prior) + PLACES :])

"""A phone network that listens to a neural recogniser's hidden layer, and not to the filterbank."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kwsfst.audio.fitting import CHUNK_STEPS, CHUNKS
from kwsfst.audio.speech import UNLABELLED, Labels
from kwsfst.confidence.acoustic.cache import FeatureCache
from kwsfst.confidence.acoustic.hidden_layer import HiddenLayer
from kwsfst.confidence.acoustic.phone_model import PhoneModel
from kwsfst.errors import InputError
from kwsfst.runtime.arrays import Array
from kwsfst.values.utterance import Utterance

_DISCRIMINANTS = 48
_MOST_FRAMES = 100_000
_RIDGE = 0.01
_DROPOUT = 0.2


class Standardiser(NamedTuple):
    """The mean and the spread of each of the layer's values."""

    mean: Array
    spread: Array

    @classmethod
    def fit(cls, hidden: Array) -> "Standardiser":
        values = hidden[:: -(-len(hidden) // _MOST_FRAMES)].astype(np.float32)
        return cls(values.mean(axis=0), values.std(axis=0) + np.float32(1e-4))

    def __call__(self, hidden: Array) -> Array:
        return (hidden.astype(np.float32) - self.mean) / self.spread


def discriminants(hidden: Array, standardiser: Standardiser, states: Array) -> Array:
    """The directions in which the frames' states differ most, by linear discriminant analysis."""
    from scipy.linalg import eigh

    frames = np.flatnonzero(states != UNLABELLED)
    frames = frames[:: -(-len(frames) // _MOST_FRAMES)]
    values, state = standardiser(hidden[frames]), np.unique(states[frames], return_inverse=True)[1]
    values -= values.mean(axis=0)
    members = np.eye(state.max() + 1, dtype=np.float32)[state]
    sums = members.T @ values
    between = (sums.T / members.sum(axis=0)) @ sums / len(values)
    total = values.T @ values / len(values) + _RIDGE * np.eye(values.shape[1])
    return np.ascontiguousarray(eigh(between, total)[1][:, ::-1][:, : min(_DISCRIMINANTS, len(sums))], np.float32)


class LayerBatches(NamedTuple):
    """Random stretches of the `frames` listed, with some of their values dropped."""

    hidden: Array
    standardiser: Standardiser
    labels: Labels
    frames: Array
    rng: np.random.Generator

    def draw(self) -> tuple[Array, Labels]:
        places = self.rng.integers(len(self.frames), size=(CHUNKS, 1)) + np.arange(CHUNK_STEPS)
        frames = self.frames[places % len(self.frames)]
        inputs = self.standardiser(self.hidden[frames])
        inputs *= (self.rng.random((CHUNKS, 1, inputs.shape[2])) > _DROPOUT) / np.float32(1 - _DROPOUT)
        return inputs.reshape(frames.size, -1), Labels(*(column[frames.ravel()] for column in self.labels))


@dataclass(frozen=True, eq=False)
class LayerModel(PhoneModel):
    layer: HiddenLayer
    standardiser: Standardiser

    @property
    def inputs(self) -> int:
        mean, spread = self.standardiser
        if mean.ndim != 1 or mean.shape != spread.shape or (spread <= 0).any():
            raise ValueError("the layer's means and spreads do not fit together")
        return len(mean)

    @cached_property
    def digest(self) -> str:
        weights = b"".join(array.tobytes() for array in (*self.network.weights, *self.standardiser))
        return f"{self.layer.digest}, {hashlib.sha256(weights).hexdigest()}"

    def frames(self, cache: FeatureCache, utterance: Utterance) -> Array:
        return cache.kept(self.digest, utterance, lambda: self.of_hidden(self.layer.frames(cache, utterance)))

    def of_samples(self, samples: Array) -> Array:
        return self.of_hidden(self.layer.of_samples(samples))

    def of_hidden(self, hidden: Array) -> Array:
        if hidden.shape[1] != self.inputs:
            raise InputError("this is not the recogniser that the model was trained with.", self.layer.name)
        return self.log_posteriors(self.network.forward(self.standardiser(hidden)))

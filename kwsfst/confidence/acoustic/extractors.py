"""The kinds of features that hits are compared in. All have one frame every `STEP`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from kwsfst.audio.dtw import unit_rows
from kwsfst.audio.filterbank import CEPSTRA, FRAME_SHIFT, STEP, STRIDE, log_mel, mfcc
from kwsfst.confidence.acoustic.cache import FeatureCache
from kwsfst.errors import InputError
from kwsfst.formats.matrices import Matrices, read_matrices
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.values.utterance import Utterance


class Extractor(Protocol):
    @property
    def logarithmic(self) -> bool:
        """Whether its points are compared by the logarithm of their cosine."""

    def frames(self, cache: FeatureCache, utterance: Utterance) -> Array:
        """The utterance's features. Raises InputError if its audio is missing or corrupt."""

    def of_samples(self, samples: Array) -> Array:
        """The features of any speech."""

    def points(self, frames: Array) -> Array:
        """The frames as unit vectors, whose cosine says how alike two sounds are."""


def in_steps(matrix: Array, shift: Seconds) -> Array:
    """The mean of the frames in each step."""
    first = (np.arange(int(len(matrix) * shift / STEP + 1 - 1 / (2 * STRIDE))) * STEP / shift + 1e-6).astype(np.int64)
    if not len(first):
        return matrix[:0]
    return np.add.reduceat(matrix, first) / np.maximum(np.diff(first, append=len(matrix)), 1)[:, None].astype("f4")


class Cepstra:
    """Normalised MFCCs. They need no training, and compare well only within a speaker."""

    WIDTH = 3 * CEPSTRA
    logarithmic = False

    def frames(self, cache: FeatureCache, utterance: Utterance) -> Array:
        return cache.derived("mfcc 2", utterance, self.of_filterbank)

    def of_samples(self, samples: Array) -> Array:
        return self.of_filterbank(log_mel(samples))

    def of_filterbank(self, energies: Array) -> Array:
        return in_steps(mfcc(energies), FRAME_SHIFT)

    def points(self, frames: Array) -> Array:
        return unit_rows(frames)


@dataclass(frozen=True)
class OwnFeatures:
    """The user's matrices, keyed by utterance, with `width` values every `shift` seconds."""

    path: str
    shift: Seconds
    width: int
    logarithmic = False

    @classmethod
    def measure(cls, path: str, utterances: list[Utterance]) -> "OwnFeatures":
        """Finds the frame shift, a multiple of 10 ms, from the lengths of some of the utterances."""
        matrices = read_matrices(path)
        named = [place for place in utterances if place.name in matrices and place.duration > 0][:50]
        shapes = [matrices[place.name].shape for place in named]
        ratios = [place.duration / rows for place, (rows, _) in zip(named, shapes, strict=True) if rows]
        if not ratios:
            cause = f"no matrix is named as an utterance of the index is, such as {utterances[0].name}."
            raise InputError(f"{cause} Its first is {next(iter(matrices))}.", path)
        shift = FRAME_SHIFT * max(1, round(float(np.median(ratios)) / FRAME_SHIFT))
        return cls(path, shift, max(shapes)[1])

    @cached_property
    def matrices(self) -> Matrices:
        return read_matrices(self.path)

    def frames(self, cache: FeatureCache, utterance: Utterance) -> Array:
        if utterance.name not in self.matrices:
            raise InputError("there is no matrix of features for it.", self.path, utterance.name)
        matrix = self.matrices[utterance.name]
        if not len(matrix):
            return np.empty((0, self.width), np.float32)
        if matrix.shape[1] != self.width:
            cause = f"its frames have {matrix.shape[1]} values, and those of the model {self.width}."
            raise InputError(cause, self.path, utterance.name)
        return in_steps((matrix - matrix.mean(axis=0)) / (matrix.std(axis=0) + 1e-6), self.shift)

    def of_samples(self, samples: Array) -> Array:
        raise InputError("features from your own matrices cannot be computed for new audio.")

    def points(self, frames: Array) -> Array:
        return unit_rows(frames)

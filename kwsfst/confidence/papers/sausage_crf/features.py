"""The features of a sausage's candidates (Ou and Luo, section 3)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from kwsfst.confidence.papers.sausage_crf.slice_chain import Slices
from kwsfst.errors import InputError
from kwsfst.formats.language_model import LanguageModel
from kwsfst.lattice.sausage import Sausage
from kwsfst.lattice.vocabulary import Vocabulary
from kwsfst.runtime.arrays import Array

CLASSES = 6
LMBB = ("I1", "I2", "I3", "11", "21", "22")
"""The back-off order inside an utterance, and then at its first and second word."""

# A neighbour has one more class, for none.
_VALUES = {"fbconf": CLASSES, "lmbb": CLASSES, "fbconf context": 7 * CLASSES * 7, "lmbb context": 7 * CLASSES * 7}
CONTINUOUS = "continuous"
"""Beyond the paper: the log posterior itself, how doubtful the slice is, and the word's length."""

FEATURES = (*_VALUES, CONTINUOUS)
_CONTINUOUS_COLUMNS = 4


def kmeans_edges(values: Array) -> Array:
    """The borders between the classes that Lloyd's algorithm finds on a line."""
    values = np.sort(values)
    sums = np.append(0, np.cumsum(values))
    centres = np.linspace(values[0], values[-1], CLASSES)
    for _ in range(300):
        bounds = np.concatenate([[0], np.searchsorted(values, (centres[:-1] + centres[1:]) / 2), [len(values)]])
        centres = np.where(np.diff(bounds) > 0, np.diff(sums[bounds]) / np.maximum(np.diff(bounds), 1), centres)
    return (centres[:-1] + centres[1:]) / 2


def lmbb(sausage: Sausage, model: LanguageModel) -> Array:
    """Each candidate's position in LMBB. A character has its word's."""
    order = model.backoff_order(_ids(model, sausage.lattice.vocabulary)[sausage.history]).astype(np.int64)
    return np.where(sausage.history[:, 1] == 0, 3, np.where(sausage.history[:, 0] == 0, 3 + order, order - 1))


@lru_cache(maxsize=4)
def _ids(model: LanguageModel, vocabulary: Vocabulary) -> Array:
    ids = model.ids(vocabulary.folded)
    ids[0] = -1
    return ids


@dataclass(frozen=True, eq=False)
class SausageFeatures:
    """Which of FEATURES are used. `edges` are the posteriors that part the classes of fbconf."""

    names: Sequence[str]
    edges: Array
    language_model: LanguageModel | None = None

    def __post_init__(self) -> None:
        if unknown := set(self.names) - set(FEATURES):
            raise InputError(f"there is no sausage feature {min(unknown)!r}. Choose from: {', '.join(FEATURES)}.")
        if self.language_model is None and any(name.startswith("lmbb") for name in self.names):
            raise InputError("the lmbb feature needs the recogniser's language model. Train with one, or without lmbb.")

    @property
    def values(self) -> int:
        return sum(_VALUES.get(name, 0) for name in self.names)

    @property
    def continuous(self) -> int:
        return _CONTINUOUS_COLUMNS * (CONTINUOUS in self.names)

    def __call__(self, sausage: Sausage) -> Slices:
        base = {"fbconf": np.searchsorted(self.edges, sausage.posterior)}
        if self.language_model is not None and any(name.startswith("lmbb") for name in self.names):
            base["lmbb"] = lmbb(sausage, self.language_model)
        discrete = [name for name in self.names if name != CONTINUOUS]
        values, offset = np.empty((len(sausage.label), len(discrete)), np.int64), 0
        for column, name in enumerate(discrete):
            value = base[name.split()[0]]
            if name.endswith("context"):
                padded = np.append(value, CLASSES)
                value = (padded[sausage.before] * CLASSES + value) * 7 + padded[sausage.after]
            values[:, column] = offset + value
            offset += _VALUES[name]
        continuous = _continuous(sausage) if self.continuous else np.empty((len(values), 0))
        return Slices(sausage.first, sausage.links, values, continuous)


def _continuous(sausage: Sausage) -> Array:
    """Each is roughly centred, for the optimiser's sake."""
    slice_of, posterior = sausage.slice_of, np.log(sausage.posterior + 1e-6)
    entropy = np.bincount(slice_of, -sausage.posterior * posterior)[slice_of]
    null = np.log(sausage.null(sausage.posterior) + 0.01)[slice_of]
    return np.column_stack([posterior + 3, entropy - 1, null + 2, np.log(sausage.end - sausage.start + 0.02) + 1.5])

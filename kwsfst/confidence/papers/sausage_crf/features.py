"""The features of a sausage's candidates (Ou and Luo, section 3)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from kwsfst.confidence.papers.sausage_crf.slice_chain import Slices
from kwsfst.errors import InputError
from kwsfst.formats.language_model import LanguageModel
from kwsfst.lattice.sausage import Sausage
from kwsfst.lattice.units import graphemes
from kwsfst.lattice.vocabulary import Vocabulary
from kwsfst.runtime.arrays import Array, Seconds

CLASSES = 6
LMBB = ("I1", "I2", "I3", "11", "21", "22")
"""The back-off order inside an utterance, and then at its first and second word."""

# A neighbour has one more class, for none.
_VALUES = {"fbconf": CLASSES, "lmbb": CLASSES, "fbconf context": 7 * CLASSES * 7, "lmbb context": 7 * CLASSES * 7}
# Beyond the paper: sets of continuous features, with the number in each.
_COLUMNS = {"continuous": 4, "acoustic": 5}
FEATURES = (*_VALUES, *_COLUMNS)
_FRAME: Seconds = 0.01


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
        return sum(_COLUMNS.get(name, 0) for name in self.names)

    def __call__(self, sausage: Sausage) -> Slices:
        base = {"fbconf": np.searchsorted(self.edges, sausage.posterior)}
        if self.language_model is not None and any(name.startswith("lmbb") for name in self.names):
            base["lmbb"] = lmbb(sausage, self.language_model)
        discrete = [name for name in self.names if name in _VALUES]
        values, offset = np.empty((len(sausage.label), len(discrete)), np.int64), 0
        for column, name in enumerate(discrete):
            value = base[name.split()[0]]
            if name.endswith("context"):
                padded = np.append(value, CLASSES)
                value = (padded[sausage.before] * CLASSES + value) * 7 + padded[sausage.after]
            values[:, column] = offset + value
            offset += _VALUES[name]
        sets = {"continuous": _continuous, "acoustic": _acoustic}
        continuous = [np.empty((len(values), 0)), *(sets[name](sausage) for name in self.names if name in sets)]
        return Slices(sausage.first, sausage.links, values, np.hstack(continuous))


def _continuous(sausage: Sausage) -> Array:
    """The log posterior, how doubtful the slice is, and the duration. Each is roughly centred, for the optimiser."""
    slice_of, posterior = sausage.slice_of, np.log(sausage.posterior + 1e-6)
    entropy = np.bincount(slice_of, -sausage.posterior * posterior)[slice_of]
    null = np.log(sausage.null(sausage.posterior) + 0.01)[slice_of]
    return np.column_stack([posterior + 3, entropy - 1, null + 2, np.log(sausage.end - sausage.start + 0.02) + 1.5])


def _acoustic(sausage: Sausage) -> Array:
    """What the posterior does not say, since the language model is part of it.

    The columns are the log posterior by acoustic scores alone, the acoustic cost per frame of the word and of its
    slice, the log of the word's letters, and how unusual its pace is.
    """
    lattice, (candidate, arc), slice_of = sausage.lattice, sausage.members, sausage.slice_of
    if not len(arc):
        return np.empty((0, _COLUMNS["acoustic"]))
    alone = np.log(np.bincount(candidate, lattice.acoustic_posterior[arc]) + 1e-5)
    cost = _relative_cost(sausage)
    weight = sausage.posterior + 1e-12
    of_slice = (np.bincount(slice_of, weight * cost) / np.bincount(slice_of, weight))[slice_of]
    letters = np.log(_letters(sausage.vocabulary)[sausage.label])
    pace = np.log(sausage.end - sausage.start + 0.02) - letters
    return np.column_stack([alone + 4, 3 * cost, 3 * of_slice, letters - 1.4, (pace + 2.7) ** 2])


def _relative_cost(sausage: Sausage) -> Array:
    """Each word's acoustic cost per frame, as a share above the utterance's own, which depends on voice and room."""
    lattice, (candidate, arc) = sausage.lattice, sausage.members
    weight = lattice.arc_posterior[arc] + 1e-12
    seconds = lattice.time[lattice.target[arc]] - lattice.time[lattice.source[arc]] + _FRAME
    cost = np.bincount(candidate, weight * lattice.acoustic[arc]) / np.bincount(candidate, weight * seconds)
    usual = np.average(cost, weights=sausage.posterior * (sausage.end - sausage.start) + 1e-12)
    # Some decoders' costs are negative or about zero, and a transcript has none.
    return ((cost - usual) / (abs(usual) + 1e-6)).clip(-3, 3)


@lru_cache(maxsize=4)
def _letters(vocabulary: Vocabulary) -> Array:
    return np.array([max(len(graphemes(word)), 1) for word in vocabulary.words])

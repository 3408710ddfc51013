"""A linear-chain CRF with the labels TP and FP: fitted by python-crfsuite, and applied as plain weights."""

import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kwsfst.errors import require
from kwsfst.runtime.arrays import Array

LABELS = ("FP", "TP")
_PARAMETERS = {
    "c2": 0.3,
    "max_iterations": 80,
    # By default a feature whose values sum below zero is silently dropped.
    "feature.minfreq": -1e30,
    "feature.possible_states": True,
    "feature.possible_transitions": True,
}


class Sequences(NamedTuple):
    """Sequence `s` is items `first[s]:first[s + 1]`.

    An item has a row of `dense` features, and gives the feature `literal` of a further set the value `moment`.
    """

    first: Array
    dense: Array
    literal: Array
    moment: Array

    def attributes(self, rows: Iterable[int]) -> Iterable[list[dict[str, float]]]:
        """Some of the sequences as crfsuite takes them. A feature's name is its position in `Chain.weights`."""
        width = self.dense.shape[1]
        names = list(map(str, range(width)))
        for s in rows:
            items = slice(self.first[s], self.first[s + 1])
            columns = (column[items].tolist() for column in self[1:])
            yield [
                {**dict(zip(names, dense, strict=True)), str(width + literal): moment}
                for dense, literal, moment in zip(*columns, strict=True)
            ]


class Chain(NamedTuple):
    """`weights` has each feature's weight for TP less that for FP: the dense ones, then the literal ones."""

    weights: Array
    transition: Array

    @classmethod
    def from_crfsuite(cls, path: Path, features: int) -> "Chain":
        with require("pycrfsuite", "train").Tagger().open(str(path)) as tagger:
            dump = tagger.info()
        chain = cls(np.zeros(features), np.zeros((2, 2)))
        for (name, label), weight in dump.state_features.items():
            chain.weights[int(name)] += weight if label == "TP" else -weight
        for (before, after), weight in dump.transitions.items():
            chain.transition[LABELS.index(before), LABELS.index(after)] = weight
        return chain

    def potentials(self, sequences: Sequences) -> Array:
        width = sequences.dense.shape[1]
        return sequences.dense @ self.weights[:width] + sequences.moment * self.weights[width + sequences.literal]

    def marginals(self, first: Array, potential: Array) -> Array:
        """Each item's probability of TP. With two labels, a forward or backward message is one log odds."""
        length = np.diff(first)
        odds = potential.copy()
        for opening, step, ((ff, ft), (tf, tt)) in (
            (first[:-1], 1, self.transition),
            (first[1:] - 1, -1, self.transition.T),
        ):
            message = np.zeros(len(potential))
            for position in range(1, length.max(initial=0)):
                at = opening[length > position] + step * position
                sent = potential[at - step] + message[at - step]
                message[at] = np.logaddexp(ft, sent + tt) - np.logaddexp(ff, sent + tf)
            odds += message
        return (1 + np.tanh(odds / 2)) / 2


class ChainTrainer:
    """Holds labelled sequences in groups, so that each fold of a cross-validation converts none of them again."""

    def __init__(self, sequences: Sequences, correct: Array, group: Array, features: int) -> None:
        crfsuite = require("pycrfsuite", "train")
        self._features = features
        self._trainer: Any = crfsuite.BaseTrainer("lbfgs", _PARAMETERS, verbose=False)
        for s, items in enumerate(sequences.attributes(range(len(correct)))):
            self._trainer.append(items, [LABELS[int(correct[s])]] * len(items), int(group[s]))

    def write(self, path: Path, without: int = -1) -> None:
        """Fits by L-BFGS on every group but one, and writes crfsuite's own model file."""
        self._trainer.train(str(path), without)

    def fit(self, without: int = -1) -> Chain:
        with tempfile.TemporaryDirectory() as folder:
            self.write(Path(folder) / "model", without)
            return Chain.from_crfsuite(Path(folder) / "model", self._features)

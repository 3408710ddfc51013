"""A weighted query over words, as the arrays that composition reads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kwsfst.runtime.arrays import Array

ANY_WORD = -1


class Automaton(NamedTuple):
    """An acceptor with no empty arcs, which starts in state 0. Weights are probabilities; paths' weights add.

    The arcs of state `s` are rows `first[s]:first[s + 1]`, in order of label. Labels are those of the index's
    vocabulary, or ANY_WORD. `final` is zero for a state where no match ends.
    """

    first: Array
    label: Array
    target: Array
    weight: Array
    final: Array

    @classmethod
    def from_arcs(
        cls, source: ArrayLike, target: ArrayLike, label: ArrayLike, weight: ArrayLike, final: ArrayLike
    ) -> "Automaton":
        sources, labels, finals = np.asarray(source, np.int32), np.asarray(label, np.int32), np.asarray(final, float)
        order = np.lexsort((labels, sources))
        first = np.searchsorted(sources[order], np.arange(len(finals) + 1)).astype(np.int32)
        weights = np.broadcast_to(np.asarray(weight, float), labels.shape)
        return cls(first, labels[order], np.asarray(target, np.int32)[order], weights[order], finals)

    @classmethod
    def chain(cls, positions: Sequence[Sequence[int]]) -> "Automaton":
        """The phrase whose i-th word is any of the labels `positions[i]`."""
        source = [i for i, labels in enumerate(positions) for _ in labels]
        label = [label for labels in positions for label in labels]
        return cls.from_arcs(source, [i + 1 for i in source], label, 1.0, [0.0] * len(positions) + [1.0])

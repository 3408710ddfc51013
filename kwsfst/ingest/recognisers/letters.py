"""The words of further recognisers, as one lattice of letters beside the first recogniser's words."""

import math
from collections.abc import Sequence

import numpy as np

from kwsfst.lattice.lattice import Finals, Lattice
from kwsfst.lattice.subwords import Spelling, expand
from kwsfst.lattice.units import graphemes
from kwsfst.lattice.vocabulary import EPSILON, Vocabulary


def letter_lattice(of_words: Sequence[Lattice]) -> Lattice:
    spelled = [_spelled(lattice) for lattice in of_words]
    return spelled[0] if len(spelled) == 1 else _side_by_side(spelled)


def _spelled(lattice: Lattice) -> Lattice:
    # A recogniser's vocabulary may be far larger than what it heard.
    used, label = np.unique(np.append(0, lattice.label), return_inverse=True)
    heard = Vocabulary([lattice.vocabulary[each] for each in used.tolist()])
    lattice = lattice.replace(vocabulary=heard, label=label[1:].astype(np.int32))
    return expand(lattice, Spelling.of(heard, lambda word: [(graphemes(word), 1.0)]), "grapheme")


def _side_by_side(lattices: Sequence[Lattice]) -> Lattice:
    """Their union, in which each has an equal share of the probability."""
    letters, labels = Vocabulary.encode(word or EPSILON for each in lattices for word in each.vocabulary.words)
    arcs, first_label, first_state = [], 0, 1
    starts, ends = [], []
    for each in lattices:
        cost = -each.posteriors.given_source
        arcs.append((each.source + first_state, each.target + first_state, labels[each.label + first_label], cost))
        starts.append(first_state)
        first_label, first_state = first_label + len(each.vocabulary), first_state + each.num_states
        ends.append(first_state - 1)
    entries = np.broadcast_arrays(0, starts, 0, math.log(len(lattices)))
    source, target, label, cost = (np.concatenate(column) for column in zip(entries, *arcs, strict=True))
    time = np.concatenate([[0.0], *(each.time for each in lattices)])
    return Lattice.from_arcs(
        "", letters, source, target, label, 0, cost, finals=Finals(ends), time=time, unit="grapheme"
    )

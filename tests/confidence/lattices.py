"""Small lattices, and their paths by enumeration."""

import math

import numpy as np

from kwsfst.lattice.lattice import Finals, Lattice
from kwsfst.lattice.vocabulary import Vocabulary


def lattice(times, arcs, name="u"):
    """Each arc is (source, target, word, weight) and, optionally, the part of its cost that is acoustic."""
    vocabulary, label = Vocabulary.encode(arc[2] for arc in arcs)
    acoustic = np.array([arc[4] if len(arc) > 4 else 0.0 for arc in arcs])
    graph = np.array([-math.log(arc[3]) for arc in arcs]) - acoustic
    source, target = ([arc[at] for arc in arcs] for at in (0, 1))
    finals = Finals([len(times) - 1])
    return Lattice.from_arcs(name, vocabulary, source, target, label, acoustic, graph, finals=finals, time=times)


def listed(*hypotheses):
    """An N-best list of (likelihood, [(word, start, end, acoustic cost), ...])."""
    times, arcs, ends = [0.0], [], []
    for likelihood, words in hypotheses:
        state = 0
        for word, start, end, acoustic in words:
            arcs += [(state, len(times), "<eps>", 1), (len(times), len(times) + 1, word, 1, acoustic)]
            times += [start, end]
            state = len(times) - 1
        ends.append((state, likelihood))
    arcs += [(state, len(times), "<eps>", likelihood) for state, likelihood in ends]
    return lattice([*times, max(times)], arcs)


def random_lattice(seed, states=8, words=("a", "b", "c", "<eps>")):
    random = np.random.default_rng(seed)
    pairs = [(s, s + 1) for s in range(states - 1)]
    pairs += [(s, min(s + random.integers(1, 4), states - 1)) for s in random.integers(0, states - 1, 2 * states)]
    arcs = [(s, t, str(random.choice(words)), random.uniform(0.1, 1), random.uniform(0, 3)) for s, t in pairs]
    return lattice(np.cumsum(random.integers(8, 30, states)) / 100 - 0.08, arcs)


def paths(graph, state=0):
    """Each path from a state to the end, as its arcs."""
    if state == graph.num_states - 1:
        return [[]]
    return [
        [a, *rest] for a in np.flatnonzero(graph.source == state).tolist() for rest in paths(graph, graph.target[a])
    ]

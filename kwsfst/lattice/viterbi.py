"""The best path of a lattice."""

import numpy as np

from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel


@kernel
def viterbi(source: Array, target: Array, cost: Array, states: int) -> tuple[Array, Array]:
    """The arcs of the best path, and for each arc how much more the best path through it costs."""
    forward, backward = np.empty(states, np.float64), np.empty(states, np.float64)
    for s in range(states):
        forward[s] = backward[s] = np.inf
    forward[0] = backward[states - 1] = 0.0
    for a in range(len(source)):
        forward[target[a]] = min(forward[target[a]], forward[source[a]] + cost[a])
    choice = np.zeros(states, np.int32)
    excess = np.empty(len(source), np.float64)
    for a in range(len(source) - 1, -1, -1):
        rest = cost[a] + backward[target[a]]
        excess[a] = forward[source[a]] + rest - forward[states - 1]
        if rest <= backward[source[a]]:
            backward[source[a]], choice[source[a]] = rest, a
    path = np.empty(states, np.int32)
    s = count = 0
    while s != states - 1:
        path[count] = choice[s]
        s = target[choice[s]]
        count += 1
    return path[:count], excess

"""The N best word strings of a lattice, each with the times of its best alignment."""

from typing import NamedTuple

import numpy as np

from kwsfst.errors import InputError
from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.vocabulary import SILENCE
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import inline, kernel

# A lattice may align a few strings in countless ways. The search gives up after this many steps, at 40 bytes each.
MOST_STEPS = 1 << 24


class NBest(NamedTuple):
    """Hypothesis `h` is the lattice's word arcs `arcs[first[h]:first[h + 1]]`.

    `share` is its part of its list's likelihood, and `rank` its place there, from 0.
    """

    first: Array
    arcs: Array
    share: Array
    rank: Array


def nbest(lattice: Lattice, n: int = 500) -> NBest:
    """The `n` likeliest distinct word strings. Silences do not tell strings apart."""
    if n < 1:
        raise InputError(f"an N-best list needs at least one hypothesis, not {n}.")
    source, target, states = lattice.source, lattice.target, lattice.num_states
    loss = _losses(source, target, lattice.cost, states)
    word = np.where(_spoken(lattice), lattice.label, 0).astype(np.int64)
    order = np.lexsort((loss, source))
    first = np.searchsorted(source, np.arange(states + 1))
    room = 1 << 15
    while True:
        bounds, arcs, cost, finished = _search(first, target[order], word[order], loss[order], min(n, room), room)
        if finished or (room >= MOST_STEPS and len(cost)):
            return NBest(bounds, order[arcs], np.exp(-cost) / np.exp(-cost).sum(), np.arange(len(cost)))
        room *= 4


def written_lists(lattice: Lattice) -> NBest | None:
    """Every entry of a lattice that is one N-best list or several in a row, or None for any other lattice.

    A list runs between two states that all paths share, and its entries share no other.
    """
    source, target, states = lattice.source, lattice.target, lattice.num_states
    posterior = lattice.arc_posterior
    leaving, entering = np.bincount(source, minlength=states), np.bincount(target, minlength=states)
    shared = np.append(0, np.maximum.accumulate(target)[np.cumsum(leaving)[:-1] - 1]) == np.arange(states)
    joint = (leaving != 1) | (entering != 1)
    if (joint & ~shared).any():
        return None
    opening = np.flatnonzero(joint[source])
    opening = opening[np.lexsort((-posterior[opening], source[opening]))]
    entry = np.full(lattice.num_arcs, -1)
    entry[opening] = np.arange(len(opening))
    _follow(source, target, entry, states)
    arcs = np.flatnonzero(_spoken(lattice))
    arcs = arcs[np.argsort(entry[arcs], kind="stable")]
    rank = np.arange(len(opening)) - np.searchsorted(source[opening], source[opening])
    return NBest(np.searchsorted(entry[arcs], np.arange(len(opening) + 1)), arcs, posterior[opening], rank)


def _spoken(lattice: Lattice) -> Array:
    return lattice.vocabulary.kinds(lattice.unit)[lattice.label] != SILENCE


@kernel
def _follow(source: Array, target: Array, entry: Array, states: int) -> None:
    """Gives each arc that has no entry that of the arc before it."""
    of_state = np.zeros(states, np.int64)
    for a in range(len(source)):
        if entry[a] < 0:
            entry[a] = of_state[source[a]]
        of_state[target[a]] = entry[a]


@kernel
def _losses(source: Array, target: Array, cost: Array, states: int) -> Array:
    """How much more the best way to the end costs by each arc than by the best arc of its state."""
    rest = np.empty(states)
    for s in range(states):
        rest[s] = np.inf
    rest[states - 1] = 0.0
    loss = np.empty(len(source))
    for a in range(len(source) - 1, -1, -1):
        loss[a] = cost[a] + rest[target[a]]
        rest[source[a]] = min(rest[source[a]], loss[a])
    for a in range(len(source)):
        loss[a] -= rest[source[a]]
    return loss


@inline
def _sift_up(keys: Array, items: Array, at: int, key: float, item: int) -> None:
    while at > 0 and keys[(at - 1) >> 1] > key:
        keys[at], items[at] = keys[(at - 1) >> 1], items[(at - 1) >> 1]
        at = (at - 1) >> 1
    keys[at], items[at] = key, item


@inline
def _remove_least(keys: Array, items: Array, size: int) -> None:
    """Leaves a heap of `size - 1`."""
    at = 0
    while 2 * at + 2 < size:
        child = 2 * at + 1
        child += keys[child + 1] < keys[child]
        keys[at], items[at] = keys[child], items[child]
        at = child
    _sift_up(keys, items, at, keys[size - 1], items[size - 1])


@inline
def _mixed(value: int, extra: int) -> int:
    """A 64-bit hash. Unsigned, because the compiler may assume that signed products do not overflow."""
    mixed = (np.uint64(value) + np.uint64(extra)) * np.uint64(0x9E3779B97F4A7C15)
    return np.int64(mixed ^ (mixed >> np.uint64(29)))  # type: ignore[return-value]


@kernel
def _search(
    first: Array, target: Array, word: Array, loss: Array, n: int, room: int
) -> tuple[Array, Array, Array, bool]:
    """A* over pairs of a state and the words before it, each visited once and by its best path.

    Each state's arcs are in order of loss, so the first is free and is followed at once. A step waits in the
    heap for its next arc only. It gives the hypotheses' bounds, arcs and costs, and whether `room` steps were
    enough.
    """
    final = len(first) - 2
    visited = np.zeros(2 * room, np.int64)
    state, next_arc = np.empty(room, np.int32), np.empty(room, np.int32)
    words, cost = np.empty(room, np.int64), np.empty(room, np.float64)
    # The last word arc on the way to each step, the step that it left, and the number of words so far.
    word_arc, before, depth = np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room, np.int32)
    keys, items = np.empty(room, np.float64), np.empty(room, np.int32)
    ends = np.empty(n, np.int32)
    state[0], next_arc[0], words[0], cost[0], word_arc[0], before[0], depth[0] = 0, 0, 1, 0.0, -1, -1, 0
    keys[0], items[0] = 0.0, 0
    steps = waiting = 1
    found = total = 0
    while waiting and found < n and steps < room:
        step = items[0]
        _remove_least(keys, items, waiting)
        waiting -= 1
        while steps < room:
            a = next_arc[step]
            if a + 1 < first[state[step] + 1]:
                next_arc[step] = a + 1
                _sift_up(keys, items, waiting, cost[step] + loss[a + 1], step)
                waiting += 1
            said = _mixed(words[step], word[a]) if word[a] else words[step]
            pair = _mixed(said, int(target[a]) * (1 << 32)) | 1
            slot = (pair >> 20) & (2 * room - 1)
            while visited[slot] != 0 and visited[slot] != pair:
                slot = (slot + 1) & (2 * room - 1)
            if visited[slot]:
                break
            visited[slot] = pair
            state[steps], next_arc[steps] = target[a], first[target[a]]
            words[steps], cost[steps], depth[steps] = said, cost[step] + loss[a], depth[step] + (word[a] != 0)
            word_arc[steps] = a if word[a] else word_arc[step]
            before[steps] = step if word[a] else before[step]
            step = steps
            steps += 1
            if target[a] == final:
                ends[found] = step
                found += 1
                total += depth[step]
                break

    bounds, arcs, costs = np.zeros(found + 1, np.int64), np.empty(total, np.int64), np.empty(found, np.float64)
    for h in range(found):
        step = ends[h]
        costs[h], bounds[h + 1] = cost[step], bounds[h] + depth[step]
        for at in range(bounds[h + 1] - 1, bounds[h] - 1, -1):
            arcs[at] = word_arc[step]
            step = before[step]
    return bounds, arcs, costs, found == n or steps < room

"""The N best word strings of a lattice, each with the times of its best alignment."""

from typing import NamedTuple

import numpy as np

from kwsfst.arrays import Array
from kwsfst.compiled import inline, kernel
from kwsfst.errors import InputError
from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.vocabulary import SILENCE

# A lattice may align a few strings in countless ways. The search gives up after this many steps, at 40 bytes each.
MOST_STEPS = 1 << 24


class NBest(NamedTuple):
    """Hypothesis `h` is the lattice's word arcs `arcs[first[h]:first[h + 1]]`.

    `cost` rises from 0: it is the log of how many times likelier the best hypothesis is.
    """

    first: Array
    arcs: Array
    cost: Array


def nbest(lattice: Lattice, n: int = 500) -> NBest:
    """The `n` likeliest distinct word strings. Silences do not tell strings apart.

    A lattice that is already a list, with a path of its own for each hypothesis, gives all of its entries.
    """
    if n < 1:
        raise InputError(f"an N-best list needs at least one hypothesis, not {n}.")
    source, target, states = lattice.source, lattice.target, lattice.num_states
    loss = _losses(source, target, lattice.cost, states)
    spoken = lattice.vocabulary.kinds(lattice.unit)[lattice.label] != SILENCE
    identity = np.where(spoken, lattice.label, 0).astype(np.int64)
    entries = int(np.count_nonzero(source == 0))
    if lattice.num_arcs - entries == states - 2:
        n, identity = entries, np.where(source == 0, np.arange(1, len(source) + 1), 0)
    order = np.lexsort((loss, source))
    first = np.searchsorted(source, np.arange(states + 1))
    room = 1 << 15
    while True:
        found, finished = _search(first, target[order], identity[order], loss[order], spoken[order], min(n, room), room)
        if (finished and (n <= room or len(found.cost) < room)) or (room >= MOST_STEPS and len(found.cost)):
            return found._replace(arcs=order[found.arcs])
        room *= 4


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
    first: Array, target: Array, identity: Array, loss: Array, spoken: Array, n: int, room: int
) -> tuple[NBest, bool]:
    """A* over pairs of a state and the words before it, each visited once and by its best path.

    Each state's arcs are in order of loss, so the first is free and is followed at once. A step waits in the
    heap for its next arc only. The flag is False if `room` steps were too few.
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
            said = _mixed(words[step], identity[a]) if identity[a] else words[step]
            pair = _mixed(said, np.int64(target[a]) << 32) | 1
            slot = (pair >> 20) & (2 * room - 1)
            while visited[slot] != 0 and visited[slot] != pair:
                slot = (slot + 1) & (2 * room - 1)
            if visited[slot]:
                break
            visited[slot] = pair
            state[steps], next_arc[steps] = target[a], first[target[a]]
            words[steps], cost[steps], depth[steps] = said, cost[step] + loss[a], depth[step] + spoken[a]
            word_arc[steps] = a if spoken[a] else word_arc[step]
            before[steps] = step if spoken[a] else before[step]
            step = steps
            steps += 1
            if target[a] == final:
                ends[found] = step
                found += 1
                total += depth[step]
                break

    result = NBest(np.zeros(found + 1, np.int64), np.empty(total, np.int64), np.empty(found, np.float64))
    for h in range(found):
        step = ends[h]
        result.cost[h], result.first[h + 1] = cost[step], result.first[h] + depth[step]
        for at in range(result.first[h + 1] - 1, result.first[h] - 1, -1):
            result.arcs[at] = word_arc[step]
            step = before[step]
    return result, found == n or steps < room

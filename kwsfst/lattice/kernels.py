"""Compiled passes over one lattice. Each is a flat loop over arcs, which the processor predicts well."""

import numpy as np

from kwsfst.lattice.batch import Arcs
from kwsfst.lattice.weights import LONGEST_UTTERANCE
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import inline, kernel

OK, BAD_STATE, BAD_LABEL, BAD_WEIGHT, UNSORTED, CYCLE, NO_PATH, BAD_TIME, FAR_TIME, FAR_STATE = range(10)
# Times are rounded to this many parts of a second, so that sums that differ in the last bit agree.
_TICKS = 100_000


@kernel
def find_fault(arcs: Arcs, ends: Array, states: int, defined: Array) -> tuple[int, int, int]:
    """The first fault of any arc, that arc, and the number of states. `states` is -1 if the arcs are to say.

    `ends` has a row of state, acoustic cost, graph cost and length for each final state.
    """
    source, target, label, acoustic, graph = arcs
    limit = states if states >= 0 else 4 * (len(source) + len(ends)) + 100_000
    highest, ordered = 0, True
    for a in range(len(source)):
        if min(source[a], target[a]) < 0 or max(source[a], target[a]) >= limit:
            return BAD_STATE if states >= 0 or min(source[a], target[a]) < 0 else FAR_STATE, a, 0
        if not 0 <= label[a] < len(defined) or not (defined[label[a]] | (label[a] == 0)):
            return BAD_LABEL, a, 0
        if not ((acoustic[a] > -np.inf) & (graph[a] > -np.inf)):
            return BAD_WEIGHT, a, 0
        highest = max(highest, source[a], target[a])
        ordered &= (source[a] < target[a]) & (source[max(a - 1, 0)] <= source[a])
    for e in range(len(ends)):
        if not 0 <= ends[e, 0] < limit:
            return BAD_STATE, len(source) + e, 0
        if not (ends[e, 1] > -np.inf and ends[e, 2] > -np.inf):
            return BAD_WEIGHT, len(source) + e, 0
        highest = max(highest, int(ends[e, 0]))
    return OK if ordered else UNSORTED, 0, max(states, highest + 1)


@kernel
def topological_rank(source: Array, target: Array, first: Array) -> Array:
    """Each state's place in a topological order, or nothing if there is a cycle. Arcs are in order of source."""
    states = len(first) - 1
    entering, queue, rank = np.zeros(states, np.int32), np.empty(states, np.int32), np.empty(states, np.int32)
    for a in range(len(source)):
        entering[target[a]] += 1
    count = 0
    for s in range(states):
        queue[count] = s
        count += entering[s] == 0
    done = 0
    while done < count:
        rank[queue[done]] = done
        for a in range(first[queue[done]], first[queue[done] + 1]):
            entering[target[a]] -= 1
            if entering[target[a]] == 0:
                queue[count] = target[a]
                count += 1
        done += 1
    return rank[: states * (count == states)]


@inline
def _by_time(order: Array, count: int, ticks: Array, latest: int) -> Array:
    """The first `count` states of `order`, by a radix sort. States of one time stay in topological order."""
    first, spare, shift = np.empty(257, np.int32), np.empty(len(order), np.int32), 0
    while latest >> shift:
        for digit in range(257):
            first[digit] = 0
        for i in range(count):
            first[(ticks[order[i]] >> shift & 255) + 1] += 1
        for digit in range(256):
            first[digit + 1] += first[digit]
        for i in range(count):
            digit = ticks[order[i]] >> shift & 255
            spare[first[digit]] = order[i]
            first[digit] += 1
        order, spare, shift = spare, order, shift + 8
    return order


@kernel
def number_states(
    arcs: Arcs, ends: Array, start: int, length: Array, time: Array, states: int
) -> tuple[int, Array, Array]:
    """Number the states on complete paths by time, and the rest -1; and give their times.

    Arcs lead forward, in order of source. Times are `time`, or if that is empty the sums of `length`. A new last
    state follows the `ends`; with none, the last state is the end.
    """
    source, target, _, acoustic, graph = arcs
    total = states + (len(ends) > 0)
    reached, alive = np.zeros(total, np.uint8), np.zeros(total, np.uint8)
    seconds, number = np.zeros(total, np.float64), np.empty(total, np.int32)
    for s in range(len(time)):
        seconds[s] = time[s]
    reached[start], backwards = 1, False
    for a in range(len(source)):
        if reached[source[a]] and acoustic[a] + graph[a] < np.inf:
            reached[target[a]] = 1
            if not len(time):
                seconds[target[a]] = max(seconds[target[a]], seconds[source[a]] + length[a])
                backwards |= not length[a] >= 0
    alive[total - 1] = reached[total - 1]
    for e in range(len(ends)):
        s = int(ends[e, 0])
        if reached[s] and ends[e, 1] + ends[e, 2] < np.inf:
            alive[s] = alive[states] = 1
            seconds[states] = max(seconds[states], seconds[s] + max(ends[e, 3], 0.0))
    ticks, latest = np.zeros(total, np.int64), 0
    for s in range(total):
        ticks[s] = int(seconds[s] * _TICKS + 0.5) if -1e-6 <= seconds[s] <= LONGEST_UTTERANCE else -1
    for a in range(len(source) - 1, -1, -1):
        used = reached[source[a]] & alive[target[a]] & (acoustic[a] + graph[a] < np.inf)
        alive[source[a]] |= used
        backwards |= (used > 0) & (ticks[target[a]] < ticks[source[a]])
    order, count = np.empty(total, np.int32), 0
    for s in range(total):
        number[s], order[count] = -1, s
        count += alive[s]
        if alive[s] and ticks[s] < 0:
            return BAD_TIME if seconds[s] != seconds[s] else FAR_TIME, number, seconds
        latest = max(latest, ticks[s] * alive[s])
    if not alive[start] or backwards:
        return BAD_TIME if alive[start] else NO_PATH, number, seconds

    order = _by_time(order, count, ticks, latest)
    for i in range(count):
        number[order[i]], seconds[i] = i, ticks[order[i]] / _TICKS
    return OK, number, seconds[:count]


@kernel
def renumber(arcs: Arcs, ends: Array, number: Array, states: int) -> tuple[Array, Array]:
    """The arcs between numbered states, by source: rows of source, target, label and origin, and rows of costs."""
    source, target, label, acoustic, graph = arcs
    first = np.zeros(states + 1, np.int32)
    for a in range(len(source)):
        s = number[source[a]]
        first[s + 1] += (s >= 0) & (number[target[a]] >= 0) & (acoustic[a] + graph[a] < np.inf)
    for e in range(len(ends)):
        s = number[int(ends[e, 0])]
        first[s + 1] += s >= 0 and ends[e, 1] + ends[e, 2] < np.inf
    for s in range(states):
        first[s + 1] += first[s]
    whole, costs = np.empty((4, first[states]), np.int32), np.empty((2, first[states]), np.float32)
    for a in range(len(source)):
        s, t = number[source[a]], number[target[a]]
        if (s >= 0) & (t >= 0) & (acoustic[a] + graph[a] < np.inf):
            i = first[s]
            first[s] = i + 1
            whole[0, i], whole[1, i], whole[2, i], whole[3, i] = s, t, label[a], a
            costs[0, i], costs[1, i] = acoustic[a], graph[a]
    for e in range(len(ends)):
        s = number[int(ends[e, 0])]
        if s >= 0 and ends[e, 1] + ends[e, 2] < np.inf:
            i = first[s]
            first[s] = i + 1
            whole[0, i], whole[1, i], whole[2, i], whole[3, i] = s, states - 1, 0, len(source) + e
            costs[0, i], costs[1, i] = ends[e, 1], ends[e, 2]
    return whole, costs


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

"""Compiled passes over one lattice. `Lattice` checks their arguments."""

import math
from typing import NamedTuple

import numpy as np

from kwsfst.arrays import Array
from kwsfst.compiled import kernel

OK, BAD_STATE, BAD_LABEL, BAD_WEIGHT, CYCLE, NO_PATH, BAD_TIME = range(7)
# Two paths to a state whose lengths differ by less than this agree on its time.
TIME_TOLERANCE = 1e-6


class Arcs(NamedTuple):
    source: Array
    target: Array
    label: Array
    acoustic: Array
    graph: Array


@kernel
def find_fault(arcs: Arcs, states: int, defined: Array) -> tuple[int, int]:
    """The first fault of any arc, and that arc."""
    source, target, label, acoustic, graph = arcs
    for a in range(len(source)):
        if not (0 <= source[a] < states and 0 <= target[a] < states):
            return BAD_STATE, a
        if not 0 <= label[a] < len(defined) or (label[a] != 0 and not defined[label[a]]):
            return BAD_LABEL, a
        if not (acoustic[a] > -np.inf and graph[a] > -np.inf):
            return BAD_WEIGHT, a
    return OK, 0


@kernel
def sort_states(arcs: Arcs, start: int, final: int, length: Array, time: Array) -> tuple[int, Array]:
    """The states on complete paths, in topological order. Given arc lengths, it also fills `time`."""
    source, target, _, acoustic, graph = arcs
    states = len(time)
    first = np.zeros(states + 2, np.int32)
    entering = np.zeros(states, np.int32)
    for a in range(len(source)):
        if acoustic[a] + graph[a] < np.inf:
            first[source[a] + 2] += 1
            entering[target[a]] += 1
    for s in range(states):
        first[s + 2] += first[s + 1]
    leaving = np.empty(len(source), np.int32)
    for a in range(len(source)):
        if acoustic[a] + graph[a] < np.inf:
            leaving[first[source[a] + 1]] = a
            first[source[a] + 1] += 1

    order = np.empty(states, np.int32)
    count = 0
    for s in range(states):
        if entering[s] == 0:
            order[count] = s
            count += 1
    reached = np.zeros(states, np.uint8)
    reached[start] = 1
    done = 0
    while done < count:
        s = order[done]
        done += 1
        for i in range(first[s], first[s + 1]):
            a = leaving[i]
            t = target[a]
            if reached[s]:
                reached[t] = 1
                if len(length):
                    time[t] = max(time[t], time[s] + length[a])
            entering[t] -= 1
            if entering[t] == 0:
                order[count] = t
                count += 1
    if count < states:
        return CYCLE, order
    if not reached[final]:
        return NO_PATH, order

    alive = np.zeros(states, np.uint8)
    alive[final] = 1
    kept = states
    for position in range(states - 1, -1, -1):
        s = order[position]
        if not reached[s]:
            continue
        for i in range(first[s], first[s + 1]):
            t = target[leaving[i]]
            if alive[t]:
                alive[s] = 1
                if not time[t] >= time[s] - TIME_TOLERANCE:
                    return BAD_TIME, order
        if alive[s]:
            kept -= 1
            order[kept] = s
    return OK, order[kept:]


@kernel
def renumber(arcs: Arcs, order: Array, states: int) -> tuple[Arcs, Array]:
    """The arcs between the states of `order`, numbered by it and sorted by source; and where each came from."""
    source, target, label, acoustic, graph = arcs
    number = np.empty(states, np.int32)
    for s in range(states):
        number[s] = -1
    for i in range(len(order)):
        number[order[i]] = i
    first = np.zeros(len(order) + 1, np.int32)
    for a in range(len(source)):
        if number[source[a]] >= 0 and number[target[a]] >= 0 and acoustic[a] + graph[a] < np.inf:
            first[number[source[a]] + 1] += 1
    for s in range(len(order)):
        first[s + 1] += first[s]
    n = first[len(order)]
    origin, new_source, new_target = np.empty(n, np.int32), np.empty(n, np.int32), np.empty(n, np.int32)
    new_label, new_acoustic, new_graph = np.empty(n, np.int32), np.empty(n, np.float32), np.empty(n, np.float32)
    for a in range(len(source)):
        s, t = number[source[a]], number[target[a]]
        if s >= 0 and t >= 0 and acoustic[a] + graph[a] < np.inf:
            i = first[s]
            first[s] += 1
            origin[i], new_source[i], new_target[i] = a, s, t
            new_label[i], new_acoustic[i], new_graph[i] = label[a], acoustic[a], graph[a]
    return Arcs(new_source, new_target, new_label, new_acoustic, new_graph), origin


@kernel
def push(source: Array, target: Array, cost: Array, states: int) -> tuple[Array, Array, float]:
    """Each arc's log probability given its source, each state's log posterior, and the log of the total weight."""
    beta = np.zeros(states, np.float64)
    given = np.empty(len(source), np.float64)
    share = np.empty(len(source), np.float64)
    end = len(source)
    while end > 0:
        s = source[end - 1]
        begin, best = end, -np.inf
        while begin > 0 and source[begin - 1] == s:
            begin -= 1
            given[begin] = beta[target[begin]] - cost[begin]
            best = max(best, given[begin])
        total = 0.0
        for a in range(begin, end):
            given[a] -= best
            share[a] = math.exp(given[a])
            total += share[a]
        log_total = math.log(total)
        beta[s] = best + log_total
        for a in range(begin, end):
            given[a] -= log_total
            share[a] /= total
        end = begin

    # Pushed weights are at most one, so plain sums are safe; the best path stands in where they underflow.
    mass = np.zeros(states, np.float64)
    posterior = np.empty(states, np.float64)
    for s in range(states):
        posterior[s] = -np.inf
    mass[0], posterior[0] = 1.0, 0.0
    a = 0
    for s in range(states):
        if mass[s] > 1e-290:
            posterior[s] = min(math.log(mass[s]), 0.0)
        while a < len(source) and source[a] == s:
            mass[target[a]] += mass[s] * share[a]
            posterior[target[a]] = max(posterior[target[a]], posterior[s] + given[a])
            a += 1
    return given, posterior, beta[0]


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


@kernel
def is_sorted(arcs: Arcs, time: Array, labels: int) -> bool:
    """Whether arcs lead forward, in order of source, from every state but the last."""
    source, target, label, _, _ = arcs
    good = len(source) > 0 and source[0] == 0 and source[-1] == len(time) - 2
    for a in range(len(source)):
        good &= (source[a] < target[a]) & (target[a] < len(time)) & (label[a] >= 0) & (label[a] < labels)
    for a in range(1, len(source)):
        good &= (source[a] >= source[a - 1]) & (source[a] <= source[a - 1] + 1)
    for s in range(1, len(time)):
        good &= time[s] >= time[s - 1]
    return good

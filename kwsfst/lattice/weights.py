"""Scaling and pushing the weights of a batch of lattices. Each pass is a flat loop, which the processor predicts."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from kwsfst.lattice.batch import Arcs, Batch, arcs_between
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel, step

SOUND, OUT_OF_ORDER, NOT_FINITE = range(3)
# Times are stored as 32-bit milliseconds.
LONGEST_UTTERANCE = 1_000_000.0
# Sums of weights are kept between these, far from the ends of a float's range.
_LEAST_SUM, _LARGEST_SUM = 1e-290, 1e100
# Adding this to a float leaves the nearest whole number in its lowest bits.
_ROUNDER = 1.5 * 2**52
_LOG_2_HIGH, _LOG_2_LOW = 0.693147180369123816490, 1.90821492927058770002e-10
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))

# An unsigned index is not tested for counting from the end.
unsigned = cast(Callable[[Any], int], np.uint32)


class Scales(NamedTuple):
    """For each lattice of a batch, its two scales and the size of its vocabulary."""

    acoustic: Array
    lm: Array
    labels: Array


class Weights(NamedTuple):
    """Natural logs: each arc's probability given its source, each state's posterior, each lattice's total weight."""

    given_source: Array
    state: Array
    total: Array


@step
def exponential(x: float) -> float:
    """exp(x) for x up to about 700. Unlike the library's, a loop of these is vectorised."""
    rounded = max(x, -708.0) * (1 / math.log(2)) + _ROUNDER
    r = x - (rounded - _ROUNDER) * _LOG_2_HIGH - (rounded - _ROUNDER) * _LOG_2_LOW
    r2 = r * r
    r4 = r2 * r2
    low = 1 + r + r2 * (1 / 2 + r * (1 / 6))
    middle = 1 / 24 + r * (1 / 120) + r2 * (1 / 720 + r * (1 / 5040))
    high = 1 / 40320 + r * (1 / 362880) + r2 * (1 / 3628800 + r * (1 / 39916800))
    power = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
    return float((low + r4 * (middle + r4 * high)) * power) if x > -708.0 else 0.0


@step
def _logarithm(x: float) -> float:
    """log(x) for a positive x that is not tiny. A loop of these is vectorised too."""
    bits = np.float64(x).view(np.int64)
    power = bits - _ROOT_HALF_BITS >> 52
    fraction = np.int64(bits - (power << 52)).view(np.float64)
    r = (fraction - 1) / (fraction + 1)
    r2 = r * r
    r4 = r2 * r2
    low, high = 1 + r2 * (1 / 3) + r4 * (1 / 5 + r2 * (1 / 7)), 1 / 9 + r2 * (1 / 11) + r4 * (1 / 13 + r2 * (1 / 15))
    return float(np.int32(power) * math.log(2) + 2 * r * (low + r4 * r4 * high))


@kernel
def scale(batch: Batch, scales: Scales) -> tuple[Array, Array]:
    """Each arc's cost, and each lattice's fault. The other kernels may be given only lattices that are SOUND."""
    cost, fault = np.empty(len(batch.arcs.source), np.float64), np.empty(len(scales.lm), np.int64)
    for i in range(len(fault)):
        begin, end = batch.first_arc[i], batch.first_arc[i + 1]
        arcs, own = arcs_between(batch.arcs, begin, end), cost[begin:end]
        acoustic_scale, lm_scale, infinite = scales.acoustic[i], scales.lm[i], False
        for a in range(len(own)):
            own[a] = acoustic_scale * arcs.acoustic[a] + lm_scale * arcs.graph[a]
            infinite |= not abs(own[a]) < np.inf
        time = batch.time[batch.first_state[i] : batch.first_state[i + 1]]
        fault[i] = OUT_OF_ORDER if not _in_order(arcs, time, scales.labels[i]) else NOT_FINITE if infinite else SOUND
    return cost, fault


@step
def _in_order(arcs: Arcs, time: Array, labels: int) -> bool:
    """Whether arcs lead forward, in order of source, from every state but the last."""
    source, target, label, _, _ = arcs
    if not len(source):
        return False
    wrong = (source[0] != 0) | (source[len(source) - 1] != len(time) - 2)
    for a in range(len(source)):
        wrong |= (source[a] >= target[a]) | (target[a] >= len(time)) | (label[a] < 0) | (label[a] >= labels)
    for a in range(len(source) - 1):
        wrong |= unsigned(source[a + 1] - source[a]) > 1
    for s in range(len(time) - 1):
        wrong |= not ((0 <= time[s]) & (time[s] <= time[s + 1]) & (time[s + 1] <= LONGEST_UTTERANCE))
    return not wrong


class _Sums(NamedTuple):
    """One lattice's forward and backward sums. An arc's `share` is its weight, relative to its ends' `potential`."""

    potential: Array
    forward: Array
    backward: Array
    share: Array


@kernel
def push(source: Array, target: Array, cost: Array, first_arc: Array, first_state: Array) -> Weights:
    """Forward-backward, which pushes each lattice's weights towards its start."""
    count, most_arcs, most_states = len(first_arc) - 1, 0, 0
    for i in range(count):
        most_arcs = max(most_arcs, first_arc[i + 1] - first_arc[i])
        most_states = max(most_states, first_state[i + 1] - first_state[i])
    given, posterior = np.empty(len(source), np.float64), np.empty(first_state[count], np.float64)
    total, room = np.empty(count, np.float64), np.empty(3 * most_states + most_arcs, np.float64)
    for i in range(count):
        begin, end, n = first_arc[i], first_arc[i + 1], first_state[i + 1] - first_state[i]
        sums = _Sums(room[:n], room[n : 2 * n], room[2 * n : 3 * n], room[3 * n :])
        sources, targets, own = source[begin:end], target[begin:end], given[begin:end]
        # The best path is a cheap potential. A long lattice has so many others that it needs their sum.
        for attempt in range(2):
            if _sum_backward(sources, targets, cost[begin:end], attempt > 0, sums, own):
                break
        total[i] = _normalise(sources, targets, sums, own, posterior[first_state[i] : first_state[i + 1]])
    return Weights(given, posterior, total)


@step
def _sum_backward(source: Array, target: Array, cost: Array, summed: bool, sums: _Sums, given: Array) -> bool:
    """Put the logs of the shares in `given`, and say whether their sums are in range."""
    potential, _, backward, share = sums
    last = len(potential) - 1
    potential[last], backward[last] = 0.0, 1.0
    # A state's arcs are adjacent, so the best of them so far need not be read back from memory.
    held, before = 0.0, last
    for back in range(len(source)):
        a = unsigned(len(source) - 1 - back)
        given[a] = rest = potential[unsigned(target[a])] - cost[a]
        held = held if source[a] == before else -np.inf
        if summed:
            rest = max(held, rest) + math.log1p(math.exp(-abs(held - rest)))
        held, before = held if held > rest else rest, source[a]
        potential[unsigned(before)] = held
    for a in range(len(source)):
        given[a] -= potential[unsigned(source[a])]
    for a in range(len(source)):
        share[a] = exponential(given[a])
    for s in range(last):
        backward[s] = 0.0
    for back in range(len(source)):
        a = unsigned(len(source) - 1 - back)
        backward[unsigned(source[a])] += share[a] * backward[unsigned(target[a])]
    in_range = True
    for s in range(last):
        in_range &= backward[s] < _LARGEST_SUM
    return in_range


@step
def _normalise(source: Array, target: Array, sums: _Sums, given: Array, posterior: Array) -> float:
    """Make `given` conditional on its source, fill in the states' `posterior`, and return the log of the total."""
    potential, forward, backward, share = sums
    start = 1 / backward[0]
    for s in range(len(backward)):
        forward[s], posterior[s], backward[s] = 0.0, backward[s], _logarithm(backward[s])
    forward[0] = start
    for a in range(len(source)):
        s, t = unsigned(source[a]), unsigned(target[a])
        forward[t] += forward[s] * share[a]
        given[a] = min(given[a] + backward[t] - backward[s], 0.0)
    underflows = False
    for s in range(len(backward)):
        underflows |= forward[s] <= _LEAST_SUM
        posterior[s] = min(_logarithm(forward[s] * posterior[s]), 0.0) if forward[s] > _LEAST_SUM else -np.inf
    posterior[0] = 0.0
    # Where the sum underflows, the best path stands in for it.
    for a in range(len(source) if underflows else 0):
        if forward[target[a]] <= _LEAST_SUM:
            posterior[target[a]] = max(posterior[target[a]], posterior[source[a]] + given[a])
    return potential[0] + backward[0]

"""The compiled steps from a lattice to a sausage. `lattice.sausage` checks their arguments."""

from typing import NamedTuple

import numpy as np

from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel

# Slices this far apart share a column when links are traced. Only neighbours matter.
_RING = 4


class TimedArcs(NamedTuple):
    """Arcs in an order in which each follows all those into its source. `label` is 0 for silence.

    `cost` is the negative log probability given the source.
    """

    source: Array
    target: Array
    label: Array
    start: Array
    end: Array
    posterior: Array
    cost: Array


@kernel
def merge_alignments(arcs: TimedArcs, order: Array, stretch: Array, labels: int) -> tuple[Array, Array]:
    """Joins arcs of one word at one place into a candidate: each arc's candidate or -1, and each one's first arc.

    Taken in `order`, an arc joins the first arc that it overlaps most, if either holds the other's middle.
    `order` is by `stretch` first, and words of different stretches never overlap.
    """
    label, start, end = arcs.label, arcs.start, arcs.end
    candidate, head = np.empty(len(label), np.int64), np.empty(len(label), np.int64)
    for a in range(len(label)):
        candidate[a] = -1
    # Each word's candidates form a chain, numbered from 1.
    latest, earlier = np.zeros(labels, np.int32), np.empty(len(label), np.int32)
    count = 0
    for a in order:
        other, most = latest[label[a]] - 1, 1e-6
        while other >= 0 and stretch[head[other]] == stretch[a]:
            h = head[other]
            overlap = min(end[a], end[h]) - max(start[a], start[h])
            if overlap > most and 2 * overlap > min(end[a] - start[a], end[h] - start[h]):
                candidate[a], most = other, overlap
            other = earlier[other] - 1
        if candidate[a] < 0:
            candidate[a], head[count], earlier[count] = count, a, latest[label[a]]
            count += 1
            latest[label[a]] = count
    return candidate, head[:count]


@kernel
def anchor(start: Array, end: Array, founds: Array, may_found: Array) -> Array:
    """For each candidate, the candidate at whose middle its slice is anchored.

    Taken in turn, a candidate joins the founder that it overlaps most among those whose anchors it spans. If it
    spans none it founds a slice, or if it may not, joins the founder on either side that it overlaps more.
    """
    founder, by_time = np.empty(len(start), np.int64), np.empty(len(start), np.int64)
    anchors = np.empty(len(start))
    count = 0
    for c in range(len(start)):
        low, high = 0, count
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if anchors[middle] < start[c] else (low, middle)
        while high < count and anchors[high] < end[c]:
            high += 1
        if founds[c] or count == 0 or (low == high and may_found[c]):
            at, time = count, (start[c] + end[c]) / 2
            while at > 0 and anchors[at - 1] > time:
                anchors[at], by_time[at] = anchors[at - 1], by_time[at - 1]
                at -= 1
            anchors[at], by_time[at], founder[c] = time, c, c
            count += 1
            continue
        if low == high:
            low, high = max(low - 1, 0), min(high + 1, count)
        most = -np.inf
        for at in range(low, high):
            overlap = min(end[c], end[by_time[at]]) - max(start[c], start[by_time[at]])
            if overlap > most:
                founder[c], most = by_time[at], overlap
    return founder


@kernel
def neighbours(arcs: TimedArcs, states: int) -> tuple[Array, Array]:
    """The last word arc of the best partial path into each state, and the first of the likeliest way out; or -1."""
    source, target, label, cost = arcs.source, arcs.target, arcs.label, arcs.cost
    before, after = np.empty(states, np.int64), np.empty(states, np.int64)
    forward, onward = np.empty(states), np.empty(states)
    for s in range(states):
        before[s] = after[s] = -1
        forward[s] = onward[s] = np.inf
    forward[0] = 0.0
    for a in range(len(source)):
        if forward[source[a]] + cost[a] < forward[target[a]]:
            forward[target[a]], before[target[a]] = forward[source[a]] + cost[a], a if label[a] else before[source[a]]
        b = len(source) - 1 - a
        if cost[b] < onward[source[b]]:
            onward[source[b]], after[source[b]] = cost[b], b if label[b] else after[target[b]]
    return before, after


@kernel
def trace_links(arcs: TimedArcs, states: int, candidate: Array, slice_of: Array, first: Array) -> Array:
    """For each candidate, a bit for each one of the slice before that comes just before it on some path."""
    source, target, label = arcs.source, arcs.target, arcs.label
    links = np.zeros(len(slice_of), np.int64)
    # The candidates that enter each state, as bits, and one more than the slice that they are in.
    bits, slices = np.zeros((states, _RING), np.int64), np.zeros((states, _RING), np.int64)
    for a in range(len(source)):
        s, t, c = source[a], target[a], candidate[a]
        if c >= 0 and slices[s, slice_of[c] % _RING] == slice_of[c]:
            links[c] |= bits[s, slice_of[c] % _RING]
        for r in range(_RING if label[a] == 0 else int(c >= 0)):
            n, entering = (slice_of[c] + 1, 1 << (c - first[slice_of[c]])) if c >= 0 else (slices[s, r], bits[s, r])
            if n > slices[t, n % _RING]:
                slices[t, n % _RING], bits[t, n % _RING] = n, entering
            elif n == slices[t, n % _RING]:
                bits[t, n % _RING] |= entering
    return links


@kernel
def heaviest_chain(position: Array, weight: Array, positions: int) -> Array:
    """Marks the entries of greatest total weight whose positions rise strictly."""
    # A Fenwick tree of the entry that ends the best chain below each position. Entry 0 is the empty chain.
    tree = np.zeros(positions + 1, np.int64)
    total, previous = np.zeros(len(weight) + 1), np.zeros(len(weight) + 1, np.int64)
    last = 0
    for i in range(1, len(weight) + 1):
        p = position[i - 1]
        while p > 0:
            if total[tree[p]] > total[previous[i]]:
                previous[i] = tree[p]
            p -= p & -p
        total[i] = total[previous[i]] + weight[i - 1]
        p = position[i - 1] + 1
        while p <= positions:
            if total[i] > total[tree[p]]:
                tree[p] = i
            p += p & -p
        if total[i] > total[last]:
            last = i
    chosen = np.zeros(len(weight), np.bool_)
    while last:
        chosen[last - 1], last = True, previous[last]
    return chosen

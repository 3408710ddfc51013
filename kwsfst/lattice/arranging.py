"""Checking, trimming and sorting a batch of graphs, so that they keep the rules of `Lattice`."""

from typing import NamedTuple

import numpy as np

from kwsfst.lattice.batch import Arcs, Batch, arcs_between
from kwsfst.lattice.weights import LONGEST_UTTERANCE, unsigned
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel, step

OK, BAD_STATE, FAR_STATE, BAD_LABEL, BAD_WEIGHT, CYCLE, NO_START, NO_PATH, BAD_TIME, FAR_TIME = range(10)
# Times are rounded to this many parts of a second, so that sums that differ in the last bit agree.
_TICKS = 100_000
_SPARE_STATES = 100_000
_DIGITS = 256
_ENDLESS = np.float32(np.inf)


class Graphs(NamedTuple):
    """Graph `i` has the arcs `first_arc[i]:first_arc[i + 1]`, in any order, and its paths go from `start` to `end`.

    A state's time is the sum of the arcs' `length`, unless it is one of the first states, which may have a `time`.
    """

    arcs: Arcs
    length: Array
    first_arc: Array
    start: Array
    end: Array
    time: Array


class Arranged(NamedTuple):
    """`taken` is the row that each arc had. A graph with a `fault` has no arcs, and its `culprit` may name one."""

    batch: Batch
    taken: Array
    fault: Array
    culprit: Array


class _Room(NamedTuple):
    """For each state: its time, whether it is on a path, its number once arranged, and its count of arcs.

    `order` lists the states, and `spare` is room to sort them in.
    """

    seconds: Array
    ticks: Array
    alive: Array
    number: Array
    leaving: Array
    order: Array
    spare: Array
    digits: Array


def state_limit(arcs: int) -> int:
    """A state beyond this is taken for damage, and no memory is set aside for it."""
    return 4 * arcs + _SPARE_STATES


_state_limit = step(state_limit)


def arrange(graphs: Graphs, defined: Array) -> Arranged:
    """`defined` says which labels have a word."""
    size, count = len(graphs.length), len(graphs.start)
    whole, costs, counts = np.empty((4, size), np.int32), np.empty((2, size), np.float32), np.zeros((4, count + 1), int)
    batch = Batch(Arcs(whole[0], whole[1], whole[2], costs[0], costs[1]), np.empty(size + count), counts[0], counts[1])
    _arrange(graphs, defined, Arranged(batch, whole[3], counts[2], counts[3]))
    arcs, states = counts[:2, -1].tolist()
    batch = batch._replace(arcs=Arcs(*whole[:3, :arcs], *costs[:, :arcs]), time=batch.time[:states])
    return Arranged(batch, whole[3, :arcs], counts[2, :-1], counts[3, :-1])


@kernel
def _arrange(graphs: Graphs, defined: Array, arranged: Arranged) -> None:
    batch, taken, fault, culprit = arranged
    possible, numbers, seconds = np.empty(2 * len(taken), np.uint32), np.empty(0, np.uint32), np.empty(0, np.float64)
    ticks = np.empty(0, np.int64)
    for i in range(len(graphs.start)):
        begin, end, start, last = graphs.first_arc[i], graphs.first_arc[i + 1], graphs.start[i], graphs.end[i]
        arcs, length = arcs_between(graphs.arcs, begin, end), graphs.length[begin:end]
        fault[i], culprit[i], n, count, ordered = _check(arcs, length, len(graphs.time), defined, possible)
        if not fault[i] and not (0 <= start < n and 0 <= last < n):
            fault[i] = NO_PATH if 0 <= start < n else NO_START
        first_arc, first_state, kept, states = batch.first_arc[i], batch.first_state[i], 0, 0
        if not fault[i]:
            if n >= len(seconds):
                numbers = np.empty(10 * n + _DIGITS + 8, np.uint32)
                seconds, ticks = np.empty(2 * n, np.float64), np.empty(2 * n, np.int64)
            alive, number, leaving = numbers[:n], numbers[n : 2 * n], numbers[2 * n : 3 * n + 1]
            order, spare = numbers[3 * n + 1 : 4 * n + 1], numbers[4 * n + 1 : 5 * n + 2]
            room = _Room(seconds[:n], ticks, alive, number, leaving, order, spare, numbers[5 * n + 2 :])
            if not _sort(arcs, possible[:count], ordered, possible[count:], room):
                fault[i] = CYCLE
            else:
                fault[i] = _trim(arcs, length, possible[:count], graphs.time, start, last, room)
            if not fault[i]:
                states = _number(room, batch.time[first_state:])
                into = arcs_between(batch.arcs, first_arc, len(taken))
                kept = _move(arcs, possible[:count], room, into, taken[first_arc:], begin)
        batch.first_arc[i + 1], batch.first_state[i + 1] = first_arc + kept, first_state + states


@step
def _check(arcs: Arcs, length: Array, states: int, defined: Array, possible: Array) -> tuple[int, int, int, int, bool]:
    """The first fault and its arc; the number of states; and how many arcs are `possible`, and whether in order."""
    source, target, label, acoustic, graph = arcs
    limit, count, labels = _state_limit(len(source)) + states, len(source), unsigned(len(defined))
    # Faults are counted, since loops that only add are vectorised.
    highest, wrong, unusual, unordered, backwards = np.uint32(0), 0, 0, 0, False
    for a in range(len(source)):
        highest, possible[a] = np.maximum(highest, np.maximum(np.uint32(source[a]), np.uint32(target[a]))), a
    for a in range(len(source)):
        wrong += not ((acoustic[a] > -_ENDLESS) & (graph[a] > -_ENDLESS) & (unsigned(label[a]) < labels))
        unusual += not ((acoustic[a] + graph[a] < _ENDLESS) & (length[a] >= 0))
        unordered += source[a] >= target[a]
    for a in range(len(source) - 1):
        unordered += source[a] > source[a + 1]
    for a in range(0 if wrong else len(source)):
        wrong += not (defined[unsigned(label[a])] | (label[a] == 0))
    if unusual:
        count = 0
        for a in range(len(source)):
            is_possible, possible[unsigned(count)] = acoustic[a] + graph[a] < np.inf, a
            count += is_possible
            backwards |= is_possible & (not length[a] >= 0)
    for a in range(len(source) if wrong or highest >= limit else 0):
        if min(source[a], target[a]) < 0 or max(source[a], target[a]) >= limit:
            return BAD_STATE if min(source[a], target[a]) < 0 else FAR_STATE, a, 0, 0, False
        if not 0 <= label[a] < len(defined) or not (defined[label[a]] | (label[a] == 0)):
            return BAD_LABEL, a, 0, 0, False
        if not ((acoustic[a] > -np.inf) & (graph[a] > -np.inf)):
            return BAD_WEIGHT, a, 0, 0, False
    return BAD_TIME if backwards else OK, 0, max(states, int(highest) + 1), count, not unordered


@step
def _sort(arcs: Arcs, possible: Array, ordered: bool, by_source: Array, room: _Room) -> bool:
    """List the states in a topological order, and put the `possible` arcs in that order. False if there is a cycle."""
    queue, entering, first = room.order, room.number, room.spare
    for s in range(len(queue)):
        queue[s], entering[s], first[s] = s, 0, 0
    if ordered:
        return True
    for i in range(len(possible)):
        entering[arcs.target[possible[i]]] += 1
        first[arcs.source[possible[i]]] += 1
    count = 0
    for s in range(len(queue)):
        queue[count], first[s] = s, first[s] + (first[s - 1] if s else 0)
        count += entering[s] == 0
    first[len(queue)] = len(possible)
    for back in range(len(possible)):
        a = possible[len(possible) - 1 - back]
        first[arcs.source[a]] -= 1
        by_source[first[arcs.source[a]]] = a
    done = placed = 0
    while done < count:
        s = queue[done]
        for i in range(first[s], first[s + 1]):
            t, possible[placed] = arcs.target[by_source[i]], by_source[i]
            entering[t] -= 1
            placed += 1
            if entering[t] == 0:
                queue[count] = t
                count += 1
        done += 1
    return count == len(queue)


@step
def _trim(arcs: Arcs, length: Array, possible: Array, time: Array, start: int, end: int, room: _Room) -> int:
    """Find the states' times, which of them are on complete paths, and how many arcs of those paths leave each."""
    source, target = arcs.source, arcs.target
    seconds, ticks, alive, _, leaving, _, _, _ = room
    for s in range(len(seconds)):
        seconds[s], alive[s], leaving[s] = -np.inf, 0, 0
    seconds[start] = 0.0
    for i in range(len(possible)):
        a = possible[i]
        t = unsigned(target[a])
        reached = seconds[unsigned(source[a])] + length[a]
        seconds[t] = reached if reached > seconds[t] else seconds[t]
    alive[end] = seconds[end] >= 0
    for back in range(len(possible)):
        a = possible[unsigned(len(possible) - 1 - back)]
        s = unsigned(source[a])
        leaving[s] += alive[unsigned(target[a])] & (seconds[s] >= 0)
        alive[s] = leaving[s] > 0
    if not alive[start] or leaving[end]:
        return NO_PATH
    for s in range(len(time)):
        seconds[s] = time[s]
    for i in range(len(possible) if 0 < len(time) <= end else 0):
        if target[possible[i]] == end and alive[source[possible[i]]]:
            seconds[end] = max(seconds[end], seconds[source[possible[i]]] + length[possible[i]])
    for s in range(len(seconds)):
        if alive[s] and not -1e-6 <= seconds[s] <= LONGEST_UTTERANCE:
            return BAD_TIME if seconds[s] != seconds[s] else FAR_TIME
        ticks[s] = int(seconds[s] * _TICKS + 0.5) if alive[s] else 0
    for i in range(len(possible) if len(time) else 0):
        s, t = source[possible[i]], target[possible[i]]
        if alive[s] and alive[t] and ticks[t] < ticks[s]:
            return BAD_TIME
    return OK


@step
def _number(room: _Room, time: Array) -> int:
    """Number the live states by time, by a stable radix sort. `leaving` becomes their first arcs."""
    _, ticks, alive, number, leaving, order, spare, digits = room
    count, latest, shift = 0, 0, 0
    for i in range(len(order)):
        s = order[i]
        order[unsigned(count)], latest = s, max(latest, ticks[s])
        count += alive[s]
    while latest >> shift:
        for digit in range(_DIGITS + 1):
            digits[digit] = 0
        for i in range(count):
            digits[(ticks[order[i]] >> shift & _DIGITS - 1) + 1] += 1
        for digit in range(_DIGITS):
            digits[digit + 1] += digits[digit]
        for i in range(count):
            digit = ticks[order[i]] >> shift & _DIGITS - 1
            spare[digits[digit]] = order[i]
            digits[digit] += 1
        order, spare, shift = spare, order, shift + 8
    arcs = 0
    for i in range(count):
        s = order[i]
        number[s], time[i] = i, ticks[s] / _TICKS
        leaving[s], arcs = arcs, arcs + leaving[s]
    return count


@step
def _move(arcs: Arcs, possible: Array, room: _Room, into: Arcs, taken: Array, first: int) -> int:
    """Copy the arcs between live states to their places, and count them."""
    alive, number, place, count = room.alive, room.number, room.leaving, 0
    for i in range(len(possible)):
        a = possible[i]
        s, t = unsigned(arcs.source[a]), unsigned(arcs.target[a])
        if alive[s] & alive[t]:
            to, place[s] = place[s], place[s] + 1
            into.source[to], into.target[to], into.label[to] = number[s], number[t], arcs.label[a]
            into.acoustic[to], into.graph[to], taken[to] = arcs.acoustic[a], arcs.graph[a], first + a
            count += 1
    return count

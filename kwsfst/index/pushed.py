"""A batch of lattices with their weights pushed, and rounded just as they are stored.

All else in a segment is derived from this, so rewriting stored utterances gives what indexing them gave.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kwsfst.errors import InputError
from kwsfst.index.record import DROPPED_BITS, Record, arcs_of
from kwsfst.lattice.batch import firsts, joined
from kwsfst.lattice.lattice import LARGEST_TOTAL, Lattice, scaled, too_costly
from kwsfst.lattice.weights import exponential, push, unsigned
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel

# Posteriors never depend on the stored acoustic costs: only rescorers read them.
_ACOUSTIC_ERROR = 0.01


class Pushed(NamedTuple):
    """Columns of arcs, then of states, as in a `Batch`. Times are milliseconds, and probabilities natural logs."""

    source: Array
    target: Array
    label: Array
    acoustic: Array
    probability: Array
    time: Array
    posterior: Array
    first_arc: Array
    first_state: Array


class Runs(NamedTuple):
    """Lattice `i` has the runs `first[i]:first[i + 1]`, and one row more than that of `first_arc`.

    Likewise it has one row more of `first_run` than it has states. Both are less their own row (see `packed`).
    """

    first_run: Array
    state: Array
    label: Array
    first_arc: Array
    first: Array


class Acoustic(NamedTuple):
    """Costs as they are stored: in a lattice that is `stepped`, 16-bit multiples of 2 to its `exponent`."""

    bits: Array
    rounded: Array
    stepped: Array
    exponent: Array


def of_lattices(lattices: Sequence[Lattice]) -> tuple[Pushed, Array, dict[int, InputError]]:
    """The batch and each lattice's log weight. They are of no use if there are any errors, given by position."""
    batch, cost, errors = scaled(lattices)
    (source, target, label, acoustic, _), time, first_arc, first_state = batch
    if errors:
        return Pushed(source, target, label, acoustic, cost, time, time, first_arc, first_state), time, errors
    given, posterior, total = push(source, target, cost, first_arc, first_state)
    errors = {i: too_costly(lattices[i], total[i]) for i in np.flatnonzero(~(abs(total) <= LARGEST_TOTAL)).tolist()}
    states = (time * 1000 + 0.5).astype(np.int32), _rounded(posterior)
    return Pushed(source, target, label, acoustic, _rounded(given), *states, first_arc, first_state), total, errors


def of_records(records: Sequence[Record]) -> Pushed:
    source, target, label = zip(*(arcs_of(record.graph) for record in records), strict=True)
    acoustic, probability, time, posterior = (
        [record.columns[name] for record in records]
        for name in ("arc_acoustic", "arc_probability", "state_time", "state_posterior")
    )
    return Pushed(
        joined(source, np.int32),
        joined(target, np.int32),
        joined(label, np.int32),
        joined(acoustic, np.float32),
        _rounded(np.concatenate(probability)),
        joined(time, np.int32),
        _rounded(np.concatenate(posterior)),
        firsts(source),
        firsts(time),
    )


def _rounded(logs: Array) -> Array:
    with np.errstate(over="ignore"):
        bits = logs.astype(np.float32).view(np.int32)
    bits += 1 << DROPPED_BITS - 1
    bits &= -1 << DROPPED_BITS
    return bits.view(np.float32)


def stored_acoustic(pushed: Pushed, acoustic_scale: Array) -> Acoustic:
    costs = pushed.acoustic
    acoustic = Acoustic(
        np.empty(len(costs), np.int32),
        np.empty_like(costs),
        np.empty(len(acoustic_scale), bool),
        np.empty(len(acoustic_scale), np.int16),
    )
    _step_acoustic(costs, pushed.first_arc, acoustic_scale, acoustic)
    return acoustic


@kernel
def _step_acoustic(costs: Array, first_arc: Array, acoustic_scale: Array, acoustic: Acoustic) -> None:
    for i in range(len(acoustic_scale)):
        begin, end, highest = first_arc[i], first_arc[i + 1], np.int32(0)
        own, bits, rounded = costs[begin:end], acoustic.bits[begin:end], acoustic.rounded[begin:end]
        # The bits of floats that are not negative compare as the floats do, and that loop is vectorised.
        for a in range(len(own)):
            bits[a], rounded[a] = np.float32(own[a]).view(np.int32), own[a]
            highest = np.maximum(highest, np.int32(bits[a] & 0x7FFFFFFF))
        exponent = math.ceil(math.log2(max(float(np.int32(highest).view(np.float32)), 1e-9) / 32767))
        size, inverse = np.float32(2.0**exponent), np.float32(2.0**-exponent)
        acoustic.exponent[i], acoustic.stepped[i] = exponent, size / 2 * abs(acoustic_scale[i]) <= _ACOUSTIC_ERROR
        for a in range(len(own) if acoustic.stepped[i] else 0):
            steps = np.rint(own[a] * inverse)
            bits[a], rounded[a] = np.int32(steps) & 0xFFFF, steps * size


@kernel
def arc_posteriors(pushed: Pushed) -> Array:
    mass = np.empty(len(pushed.source), np.float64)
    for i in range(len(pushed.first_arc) - 1):
        posterior = pushed.posterior[pushed.first_state[i] :]
        for arc in range(pushed.first_arc[i], pushed.first_arc[i + 1]):
            a = unsigned(arc)
            mass[a] = posterior[unsigned(pushed.source[a])] + pushed.probability[a]
    for a in range(len(mass)):
        mass[a] = exponential(mass[a])
    return mass


@kernel
def runs_of(pushed: Pushed) -> Runs:
    count, room = len(pushed.first_arc) - 1, len(pushed.source) + len(pushed.first_arc)
    first_run, first = np.empty(len(pushed.time) + count, np.int32), np.empty(count + 1, np.int64)
    state, label, first_arc = np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room, np.int32)
    first[0] = 0
    for i in range(count):
        begin, end, states = (
            pushed.first_arc[i],
            pushed.first_arc[i + 1],
            pushed.first_state[i + 1] - pushed.first_state[i],
        )
        sources, labels = pushed.source[begin:end], pushed.label[begin:end]
        own_run, own_arc = first_run[pushed.first_state[i] + i :], first_arc[first[i] + i :]
        runs, before = 0, -1
        for a in range(len(sources)):
            own_arc[unsigned(runs)], key = a, sources[a] << 32 | labels[a]
            runs, before = runs + (key != before), key
        for r in range(runs):
            a, to = unsigned(own_arc[r]), unsigned(first[i] + r)
            state[to], label[to], own_arc[r] = sources[a], labels[a], a - r
            own_run[unsigned(sources[a] + 1)] = r - sources[a]
        own_run[0], own_run[states], own_arc[runs] = 0, runs - min(states, runs), len(sources) - runs
        first[i + 1] = first[i] + runs
    runs = first[count]
    return Runs(first_run, state[:runs], label[:runs], first_arc[: runs + count], first)

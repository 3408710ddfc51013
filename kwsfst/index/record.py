"""One utterance in its stored form: the lattice with its weights pushed.

A state has its time, its log posterior and its runs. A run is adjacent arcs that leave it with one label. An
arc has the step to its target and its log probability given its source. A factor's posterior is then its first
state's posterior times its arcs' probabilities.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kwsfst.index import written
from kwsfst.lattice.kernels import Arcs
from kwsfst.lattice.lattice import Lattice, PhoneTimes
from kwsfst.lattice.origin import Origin
from kwsfst.lattice.transcribed import with_text, within_of, written_of
from kwsfst.lattice.vocabulary import Vocabulary
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel
from kwsfst.values.utterance import Utterance

# Posteriors never depend on the stored acoustic costs: only rescorers read them.
_ACOUSTIC_ERROR = 0.01


class Graph(NamedTuple):
    """What composition reads. `arc_step_high` is empty unless a step needs more than 16 bits."""

    state_time: Array
    state_posterior: Array
    state_first_run: Array
    run_label: Array
    run_first_arc: Array
    arc_step: Array
    arc_step_high: Array
    arc_probability: Array


@dataclass
class Record:
    """`vocabularies` has one entry for each column that holds labels. `total` is the lattice's log weight."""

    place: Utterance
    acoustic_scale: float
    total: float
    columns: dict[str, Array]
    vocabularies: dict[str, Vocabulary]
    origin: Origin

    @property
    def graph(self) -> Graph:
        return Graph._make(self.columns[name] for name in Graph._fields)

    @property
    def vocabulary(self) -> Vocabulary:
        return self.vocabularies["run_label"]


@kernel
def _pack(arcs: Arcs, time: Array, given: Array, posterior: Array) -> tuple[Any, ...]:
    """The fields of `Graph`, the acoustic costs in 16 bits, and the exponent of their step."""
    source, target, label, acoustic, _ = arcs
    n, states = len(source), len(time)
    state_time, state_posterior = np.empty(states, np.int32), np.empty(states, np.float32)
    for s in range(states):
        state_time[s], state_posterior[s] = int(time[s] * 1000 + 0.5), posterior[s]
    first_run, labels, firsts = np.empty(states + 1, np.int32), np.empty(n + 1, np.int32), np.empty(n + 1, np.int32)
    runs, largest = 0, np.float32(1e-9)
    for a in range(n):
        before = max(a - 1, 0)
        labels[runs], firsts[runs] = label[a], a
        runs += (a == 0) | (source[a] != source[before]) | (label[a] != label[before])
        first_run[source[a] + 1] = runs
        largest = max(largest, abs(acoustic[a]))
    first_run[0], first_run[states], firsts[runs] = 0, runs, n
    run_label, run_first_arc = np.empty(runs, np.int32), np.empty(runs + 1, np.int32)
    for r in range(runs):
        run_label[r] = labels[r]
    for r in range(runs + 1):
        run_first_arc[r] = firsts[r]
    exponent = math.ceil(math.log2(largest / 32767))
    step, high = np.empty(n, np.uint16), np.empty(n * (states > 0xFFFF), np.uint16)
    probability, steps, per_step = np.empty(n, np.float32), np.empty(n, np.int16), np.float32(2.0**-exponent)
    for a in range(n):
        step[a], probability[a], steps[a] = target[a] - source[a], given[a], np.rint(acoustic[a] * per_step)
    for a in range(len(high)):
        high[a] = (target[a] - source[a]) >> 16
    return state_time, state_posterior, first_run, run_label, run_first_arc, step, high, probability, steps, exponent


def compile_record(lattice: Lattice) -> Record:
    given, posterior, total = lattice.posteriors
    *graph, steps, exponent = _pack(lattice.arcs, lattice.time, given, posterior)
    columns = dict(zip(Graph._fields, graph, strict=True))
    if 2.0 ** (exponent - 1) * abs(lattice.acoustic_scale) <= _ACOUSTIC_ERROR:
        columns["arc_acoustic_steps"], columns["acoustic_exponent"] = steps, np.array([exponent], np.int16)
    else:
        columns["arc_acoustic"] = lattice.acoustic.astype(np.float32)
    vocabularies = {"run_label": lattice.vocabulary}
    if phones := lattice.phones:
        vocabularies["phone_label"] = phones.vocabulary
        columns |= {
            "arc_first_phone": phones.first.astype(np.int32),
            "phone_label": phones.label.astype(np.int32),
            "phone_length": phones.length.astype(np.float32),
            "phone_acoustic": phones.acoustic.astype(np.float32),
        }
    if written_of(lattice) or within_of(lattice):
        columns |= written.columns_of(lattice)
    return Record(lattice.place, lattice.acoustic_scale, total, columns, vocabularies, lattice.origin)


def acoustic_costs(record: Record) -> Array:
    columns = record.columns
    if "arc_acoustic" in columns:
        return columns["arc_acoustic"].copy()
    return columns["arc_acoustic_steps"] * np.float32(2.0 ** int(columns["acoustic_exponent"][0]))


def arcs_of(graph: Graph) -> tuple[Array, Array, Array]:
    """Each arc's source, target and label."""
    states = np.arange(len(graph.state_time), dtype=np.int32)
    source = np.repeat(states, np.diff(graph.run_first_arc[graph.state_first_run]))
    target = source + graph.arc_step
    if len(graph.arc_step_high):
        target += graph.arc_step_high.astype(np.int32) << 16
    return source, target, np.repeat(graph.run_label, np.diff(graph.run_first_arc))


def restore_lattice(record: Record, unit: str) -> Lattice:
    """A lattice whose paths cost what the indexed one's did. Graph costs are pushed, so only their sums compare."""
    columns, graph, place = record.columns, record.graph, record.place
    source, target, label = arcs_of(graph)
    acoustic = acoustic_costs(record)
    graph_cost = -graph.arc_probability.astype(np.float64) - record.acoustic_scale * acoustic.astype(np.float64)
    graph_cost[target == len(graph.state_time) - 1] -= record.total
    phones = None
    if "arc_first_phone" in columns:
        phones = PhoneTimes(
            record.vocabularies["phone_label"],
            columns["arc_first_phone"].copy(),
            *(np.array(columns.get(f"phone_{name}", ()), dtype) for name, dtype in _PHONE_COLUMNS),
        )
    lattice = Lattice(
        place.name,
        record.vocabulary,
        source,
        target,
        label,
        acoustic,
        graph=graph_cost.astype(np.float32),
        time=graph.state_time / 1000,
        acoustic_scale=record.acoustic_scale,
        unit=unit,
        recording=place.recording,
        channel=place.channel,
        offset=place.offset,
        duration=place.duration,
        speaker=place.speaker,
        phones=phones,
        origin=record.origin,
    )
    return with_text(lattice, written.words_in(columns), written.within_in(columns))


_PHONE_COLUMNS = (("label", np.int32), ("length", np.float32), ("acoustic", np.float32))

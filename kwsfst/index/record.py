"""One utterance in its stored form: the lattice with its weights pushed.

A state has its time, its log posterior and its runs. A run is the arcs that leave one state with one label. An
arc has the step to its target and its log probability given its source. A factor's posterior is then its first
state's posterior times its arcs' probabilities.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kwsfst.arrays import Array
from kwsfst.compiled import kernel
from kwsfst.lattice.lattice import Lattice, PhoneTimes
from kwsfst.lattice.utterance import Utterance
from kwsfst.lattice.vocabulary import Vocabulary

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

    @property
    def graph(self) -> Graph:
        return Graph._make(self.columns[name] for name in Graph._fields)

    @property
    def vocabulary(self) -> Vocabulary:
        return self.vocabularies["run_label"]


@kernel
def _find_runs(source: Array, label: Array, states: int, slot: Array) -> tuple[Array, Array, Array, Array]:
    """Group each state's arcs by label, in order of first appearance. `slot` is scratch, one for each label."""
    state_first_run = np.empty(states + 1, np.int32)
    run_label, run_first_arc = np.empty(len(source), np.int32), np.empty(len(source) + 1, np.int32)
    order, fill = np.empty(len(source), np.int32), np.empty(len(source), np.int32)
    runs = end = 0
    for s in range(states):
        state_first_run[s] = first = runs
        begin = end
        while end < len(source) and source[end] == s:
            r = slot[label[end]]
            if not (first <= r < runs and run_label[r] == label[end]):
                r = slot[label[end]] = runs
                run_label[r], fill[r] = label[end], 0
                runs += 1
            fill[r] += 1
            end += 1
        at = begin
        for r in range(first, runs):
            run_first_arc[r] = at
            at += fill[r]
            fill[r] = run_first_arc[r]
        for a in range(begin, end):
            order[fill[slot[label[a]]]] = a
            fill[slot[label[a]]] += 1
    state_first_run[states], run_first_arc[runs] = runs, len(source)
    return state_first_run, run_label[:runs], run_first_arc[: runs + 1], order


def compile_record(lattice: Lattice) -> Record:
    pushed = lattice.posteriors
    slot = np.empty(len(lattice.vocabulary), np.int32)
    first_run, run_label, first_arc, order = _find_runs(lattice.source, lattice.label, lattice.num_states, slot)
    step = lattice.target.take(order) - lattice.source
    columns = {
        "state_time": np.rint(lattice.time * 1000).astype(np.int32),
        "state_posterior": pushed.state.astype(np.float32),
        "state_first_run": first_run,
        "run_label": run_label.copy(),
        "run_first_arc": first_arc.copy(),
        "arc_step": step.astype(np.uint16),
        "arc_step_high": (step >> 16).astype(np.uint16) if lattice.num_states > 0xFFFF else np.empty(0, np.uint16),
        "arc_probability": pushed.given_source.astype(np.float32).take(order),
        **_pack_acoustic(lattice.acoustic.take(order), lattice.acoustic_scale),
    }
    vocabularies = {"run_label": lattice.vocabulary}
    if lattice.phones:
        phones = lattice.phones.take(order)
        vocabularies["phone_label"] = phones.vocabulary
        columns |= {
            "arc_first_phone": phones.first,
            "phone_label": phones.label.astype(np.int32),
            "phone_length": phones.length.astype(np.float32),
            "phone_acoustic": phones.acoustic.astype(np.float32),
        }
    return Record(lattice.place, lattice.acoustic_scale, pushed.total, columns, vocabularies)


def _pack_acoustic(acoustic: Array, scale: float) -> dict[str, Array]:
    """16 bits for each cost, where that moves no scaled cost by more than _ACOUSTIC_ERROR."""
    exponent = math.frexp(max(acoustic.max(), -acoustic.min(), 1e-9) / 32767)[1]
    if 2.0 ** (exponent - 1) * abs(scale) > _ACOUSTIC_ERROR:
        return {"arc_acoustic": acoustic}
    steps = np.rint(acoustic * np.float32(2.0**-exponent)).astype(np.int16)
    return {"arc_acoustic_steps": steps, "acoustic_exponent": np.array([exponent], np.int16)}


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
    return Lattice(
        place.name,
        record.vocabulary,
        *(source, target, label, acoustic, graph_cost.astype(np.float32), graph.state_time / 1000),
        acoustic_scale=record.acoustic_scale,
        unit=unit,
        recording=place.recording,
        channel=place.channel,
        offset=place.offset,
        duration=place.duration,
        speaker=place.speaker,
        phones=phones,
    )


_PHONE_COLUMNS = (("label", np.int32), ("length", np.float32), ("acoustic", np.float32))

"""One utterance in its stored form: the lattice with its weights pushed.

A state has its time, its log posterior and its runs. A run is adjacent arcs that leave it with one label. An
arc has the step to its target and its log probability given its source. A factor's posterior is then its first
state's posterior times its arcs' probabilities.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kwsfst.index import written
from kwsfst.lattice.lattice import Lattice, PhoneTimes
from kwsfst.lattice.origin import Origin
from kwsfst.lattice.transcribed import Transcribed, with_text
from kwsfst.lattice.vocabulary import Vocabulary
from kwsfst.runtime.arrays import Array
from kwsfst.values.utterance import Utterance

# A log probability is stored as a 32-bit float less this many bits. That moves a probability by under 6e-6.
DROPPED_BITS = 8
_PHONE_COLUMNS = (("label", np.int32), ("length", np.float32), ("acoustic", np.float32))


class Graph(NamedTuple):
    """What composition reads. `arc_step_high` is empty except in format 1, whose steps have 16 bits."""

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
    """`columns` are those of `Graph`, `arc_acoustic` and any `side_columns`. `total` is the lattice's log weight.

    `vocabularies` has one entry for each column that holds labels.
    """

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


def side_columns(lattice: Lattice) -> tuple[dict[str, Array], dict[str, Vocabulary]]:
    """The true phones and the written words, which few lattices have; and the vocabularies of their labels."""
    columns = written.columns_of(lattice) if isinstance(lattice, Transcribed) else {}
    if not (phones := lattice.phones):
        return columns, {}
    columns["arc_first_phone"] = phones.first.astype(np.int32)
    columns |= {f"phone_{name}": getattr(phones, name).astype(dtype) for name, dtype in _PHONE_COLUMNS}
    return columns, {"phone_label": phones.vocabulary}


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
    acoustic = columns["arc_acoustic"]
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

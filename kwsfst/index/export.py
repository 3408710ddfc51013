"""The index as a real OpenFst transducer: the executable definition of what search computes.

A path reads a factor, and writes its utterance, its start and its end. Its weight, in the log semiring, is the
factor's posterior there. Composing a query with it and summing by output gives every match.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats.openfst import Arcs, arcs, make_fst
from kwsfst.index.record import Graph, arcs_of
from kwsfst.index.snapshot import Snapshot
from kwsfst.lattice.vocabulary import SILENCE, Vocabulary
from kwsfst.runtime.arrays import Array, Seconds, ranges
from kwsfst.runtime.progress import progress

START, END = 0, 1
# The transducer is built whole in memory, as OpenFst loads it.
MOST_ARCS = 80_000_000

Utterances = Iterator[tuple[list[Arcs], int, Seconds]]
"""Each utterance's arcs, the next free state, and its duration."""


class Outputs(dict[str, int]):
    """The output symbols: utterance names, and times such as "@1.250"."""

    def name(self, text: str) -> int:
        return self.setdefault(text, len(self))

    def times(self, milliseconds: Array) -> Array:
        moments, which = np.unique(milliseconds, return_inverse=True)
        return np.array([self.name(f"@{moment / 1000:.3f}") for moment in moments.tolist()], int)[which]


def factor_fst(snapshot: Snapshot, vocabulary: Vocabulary, utterances: Callable[[Outputs], Utterances]) -> Any:
    outputs, parts, states, size = Outputs({"<eps>": 0}), [arcs([], [], [], [], [])], 2, 0
    with progress("Exporting", snapshot.duration) as advance:
        for own, states, duration in utterances(outputs):  # noqa: B007
            parts += own
            if (size := size + sum(len(part.source) for part in own)) > MOST_ARCS:
                raise InputError(f"an export holds at most {MOST_ARCS:,} arcs. Export a smaller index.", snapshot.path)
            advance(duration)
    return make_fst(parts, np.arange(states) == END, vocabulary.ids, outputs)


def _pauses(time: Array, source: Array, target: Array, cost: Array, longest: int) -> tuple[Array, Array, Array]:
    """Every way to cross up to `longest` milliseconds on these silent arcs, summed by its two ends."""
    first = np.searchsorted(source, np.arange(len(time) + 1))
    begin, end, weight = source, target, np.exp(-cost.astype(float))
    found = [(source[:0], target[:0], weight[:0])]
    while (short := time[end] - time[begin] <= longest).any():
        pairs, which = np.unique(begin[short].astype(np.int64) * len(time) + end[short], return_inverse=True)
        begin, end, weight = pairs // len(time), pairs % len(time), np.bincount(which, weight[short])
        found.append((begin, end, weight))
        pause, arc = ranges(first[end], first[end + 1])
        begin, end, weight = begin[pause], target[arc], weight[pause] * np.exp(-cost[arc])
    begin, end, weight = (np.concatenate(column) for column in zip(*found, strict=True))
    return begin[weight > 0], end[weight > 0], -np.log(weight[weight > 0])


def _factors(
    graph: Graph, labels: Array, silent: Array, longest: int, base: int, name: int, times: Array
) -> list[Arcs]:
    """Each lattice state is two: one that a word has just reached, and one that a word leaves."""
    source, target, label = arcs_of(graph)
    label, cost, states = labels[label], -graph.arc_probability, len(graph.state_time)
    entry, after, before = base, base + 1, base + 1 + states
    word, quiet = label > 0, silent[label]
    leaves, reached = np.unique(source[word]), np.unique(target[word])
    begin, end, pause = _pauses(graph.state_time, source[quiet], target[quiet], cost[quiet], longest)
    return [
        arcs(START, entry, 0, [name], 0),
        arcs(entry, before + leaves, 0, times[leaves], -graph.state_posterior[leaves]),
        arcs(before + source[word], after + target[word], label[word], 0, cost[word]),
        arcs(after + reached, before + reached, 0, 0, 0),
        arcs(after + begin, before + end, 0, 0, pause),
        arcs(after + reached, END, 0, times[reached], 0),
    ]


def factor_transducer(snapshot: Snapshot, unit: str = "word", max_silence: Seconds = 0.5) -> Any:
    """The recogniser's own lattices in one unit, as a `pynini.Fst` with symbol tables."""
    table = snapshot.table(unit)
    silent, longest = table.vocabulary.kinds(unit) == SILENCE, int(min(max_silence, 1e6) * 1000 + 0.5)

    def utterances(outputs: Outputs) -> Utterances:
        base = 2
        for segment, (to_index, _) in zip(table.segments, table.maps, strict=True):
            for u in np.flatnonzero(segment.live).tolist():
                record = segment.record(u)
                name, times = outputs.name(record.place.name), outputs.times(record.graph.state_time)
                parts = _factors(record.graph, to_index, silent, longest, base, name, times)
                base += 2 * len(times) + 1
                yield parts, base, record.place.duration

    return factor_fst(snapshot, table.vocabulary, utterances)

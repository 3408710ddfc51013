"""The index as a real OpenFst transducer: the executable definition of what search computes.

A path reads a factor, and writes its utterance, its start and its end. Its weight, in the log semiring, is the
factor's posterior there. Composing a query with it and summing by output gives every match.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kwsfst.arrays import Array, Seconds
from kwsfst.errors import InputError, require
from kwsfst.formats.openfst import vector_fst_bytes
from kwsfst.index.record import Graph, arcs_of
from kwsfst.index.snapshot import Snapshot
from kwsfst.lattice.vocabulary import SILENCE
from kwsfst.progress import progress

_START, _END = 0, 1
# The transducer is built whole in memory, as OpenFst loads it.
MOST_ARCS = 60_000_000


class _Arcs(NamedTuple):
    source: Array
    target: Array
    reads: Array
    writes: Array
    cost: Array


def _arcs(source: Any, target: Any, reads: Any, writes: Any, cost: Any) -> _Arcs:
    types = (np.int32,) * 4 + (np.float32,)
    columns = np.broadcast_arrays(source, target, reads, writes, cost)
    return _Arcs(*(column.astype(kind).reshape(-1) for column, kind in zip(columns, types, strict=True)))


def _pauses(time: Array, source: Array, target: Array, cost: Array, longest: int) -> tuple[Array, Array, Array]:
    """Every way to cross up to `longest` milliseconds on these silent arcs, summed by its two ends."""
    first = np.searchsorted(source, np.arange(len(time) + 1))
    begin, end, weight = source, target, np.exp(-cost.astype(float))
    found = [(source[:0], target[:0], weight[:0])]
    while (short := time[end] - time[begin] <= longest).any():
        pairs, which = np.unique(begin[short].astype(np.int64) * len(time) + end[short], return_inverse=True)
        begin, end, weight = pairs // len(time), pairs % len(time), np.bincount(which, weight[short])
        found.append((begin, end, weight))
        counts = first[end + 1] - first[end]
        arc = np.arange(counts.sum()) + np.repeat(first[end] - np.cumsum(counts) + counts, counts)
        begin, end, weight = np.repeat(begin, counts), target[arc], np.repeat(weight, counts) * np.exp(-cost[arc])
    begin, end, weight = (np.concatenate(column) for column in zip(*found, strict=True))
    return begin[weight > 0], end[weight > 0], -np.log(weight[weight > 0])


def _factors(
    graph: Graph, labels: Array, silent: Array, longest: int, base: int, name: int, times: Array
) -> list[_Arcs]:
    """One utterance's part. Each lattice state is two: one that a word has just reached, and one that a word leaves."""
    source, target, label = arcs_of(graph)
    label, cost, states = labels[label], -graph.arc_probability, len(graph.state_time)
    entry, after, before = base, base + 1, base + 1 + states
    word, quiet = label > 0, silent[label]
    leaves, reached = np.unique(source[word]), np.unique(target[word])
    begin, end, pause = _pauses(graph.state_time, source[quiet], target[quiet], cost[quiet], longest)
    return [
        _arcs(_START, entry, 0, [name], 0),
        _arcs(entry, before + leaves, 0, times[leaves], -graph.state_posterior[leaves]),
        _arcs(before + source[word], after + target[word], label[word], 0, cost[word]),
        _arcs(after + reached, before + reached, 0, 0, 0),
        _arcs(after + begin, before + end, 0, 0, pause),
        _arcs(after + reached, _END, 0, times[reached], 0),
    ]


def factor_transducer(snapshot: Snapshot, tier: str = "word", max_silence: Seconds = 0.5) -> Any:
    """A `pynini.Fst` with symbol tables. Its output symbols are utterance names, and times such as "@1.250"."""
    pynini = require("pynini")
    vocabulary, graphs = snapshot.graphs(tier)
    silent, longest = vocabulary.kinds(tier) == SILENCE, int(min(max_silence, 1e6) * 1000 + 0.5)
    outputs, parts, base, size = {"<eps>": 0}, [], 2, 0
    with progress("Exporting", snapshot.duration) as advance:
        for place, graph, labels in graphs:
            moments, which = np.unique(graph.state_time, return_inverse=True)
            times = np.array([outputs.setdefault(f"@{ms / 1000:.3f}", len(outputs)) for ms in moments.tolist()])
            name = outputs.setdefault(_symbol(place.name), len(outputs))
            parts += _factors(graph, labels, silent, longest, base, name, times[which])
            base += 2 * len(graph.state_time) + 1
            size += len(graph.arc_step)
            if size > MOST_ARCS:
                raise InputError(f"an export holds at most {MOST_ARCS:,} arcs. Export a smaller index.", snapshot.path)
            advance(place.duration)
    if not parts:
        raise InputError(f"the index has no {tier} tier.", snapshot.path)
    arcs = _Arcs(*(np.concatenate(column) for column in zip(*parts, strict=True)))
    final = np.full(base, np.inf, np.float32)
    final[_END] = 0
    fst = pynini.Fst.read_from_string(vector_fst_bytes(*arcs, final, "log")).connect().arcsort("ilabel")
    inputs = {_symbol(word): label for label, word in enumerate(vocabulary.words) if word}
    return fst.set_input_symbols(_table(pynini, tier, inputs)).set_output_symbols(_table(pynini, "hits", outputs))


def _symbol(text: str) -> str:
    """Symbol tables in text form are split at white space."""
    return text.replace(" ", "%20").replace("\t", "%09")


def _table(pynini: Any, name: str, symbols: dict[str, int]) -> Any:
    table = pynini.SymbolTable(name)
    for symbol, label in symbols.items():
        table.add_symbol(symbol, label)
    return table


def export(snapshot: Snapshot, path: Path, tier: str = "word", max_silence: Seconds = 0.5) -> Path:
    """Write the transducer, with its tables beside it as .isyms and .osyms. In a folder it is named index.fst."""
    fst = factor_transducer(snapshot, tier, max_silence)
    if path.is_dir() or not path.suffix:
        path.mkdir(parents=True, exist_ok=True)
        path = path / "index.fst"
    path.write_bytes(fst.write_to_string())
    fst.input_symbols().write_text(str(path.with_suffix(".isyms")))
    fst.output_symbols().write_text(str(path.with_suffix(".osyms")))
    return path

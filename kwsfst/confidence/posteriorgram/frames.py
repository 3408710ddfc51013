"""What the recognisers heard in each frame: all of a lattice's words, spelled out and summed."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kwsfst.index.merged import STEP, Merged, cell_of
from kwsfst.index.record import Graph
from kwsfst.index.segment import Segment
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.tiers import Tier
from kwsfst.lattice.vocabulary import Vocabulary
from kwsfst.query import english
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.runtime.compiled import kernel

FRAME: Seconds = cell_of("word") / 1000
# A frame begins with the word lattice's acoustic cost. Each tier then has these columns, and after them its units'.
COST = 0
_STARTS, _LIKELY_STARTS, _SURENESS, _HEARD_SURENESS, _SIZE, _PACE, _PROGRESS, _DENSITY, _RARITY, _UNITS = range(10)
RARITY = COST + 1 + _RARITY
# An arc whose two stored costs are both above this changes no column by much.
_NEGLIGIBLE = round(-math.log(0.002) / STEP)

Inventories = Mapping[str, Sequence[str]]
"""The units that have columns, by tier's name. The first tier is of words, and the others are separate decodes."""


class _Words(NamedTuple):
    """A segment's `Spelling`, with each unit as its column; and how rare each word is, about 1 for a name."""

    first: Array
    start: Array
    column: Array
    probability: Array
    rarity: Array


def _width(tier: str, units: Sequence[str]) -> int:
    """Silence is a unit. A word lattice has each unit twice: by the acoustic pass, and by the posterior."""
    return _UNITS + (len(units) + 1) * (1 if "-" in tier else 2)


def frame_width(inventories: Inventories) -> int:
    return COST + 1 + sum(_width(*entry) for entry in inventories.items())


class Frames:
    """Reads the utterances of one index."""

    def __init__(self, snapshot: Snapshot, inventories: Inventories) -> None:
        self.snapshot, self._inventories = snapshot, inventories
        self._tiers = [tier for name in inventories for tier in snapshot.tiers if tier.name == name]

    def has(self, rows: Array) -> Array:
        """Which rows have all the tiers."""
        held = np.full(len(rows), len(self._tiers) == len(self._inventories))
        for tier in self._tiers:
            with_tier = np.array([tier.kind in segment.info.tiers for segment in self.snapshot.segments])
            own = self.snapshot.twins(tier.unit)[rows]
            held &= (own >= 0) & with_tier[self.snapshot.first_rows.searchsorted(own, "right") - 1]
        return held

    def lengths(self, rows: Array) -> Array:
        return np.array([int(self.snapshot.utterances[row].duration / FRAME) + 1 for row in rows.tolist()], np.int64)

    def read(self, rows: Array, first: Array, lengths: Array, size: int) -> Array:
        """`size` frames, in which each row has its length from its `first` on. The others are zero."""
        frames = np.zeros((size, frame_width(self._inventories)), np.float32)
        column = COST + 1
        for tier in self._tiers:
            units = self._inventories[tier.name]
            second, scale = (len(units) + 1) * (tier.unit == "word"), cell_of(tier.unit) / cell_of("word")
            for row, begin, length in zip(self.snapshot.twins(tier.unit)[rows].tolist(), first, lengths, strict=True):
                segment, u = self.snapshot.utterances.locate(row)
                arcs, words = segment.merged(u), self._words(segment, tier)
                _add_arcs(arcs, words, scale, column, second, frames[begin : begin + length])
            column += _width(tier.name, units)
        # The root lets the runners-up count.
        np.sqrt(frames, out=frames)
        for row, begin, length in zip(rows.tolist(), first, lengths, strict=True):
            frames[begin : begin + length, COST] = self._relative_cost(row, length)
        return frames

    def _words(self, segment: Segment, tier: Tier) -> _Words:
        units = tuple(self._inventories[tier.name])

        def make() -> _Words:
            spelling, numbers = segment.spelling(tier.kind), {unit: n for n, unit in enumerate(units, 1)}
            column = np.array([numbers.get(unit, 0) for unit in spelling.units.words], np.int32)[spelling.symbols]
            return _Words(spelling.first, spelling.start, column, spelling.probability, _rarities(segment.vocabulary()))

        return self.snapshot.memo(("spelled frames", segment.info.file, tier, units), make)

    def _relative_cost(self, row: int, length: int) -> Array:
        """The expected acoustic cost of each frame, as a share above the utterance's usual one."""
        record = self.snapshot.record(row)
        cost = np.cumsum(_cost_steps(record.graph, record.columns["arc_acoustic"], length))[:length]
        usual = np.partition(cost, length // 2)[length // 2]
        # Some decoders' costs are negative or about zero, and a transcript has none.
        return 2 * ((cost - usual) / (abs(usual) + 1e-6)).clip(-1, 2)


def rarity(words: Sequence[str]) -> Array:
    """In English. The words of other languages are nearly all alike, so their models learn nothing from it."""
    return (english.costs(english.word_ids(words)) / english.UNKNOWN_COST).astype(np.float32)


@lru_cache(maxsize=4)
def _rarities(vocabulary: Vocabulary) -> Array:
    return rarity(vocabulary.folded)


@kernel
def _cost_steps(graph: Graph, acoustic: Array, length: int) -> Array:
    """How the expected cost of a frame differs from the last one's."""
    steps, per_millisecond = np.zeros(length + 1), 1 / (1000 * FRAME)
    for s in range(len(graph.state_time)):
        begin = min(max(int(graph.state_time[s] * per_millisecond + 0.5), 0), length)
        first, last = graph.state_first_run[s], graph.state_first_run[s + 1]
        for a in range(graph.run_first_arc[first], graph.run_first_arc[last]):
            target = s + np.int64(graph.arc_step[a])
            if len(graph.arc_step_high):
                target += np.int64(graph.arc_step_high[a]) << 16
            end = min(max(int(graph.state_time[target] * per_millisecond + 0.5), 0), length)
            rate = math.exp(graph.state_posterior[s] + graph.arc_probability[a]) * acoustic[a] / max(end - begin, 1)
            steps[begin] += rate
            steps[end] -= rate
    return steps


@kernel
def _add_arcs(arcs: Merged, words: _Words, scale: float, column: int, second: int, frames: Array) -> None:
    """A word's units share its time evenly. `scale` is a cell in frames; the posterior's units are `second` later."""
    for a in range(len(arcs.start)):
        label, begin, length = arcs.label[a], arcs.start[a] * scale, arcs.length[a] * scale
        if min(arcs.heard[a], arcs.posterior[a]) > _NEGLIGIBLE or begin >= len(frames):
            continue
        heard, posterior = math.exp(-STEP * arcs.heard[a]), math.exp(-STEP * arcs.posterior[a])
        frames[int(begin), column + _STARTS] += heard
        frames[int(begin), column + _LIKELY_STARTS] += posterior
        for v in range(words.first[label], words.first[label + 1]):
            size = words.start[v + 1] - words.start[v]
            pace = length / max(size, 1)
            for g in range(size):
                unit, start, end = words.column[words.start[v] + g], begin + g * pace, begin + (g + 1) * pace
                for t in range(int(start), min(math.ceil(end), len(frames))):
                    share = max(min(t + 1.0, end) - max(t, start), 0.0) * words.probability[v]
                    frames[t, column + _UNITS + unit] += heard * share
                    frames[t, column + _UNITS + second + unit] += posterior * share
                    if unit:
                        frames[t, column + _SURENESS] += posterior * posterior * share
                        frames[t, column + _HEARD_SURENESS] += heard * heard * share
                        frames[t, column + _SIZE] += posterior * share * size / 6
                        frames[t, column + _PACE] += heard * share * pace / 3
                        frames[t, column + _PROGRESS] += heard * share * (g + 0.5) / size
                        frames[t, column + _DENSITY] += share / 30
                        frames[t, column + _RARITY] += posterior * share * (2 * words.rarity[label]) ** 2

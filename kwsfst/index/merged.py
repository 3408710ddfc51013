"""The time-merged lattice, which the sub-word tiers spell out.

States that fall in one cell of time become one, and arcs that then agree become one. So any word may follow any
other that ends where it starts. A word the recogniser lacks is heard as a string of words that its language
model dislikes, so arcs are weighed by a second forward-backward pass that leans on the acoustic scores.
"""

import math
from typing import NamedTuple

import numpy as np

from kwsfst.index.record import Record, acoustic_costs, arcs_of
from kwsfst.lattice.kernels import push
from kwsfst.lattice.vocabulary import SILENCE
from kwsfst.runtime.arrays import Array, ranges
from kwsfst.runtime.compiled import kernel

# Probabilities are stored as a byte: their cost, in steps of this many nats.
STEP = 1 / 20
# An arc of this length is longer than a byte can say, and leads nowhere.
ENDLESS = 255
# An arc's true phone times: their number, then where each later one starts, in 255ths of the arc.
CUTS = 16
_ACOUSTIC_WEIGHT, _LM_WEIGHT = 1.4, 0.3
_LEAST_MASS = 0.001


class Merged(NamedTuple):
    """Arcs in order of start. Silence has label 0. `heard` is the acoustic pass's posterior."""

    start: Array
    length: Array
    label: Array
    heard: Array
    posterior: Array
    cuts: Array


def cell_of(unit: str) -> int:
    """The milliseconds in a cell. A separately decoded unit is too short to be rounded."""
    return 30 if unit == "word" else 10


@kernel
def _merge(
    source: Array, target: Array, label: Array, cell: Array, heard: Array, posterior: Array
) -> tuple[Array, Array]:
    """Rows of start, length, label and likeliest arc; and of summed `heard`, summed `posterior` and that arc's."""
    keys, sums = np.empty((len(source), 4), np.int32), np.empty((len(source), 3), np.float32)
    size = 1024
    while size < 2 * len(source):
        size *= 2
    # A slot holds a row plus one. Rows that start before the present cell count as free.
    slots = np.zeros(size, np.int32)
    count = first = 0
    mask, now = 0, -1
    for a in range(len(source)):
        start = cell[source[a]]
        if start != now:
            now, first, stop, mask = start, count, a, 63
            while stop < len(source) and cell[source[stop]] == start:
                stop += 1
            while mask < 2 * (stop - a) and mask < size - 1:
                mask = 2 * mask + 1
        length = min(cell[target[a]] - start, ENDLESS)
        if length == 0 and label[a] == 0:
            continue
        length = max(length, 1)
        slot = ((label[a] * 257 + length) * 40503 >> 4) & mask
        row = slots[slot] - 1
        while row >= first and not (keys[row, 2] == label[a] and keys[row, 1] == length):
            slot = (slot + 1) & mask
            row = slots[slot] - 1
        if row < first:
            row, slots[slot] = count, count + 1
            count += 1
            keys[row, 0], keys[row, 1], keys[row, 2] = start, length, label[a]
            sums[row, 0], sums[row, 1], sums[row, 2] = 0.0, 0.0, -1.0
        sums[row, 0] += heard[a]
        sums[row, 1] += posterior[a]
        if heard[a] > sums[row, 2]:
            keys[row, 3], sums[row, 2] = a, heard[a]
    return keys[:count], sums[:count]


def _as_bytes(probability: Array) -> Array:
    return np.rint(np.log(probability.clip(math.exp(-255 * STEP), 1)) * np.float32(-1 / STEP)).astype(np.uint8)


def merge_record(record: Record, unit: str) -> Merged:
    graph = record.graph
    source, target, label = arcs_of(graph)
    posterior = heard = np.exp(graph.state_posterior.take(source) + graph.arc_probability)
    acoustic = acoustic_costs(record)
    if acoustic.any():
        cost = acoustic * np.float64((_ACOUSTIC_WEIGHT - _LM_WEIGHT) * record.acoustic_scale)
        cost -= _LM_WEIGHT * graph.arc_probability
        given, state, _ = push(source, target, cost, len(graph.state_time))
        heard = np.exp((state.take(source) + given).astype(np.float32))
    label[record.vocabulary.kinds(unit).take(label) == SILENCE] = 0
    cell = (graph.state_time + cell_of(unit) // 2) // np.int32(cell_of(unit))
    keys, sums = _merge(source, target, label, cell, heard, posterior)
    kept = np.flatnonzero(sums[:, 0] + sums[:, 1] >= _LEAST_MASS)
    (start, length, label, arc), masses = keys.take(kept, axis=0).T.copy(), _as_bytes(sums.take(kept, axis=0).T)
    cuts = _cuts(record, arc) if "arc_first_phone" in record.columns else np.empty(0, np.uint8)
    return Merged(start, length.astype(np.uint8), label, masses[0].copy(), masses[1].copy(), cuts)


def _cuts(record: Record, arc: Array) -> Array:
    first, lengths = record.columns["arc_first_phone"], record.columns.get("phone_length", np.empty(0))
    counts = first[arc + 1] - first[arc]
    counts[counts >= CUTS] = 0
    owner, phone = ranges(first[arc], first[arc] + counts)
    elapsed = np.append(0, np.cumsum(lengths, dtype=float))
    began, total = elapsed[first[arc]], elapsed[first[arc + 1]] - elapsed[first[arc]]
    cuts = np.zeros((len(arc), CUTS), np.uint8)
    cuts[owner, phone - first[arc][owner]] = np.rint(255 * (elapsed[phone] - began[owner]) / (total[owner] + 1e-9))
    cuts[:, 0] = counts
    return cuts.reshape(-1)

"""The factor transducer's first level, determinized: every word's merged hits."""

import math

import numpy as np

from kwsfst.index.record import Graph
from kwsfst.index.spans import END, FIELDS, START, TOTAL, add_span, merge_spans
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel, step, whole_number

# A posting is a row of 32-bit values: the last is a float's bits, which sort as the float does.
UTTERANCE, FROM, UNTIL, POSTERIOR, WIDTH = range(5)


@step
def step_of(arc_step: Array, arc_step_high: Array, arc: int) -> int:
    return whole_number(arc_step[arc]) + (whole_number(arc_step_high[arc]) << 16 if len(arc_step_high) else 0)


@kernel
def word_hits(graph: Graph, labels: int, utterance: int) -> tuple[Array, Array]:
    """The label and the posting of each hit of each word in one utterance."""
    time, posterior, first_run, run_label, first_arc, arc_step, step_high, probability = graph
    runs, slot = len(run_label), np.empty(labels, np.int32)
    # Chain each label's runs in order of time.
    following, run_state = np.empty(runs, np.int32), np.empty(runs, np.int32)
    for r in range(runs):
        slot[run_label[r]] = -1
    for s in range(len(time) - 1, -1, -1):
        for r in range(first_run[s + 1] - 1, first_run[s] - 1, -1):
            following[r], run_state[r] = slot[run_label[r]], s
            slot[run_label[r]] = r

    arcs = len(arc_step)
    spans, leaders = np.empty((arcs, FIELDS), np.float64), np.empty(arcs, np.int64)
    found, mass = np.empty((arcs, WIDTH), np.int32), np.empty(arcs, np.float32)
    hits = 0
    for first in range(runs):
        if slot[run_label[first]] != first or run_label[first] == 0:
            continue
        count, r = whole_number(0), first
        while r >= 0:
            s = run_state[r]
            for a in range(first_arc[r], first_arc[r + 1]):
                share = math.exp(posterior[s] + probability[a])
                count = add_span(
                    spans,
                    count,
                    float(time[s]),
                    float(time[s + step_of(arc_step, step_high, a)]),
                    np.float64(share),
                    0.0,
                )
            r = following[r]
        for h in range(merge_spans(spans, count, np.bool_(False), leaders)):  # type: ignore[arg-type]
            i = leaders[h]
            found[hits, 0], found[hits, FROM], found[hits, UNTIL] = run_label[first], spans[i, START], spans[i, END]
            mass[hits] = min(spans[i, TOTAL], 1.0)
            hits += mass[hits] > 0
    label, postings = np.empty(hits, np.int32), np.empty((hits, WIDTH), np.int32)
    for h in range(hits):
        label[h], postings[h, UTTERANCE], postings[h, POSTERIOR] = (
            found[h, 0],
            utterance,
            np.float32(mass[h]).view(np.int32),
        )
        postings[h, FROM], postings[h, UNTIL] = found[h, FROM], found[h, UNTIL]
    return label, postings


@kernel
def _deal(label: Array, postings: Array, order: Array, place: Array) -> Array:
    """Deal the postings out to their labels, in `order`. `place` starts as each label's first row."""
    dealt = np.empty((len(order), WIDTH), np.int32)
    for i in range(len(order)):
        row = order[i] & 0xFFFFFFFF
        to = place[label[row]]
        place[label[row]] = to + 1
        for field in range(WIDTH):
            dealt[to, field] = postings[row, field]
    return dealt


def invert(label: Array, postings: Array, labels: int) -> dict[str, Array]:
    """The columns of a segment's posting lists: by label, and best first within each. Ties keep their order."""
    # Sorting keys that carry their rows is several times faster than an argsort.
    order = np.arange(len(label)) - (postings[:, POSTERIOR].astype(np.int64) << 32)
    order.sort()
    first = np.concatenate([[0], np.cumsum(np.bincount(label, minlength=labels))])
    return {
        "postings": _deal(label, postings, order, first.copy()).reshape(-1),
        "label_first_posting": first,
        "label_count": np.bincount(label, postings[:, POSTERIOR].view(np.float32), labels).astype(np.float64),
    }

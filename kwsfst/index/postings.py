"""The factor transducer's first level, determinized: every word's merged hits.

A stored posting is a row of five fields, each as wide as its segment needs. Where every hit runs from one state to
the next, as in a transcript, the postings are *positional*: they hold that state, and no times.
"""

from typing import Any, NamedTuple

import numpy as np

from kwsfst.index import packed
from kwsfst.index.access import LAYOUT, TO_SEGMENT, check, require, rows, whole
from kwsfst.index.packed import floats, numbers
from kwsfst.index.pushed import Pushed, Runs
from kwsfst.index.spans import END, FIELDS, MASS, START, TAG, TOTAL, merge_spans
from kwsfst.index.stored import LABEL_FIRST_POSTING, POSTINGS, open_times
from kwsfst.lattice.weights import unsigned
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel, step, whole_number
from kwsfst.runtime.prefetch import prefetch

# A hit is a row of 32-bit values. Its POSTERIOR is a float's bits, which sort as the float does. Its STATE is -1
# unless the hit ends at the next one. A posting has the fields before the LABEL.
UTTERANCE, FROM, UNTIL, POSTERIOR, STATE, LABEL, WIDTH = range(7)
# A segment's layout is the widths of those fields, and these two flags.
_ORDERED, _POSITIONAL = LABEL, LABEL + 1
FIRST_LAYOUT = (4, 4, 4, 4, 0, False, False)
# A layout ends with the bits of the posterior 1, which is that of all postings if they store none.
SURE = int(np.float32(1).view(np.int32))
_SURE_AT = 8 * (_POSITIONAL + 1)
_HITS_AHEAD = 24
_mask_of = step(packed.mask_of)


class _Room(NamedTuple):
    """`head` is each label's first run, and `following` each run's next. `moment` numbers the states' distinct times.

    `latest` is the last span to end at each moment.
    """

    head: Array
    following: Array
    moment: Array
    latest: Array
    spans: Array
    leaders: Array


@kernel
def word_hits(pushed: Pushed, runs: Runs, mass: Array, labels: int) -> Array:
    """The hits of each word of a batch, by utterance. `mass` is each arc's posterior."""
    arcs, states = len(pushed.source), len(pushed.time)
    room = _Room(
        np.empty(labels, np.int32),
        np.empty(len(runs.label), np.int32),
        np.empty(states, np.int32),
        np.empty(states, np.int32),
        np.empty((arcs + 1, FIELDS), np.float64),
        np.empty(arcs, np.int64),
    )
    hits, count = np.empty((arcs, WIDTH), np.int32), whole_number(0)
    for i in range(len(runs.first) - 1):
        count = _add_hits(pushed, runs, mass, i, room, hits, count)
    return hits[:count]


@step
def _add_hits(pushed: Pushed, runs: Runs, mass: Array, i: int, room: _Room, hits: Array, count: int) -> int:
    head, following, moment, latest, spans, leaders = room
    time = pushed.time[pushed.first_state[i] : pushed.first_state[i + 1]]
    label, state = runs.label[runs.first[i] : runs.first[i + 1]], runs.state[runs.first[i] :]
    first_arc, target = runs.first_arc[runs.first[i] + i :], pushed.target[pushed.first_arc[i] :]
    own_mass = mass[pushed.first_arc[i] :]
    _prepare(time, label, room)
    used = 0
    for first in range(len(label)):
        if head[unsigned(label[first])] != first or label[first] == 0:
            continue
        begin, alike, start, r = used, used, -1, first
        while r >= 0:
            s = unsigned(state[unsigned(r)])
            # Spans from `alike` on have this start. An arc joins the one of them that has its end.
            alike, start = alike if time[s] == start else used, time[s]
            for a in range(first_arc[unsigned(r)] + r, first_arc[unsigned(r + 1)] + r + 1):
                t = unsigned(target[unsigned(a)])
                held, spans[unsigned(used), MASS] = latest[unsigned(moment[t])], 0.0
                span = unsigned(held if held >= alike else used)
                spans[span, START], spans[span, END], spans[span, TAG] = start, time[t], s
                spans[span, MASS] += own_mass[unsigned(a)]
                latest[unsigned(moment[t])] = span
                used += held < alike
            r = following[unsigned(r)]
        for h in range(merge_spans(spans[begin:used], used - begin, np.bool_(False), leaders)):  # type: ignore[arg-type]
            span, hit = unsigned(begin + leaders[h]), unsigned(count)
            posterior, s = np.float32(min(spans[span, TOTAL], 1.0)), unsigned(spans[span, TAG])
            hits[hit, UTTERANCE], hits[hit, FROM], hits[hit, UNTIL] = i, spans[span, START], spans[span, END]
            hits[hit, POSTERIOR], hits[hit, LABEL] = np.float32(posterior).view(np.int32), label[first]
            hits[hit, STATE] = s if time[s + 1] == spans[span, END] else -1
            count += int(posterior > 0)
    return count


@step
def _prepare(time: Array, label: Array, room: _Room) -> None:
    """Number the moments, and chain each label's runs in order of time."""
    moment, before = -1, -1
    for s in range(len(time)):
        moment, before = moment + (time[s] != before), time[s]
        room.moment[s], room.latest[s] = moment, -1
    for r in range(len(label)):
        room.head[unsigned(label[r])] = -1
    for back in range(len(label)):
        r = unsigned(len(label) - 1 - back)
        room.following[r], room.head[unsigned(label[r])] = room.head[unsigned(label[r])], r


class Inverted(NamedTuple):
    columns: dict[str, Array]
    layout: list[int]


def invert(hits: Array, keys: Array, labels: int) -> Inverted:
    """A segment's posting lists: by label, best first, and then by their utterances' `keys` and in order of time."""
    bounds = np.searchsorted(hits[:, UTTERANCE], np.arange(len(keys) + 1, dtype=np.int32))
    survey = _Survey(
        np.zeros(labels + 1, np.int64), np.zeros(labels), np.zeros(WIDTH, np.int64), np.empty(len(hits), np.int64)
    )
    by_key = _survey(hits, bounds, keys.argsort(), survey)
    widths = [(bits.bit_length() + 7) // 8 for bits in survey.bits[:LABEL].tolist()]
    positional = bool(survey.bits[STATE] >= 0)
    for field in (FROM, UNTIL) if positional else (STATE,):
        widths[field] = 0
    if survey.ranks.max(initial=0) < 1 << 32:
        widths[POSTERIOR] = 0
    else:
        # Sorting keys that carry their rows is several times faster than an argsort.
        survey.ranks.sort()
    first = survey.counts.cumsum()
    data = np.zeros(len(hits) * sum(widths) + 4, np.uint8)
    _deal(hits, by_key, survey.ranks, first.copy(), np.array(widths), data)
    columns = {"postings": data, "label_first_posting": first, "label_count": survey.masses}
    return Inverted(columns | {"label_best": best_of_each(data, first, np.array(widths))}, [*widths, 1, positional])


def best_of_each(data: Array, first: Array, layout: Array) -> Array:
    """The utterance and the posterior of each label's first posting, as two floats, or zeros if it has none.

    They lie close together, so a search for the best few hits can pass over a segment and never touch its postings.
    """
    stride, held = int(layout[:LABEL].sum()), np.flatnonzero(np.diff(first))
    heads = np.append(data[first[held, None] * stride + np.arange(stride)], np.zeros(4, np.uint8))
    best = np.zeros((len(first) - 1, 2), np.float32)
    best[held, 0], best[held, 1] = unpack(heads, layout, len(held))
    return best.ravel()


class _Survey(NamedTuple):
    """`counts[label + 1]` hits have `masses[label]` in all. `bits` are those set in any value of each field.

    A hit's rank is how far its posterior's bits are from those of 1, above its position in order of key.
    """

    counts: Array
    masses: Array
    bits: Array
    ranks: Array


@kernel
def _survey(hits: Array, bounds: Array, utterances: Array, survey: _Survey) -> Array:
    """The rows of these utterances' hits, in turn."""
    by_key, count = np.empty(len(hits), np.uint32), 0
    for u in utterances:
        for row in range(bounds[u], bounds[u + 1]):
            h = unsigned(row)
            survey.counts[unsigned(hits[h, LABEL] + 1)] += 1
            survey.masses[unsigned(hits[h, LABEL])] += np.int32(hits[h, POSTERIOR]).view(np.float32)
            for field in range(LABEL):
                survey.bits[field] |= hits[h, field]
            by_key[unsigned(count)], survey.ranks[unsigned(count)] = h, SURE - hits[h, POSTERIOR] << 32 | count
            count += 1
    return by_key


@kernel
def _deal(hits: Array, by_key: Array, ranks: Array, place: Array, widths: Array, data: Array) -> None:
    """Deal the hits out to their labels, in the order of `ranks`. `place` starts as each label's first posting."""
    labels, dealt = np.empty(len(ranks), np.uint32), np.empty(len(ranks), np.uint32)
    for i in range(len(ranks)):
        labels[i] = hits[by_key[i], LABEL]
    for i in range(len(ranks)):
        label = labels[unsigned(ranks[i])]
        dealt[unsigned(place[label])] = by_key[unsigned(ranks[i])]
        place[label] += 1
    at = whole_number(data.ctypes.data)
    for i in range(len(dealt)):
        prefetch(whole_number(hits.ctypes.data) + hits.strides[0] * dealt[min(i + _HITS_AHEAD, len(dealt) - 1)])
        for field in range(LABEL):
            packed.put(at, whole_number(hits[dealt[i], field]))
            at += widths[field]


def unpack(data: Array, layout: Array, count: int) -> tuple[Array, Array]:
    """The utterance and the posterior of each of a segment's postings."""
    widths = layout[:LABEL].tolist()
    utterance, bits = (
        packed.unpacked(data.view(np.uint8), sum(widths[:field]), count, sum(widths), widths[field])
        for field in (UTTERANCE, POSTERIOR)
    )
    return utterance, bits.view(np.float32) if widths[POSTERIOR] else np.ones(count, np.float32)


class Postings(NamedTuple):
    """Some of a segment's postings, for a kernel. Read their times with `span_of`."""

    utterance: Any
    start: Any
    end: Any
    posterior: Any
    state: Any


@step
def is_ordered(table: Array, g: int) -> bool:
    """Whether postings that tie are in order of utterance key and then of time. Those of format 1 are not."""
    return whole(table, g, LAYOUT, np.int64, 8)[_ORDERED] > 0


@step
def is_positional(table: Array, g: int) -> bool:
    return whole(table, g, LAYOUT, np.int64, 8)[_POSITIONAL] > 0


@step
def posting_range(table: Array, g: int, label: int) -> tuple[int, int, int]:
    """A label of the table as the segment's own, or -1; and the rows of its postings."""
    own = whole(table, g, TO_SEGMENT, np.int32, 4)[label]
    begin = end = 0
    if own >= 0:
        bounds = rows(table, g, LABEL_FIRST_POSTING, own, own + 2, np.int64, 8)
        begin, end = bounds[0], bounds[1]
    return own, begin, end


@step
def open_postings(table: Array, g: int, begin: int, end: int) -> Postings:
    """These rows, verified."""
    widths, count = whole(table, g, LAYOUT, np.int64, 8), end - begin
    stride = widths[UTTERANCE] + widths[FROM] + widths[UNTIL] + widths[POSTERIOR] + widths[STATE]
    require((0 <= begin) & (begin <= end) & (end * stride <= table[g, POSTINGS, 1]), g)
    utterance = table[g, POSTINGS, 0] + begin * stride
    check(table, g, utterance, utterance + count * stride)
    start = utterance + widths[UTTERANCE]
    until = start + widths[FROM]
    posterior, is_sure = until + widths[UNTIL], widths[POSTERIOR] == 0
    return Postings(
        numbers(utterance, count, stride, _mask_of(widths[UTTERANCE]), 0),
        numbers(start, count, stride, _mask_of(widths[FROM]), 0),
        numbers(until, count, stride, _mask_of(widths[UNTIL]), 0),
        floats(table[g, LAYOUT, 0] + _SURE_AT if is_sure else posterior, count, 0 if is_sure else stride, -1, 0),
        numbers(posterior + widths[POSTERIOR], count, stride, _mask_of(widths[STATE]), 0),
    )


@step
def span_of(table: Array, g: int, postings: Postings, p: int) -> tuple[int, int]:
    """A posting's start and end, in milliseconds."""
    if not is_positional(table, g):
        return postings.start[p], postings.end[p]
    time, state = open_times(table, g, postings.utterance[p]), postings.state[p]
    require(state + 1 < len(time), g)
    return time[state], time[state + 1]

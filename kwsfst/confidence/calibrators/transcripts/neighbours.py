"""What a transcript holds at and beside each hit."""

import math
from typing import NamedTuple

import numpy as np

from kwsfst.index.access import TO_INDEX, whole
from kwsfst.index.record import Graph
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.stored import open_graph
from kwsfst.lattice.vocabulary import WORD
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel, step
from kwsfst.search.windows import first_from
from kwsfst.values.hits import Hits

# In milliseconds: how far away a neighbour may start, and how far it may reach into the hit.
_REACH, _OVERLAP = 2000, 45
# An utterance has confidences if any of so many first arcs is in doubt.
_ARCS_SAMPLED = 400


class Neighbours(NamedTuple):
    """For each hit: the labels of the words before and after it (0 for none), and the seconds of silence between.

    The confidences are the mean and the least of the words within the hit, or NaN where the recogniser gave none.
    """

    before: Array
    after: Array
    pause_before: Array
    pause_after: Array
    confidence: Array
    least_confidence: Array


def neighbours(snapshot: Snapshot, hits: Hits) -> Neighbours:
    """The hits must be in utterances that have words. Those are the first rows of an index."""
    table, size = snapshot.table("word"), len(hits)
    segment = snapshot.first_rows.searchsorted(hits.utterance, "right") - 1
    offset = snapshot.column("offset")[hits.utterance]
    start, end = ((time - offset) * 1000 for time in (hits.start, hits.end))
    places = (
        np.column_stack([segment, hits.utterance - snapshot.first_rows[segment], start, end]).round().astype(np.int64)
    )
    found = Neighbours(np.zeros(size, np.int32), np.zeros(size, np.int32), *np.full((4, size), np.nan))
    with table.reading() as addresses:
        _read(addresses, places, np.argsort(hits.utterance), table.vocabulary.kinds(), found)
    return found


@kernel
def _read(table: Array, places: Array, order: Array, kinds: Array, found: Neighbours) -> None:
    """`order` puts the places of each utterance together."""
    at = 0
    while at < len(order) and places[order[at], 0] < len(table):
        g, u = places[order[at], 0], places[order[at], 1]
        graph, to_index = open_graph(table, g, u), whole(table, g, TO_INDEX, np.int32, 4)
        has_confidences = _has_confidences(graph)
        while at < len(order) and places[order[at], 0] == g and places[order[at], 1] == u:
            i, at = order[at], at + 1
            _read_around(graph, to_index, kinds, places[i, 2], places[i, 3], found, i)
            if not has_confidences:
                found.confidence[i] = found.least_confidence[i] = np.nan


@step
def _has_confidences(graph: Graph) -> bool:
    for arc in range(min(len(graph.arc_probability), _ARCS_SAMPLED)):
        if graph.arc_probability[arc] < -1e-3:
            return True
    return False


@step
def _read_around(graph: Graph, to_index: Array, kinds: Array, start: int, end: int, found: Neighbours, i: int) -> None:
    time, posterior, first_run, run_label, first_arc, steps, _, probability = graph
    state, left, right = first_from(time, start - _REACH), -math.inf, -math.inf
    mass, squares, least = 0.0, 0.0, 1.0
    while state < len(time) and time[state] < end + _REACH:
        for run in range(first_run[state], first_run[state + 1]):
            label = to_index[run_label[run]]
            for arc in range(first_arc[run], first_arc[run + 1] if kinds[label] == WORD else 0):
                begin, finish = time[state], time[state + steps[arc]]
                log_posterior = posterior[state] + probability[arc]
                sure = math.exp(log_posterior) if log_posterior else 1.0
                # Of words that are about as near, the likeliest is the neighbour.
                if finish <= start + _OVERLAP and begin < start:
                    if finish + 100 * sure > left:
                        left, found.before[i] = finish + 100 * sure, label
                        found.pause_before[i] = max(start - finish, 0) / 1000
                elif begin >= end - _OVERLAP and finish > end:
                    if 100 * sure - begin > right:
                        right, found.after[i] = 100 * sure - begin, label
                        found.pause_after[i] = max(begin - end, 0) / 1000
                else:
                    share = sure * max(min(finish, end) - max(begin, start), 1)
                    mass, squares, least = mass + share, squares + share * sure, min(least, sure)
        state += 1
    if mass:
        found.confidence[i], found.least_confidence[i] = squares / mass, least

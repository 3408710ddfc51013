"""The word that was heard just before a match, or just after it: what a wildcard at either end stands for."""

import math
from typing import NamedTuple

import numpy as np

from kwsfst.index.merged import ENDLESS, STEP, cell_of
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.runtime.compiled import kernel
from kwsfst.search.tier import TierSearch
from kwsfst.search.windows import UNSPELLED, first_from, open_row

BEFORE, AFTER = -1, 1
# In milliseconds: how far the word may reach into the match, and the distance at which it counts for 1/e.
_OVERLAP, _DECAY = 100, 75


class Neighbours(NamedTuple):
    """Each `word`, or "" where none was heard; the seconds of its far end in the utterance; and its posterior."""

    word: list[str]
    edge: Array
    posterior: Array


def neighbours(search: TierSearch, rows: Array, time: Array, side: int, reach: Array | Seconds) -> Neighbours:
    """The likeliest words on one `side` of these seconds of utterances, and no more than `reach` seconds away."""
    reach = np.broadcast_to(np.minimum(reach, 60.0), len(rows)) * 1000
    with search.table.reading() as addresses:
        label, edge, posterior = _nearest(addresses, rows.astype(np.int64), time * 1000, side, reach, cell_of("word"))
    words = search.words(rows, label)
    return Neighbours([word if found else "" for word, found in zip(words, label, strict=True)], edge / 1000, posterior)


@kernel
def _nearest(table: Array, rows: Array, time: Array, side: int, reach: Array, cell: int) -> tuple[Array, Array, Array]:
    label, edge, posterior = np.zeros(len(rows), np.int64), np.zeros(len(rows)), np.zeros(len(rows))
    for i in range(len(rows)):
        arcs, spelled = open_row(table, rows[i])
        earliest = int((time[i] - reach[i]) / cell) - ENDLESS
        begin, end = first_from(arcs.start, earliest), first_from(arcs.start, int((time[i] + reach[i]) / cell) + 2)
        best = 0.0
        for a in range(begin, end):
            start, stop = arcs.start[a] * cell, (arcs.start[a] + arcs.length[a]) * cell
            near, far = (stop, start) if side == BEFORE else (start, stop)
            distance, is_beyond = side * (near - time[i]), side * ((start + stop) / 2 - time[i]) > 0
            is_word = spelled.symbols[spelled.start[spelled.first[arcs.label[a]]]] > UNSPELLED
            if is_word and is_beyond and -_OVERLAP <= distance <= reach[i] + cell:
                worth = math.exp(-STEP * arcs.posterior[a] - abs(distance) / _DECAY)
                if worth > best:
                    best, label[i], edge[i], posterior[i] = (
                        worth,
                        arcs.label[a],
                        far,
                        math.exp(-STEP * arcs.posterior[a]),
                    )
    return label, edge, posterior

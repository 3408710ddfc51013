"""KWSEval's one-to-one pairing of hits with occurrences."""

from itertools import product
from typing import NamedTuple

import numpy as np

from kwsfst.runtime.arrays import Array, Seconds, ranges

# KWSEval weighs a pair as 1, plus 1e-6 of its score and 1e-8 of its overlap, and charges 1 for each side left
# alone. These are the same weights in units of the score's.
_PAIR, _OVERLAP = 3e6, 1e-2
# KWSEval leaves an exact tie to the order of a hash. Here an accepted hit wins it.
_ACCEPTED = 1e-7
_LEAST = 1e-5
# Contests this small are enumerated. Larger ones are rare, and loading SciPy for them takes half a second.
_FEW = 4


class Spans(NamedTuple):
    """Stretches of time. Only those of the same `group`, a term in a recording's channel, can pair."""

    group: Array
    start: Array
    end: Array


def match(hits: Spans, middle: Array, score: Array, decision: Array, occurrences: Spans, window: Seconds) -> Array:
    """The occurrence of each hit, or -1: as many pairs as can be, then the best scores, then the most overlap.

    A hit can pair with an occurrence if its `middle` is within `window` of it.
    """
    paired = np.full(len(score), -1)
    groups, group_of = np.unique(occurrences.group, return_inverse=True)
    rows = np.flatnonzero(np.isin(hits.group, groups))
    if not len(rows):
        return paired
    # Sorted by everything that tells hits apart, so that their order in the file settles nothing.
    rows = rows[np.lexsort((decision[rows], score[rows], hits.start[rows], middle[rows], hits.group[rows]))]
    group = np.searchsorted(groups, hits.group[rows])
    # Complex numbers sort by their real part and then their imaginary part: one search covers group and time.
    keys = group + 1j * middle[rows]
    occurrence, at = ranges(
        np.searchsorted(keys, group_of + 1j * (occurrences.start - window)),
        np.searchsorted(keys, group_of + 1j * (occurrences.end + window), "right"),
    )
    hit = rows[at]

    low, high = np.full(len(groups), np.inf), np.full(len(groups), -np.inf)
    np.minimum.at(low, group, score[rows])
    np.maximum.at(high, group, score[rows])
    start, end = occurrences.start[occurrence], occurrences.end[occurrence]
    overlap = (np.minimum(hits.end[hit], end) - np.maximum(hits.start[hit], start)) / np.maximum(end - start, _LEAST)
    rank = (score[hit] - low[group[at]]) / np.maximum(high - low, _LEAST)[group[at]]
    chosen = _assign(occurrence, at, rank + _OVERLAP * overlap + _ACCEPTED * decision[hit])
    paired[hit[chosen]] = occurrence[chosen]
    return paired


def _assign(occurrence: Array, hit: Array, weight: Array) -> Array:
    """The heaviest of the largest matchings, as positions among the candidate pairs, which come by occurrence."""
    if not len(hit):
        return np.empty(0, int)
    first = np.flatnonzero(np.diff(occurrence, prepend=-1))
    last = np.append(first[1:], len(hit))
    favourite = np.lexsort((-weight, occurrence))[first]
    # Occurrences compete only along a chain of shared hits, and even there most have different favourites.
    reach = np.maximum.accumulate(hit[last - 1])
    lowest = np.minimum.accumulate(hit[first][::-1])[::-1]
    chain = np.cumsum(np.append(0, lowest[1:] > reach[:-1]))
    contested = np.unique(chain[np.bincount(hit[favourite])[hit[favourite]] > 1])
    chosen = [favourite[~np.isin(chain, contested)]]
    begins, ends = first[np.searchsorted(chain, contested)], last[np.searchsorted(chain, contested, "right") - 1]
    for begin, end in zip(begins.tolist(), ends.tolist(), strict=True):
        rows, columns = occurrence[begin:end] - occurrence[begin], hit[begin:end] - hit[begin:end].min()
        pairs = np.full((rows[-1] + 1, columns.max() + 1), -1)
        pairs[rows, columns] = np.arange(begin, end)
        picked = pairs[_heaviest(np.where(pairs >= 0, _PAIR + weight[pairs], 0))]
        chosen.append(picked[picked >= 0])
    return np.concatenate(chosen)


def _heaviest(weights: Array) -> tuple[Array, Array]:
    """The rows and columns of the heaviest assignment."""
    if weights.shape[0] > weights.shape[1]:
        return _heaviest(weights.T)[::-1]
    count = len(weights)
    if count > _FEW:
        from scipy.optimize import linear_sum_assignment

        return linear_sum_assignment(weights, maximize=True)
    # The other rows can take only so many of a row's best columns.
    best = np.argsort(-weights, axis=1, kind="stable")[:, :count].tolist()
    choices = np.array([columns for columns in product(*best) if len(set(columns)) == count])
    return np.arange(count), choices[weights[np.arange(count), choices].sum(axis=1).argmax()]

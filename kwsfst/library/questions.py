"""Questions about recordings as a whole, answered from all the hits of their terms.

Each hit is taken to be right with its probability, independently of the others.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kwsfst.errors import InputError
from kwsfst.index.snapshot import Snapshot
from kwsfst.library.recordings import Catalogue, Recording, catalogue_of, known_field, ranks
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.runtime.compiled import kernel
from kwsfst.search.conditions import check_field, sort_key
from kwsfst.search.filters import Filter
from kwsfst.values.hits import Hits
from kwsfst.values.tables import Rows

_ALL = Filter()
_DATE_LENGTHS = {"year": 4, "month": 7, "day": 10}
_COLUMNS = ("recording", "title", "date", "duration")


class Count(NamedTuple):
    """How often a term was said in a `group` of recordings, on average over what the recogniser may have heard.

    The group is a value of `by`: a recording, a month or a field's value. It is empty for recordings that lack one.
    """

    term: str
    by: str
    group: str
    expected: float
    recordings: int
    hours: float

    def as_dict(self) -> dict[str, Any]:
        numbers = {"expected": self.expected, "recordings": self.recordings, "hours": self.hours}
        return {
            "term": self.term,
            f"field.{self.by}" if self.by in ("term", *numbers) else self.by: self.group,
        } | numbers


def listing(snapshot: Snapshot, where: Filter = _ALL, sort: str | None = None) -> Rows[Recording]:
    catalogue = catalogue_of(snapshot)
    chosen = [catalogue.recordings[at] for at in catalogue.chosen(snapshot, where).tolist()]
    return Rows(_sorted(snapshot, chosen, sort), _COLUMNS)


def matching(
    snapshot: Snapshot,
    hits: Hits | None,
    without: Hits | None = None,
    within: Seconds | None = None,
    where: Filter = _ALL,
    min_probability: float = 0.0,
    sort: str | None = None,
) -> Rows[Recording]:
    """The recordings that may have every term of `hits` and none of `without`, the likeliest first.

    With `within`, the two terms of `hits` must be said with at most that many seconds between them. If they are the
    same term, it must be said twice.
    """
    catalogue = catalogue_of(snapshot)
    probability, start = np.zeros(len(catalogue.recordings)), np.full(len(catalogue.recordings), np.nan)
    probability[catalogue.chosen(snapshot, where)] = 1.0
    check_within(within, len(hits.terms) if hits is not None else 0)
    if hits is not None and len(hits.terms):
        hits = where.apply(hits, snapshot)
        holds, start = _all_said(catalogue, hits) if within is None else _said_near(catalogue, hits, within)
        probability *= holds
    if without is not None:
        probability *= _never_said(catalogue, where.apply(without, snapshot))
    order = np.argsort(-probability, kind="stable")
    order = order[(probability[order] > 0) & (probability[order] >= min_probability)]
    found = [
        catalogue.recordings[at]._replace(probability=likely, start=None if np.isnan(time) else time)
        for at, likely, time in zip(order.tolist(), probability[order].tolist(), start[order].tolist(), strict=True)
    ]
    return Rows(_sorted(snapshot, found, sort), ("recording", "probability", "start", *_COLUMNS))


def check_within(within: Seconds | None, terms: int) -> None:
    if within is not None and terms != 2:
        raise InputError(f"--within is the time between two terms, and there {'is' if terms == 1 else 'are'} {terms}.")
    if within is not None and not within >= 0:
        raise InputError(f"--within must be zero or more seconds, not {within}.")


def _sorted(snapshot: Snapshot, recordings: list[Recording], order: str | None) -> list[Recording]:
    if not order:
        return recordings
    return [recordings[at] for at in np.argsort(ranks(snapshot, recordings, order), kind="stable").tolist()]


def _never_said(catalogue: Catalogue, hits: Hits) -> Array:
    """For each recording, the probability that all these hits are wrong."""
    none = np.ones(len(catalogue.recordings))
    np.multiply.at(none, catalogue.of_row[hits.utterance], 1 - hits.probability)
    return none


def _all_said(catalogue: Catalogue, hits: Hits) -> tuple[Array, Array]:
    """For each recording, the probability that it has every term, and where the first term's best hit starts."""
    said = [1 - _never_said(catalogue, hits[hits.term == term]) for term in _distinct(hits)]
    first = hits[hits.term == 0]
    return np.prod(said, axis=0), _best_starts(catalogue, first, first.probability, first.start)


def _distinct(hits: Hits) -> list[int]:
    """The terms that repeat no earlier one. Two FSTs are equal only if they are one object."""
    keys = [(replace(term, kwid="", attributes={}), id(term.fst)) for term in hits.terms]
    return [at for at, key in enumerate(keys) if key not in keys[:at]]


def _best_starts(catalogue: Catalogue, hits: Hits, weight: Array, starts: Array) -> Array:
    order = np.lexsort((starts, -weight))
    recordings, best = np.unique(catalogue.of_row[hits.utterance[order]], return_index=True)
    start = np.full(len(catalogue.recordings), np.nan)
    start[recordings] = starts[order[best]]
    return start


def _said_near(catalogue: Catalogue, hits: Hits, within: Seconds) -> tuple[Array, Array]:
    """For each recording, the probability that it has the two terms near each other, and where the best pair starts."""
    repeated = len(_distinct(hits)) == 1
    if repeated:
        hits = hits[hits.term == 0]
    recording = catalogue.of_row[hits.utterance]
    order = np.lexsort((hits.start, recording))
    hits, holds = hits[order], np.zeros(len(catalogue.recordings))
    weight, start = np.zeros(len(hits)), hits.start.copy()
    # Any two hits of a repeated term make a pair.
    term = np.arange(len(hits), dtype=hits.term.dtype) if repeated else hits.term
    timeline = _Timeline(recording[order], term, hits.start, hits.end + within + 1e-9, hits.probability)
    _sweep(timeline, holds, weight, start)
    return holds, _best_starts(catalogue, hits, weight, start)


class _Timeline(NamedTuple):
    """Hits by recording and start. One of the other term that starts by a hit's `reach` is near it."""

    recording: Array
    term: Array
    start: Array
    reach: Array
    probability: Array


@kernel
def _sweep(hits: _Timeline, holds: Array, best: Array, best_start: Array) -> None:
    """Fills in the exact probability of a near pair in each recording, and each hit's best pair with an earlier one.

    Until a pair is found, the right hits that are still in reach are all of one term, and only the farthest reach
    matters. So the states are "none in reach" and one for each hit, whose probabilities are `free` and `mass`.
    """
    mass, free, first = np.zeros(len(hits.term)), 1.0, 0
    for i in range(len(hits.term)):
        if hits.recording[i] != hits.recording[first]:
            free, first = 1.0, i
        while first < i and hits.reach[first] < hits.start[i]:
            free += mass[first]
            first += 1
        right = hits.probability[i]
        mass[i], free = free * right, free * (1 - right)
        for j in range(first, i):
            if hits.term[j] != hits.term[i] and hits.reach[j] >= hits.start[i]:
                holds[hits.recording[i]] += mass[j] * right
                if hits.probability[j] * right > best[i]:
                    best[i], best_start[i] = hits.probability[j] * right, hits.start[j]
            elif hits.reach[j] < hits.reach[i]:
                mass[i] += mass[j] * right
            else:
                continue
            mass[j] *= 1 - right


def counts(snapshot: Snapshot, hits: Hits, by: str = "recording", where: Filter = _ALL) -> Rows[Count]:
    """Each term's expected count in each recording, "day", "month", "year", or value of a field.

    Recordings come most first, and only those that have hits. Other groups come in order, and all of them.
    """
    catalogue, hits, by = catalogue_of(snapshot), where.apply(hits, snapshot), checked_grouping(snapshot, by)
    chosen = catalogue.chosen(snapshot, where)
    values = [_group_of(catalogue.recordings[at], by) for at in chosen.tolist()]
    groups = sorted(
        set(values), key=lambda value: (not value, value if by in _DATE_LENGTHS else sort_key(value), value)
    )
    number = {group: at for at, group in enumerate(groups)}
    group_of = np.zeros(len(catalogue.recordings), np.int64)
    group_of[chosen] = [number[value] for value in values]
    sizes = np.bincount(group_of[chosen], minlength=len(groups)).tolist()
    seconds = np.bincount(group_of[chosen], [catalogue.recordings[at].duration for at in chosen], len(groups))
    rows = []
    for at, term in enumerate(hits.terms):
        own = hits.term == at
        expected = np.bincount(group_of[catalogue.of_row[hits.utterance[own]]], hits.probability[own], len(groups))
        shown = np.argsort(-expected, kind="stable")[: np.count_nonzero(expected)] if by == "recording" else None
        for g in range(len(groups)) if shown is None else shown.tolist():
            rows.append(Count(term.text, by, groups[g], float(expected[g]), sizes[g], float(seconds[g]) / 3600))
    return Rows(rows, Count("", by, "", 0.0, 0, 0.0).as_dict())


def checked_grouping(snapshot: Snapshot, by: str) -> str:
    """A user's own field called year, month or day is taken before the date."""
    fields = snapshot.fields
    if by.lower() in _DATE_LENGTHS and not any(by.lower() in held for held in fields.values()):
        check_field("date", fields)
        return by.lower()
    return known_field(snapshot, by)


def _group_of(recording: Recording, by: str) -> str:
    if by in _DATE_LENGTHS and by not in recording.fields:
        return recording.date[: _DATE_LENGTHS[by]] if len(recording.date) >= _DATE_LENGTHS[by] else ""
    return recording.value_of(by)

"""Which of a list of names each utterance holds, if any: the task of Zheng, Li, Song and Xu."""

import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kwsfst.api.pipeline import search
from kwsfst.api.request import MOST_CANDIDATES, Request
from kwsfst.confidence.logistic import sigmoid
from kwsfst.confidence.model import Model
from kwsfst.errors import InputError, QueryError
from kwsfst.index.snapshot import Snapshot
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.runtime.workers import map_in_threads
from kwsfst.search.candidates import kept_for
from kwsfst.search.matching import choose_tiers
from kwsfst.search.searcher import Searcher
from kwsfst.search.windows import Windows
from kwsfst.values.term import Term

log = logging.getLogger(__name__)

# Any word is said in few of all the seconds of speech, but a listed name is expected. This corrects the odds.
_EXPECTED = 10.0
# The extended form's odds at which a name is as likely as none.
_NEUTRAL = 5.0


class Identification(NamedTuple):
    """`name` is None if the best name, `best`, scores under the threshold. Times are in the recording."""

    utterance: str
    recording: str
    name: str | None
    best: str | None
    score: float
    start: Seconds | None
    end: Seconds | None


class Best(NamedTuple):
    """For each row of the snapshot, the number of its best name or -1, with that one's score and times."""

    name: Array
    score: Array
    start: Array
    end: Array


class _Weighed(NamedTuple):
    """One name's best match in each utterance: its log weight, its number of units, and its seconds there."""

    weight: Array
    units: Array
    start: Array
    end: Array


def _nothing(snapshot: Snapshot) -> Best:
    size = len(snapshot.utterances)
    return Best(np.full(size, -1), np.zeros(size), np.zeros(size), np.zeros(size))


def by_search(snapshot: Snapshot, names: list[Term], rows: Array, model: Any, tiers: Sequence[str] | None) -> Best:
    """The name's share of the odds of all the names and of none."""
    # Where few names share many utterances, each needs more candidates than a search keeps.
    share = min(6 * len(rows) // len(names), MOST_CANDIDATES)
    wanted = share if share > kept_for(snapshot.duration) else None
    hits = search(snapshot, Request(names, model=model, tiers=tiers, candidates=wanted, normalise="none"))
    hits, best = hits[np.argsort(hits.score, kind="stable")], _nothing(snapshot)
    odds = _EXPECTED * hits.score / (1 - hits.score + 1e-4)
    # Of repeated positions, an assignment keeps the last: here the best.
    pairs, which = np.unique(hits.utterance.astype(np.int64) * len(names) + hits.term, return_inverse=True)
    of_pair = np.zeros(len(pairs))
    of_pair[which] = odds
    total = np.bincount(pairs // len(names), of_pair, len(best.name))
    for column, values in zip(best, (hits.term, odds / (1 + total[hits.utterance]), hits.start, hits.end), strict=True):
        column[hits.utterance] = values
    return best


def by_cdapp(
    snapshot: Snapshot,
    names: list[Term],
    rows: Array,
    model: Any,
    tiers: Sequence[str] | None,
    form: str,
    by_odds: bool,
) -> Best:
    """The paper's second step: every name against the whole of every utterance, in one tier.

    Names rank by the product of their units' weights. A published form's score is that product's mean over units.
    The product favours short and usual names, so `by_odds` divides it by the name's prior, as the extended form does.
    """
    held = choose_tiers(snapshot, tiers)[1]
    if not held:
        raise InputError("CDAPP needs a sub-word tier, and the index has none.", snapshot.path)
    tier = next((tier for tier in held if tier.unit != "word"), held[0])
    model = Model.of(model) if model else Model.built_in(())
    confusions = model.confusions_in(tier, form)
    searcher = Searcher(snapshot, [tier], {tier.name: confusions} if confusions else {}, model.g2p)
    (matcher,), windows = searcher.searches, Windows.whole(0, rows)

    def weigh(name: Term) -> _Weighed | None:
        try:
            spellings = searcher.spelled(name)[0][matcher]
        except QueryError as error:
            log.warning("cannot search %r: %s", name.text[:80], error)
            return None
        queries = matcher.queries([spellings])
        paths = matcher.paths(queries, windows, matcher.rules(beam=15.0))
        with np.errstate(divide="ignore"):
            weight = np.log(paths.best["odds"]) + queries.scale
        if by_odds and confusions and form != "extended":
            weight -= np.array([confusions.log_prior(units) for units, _ in spellings])[paths.best["spelling"]]
        units = np.array([len(units) for units, _ in spellings])[paths.best["spelling"]]
        return _Weighed(weight, units, paths.best["start"] / 1000, paths.best["end"] / 1000)

    best, heaviest = _nothing(snapshot), np.full(len(rows), -np.inf)
    for begin in range(0, len(names), 64):
        for number, found in enumerate(map_in_threads(weigh, names[begin : begin + 64]), begin):
            if found is None:
                continue
            better = found.weight > heaviest
            weight, units, start, end = (column[better] for column in found)
            at, offset = rows[better], snapshot.column("offset")[rows[better]]
            heaviest[better], best.name[at] = weight, number
            best.score[at] = sigmoid(weight - _NEUTRAL) if by_odds or form == "extended" else np.exp(weight / units)
            best.start[at], best.end[at] = offset + start, offset + end
    return best


def identify(
    snapshot: Snapshot,
    names: list[Term],
    model: Any,
    tiers: Sequence[str] | None,
    form: str | None,
    threshold: float,
    by_odds: bool,
) -> list[Identification]:
    if not names:
        raise InputError("the list of names is empty.")
    rows = np.flatnonzero(snapshot.live & (snapshot.primary == np.arange(len(snapshot.primary))))
    best = (
        by_cdapp(snapshot, names, rows, model, tiers, form, by_odds)
        if form
        else by_search(snapshot, names, rows, model, tiers)
    )
    found = []
    for row, number, score, start, end in zip(rows.tolist(), *(column[rows].tolist() for column in best), strict=True):
        place, text = snapshot.utterances[row], names[number].text if number >= 0 else None
        times = (round(start, 2), round(end, 2)) if text else (None, None)
        found.append(
            Identification(place.name, place.recording, text if score >= threshold else None, text, score, *times)
        )
    return sorted(found, key=lambda each: each.utterance)

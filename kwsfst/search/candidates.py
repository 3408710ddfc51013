"""One term's candidates: its exact hits and the fuzzy matches of every tier, as one list with the same evidence."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.runtime.compiled import kernel
from kwsfst.search.seeding import Places, passing
from kwsfst.search.tier import WILDCARD_LENGTH, Query, TierSearch
from kwsfst.search.viterbi import PATH
from kwsfst.search.voting import Bar
from kwsfst.search.windows import Windows

# However weak they are, so many places are seeded and so many kept in up to USUAL_DURATION of speech. Calibrators
# judge a match by how far it stands out from the rest.
SEEDS, KEPT, USUAL_DURATION, _GROWTH = 180, 30, 3.5 * 3600, 0.6
# For each USUAL_DURATION: the runners-up that calibrators need; and the seeds and matches that may pass by chance.
# A transcript has one word at a time, so its votes rank places better than a lattice's do.
_RUNNERS_UP, _USUAL_SEEDS, _USUAL_TRANSCRIPT_SEEDS, _USUAL_KEPT = 3, 170, 70, 20
# In nats. A match with the higher log odds is always kept, and one with the lower is unless chance often reaches them.
_LOW_ODDS, _HIGH_ODDS = 4.5, 12.0
# A second derived tier adds few places, and its votes cost more as the index grows.
_ALL_TIERS_SEED = 4 * KEPT
# In milliseconds: how far a match may stray from a span that was found, and how near two seeds are to be one.
_NEAR, _SEED_REACH = 120.0, 130.0
# The first look at a seed, and then the best path, are among the likelier words alone.
_ROUGH, _FINE = 0.01, 0.01 / 3
_ROUGH_BEAM = 3.5
_NO_MATCH = 1e-4


class Spans(NamedTuple):
    """Stretches of utterances, in milliseconds."""

    row: Array
    start: Array
    end: Array

    def take(self, chosen: Array | slice) -> "Spans":
        return Spans(self.row[chosen], self.start[chosen], self.end[chosen])


class Reach(NamedTuple):
    """How many matches of a term to keep: the best `fewest`, and all that pass the bar.

    `periods` is the amount of speech, in USUAL_DURATIONs. It is 0 if a user has capped the matches at `fewest`.
    """

    fewest: int
    periods: float = 0.0

    @classmethod
    def of(cls, duration: Seconds, cap: int | None = None) -> "Reach":
        return cls(cap) if cap else cls(kept_for(duration), max(duration / USUAL_DURATION, 1.0))

    @property
    def usual(self) -> int:
        """How many a term may keep by chance."""
        return max(self.fewest, int(_USUAL_KEPT * self.periods))


class Candidates(NamedTuple):
    """The exact hits that were given come first, and `matched` is for the rest.

    `odds` has the features that are a tier's log odds. `paths` (PATH records) are in the term's first tier, where
    their spellings have so many `units`; that is NaN for a path in another tier, or none. `was_cut` says that a cap
    left out a likely match.
    """

    spans: Spans
    matched: list[str]
    odds: dict[str, Array]
    paths: Array
    units: Array
    length: float = math.nan
    spelling: float = math.nan
    was_cut: bool = False

    @classmethod
    def exact_only(cls, spans: Spans) -> "Candidates":
        return cls(spans, [], {}, np.zeros(len(spans.row), PATH), np.full(len(spans.row), np.nan))


class _Shortlist(NamedTuple):
    """Windows, best first; the best spelling there in each leading tier; and how many pass the bar."""

    windows: Windows
    lanes: list[Array]
    wanted: int
    was_cut: bool


class _Aligned(NamedTuple):
    """Each window's best path; the number of the leading tier that it is in, or -1; its units; and its words."""

    paths: Array
    tier: Array
    units: Array
    matched: Array


def kept_for(duration: Seconds) -> int:
    periods = max(duration / USUAL_DURATION, 1.0)
    return int(max(KEPT * periods**_GROWTH, _RUNNERS_UP * periods))


@kernel
def _covering(spans: Spans, by_time: Array, by_rank: Array, fixed: int) -> Array:
    row, start, end = spans
    place, longest = np.empty(len(row), np.int64), 0.0
    for at in range(len(row)):
        place[by_time[at]], longest = at, max(longest, end[at] - start[at])
    cover = np.empty(len(row), np.int64)
    for i in range(len(row)):
        cover[i] = i if i < fixed else -1
    for i in by_rank:
        if i < fixed:
            continue
        at, most, cover[i] = place[i], 0.0, i
        while at and row[by_time[at - 1]] == row[i] and start[by_time[at - 1]] > start[i] - longest:
            at -= 1
        while at < len(row) and row[by_time[at]] == row[i] and start[by_time[at]] < end[i]:
            j, at = by_time[at], at + 1
            shared = min(end[i], end[j]) - max(start[i], start[j])
            if j != i and cover[j] == j and shared > max(most, 0.25 * min(end[i] - start[i], end[j] - start[j])):
                cover[i], most = j, shared
    return cover


def covering(spans: Spans, rank: Array, fixed: int = 0) -> Array:
    """For each span, the position of the one that stays in its place; -1 if its `rank` is infinite.

    The first `fixed` spans stay. So does any other, unless one that stays overlaps it, and is fixed or of lower rank.
    """
    spans = Spans(spans.row.astype(np.int64), spans.start.astype(float), spans.end.astype(float))
    by_rank = np.argsort(rank, kind="stable")[: np.count_nonzero(rank < np.inf)]
    return _covering(spans, np.lexsort((spans.start, spans.row)), by_rank, fixed)


def apart(spans: Spans, rank: Array, fixed: int = 0) -> Array:
    """The positions of the spans that stay, as `covering` chooses them."""
    return np.flatnonzero(covering(spans, rank, fixed) == np.arange(len(rank)))


def joined(*parts: Spans) -> Spans:
    return Spans._make(map(np.concatenate, zip(*parts, strict=True)))


def _log_odds(odds: Array, query: Query) -> Array:
    return np.log(np.minimum(odds @ np.ones(odds.shape[1]), 1e38) + _NO_MATCH) + query.scale


def find_candidates(
    queries: Mapping[TierSearch, Query], exact: Spans, taken: Spans, reach: Reach, max_silence: Seconds
) -> Candidates:
    """`queries` is in the order of the snapshot's tiers. Of each unit's tiers, the first leads: it chooses the places.

    `taken` are further exact hits, which are not weighed, and where no match need be sought.
    """
    first_of_unit = {search.tier.unit: search for search in reversed(list(queries))}
    leaders = {search: query for search, query in queries.items() if search in first_of_unit.values()}
    places = _seeds(queries if reach.fewest <= _ALL_TIERS_SEED else leaders, taken, reach)
    shortlist = _shortlist(leaders, places, reach, max_silence)
    aligned = _align(leaders, exact, shortlist, max_silence)

    fixed = len(exact.row)
    fuzzy = aligned.paths[fixed:]
    spans = joined(exact, Spans(shortlist.windows.row, fuzzy["start"], fuzzy["end"]))
    rank = np.arange(len(spans.row), dtype=float)
    rank[fixed:][aligned.tier[fixed:] < 0] = np.inf
    chosen = apart(spans, rank, fixed)[: fixed + shortlist.wanted]
    spans, first = spans.take(chosen), next(iter(queries.values()))
    return Candidates(
        spans,
        aligned.matched[chosen[fixed:]].tolist(),
        _tier_odds(queries, spans, max_silence),
        aligned.paths.take(chosen),
        np.where(aligned.tier[chosen] == 0, aligned.units[chosen], np.nan),
        first.length,
        first.spellings[0][1],
        shortlist.was_cut,
    )


def _seeds(queries: Mapping[TierSearch, Query], taken: Spans, reach: Reach) -> Places:
    """The places of all tiers, each once, in order of row: that is the order in which their windows are stored."""
    (leader, query), *others = queries.items()
    fewest = reach.fewest * SEEDS // KEPT
    usual = int((_USUAL_TRANSCRIPT_SEEDS if leader.is_of_transcripts else _USUAL_SEEDS) * reach.periods)
    found = [leader.seeds(query, fewest, usual)]
    for search, query in others:
        # A tier of other lattices may be the only one that some of the speech has.
        found.append(search.seeds(query, fewest // 3, 0 if search.tier.unit == leader.tier.unit else usual // 3))
    if not others and not len(taken.row) and leader.tier.unit == "word":
        return found[0]
    row, middle = (np.concatenate(column) for column in zip(*found, strict=True))
    spans = joined(taken, Spans(row, middle - _SEED_REACH, middle + _SEED_REACH))
    fresh = apart(spans, np.arange(len(spans.row)), len(taken.row))[len(taken.row) :] - len(taken.row)
    fresh = fresh[np.argsort(row[fresh], kind="stable")]
    return Places(row[fresh], middle[fresh])


def _shortlist(leaders: Mapping[TierSearch, Query], places: Places, reach: Reach, max_silence: Seconds) -> _Shortlist:
    """The best windows around the places, by a rough composition."""
    leader, query = next(iter(leaders.items()))
    length = query.length + query.wildcards * WILDCARD_LENGTH
    # Captions, and text with no times of its own, say little of how long a word took.
    slack = 160 + query.length / (2 if leader.is_of_transcripts else 5) + query.wildcards * WILDCARD_LENGTH
    windows = Windows.around(places.row, places.middle - length / 2, places.middle + length / 2, slack)
    odds = [
        search.odds(own, windows, search.rules(max_silence, _ROUGH_BEAM, least=_ROUGH))
        for search, own in leaders.items()
    ]
    first, *others = (_log_odds(each, query) for each, query in zip(odds, leaders.values(), strict=True))
    rough, strongest = first + 0.5 * sum(others), np.max([first, *others], axis=0)

    likely, sure = (int(np.count_nonzero(strongest >= odds)) for odds in (_LOW_ODDS, _HIGH_ODDS))
    wanted = max(reach.fewest, min(likely, reach.usual), sure if reach.periods else 0)
    # Some windows will turn out to hold the same match, or none.
    count, keys = wanted + min(wanted // 3, 100), leader.snapshot.column("key")
    best = np.flatnonzero(passing(rough, Bar(count, 0, np.inf, np.inf), places, keys))
    best = best[np.lexsort((places.middle[best], keys[places.row[best]], -rough[best]))]
    was_cut = not reach.periods and likely > wanted
    return _Shortlist(windows.take(best), [each[best].argmax(axis=1) for each in odds], wanted, was_cut)


def _align(leaders: Mapping[TierSearch, Query], exact: Spans, shortlist: _Shortlist, max_silence: Seconds) -> _Aligned:
    """The best path at each exact hit and then in each window, in the first of the leading tiers that has one."""
    windows, fixed = shortlist.windows, len(exact.row)
    if fixed:
        around = Windows.around(exact.row, exact.start, exact.end, _NEAR)
        windows = Windows._make(map(np.concatenate, zip(around, windows, strict=True)))
    size = len(windows.row)
    aligned = _Aligned(np.zeros(size, PATH), np.full(size, -1), np.ones(size), np.full(size, "", object))
    for number, ((search, query), lanes) in enumerate(zip(leaders.items(), shortlist.lanes, strict=True)):
        if not len(todo := np.flatnonzero((aligned.tier < 0) & search.has(windows.row))):
            continue
        lane = np.concatenate([np.zeros(fixed, np.int64), lanes])[todo]
        paths = search.paths(query, windows.take(todo), search.rules(max_silence, least=_FINE), lane)
        aligned.paths[todo] = paths.best
        aligned.tier[todo[paths.best["steps"] > 0]] = number
        aligned.units[todo] = np.array([len(units) - query.wildcards for units, _ in query.spellings])[paths.lane]
        aligned.matched[todo] = search.heard(windows.row[todo], paths.steps)
    return aligned


def _tier_odds(queries: Mapping[TierSearch, Query], spans: Spans, max_silence: Seconds) -> dict[str, Array]:
    windows = Windows.around(spans.row, spans.start, spans.end, _NEAR)

    def scored(search: TierSearch, by_posterior: bool = False) -> Array:
        odds = search.odds(queries[search], windows, search.rules(max_silence, by_posterior=by_posterior))
        return np.where(search.has(spans.row), _log_odds(odds, queries[search]), np.nan)

    features = {search.tier.name: scored(search) for search in queries}
    if (first := next(iter(queries))).tier.unit == "word":
        features["fuzzy.lattice"] = scored(first, by_posterior=True)
    return features


def features_of(found: Sequence[Candidates]) -> dict[str, Array]:
    """The evidence for the candidates of several terms, one after another."""
    sizes = [len(each.spans.row) for each in found]
    names = dict.fromkeys(name for each in found for name in each.odds)
    if not names:
        return {}
    missing = np.full(max(sizes), np.nan)
    features = {
        name: np.concatenate([each.odds.get(name, missing[:size]) for each, size in zip(found, sizes, strict=True)])
        for name in names
    }
    path = np.frombuffer(b"".join(each.paths.tobytes() for each in found), PATH)
    units, length = np.concatenate([each.units for each in found]), np.repeat([each.length for each in found], sizes)
    described = {
        "right": path["right"] / units,
        "inserted": path["inserted"],
        "deleted": path["deleted"],
        "worst": np.log(path["worst"].clip(1e-6, 1e6)),
        "words": path["words"],
        "word_cost": path["word_cost"] / np.maximum(path["words"], 1),
        "overhang_before": path["overhang_before"],
        "overhang_after": path["overhang_after"],
        "pace": np.log(np.maximum(path["end"] - path["start"] - path["in_wildcards"], 10) / length),
        "rival": path["rival"],
        "density": np.log1p(path["density"]),
        "boundary_before": np.minimum(path["boundary_before"], 1),
        "boundary_after": np.minimum(path["boundary_after"], 1),
    }
    features |= {f"fuzzy.{name}": np.where(np.isnan(units), np.nan, value) for name, value in described.items()}
    features["fuzzy.length"] = length / 1000
    features["fuzzy.spelling"] = np.repeat([each.spelling for each in found], sizes)
    return features

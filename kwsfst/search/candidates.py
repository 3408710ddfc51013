"""The candidates of a list of terms: their exact hits and the fuzzy matches of every tier, with the same evidence.

Each step takes the whole list at once, and no term bears on another's result.
"""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from kwsfst.index.merged import STEP
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.search.lanes import WILDCARD_LENGTH, Queries
from kwsfst.search.spans import Spans, apart, joined, ranks
from kwsfst.search.tier import TierSearch
from kwsfst.search.viterbi import PATH
from kwsfst.search.windows import Windows

# However weak they are, so many places are seeded and so many kept in up to USUAL_DURATION of speech. Calibrators
# judge a match by how far it stands out from the rest.
SEEDS, KEPT, USUAL_DURATION, _GROWTH = 180, 30, 3.5 * 3600, 0.6
# For each USUAL_DURATION, the runners-up that calibrators need.
_RUNNERS_UP = 3
# In nats. A match with the higher log odds is always kept, and one with the lower is unless chance often reaches them.
# The lower is a share of a perfect match's and a little more, since a long term's weak matches are seldom right.
_LOW_SHARE, _LOW_MARGIN, _LOW_RANGE, _HIGH_ODDS = 0.2, 1.8, (3.0, 9.0), 12.0
# A second derived tier adds few places, and its votes cost more as the index grows.
_ALL_TIERS_SEED = 4 * KEPT
# In milliseconds: how far a match may stray from a span that was found, and how near two seeds are to be one.
_NEAR, _SEED_REACH = 120, 130
# The first look at a seed, and then the best path, are among the likelier words alone.
_ROUGH, _FINE = 0.01, 0.01 / 3
_ROUGH_BEAM = 3.5
# One unlikely word can hide a match from that look, so a seed is taken to have at least this share of its votes.
_SHARE_OF_VOTES = 0.25

# The same terms' queries in each of several tiers.
Tiered: TypeAlias = Mapping[TierSearch, Queries]


class _Chance(NamedTuple):
    """How many of a term's `seeds` and `matches` may pass by chance in each USUAL_DURATION."""

    seeds: int
    matches: int


# A transcript has one word at a time, so its votes rank places better than a lattice's do. Its odds tell less.
_IN_LATTICES, _IN_TRANSCRIPTS = _Chance(150, 20), _Chance(85, 30)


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
        """About how many a term keeps by chance."""
        return max(self.fewest, int(_IN_LATTICES.matches * self.periods))


class Candidates(NamedTuple):
    """The exact hits that were given come first. Then come the fuzzy matches, best first, with the words `matched`.

    Times are in milliseconds. `was_cut` says of each term whether a cap left out a likely match.
    """

    spans: Spans
    matched: Array
    features: dict[str, Array]
    was_cut: Array


class _Seeds(NamedTuple):
    """By term and row, the order in which their windows are stored. `votes` are in nats."""

    spans: Spans
    votes: Array


class _Shortlist(NamedTuple):
    """Windows, with each one's `rank` among its term's; and for each term, how many pass the bar."""

    windows: Windows
    rank: Array
    wanted: Array
    was_cut: Array


class _Aligned(NamedTuple):
    """Each window's best path (a PATH); the number of the leading tier that it is in, or -1; and its words."""

    paths: Array
    tier: Array
    matched: Array


def kept_for(duration: Seconds) -> int:
    periods = max(duration / USUAL_DURATION, 1.0)
    return int(max(KEPT * periods**_GROWTH, _RUNNERS_UP * periods))


def find_candidates(tiers: Tiered, exact: Spans, taken: Spans, reach: Reach, max_silence: Seconds) -> Candidates:
    """`tiers` are in the snapshot's order. Of each unit's tiers, the first leads: it chooses the places.

    `taken` are further exact hits, which are not weighed, and where no match need be sought.
    """
    first_of_unit = {search.tier.unit: search for search in reversed(list(tiers))}
    leaders = {search: queries for search, queries in tiers.items() if search in first_of_unit.values()}
    seeding = tiers if reach.fewest <= _ALL_TIERS_SEED else leaders
    if reach.periods and next(iter(tiers)).is_of_transcripts:
        # A transcript's match is judged within its recording, so few are needed that do not pass the bar.
        reach = reach._replace(fewest=max(KEPT, int(_RUNNERS_UP * reach.periods)))
    seeds = _seeds(seeding, taken, reach)
    shortlist = _shortlist(leaders, seeds, reach, max_silence)
    windows = Windows._make(map(np.concatenate, zip(Windows.around(*exact, _NEAR), shortlist.windows, strict=True)))
    aligned, fixed = _align(leaders, windows, max_silence), len(exact.row)

    found = aligned.paths[fixed:]
    spans = joined(exact, Spans(shortlist.windows.query, shortlist.windows.row, found["start"], found["end"]))
    rank = np.append(np.zeros(fixed), np.where(aligned.tier[fixed:] < 0, np.inf, shortlist.rank))
    fuzzy = apart(spans, rank, fixed)[fixed:]
    fuzzy = fuzzy[np.lexsort((rank[fuzzy], spans.term[fuzzy]))]
    term = spans.term[fuzzy]
    fuzzy = fuzzy[np.arange(len(term)) - np.searchsorted(term, term) < shortlist.wanted[term]]

    chosen = np.append(np.arange(fixed), fuzzy)
    spans, first = spans.take(chosen), next(iter(tiers.values()))
    features = _tier_odds(tiers, spans, max_silence)
    features |= _described(first, spans.term, aligned.paths.take(chosen), aligned.tier[chosen] == 0)
    return Candidates(spans, aligned.matched[chosen], features, shortlist.was_cut)


def _chance(search: TierSearch) -> _Chance:
    return _IN_TRANSCRIPTS if search.is_of_transcripts else _IN_LATTICES


def _seeds(tiers: Tiered, taken: Spans, reach: Reach) -> _Seeds:
    """The places of all tiers, each once."""
    (leader, queries), *others = tiers.items()
    fewest = reach.fewest * SEEDS // KEPT
    usual = int(_chance(leader).seeds * reach.periods)
    found = [leader.seeds(queries, fewest, usual)]
    for search, queries in others:
        # A tier of other lattices may be the only one that some of the speech has.
        found.append(search.seeds(queries, fewest // 3, 0 if search.tier.unit == leader.tier.unit else usual // 3))
    parts = [Spans(own["query"], own["row"], own["middle"] - _SEED_REACH, own["middle"] + _SEED_REACH) for own in found]
    votes = STEP * np.concatenate([own["level"] for own in found])
    if not others and not len(taken.row):
        return _Seeds(parts[0], votes)
    spans = joined(taken, *parts)
    fresh = apart(spans, np.arange(len(spans.row)), len(taken.row))[len(taken.row) :]
    fresh = fresh[np.argsort(spans.group[fresh], kind="stable")]
    return _Seeds(spans.take(fresh), votes[fresh - len(taken.row)])


def _shortlist(leaders: Tiered, seeds: _Seeds, reach: Reach, max_silence: Seconds) -> _Shortlist:
    """The best windows around the seeds, by a rough composition."""
    (leader, queries), (term, row, start, end) = next(iter(leaders.items())), seeds.spans
    middle = (start + end) // 2
    loose = queries.wildcards * WILDCARD_LENGTH
    # Captions, and text with no times of its own, say little of how long a word took.
    half, slack = (queries.length + loose) / 2, 160 + queries.length / (2 if leader.is_of_transcripts else 5) + loose
    windows = Windows.around(term, row, middle - half[term], middle + half[term], slack[term])
    first, *others = (
        search.log_odds(own, windows, search.rules(max_silence, _ROUGH_BEAM, least=_ROUGH))
        for search, own in leaders.items()
    )
    first = np.maximum(first, _SHARE_OF_VOTES * seeds.votes)
    rough, strongest = first + 0.5 * sum(others), np.max([first, *others], axis=0)

    low = (_LOW_SHARE * queries.perfect + _LOW_MARGIN).clip(*_LOW_RANGE)
    likely, sure = (np.bincount(term[strongest >= odds], minlength=len(half)) for odds in (low[term], _HIGH_ODDS))
    most = max(reach.fewest, int(_chance(leader).matches * reach.periods))
    wanted = np.maximum(likely.clip(reach.fewest, most), sure if reach.periods else 0)
    rank = ranks(term, rough, leader.snapshot.column("key")[row] + middle.astype(np.int64))
    # Some windows will turn out to hold the same match, or none.
    best = np.flatnonzero(rank < (wanted + np.minimum(wanted // 3, 100))[term])
    return _Shortlist(windows.take(best), rank[best], wanted, (likely > wanted) & (not reach.periods))


def _align(leaders: Tiered, windows: Windows, max_silence: Seconds) -> _Aligned:
    """The best path in each window, in the first of the leading tiers that has one."""
    size = len(windows.row)
    aligned = _Aligned(np.zeros(size, PATH), np.full(size, -1), np.full(size, "", object))
    for number, (search, queries) in enumerate(leaders.items()):
        if len(todo := np.flatnonzero((aligned.tier < 0) & search.has(windows.row))):
            paths = search.paths(queries, windows.take(todo), search.rules(max_silence, least=_FINE))
            aligned.paths[todo] = paths.best
            aligned.tier[todo[paths.best["steps"] > 0]] = number
            aligned.matched[todo] = search.heard(windows.row[todo], paths)
    return aligned


def _tier_odds(tiers: Tiered, spans: Spans, max_silence: Seconds) -> dict[str, Array]:
    # Windows are quickest to read in the order in which they are stored.
    order = np.argsort(spans.group)
    windows = Windows.around(*spans.take(order), _NEAR)

    def scored(search: TierSearch, by_posterior: bool = False) -> Array:
        odds = np.empty(len(order))
        odds[order] = search.log_odds(tiers[search], windows, search.rules(max_silence, by_posterior=by_posterior))
        return np.where(search.has(spans.row), odds, np.nan)

    features = {search.tier.name: scored(search) for search in tiers}
    if (first := next(iter(tiers))).tier.unit == "word":
        features["fuzzy.lattice"] = scored(first, by_posterior=True)
    return features


def _described(queries: Queries, term: Array, path: Array, is_in_tier: Array) -> dict[str, Array]:
    """The evidence of the best paths, where they are in the tier of these queries."""
    spellings, length = queries.spellings, queries.length[term]
    units = np.diff(spellings.start)[np.where(is_in_tier, path["spelling"], spellings.first[term])]
    described = {
        "right": path["right"] / (units - queries.wildcards[term]),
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
    features = {f"fuzzy.{name}": np.where(is_in_tier, value, np.nan) for name, value in described.items()}
    return features | {"fuzzy.length": length / 1000, "fuzzy.spelling": spellings.weight[spellings.first[term]]}

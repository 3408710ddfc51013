"""One term's candidates: its exact hits and the fuzzy matches of every tier, as one list with the same evidence."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.runtime.compiled import kernel
from kwsfst.search import fuzzy_kernels as k
from kwsfst.search.tier import Query, TierSearch, windows_of

# How many places are seeded, and how many kept, in up to USUAL_DURATION of speech. More speech gets more.
SEEDS, KEPT, USUAL_DURATION, _GROWTH = 180, 30, 3.5 * 3600, 0.6
# A second derived tier adds few places, and its votes cost more as the index grows.
_ALL_TIERS_SEED = 4 * KEPT
_NEAR = 120.0
# The first look at a seed is at the likelier words alone.
_ROUGH = 0.01
_NO_MATCH = 1e-4


class Spans(NamedTuple):
    """Stretches of utterances, in milliseconds."""

    row: Array
    start: Array
    end: Array


class Candidates(NamedTuple):
    """The exact hits that were given come first. `matched` is for the rest."""

    spans: Spans
    features: dict[str, Array]
    matched: list[str]


def kept_for(duration: Seconds) -> int:
    return int(KEPT * max(duration / USUAL_DURATION, 1.0) ** _GROWTH)


@kernel
def _apart(row: Array, start: Array, end: Array, order: Array, rank: Array, fixed: int) -> Array:
    """Which spans overlap no better one that stays. `order` is by row and then `rank`; the first `fixed` all stay."""
    stays = np.zeros(len(row), np.bool_)
    begin = 0
    for at in range(len(order)):
        i = order[at]
        begin = begin if row[order[begin]] == row[i] else at
        stays[i] = rank[i] < np.inf
        for earlier in range(begin, at if i >= fixed else begin):
            j = order[earlier]
            shared = min(end[i], end[j]) - max(start[i], start[j])
            if stays[j] and shared > 0.25 * min(end[i] - start[i], end[j] - start[j]):
                stays[i] = False
    return stays


def apart(spans: Spans, rank: Array, fixed: int = 0) -> Array:
    """The positions of the spans that no span of lower `rank` overlaps. An infinite rank never stays."""
    row, start, end, rank = spans.row.astype(np.int64), spans.start.astype(float), spans.end.astype(float), rank * 1.0
    return np.flatnonzero(_apart(row, start, end, np.lexsort((rank, row)), rank, fixed))


def _log_odds(odds: Array, query: Query) -> Array:
    return np.log(np.minimum(odds.sum(axis=1, dtype=float), 1e38) + _NO_MATCH) + query.scale


def find_candidates(queries: Mapping[TierSearch, Query], exact: Spans, kept: int, max_silence: Seconds) -> Candidates:
    """`queries` is in the order of the snapshot's tiers. Of each unit's tiers, the first chooses the places."""
    leaders = list({tier.tier.unit: tier for tier in reversed(list(queries))}.values())[::-1]
    length = queries[leaders[0]].length
    wanted = kept * SEEDS // KEPT
    seeding = queries if kept <= _ALL_TIERS_SEED else leaders
    seeds = [tier.seeds(queries[tier], wanted if tier is leaders[0] else wanted // 3) for tier in seeding]
    row, middle = (np.concatenate(column) for column in zip(*seeds, strict=True))
    fresh = apart(Spans(row, middle - 130, middle + 130), np.arange(len(row)))
    # In order of row, so that the windows are read in the order in which they are stored.
    fresh = fresh[np.argsort(row[fresh], kind="stable")]
    row, middle = row[fresh], middle[fresh]
    wide = windows_of(row, middle - length / 2, middle + length / 2, 160 + length / 5)

    odds = [tier.odds(queries[tier], wide, tier.rules(max_silence, least=_ROUGH)) for tier in leaders]
    rough = sum(
        _log_odds(each, queries[tier]) * (0.5 if i else 1)
        for i, (tier, each) in enumerate(zip(leaders, odds, strict=True))
    )
    best = np.lexsort((fresh, np.negative(rough)))[: kept + kept // 3]
    windows = np.concatenate([windows_of(*exact, _NEAR), wide[best]])
    fixed = len(exact.row)

    fields, matched = np.zeros((len(windows), k.PATH_FIELDS)), np.full(len(windows), "", object)
    units, found_in = np.ones(len(windows)), np.full(len(windows), -1)
    for number, (tier, each) in enumerate(zip(leaders, odds, strict=True)):
        if not len(todo := np.flatnonzero((found_in < 0) & tier.has(windows[:, k.ROW]))):
            continue
        lane = np.append(np.zeros(fixed, np.int64), each[best].argmax(axis=1))[todo]
        paths = tier.paths(queries[tier], windows[todo], tier.rules(max_silence, least=_ROUGH / 3), lane)
        found = paths.fields[:, k.STEPS] > 0
        fields[todo], found_in[todo[found]] = paths.fields, number
        units[todo] = np.array([len(spelling) for spelling, _ in queries[tier].spellings])[lane]
        matched[todo] = tier.heard(windows[todo, k.ROW], paths.steps[:, :, k.LABEL])
    start, end = np.append(exact.start, fields[fixed:, k.START]), np.append(exact.end, fields[fixed:, k.END])
    rank = np.where((found_in >= 0) | (np.arange(len(windows)) < fixed), np.arange(len(windows)), np.inf)
    chosen = apart(Spans(windows[:, k.ROW], start, end), rank, fixed)[: fixed + kept]
    spans = Spans(windows[chosen, k.ROW], start[chosen], end[chosen])

    features, tight = {}, windows_of(*spans, _NEAR)
    for tier, query in queries.items():
        scored = _log_odds(tier.odds(query, tight, tier.rules(max_silence)), query)
        features[tier.tier.name] = np.where(tier.has(spans.row), scored, np.nan)
    if (first := leaders[0]).tier.unit == "word":
        scored = _log_odds(
            first.odds(queries[first], tight, first.rules(max_silence, by_posterior=True)), queries[first]
        )
        features["fuzzy.lattice"] = np.where(first.has(spans.row), scored, np.nan)
    described = _describe(fields[chosen], units[chosen], length)
    features |= {f"fuzzy.{name}": np.where(found_in[chosen] == 0, value, np.nan) for name, value in described.items()}
    features["fuzzy.length"] = np.full(len(chosen), length / 1000)
    features["fuzzy.spelling"] = np.full(len(chosen), queries[first].spellings[0][1])
    return Candidates(spans, features, matched[chosen[fixed:]].tolist())


def _describe(fields: Array, units: Array, length: float) -> dict[str, Array]:
    path = fields.T
    return {
        "right": path[k.RIGHT] / units,
        "inserted": path[k.INSERTED],
        "deleted": path[k.DELETED],
        "worst": np.log(path[k.WORST].clip(1e-6, 1e6)),
        "words": path[k.WORDS],
        "word_cost": path[k.WORD_COST] / np.maximum(path[k.WORDS], 1),
        "overhang_before": path[k.OVERHANG_BEFORE],
        "overhang_after": path[k.OVERHANG_AFTER],
        "pace": np.log(np.maximum(path[k.END] - path[k.START], 10) / length),
        "rival": path[k.RIVAL],
        "density": np.log1p(path[k.DENSITY]),
        "boundary_before": np.minimum(path[k.BOUNDARY_BEFORE], 1),
        "boundary_after": np.minimum(path[k.BOUNDARY_AFTER], 1),
    }

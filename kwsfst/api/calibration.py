"""The stage that gives each origin's candidates their probabilities, and joins the origins' hits."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from kwsfst.api.candidates import Batch, Queries
from kwsfst.api.plan import Plan
from kwsfst.api.request import Request
from kwsfst.confidence.calibrators.transcripts.exact import with_exact_probabilities
from kwsfst.confidence.normalise import COUNT_SCALE
from kwsfst.index.snapshot import Snapshot
from kwsfst.runtime.arrays import Array
from kwsfst.search.assembling import Parts, assemble, weigh_phrases
from kwsfst.search.candidates import USUAL_DURATION
from kwsfst.search.matching import search_exactly
from kwsfst.values.hits import Hits

# A fuzzy match that is less likely than this is not listed.
_LEAST_PROBABILITY = 2e-4


class Scored(NamedTuple):
    """Hits scored by probability, by term and best first; each term's expected count; and its scale for KST.

    `floor` is the least probability that the default decisions accept: one for all, or one for each row of the index.
    """

    hits: Hits
    expected: Array
    count_scale: float
    floor: Array | float = 0.0


def calibrate(plan: Plan, queries: Queries, batches: Iterable[Batch], request: Request) -> Scored:
    (_, phrases, searcher), calibrator, snapshot = queries, plan.calibrator, plan.speech.snapshot
    if calibrator is None or phrases is None or searcher is None:
        ((_, found),) = batches
        return Scored(with_exact_probabilities(snapshot, found.plain), found.plain_counts, COUNT_SCALE)

    def as_exact(hits: Hits) -> Hits:
        return with_exact_probabilities(snapshot, hits).with_features({"exact": hits.posterior})

    weighed_parts, plain_parts, counts = [], [], []
    for begin, (candidates, plain, plain_counts) in batches:
        weighed = weigh_phrases(calibrator, candidates, phrases.wordings[begin : begin + len(plain_counts)])
        listed = (weighed.score >= _LEAST_PROBABILITY) & (not request.exact)
        weighed = weighed[listed | ~np.isnan(weighed.features["exact"])]
        weighed_parts.append(weighed.replace(term=weighed.term + begin))
        plain_parts.append(as_exact(plain).replace(term=plain.term + begin))
        counts.append(plain_counts)
    wholes = as_exact(search_exactly(snapshot, phrases.wholes, plan.matching).hits)
    parts = Parts(Hits.concatenate(weighed_parts), Hits.concatenate(plain_parts), np.concatenate(counts), wholes)
    weighed, plain, expected = assemble(searcher, phrases, parts, plan.matching)
    size, unseen = len(request.terms), calibrator.unseen * max(snapshot.duration / USUAL_DURATION, 1.0)
    expected += np.bincount(weighed.term, weighed.score, size) + unseen * np.isin(np.arange(size), weighed.term)
    hits = _in_order(snapshot, Hits.concatenate([plan.where.apply(weighed, snapshot), plain]))
    return Scored(hits, expected, calibrator.count_scale, calibrator.floor)


def joined(snapshot: Snapshot, plans: Sequence[Plan], parts: Sequence[Scored]) -> Scored:
    """The hits of all origins as one list. A term has a problem only if it could be searched in none."""
    if len(parts) == 1:
        return parts[0]
    placed = [plan.speech.placed_in(snapshot, part.hits) for plan, part in zip(plans, parts, strict=True)]
    hits = _in_order(snapshot, Hits.concatenate(placed))
    failures = Counter(term for part in placed for term in {id(problem.term) for problem in part.problems})
    problems = [problem for problem in placed[0].problems if failures[id(problem.term)] == len(parts)]
    seconds = [plan.speech.snapshot.duration + 1e-9 for plan in plans]
    count_scale = float(np.average([part.count_scale for part in parts], weights=seconds))
    floor = np.zeros(len(snapshot.utterances))
    for plan, part in zip(plans, parts, strict=True):
        floor[plan.speech.rows[plan.speech.snapshot.live]] = part.floor
    expected = np.sum([part.expected for part in parts], axis=0)
    return Scored(hits.replace(problems=problems), expected, count_scale, floor)


def _in_order(snapshot: Snapshot, hits: Hits) -> Hits:
    """By term and best first. Ties are broken by what does not depend on the order of indexing."""
    return hits[np.lexsort((hits.start, snapshot.column("key")[hits.utterance], -hits.score.round(9), hits.term))]

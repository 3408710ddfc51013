"""Hits with their probabilities: those of an exact search, and those of several origins as one list."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kwsfst.api.plan import Plan
from kwsfst.api.request import Request
from kwsfst.confidence.calibrators.transcripts.exact import with_exact_probabilities
from kwsfst.confidence.normalise import COUNT_SCALE
from kwsfst.index.snapshot import Snapshot
from kwsfst.runtime.arrays import Array
from kwsfst.search.matching import compile_terms, search_exactly
from kwsfst.values.hits import Hits


class Scored(NamedTuple):
    """Hits scored by probability, by term and best first; each term's expected count; and its scale for KST.

    `floor` is the least probability that the default decisions accept: one for all, or one for each row of the index.
    """

    hits: Hits
    expected: Array
    count_scale: float
    floor: Array | float = 0.0


def exact_hits(plan: Plan, request: Request) -> Scored:
    """Compile, retrieve and calibrate, where there is nothing fuzzy to find."""
    snapshot = plan.speech.snapshot
    compiled = compile_terms(snapshot, request.terms, plan.matching)
    # Probabilities differ by origin, so a least one may pass over any number of the best posteriors.
    keep_ties = request.min_probability > 0
    hits, counts = search_exactly(snapshot, compiled, plan.matching, plan.limit, plan.where, keep_ties)
    if compiled.problems:
        hits = hits.replace(problems=(*compiled.problems.values(), *hits.problems))
    return Scored(with_exact_probabilities(snapshot, hits), counts, COUNT_SCALE)


def joined(snapshot: Snapshot, plans: Sequence[Plan], parts: Sequence[Scored]) -> Scored:
    """The hits of all origins as one list. A term has a problem only if it could be searched in none."""
    if len(parts) == 1:
        return parts[0]
    placed = [plan.speech.placed_in(snapshot, part.hits) for plan, part in zip(plans, parts, strict=True)]
    hits = in_order(snapshot, Hits.concatenate(placed))
    failures = Counter(term for part in placed for term in {id(problem.term) for problem in part.problems})
    problems = [problem for problem in placed[0].problems if failures[id(problem.term)] == len(parts)]
    seconds = [plan.speech.snapshot.duration + 1e-9 for plan in plans]
    count_scale = float(np.average([part.count_scale for part in parts], weights=seconds))
    floor = np.zeros(len(snapshot.utterances))
    for plan, part in zip(plans, parts, strict=True):
        floor[plan.speech.live_rows] = part.floor
    expected = np.sum([part.expected for part in parts], axis=0)
    return Scored(hits.replace(problems=problems), expected, count_scale, floor)


def in_order(snapshot: Snapshot, hits: Hits) -> Hits:
    """By term and best first. Ties are broken by what does not depend on the order of indexing."""
    return hits[np.lexsort((hits.start, snapshot.column("key")[hits.utterance], -hits.score.round(9), hits.term))]

"""A search from end to end."""

from collections.abc import Sequence

import numpy as np

from kwsfst.api.advice import log_notes, log_problems
from kwsfst.api.plan import Plan, plans
from kwsfst.api.request import MOST_HITS, Request
from kwsfst.api.scored import Scored, exact_hits, joined
from kwsfst.confidence import normalise
from kwsfst.errors import InputError
from kwsfst.index.snapshot import Snapshot
from kwsfst.library.recordings import sort_hits
from kwsfst.runtime.arrays import Array
from kwsfst.values.hits import Hits, Rescorer

# Carries each hit's score through a rescorer, which may drop or reorder hits.
_GIVEN = "score.given"


def search(snapshot: Snapshot, request: Request) -> Hits:
    by_origin, parts = plans(snapshot, request), []
    for plan in by_origin:
        if plan.calibrator is None:
            parts.append(exact_hits(plan, request))
            continue
        # Loading fuzzy search would add a tenth to an exact one.
        from kwsfst.api.calibration import calibrate
        from kwsfst.api.candidates import compile_queries, retrieve

        queries = compile_queries(plan, plan.calibrator, request)
        candidates = retrieve(plan, queries, request)
        parts.append(calibrate(plan, queries, candidates, request))
    scored = joined(snapshot, by_origin, parts)
    for rescorer in request.rescorers:
        scored = rescore(scored, rescorer)
    hits = decide(scored, request)
    hits = apply_feedback(hits, by_origin, request)
    return page(snapshot, hits, request)


def rescore(scored: Scored, rescorer: Rescorer) -> Scored:
    """Each hit's probability, and each term's expected count, follow the new scores."""
    given = scored.hits
    hits = rescorer(
        given if np.array_equal(given.score, given.probability) else given.with_features({_GIVEN: given.score})
    )
    if not isinstance(hits, Hits):
        raise TypeError(f"a rescorer returns Hits, not {type(hits).__name__}")
    if not np.isfinite(hits.score).all():
        name = getattr(rescorer, "__name__", rescorer)
        raise InputError(f"the rescorer {name} gave a score that is NaN or infinite.")
    features = dict(hits.features)
    earlier = features.pop(_GIVEN, hits.probability)
    probability = hits.probability if _only_ranks(rescorer) else _following(hits, earlier)
    hits = hits.replace(probability=probability, features=features)
    before, after = (np.bincount(each.term, each.score, len(scored.expected)) for each in (scored.hits, hits))
    return scored._replace(hits=hits, expected=np.maximum(scored.expected - before, 0) + after)


def _only_ranks(rescorer: Rescorer) -> bool:
    """One method's own score is a ranking, and says nothing new of the chance that a hit is right."""
    return getattr(rescorer, "only_ranks", False)


def _following(hits: Hits, earlier: Array) -> Array:
    """The probabilities, moved as far towards 0 or 1 as the scores have moved from the `earlier` ones."""
    new, probability = hits.score.clip(0, 1), hits.probability
    old = np.where(np.isnan(earlier), probability, earlier.clip(0, 1))
    down, up = (
        probability * new / np.maximum(old, 1e-300),
        1 - (1 - probability) * (1 - new) / np.maximum(1 - old, 1e-300),
    )
    return np.select([old == probability, new < old, new > old], [new, down, up], probability)


def decide(scored: Scored, request: Request) -> Hits:
    hits = scored.hits
    if request.normalise in (None, "kst"):
        # TWV ignores the terms that were never spoken, so alone it would accept the best guess of almost any term.
        floor = scored.floor[hits.utterance] if isinstance(scored.floor, np.ndarray) else scored.floor
        floored = request.normalise is None and not any(map(_only_ranks, request.rescorers))
        hits = normalise.kst(hits, scored.expected, count_scale=scored.count_scale, floor=floor * floored)
        if request.threshold == 0.5:
            return hits
    elif request.normalise == "sto":
        hits = normalise.sum_to_one(hits, scored.expected)
    return normalise.decide(hits, request.threshold)


def apply_feedback(hits: Hits, by_origin: Sequence[Plan], request: Request) -> Hits:
    """Spoken examples and marks move the hits that sound like them."""
    if not request.reorders:
        return hits
    rescorers = (getattr(plan.calibrator, "rescorers", {}) for plan in by_origin)
    acoustic = next((each["acoustic"] for each in rescorers if "acoustic" in each), None)
    if any(term.example for term in hits.terms):
        from kwsfst.confidence.acoustic.feedback import apply_examples

        hits = apply_examples(hits, acoustic, request.threshold)
    if request.marks is not None:
        from kwsfst.confidence.marks import Marks, read_marks

        marks = request.marks if isinstance(request.marks, Marks) else read_marks(request.marks)
        hits = marks.rerank(hits.ranked(), request.threshold, acoustic)
    return hits


def page(snapshot: Snapshot, hits: Hits, request: Request) -> Hits:
    if request.reorders:
        hits = request.where.apply(hits, snapshot).ranked()
    if request.min_probability:
        hits = hits[hits.probability >= request.min_probability]
    if request.sort:
        hits = sort_hits(snapshot, hits, request.sort)
    if request.offset or len(hits) > (request.page_end or MOST_HITS):
        rank = np.arange(len(hits)) - np.searchsorted(hits.term, hits.term)
        hits = hits[(min(request.offset, MOST_HITS) <= rank) & (rank < (request.page_end or len(hits)))]
    log_problems(hits.problems)
    log_notes(hits.notes)
    return hits

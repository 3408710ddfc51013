"""The stages of a search that run once for each origin: compile and retrieve."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

from kwsfst.api.plan import Plan
from kwsfst.api.request import Request
from kwsfst.confidence.calibrators.protocol import Calibrator
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.tiers import Tier
from kwsfst.query.confusion import Confusions
from kwsfst.search.candidates import Reach
from kwsfst.search.gathering import Gathered, gather
from kwsfst.search.phrases import Phrases, phrases_of
from kwsfst.search.searcher import Searcher

# Terms are retrieved and calibrated in batches, which bounds the memory of their candidates and lets it be reused.
_CANDIDATES_A_BATCH, _TERMS_A_BATCH = 400_000, 600


class Queries(NamedTuple):
    """The plain phrases that the terms stand for, with what finds their candidates and what weighs them."""

    phrases: Phrases
    searcher: Searcher
    calibrator: Calibrator


class Batch(NamedTuple):
    """What was found for the queries from position `begin` on."""

    begin: int
    found: Gathered


def compile_queries(plan: Plan, calibrator: Calibrator, request: Request) -> Queries:
    searcher = _searcher(plan.speech.snapshot, plan.tiers, calibrator, plan.confusions)
    return Queries(phrases_of(searcher, request.terms, plan.matching, request.exact), searcher, calibrator)


def retrieve(plan: Plan, queries: Queries, request: Request) -> Iterator[Batch]:
    snapshot, compiled, searcher = plan.speech.snapshot, queries.phrases.compiled, queries.searcher
    kept = Reach.of(snapshot.duration, request.candidates).usual
    step = min(max(_CANDIDATES_A_BATCH // (2 * kept), 1), _TERMS_A_BATCH)
    for begin in range(0, max(len(compiled.terms), 1), step):
        batch = compiled.part(begin, begin + step)
        yield Batch(begin, gather(searcher, batch, plan.matching, request.candidates, plan.limit, plan.where))


def _searcher(
    snapshot: Snapshot, tiers: Sequence[Tier], calibrator: Calibrator, users: Mapping[str, Confusions]
) -> Searcher:
    """Kept by the snapshot, since a searcher holds it; and only for as long as its calibrator is in use."""
    if users:
        return Searcher(snapshot, tiers, {**calibrator.confusions, **users}, calibrator.g2p)
    made: WeakKeyDictionary[object, dict[tuple[Tier, ...], Searcher]] = snapshot.memo("searchers", WeakKeyDictionary)
    # A model's copies share its weights, and its confusions with them.
    own = made.setdefault(getattr(calibrator, "weights", calibrator), {})
    if tuple(tiers) not in own:
        own[tuple(tiers)] = Searcher(snapshot, tiers, calibrator.confusions, calibrator.g2p)
    return own[tuple(tiers)]

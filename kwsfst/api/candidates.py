"""The stages of a search that run once for each origin: compile and retrieve."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

from kwsfst.api.plan import Plan
from kwsfst.api.request import Request
from kwsfst.confidence.calibrators.protocol import Calibrator
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.tiers import Tier
from kwsfst.search.candidates import kept_for
from kwsfst.search.gathering import Gathered, gather
from kwsfst.search.matching import Compiled, compile_terms, search_exactly
from kwsfst.search.phrases import Phrases
from kwsfst.search.searcher import Searcher

# Terms are retrieved and calibrated in batches, which bounds the memory of their candidates.
_CANDIDATES_A_BATCH = 400_000


class Queries(NamedTuple):
    """`compiled` has a query for each of the `phrases`; or, in an exact search, for each term."""

    compiled: Compiled
    phrases: Phrases | None


class Batch(NamedTuple):
    """What was found for the queries from position `begin` on."""

    begin: int
    found: Gathered


def compile_queries(plan: Plan, request: Request) -> Queries:
    phrases = None if plan.calibrator is None else Phrases(request.terms, plan.matching)
    terms = request.terms if phrases is None else phrases.flat
    return Queries(compile_terms(plan.speech.snapshot, terms, plan.matching), phrases)


def retrieve(plan: Plan, queries: Queries, request: Request) -> Iterator[Batch]:
    snapshot, compiled = plan.speech.snapshot, queries.compiled
    if plan.calibrator is None:
        hits, counts = search_exactly(snapshot, compiled, plan.matching, plan.limit, plan.where)
        hits = hits.replace(problems=(*compiled.problems.values(), *hits.problems))
        yield Batch(0, Gathered(hits[:0], hits, counts))
        return
    searcher = _searcher(snapshot, plan.tiers, plan.calibrator)
    kept = request.candidates or kept_for(snapshot.duration)
    step = max(_CANDIDATES_A_BATCH // (2 * kept), 1)
    for begin in range(0, max(len(compiled.terms), 1), step):
        batch = compiled.part(begin, begin + step)
        yield Batch(begin, gather(searcher, batch, plan.matching, request.candidates, plan.limit, plan.where))


def _searcher(snapshot: Snapshot, tiers: Sequence[Tier], calibrator: Calibrator) -> Searcher:
    """Kept by the snapshot, since a searcher holds it; and only for as long as its calibrator is in use."""
    made: WeakKeyDictionary[object, dict[tuple[Tier, ...], Searcher]] = snapshot.memo("searchers", WeakKeyDictionary)
    # A model's copies share its weights, and its confusions with them.
    own = made.setdefault(getattr(calibrator, "weights", calibrator), {})
    if tuple(tiers) not in own:
        own[tuple(tiers)] = Searcher(snapshot, tiers, calibrator.confusions, calibrator.g2p)
    return own[tuple(tiers)]

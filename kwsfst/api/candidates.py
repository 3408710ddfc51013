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
from kwsfst.search.candidates import kept_for
from kwsfst.search.gathering import Gathered, gather
from kwsfst.search.matching import Compiled, compile_terms, search_exactly
from kwsfst.search.phrases import Phrases, phrases_of
from kwsfst.search.searcher import Searcher

# Terms are retrieved and calibrated in batches, which bounds the memory of their candidates.
_CANDIDATES_A_BATCH = 400_000


class Queries(NamedTuple):
    """`compiled` has a query for each of the `phrases`; or with no calibrator, for each term."""

    compiled: Compiled
    phrases: Phrases | None = None
    searcher: Searcher | None = None


class Batch(NamedTuple):
    """What was found for the queries from position `begin` on."""

    begin: int
    found: Gathered


def compile_queries(plan: Plan, request: Request) -> Queries:
    if plan.calibrator is None:
        return Queries(compile_terms(plan.speech.snapshot, request.terms, plan.matching))
    searcher = _searcher(plan.speech.snapshot, plan.tiers, plan.calibrator, plan.confusions)
    phrases = phrases_of(searcher, request.terms, plan.matching, request.exact)
    return Queries(phrases.compiled, phrases, searcher)


def retrieve(plan: Plan, queries: Queries, request: Request) -> Iterator[Batch]:
    snapshot, compiled, searcher = plan.speech.snapshot, queries.compiled, queries.searcher
    if searcher is None:
        hits, counts = search_exactly(snapshot, compiled, plan.matching, plan.limit, plan.where)
        hits = hits.replace(problems=(*compiled.problems.values(), *hits.problems))
        yield Batch(0, Gathered(hits[:0], hits, counts))
        return
    kept = request.candidates or kept_for(snapshot.duration)
    step = max(_CANDIDATES_A_BATCH // (2 * kept), 1)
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

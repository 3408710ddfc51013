"""The stage that gives each origin's candidates their probabilities."""

from collections.abc import Iterable

import numpy as np

from kwsfst.api.candidates import Batch, Queries
from kwsfst.api.plan import Plan
from kwsfst.api.request import Request
from kwsfst.api.scored import Scored, in_order
from kwsfst.confidence.calibrators.transcripts.acronyms import with_acronyms_doubted
from kwsfst.confidence.calibrators.transcripts.exact import with_exact_probabilities
from kwsfst.search.assembling import Parts, assemble, weigh_phrases
from kwsfst.search.candidates import USUAL_DURATION
from kwsfst.search.matching import search_exactly
from kwsfst.values.hits import Hits

# A fuzzy match that is less likely than this is not listed.
_LEAST_PROBABILITY = 2e-4


def calibrate(plan: Plan, queries: Queries, batches: Iterable[Batch], request: Request) -> Scored:
    (phrases, searcher, calibrator), snapshot = queries, plan.speech.snapshot

    def as_exact(hits: Hits) -> Hits:
        hits = with_exact_probabilities(snapshot, hits).with_features({"exact": hits.posterior})
        return with_acronyms_doubted(hits, snapshot) if getattr(calibrator, "of_english", False) else hits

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
    hits = in_order(snapshot, Hits.concatenate([plan.where.apply(weighed, snapshot), plain]))
    return Scored(hits, expected, calibrator.count_scale, calibrator.floor)

"""Scoring by one method alone, as its paper does, in place of the fused probability."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from kwsfst.confidence.papers.nbest import NBestRescorer
from kwsfst.confidence.rescorer import RESCORERS
from kwsfst.errors import InputError
from kwsfst.values.hits import Hits

_PER_FRAME = ("nbest.per_frame", "nbest.best_per_frame")
_UNTRAINED = ("nbest", "nbest.lattice", *_PER_FRAME)


def _methods() -> list[str]:
    trained = [[name, *(f"{name}.{detail}" for detail in entry.details)] for name, entry in RESCORERS.items()]
    return list(dict.fromkeys(chain(_UNTRAINED, *trained)))


@dataclass(frozen=True)
class ScoreBy:
    """A rescorer that makes one method's result the score. Hits to which the method gives nothing are left out.

    The N-best methods need no model. The others take their result from the model that the search was given.
    """

    method: str
    only_ranks = True

    def __post_init__(self) -> None:
        if self.method not in _methods():
            raise InputError(f"there is no method {self.method!r}. Choose from: {', '.join(_methods())}.")

    def __call__(self, hits: Hits) -> Hits:
        if not len(hits):
            return hits
        feature = "nbest" if self.method == "nbest.lattice" else self.method
        if self.method in _UNTRAINED:
            hits = NBestRescorer(whole_lattice=self.method == "nbest.lattice")(hits)
        elif feature not in hits.features:
            rescorer = feature.partition(".")[0]
            raise InputError(
                f"no hit was judged by the {rescorer} rescorer. Search for plain terms, with a model from: "
                f"kwsfst train --rescorers {rescorer}"
            )
        score = hits.features[feature]
        if self.method in _PER_FRAME:
            # A log likelihood has no bounds. This keeps its order.
            score = (1 + score / (10 + np.abs(score))) / 2
        # A graph score exceeds 1 where a hit is the neighbour of many samples. Each term's order is kept.
        highest = np.ones(len(hits.terms))
        np.fmax.at(highest, hits.term, score)
        return hits.replace(score=score / highest[hits.term])[score > 0].ranked()

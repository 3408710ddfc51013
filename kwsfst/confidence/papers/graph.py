"""Rescoring by acoustic similarity: Pham et al., "Keyword search using query expansion for graph-based rescoring"."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kwsfst.runtime.arrays import Array

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

MOST_NEIGHBOURS = 10


class Weights(NamedTuple):
    """The paper's delta, alpha, gamma and k. A DTW distance d becomes the similarity exp(-sharpness * d).

    The paper's graph has `linked_samples`. Ours are often joined from the same pieces, and so are much nearer to each
    other than to any hit. Linked, they then keep their scores among themselves.
    """

    delta: float = 0.4
    alpha: float = 0.3
    gamma: float = 0.3
    neighbours: int = 4
    sharpness: float = 10.0
    linked_samples: bool = True

    def is_valid(self) -> bool:
        shares = 0 <= self.delta <= 1 and self.alpha >= 0 and self.gamma >= 0 and self.alpha + self.gamma < 0.999
        return shares and self.neighbours >= 1 and 0 <= self.sharpness <= 300

    def similarity(self, distance: Array) -> Array:
        return np.exp(-self.sharpness * np.asarray(distance, np.float64))


class Edges(NamedTuple):
    """Pairs of nodes. One end of each is among the `rank + 1` nearest neighbours of the other."""

    source: Array
    target: Array
    distance: Array
    rank: Array

    @classmethod
    def nearest(cls, distances: Array, nodes: Array, neighbours: int = MOST_NEIGHBOURS) -> "Edges":
        """The k-nearest-neighbour graph of `nodes`, for every k up to `neighbours`, with edges both ways."""
        apart = np.array(distances)
        np.fill_diagonal(apart, np.inf)
        rank = np.empty(apart.shape, np.int16)
        np.put_along_axis(rank, apart.argsort(axis=1, kind="stable"), np.arange(len(apart))[None], axis=1)
        rank = np.minimum(rank, rank.T)
        target, source = np.nonzero(rank < min(neighbours, len(apart) - 1))
        nodes = np.asarray(nodes, np.int32)
        return cls(nodes[source], nodes[target], apart[target, source], rank[target, source])

    @classmethod
    def concatenate(cls, parts: Sequence["Edges"]) -> "Edges":
        empty = cls(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.float32), np.empty(0, np.int16))
        return cls(*map(np.concatenate, zip(empty, *parts, strict=True)))


def transitions(edges: Edges, is_sample: Array, weights: Weights) -> "csr_matrix":
    """The matrix M for which equation 3 reads G = (1 - alpha - gamma) C + M G. It holds equation 4."""
    from scipy.sparse import csr_matrix

    kept = edges.rank < weights.neighbours
    if not weights.linked_samples:
        kept &= ~(is_sample[edges.source] & is_sample[edges.target])
    source, target, similarity = edges.source[kept], edges.target[kept], weights.similarity(edges.distance[kept])
    share = similarity / np.bincount(source, similarity, len(is_sample))[source]
    share *= np.where(is_sample, weights.gamma, weights.alpha)[source]
    return csr_matrix((share, (target, source)), (len(is_sample), len(is_sample)))


def random_walk(edges: Edges, initial: Array, is_sample: Array, weights: Weights, tolerance: float = 1e-8) -> Array:
    """The graph scores G of equation 3, by iteration."""
    if not weights.is_valid():
        raise ValueError(f"the walk does not converge with {weights}")
    matrix = transitions(edges, is_sample, weights)
    scores = step = (1 - weights.alpha - weights.gamma) * initial
    while np.abs(step).max(initial=0) > tolerance:
        step = matrix @ step
        scores = scores + step
    return scores


def interpolate(confidence: Array, evidence: Array, delta: float) -> Array:
    """Equations 2 and 5."""
    return confidence**delta * evidence ** (1 - delta)


class Similarities(NamedTuple):
    """How the hits of each term compare with each other and with its samples.

    Nodes are the `hits` hits, then the samples. `to_samples` has a row for each hit, padded with NaN. A hit that
    could not be heard is not `judged`, and every method gives it NaN.
    """

    judged: Array
    to_samples: Array
    among_hits: Edges
    with_samples: Edges

    def average_similarity(self, weights: Weights) -> Array:
        """Equation 1. NaN for a term with no samples."""
        counts = np.isfinite(self.to_samples).sum(axis=1)
        return np.nansum(weights.similarity(self.to_samples), axis=1) / np.where(counts, counts, np.nan)

    def rms(self, confidence: Array, weights: Weights) -> Array:
        """Rescoring by multiple samples. A term with none keeps its scores."""
        average = self.average_similarity(weights)
        scores = np.where(np.isnan(average), confidence, interpolate(confidence, average, weights.delta))
        return np.where(self.judged, scores, np.nan)

    def gbr(self, confidence: Array, weights: Weights, tolerance: float = 1e-8) -> Array:
        """Graph-based rescoring among the hits alone."""
        return self._walk(self.among_hits, confidence, weights._replace(gamma=0.0), tolerance)

    def gbrws(self, confidence: Array, weights: Weights, tolerance: float = 1e-8) -> Array:
        """Graph-based rescoring with samples, whose initial scores are 1."""
        return self._walk(self.with_samples, confidence, weights, tolerance)

    def _walk(self, edges: Edges, confidence: Array, weights: Weights, tolerance: float) -> Array:
        count = len(confidence)
        initial = np.ones(max(count, edges.source.max(initial=0) + 1))
        initial[:count] = np.where(self.judged, confidence, 0)
        scores = random_walk(edges, initial, np.arange(len(initial)) >= count, weights, tolerance)[:count]
        return np.where(self.judged, interpolate(confidence, scores, weights.delta), np.nan)

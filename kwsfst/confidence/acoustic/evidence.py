"""Listening to hits: their fit to the term's phones, and their likeness to its samples and to each other."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kwsfst.audio.alignment import Chains, Variant
from kwsfst.audio.dtw import distances
from kwsfst.confidence.acoustic import match as phone_match
from kwsfst.confidence.acoustic.extractors import Extractor
from kwsfst.confidence.acoustic.passages import Clips, passages
from kwsfst.confidence.acoustic.phone_model import PhoneModel
from kwsfst.confidence.acoustic.pronunciations import pronounce
from kwsfst.confidence.acoustic.samples import MOST_SAMPLES, Samples
from kwsfst.confidence.papers.graph import Edges, Similarities
from kwsfst.index.snapshot import Snapshot
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.workers import map_in_threads
from kwsfst.values.hits import Hits

# A term with more hits gets several graphs, the best hits in the first, which meet only in the samples' nodes.
# Its cost then grows with its hits, not with their square, and every hit is still rescored.
GRAPH_SIZE = 32


class AcousticModel(NamedTuple):
    """A kind of acoustic feature, and spoken samples of words and phones in it."""

    extractor: Extractor
    samples: Samples


class Evidence(NamedTuple):
    """`match` has the measures of `phone_match`, where there is a network. `origin` is that of the samples."""

    match: dict[str, Array]
    origin: Array
    similarities: Similarities


class _Graph(NamedTuple):
    clips: Clips
    members: Array
    samples: list[Array]
    first_sample: int
    is_first: bool
    logarithmic: bool


def acoustic_evidence(
    snapshot: Snapshot, hits: Hits, parts: Sequence[tuple[AcousticModel, Array]], faults: list[str]
) -> Evidence:
    """Each part is a model and the positions of the hits that it judges. `faults` collects why some were not heard."""
    count, asked = len(hits), np.unique(hits.term).tolist()
    variants: list[list[Variant]] = [[] for _ in hits.terms]
    for term, found in zip(asked, pronounce(snapshot, [hits.terms[t] for t in asked]), strict=True):
        variants[term] = found
    networked = any(isinstance(acoustic_model.extractor, PhoneModel) for acoustic_model, _ in parts)
    measures = {name: np.full(count, np.nan) for name in phone_match.NAMES if networked}
    judged, origin = np.zeros(count, bool), np.full(count, np.nan)
    to_samples = np.full((count, MOST_SAMPLES), np.nan, np.float32)
    among_hits: list[Edges] = []
    with_samples: list[Edges] = []
    nodes = count
    for acoustic_model, positions in parts:
        clips = _clips(snapshot, hits, positions, acoustic_model.extractor, variants, measures, faults)
        heard = positions[clips.length[positions] > 0]
        judged[heard] = True
        heard = heard[np.lexsort((hits.start[heard], hits.utterance[heard], -hits.score[heard], hits.term[heard]))]
        graphs = []
        for group in np.split(heard, np.flatnonzero(np.diff(hits.term[heard])) + 1) if len(heard) else []:
            term, spoken = hits.terms[hits.term[group[0]]], variants[hits.term[group[0]]]
            words = [] if term.pattern or term.fst is not None or term.pronunciations else term.words
            origin[group], samples = acoustic_model.samples.find(words, spoken[0][0] if spoken else ())
            for number, members in enumerate(np.array_split(group, -(-len(group) // GRAPH_SIZE))):
                graphs.append(_Graph(clips, members, samples, nodes, number == 0, acoustic_model.extractor.logarithmic))
            nodes += len(samples)
        for graph, (similarity, among, across) in zip(graphs, map_in_threads(_compare, graphs), strict=True):
            to_samples[graph.members, : len(graph.samples)] = similarity
            among_hits.append(among)
            with_samples.append(across)
    if networked:
        measures["cohort"] = phone_match.cohort(hits, measures["ratio"])
    edges = Edges.concatenate(among_hits), Edges.concatenate(with_samples)
    return Evidence(measures, origin, Similarities(judged, to_samples, *edges))


def _clips(
    snapshot: Snapshot,
    hits: Hits,
    positions: Array,
    extractor: Extractor,
    variants: list[list[Variant]],
    measures: dict[str, Array],
    faults: list[str],
) -> Clips:
    """The hits' sound. With a network, this also fills in `measures`."""
    clips = Clips(len(hits))
    chains = Chains.of(variants, extractor.phones) if isinstance(extractor, PhoneModel) else None
    for passage in passages(snapshot, extractor, hits[positions], faults):
        if chains is not None and isinstance(extractor, PhoneModel):
            for name, column in phone_match.match(snapshot, extractor, hits.terms, chains, passage).items():
                measures[name][positions[passage.hits]] = column
        clips.add(positions[passage.hits], extractor.points(passage.frames), passage.stretches)
    return clips.joined()


def _compare(graph: _Graph) -> tuple[Array, Edges, Edges]:
    """The distances from hits to samples, and the edges without and with the samples."""
    size = len(graph.members)
    apart = distances(graph.clips.segments(graph.members, graph.samples), logarithmic=graph.logarithmic)
    edges = Edges.nearest(apart, np.append(graph.members, graph.first_sample + np.arange(len(graph.samples))))
    if not graph.is_first:
        new = np.minimum(edges.source, edges.target) < graph.first_sample
        edges = Edges(*(column[new] for column in edges))
    return apart[:size, size:].copy(), Edges.nearest(apart[:size, :size], graph.members), edges

from itertools import pairwise, product

import numpy as np
import pytest
from pytest import approx

from kwsfst.confidence.papers.sausage_crf.features import LMBB, SausageFeatures, kmeans_edges, lmbb
from kwsfst.confidence.papers.sausage_crf.slice_chain import Objective, Slices, Weights, marginals
from kwsfst.formats.language_model import LanguageModel, ngram_keys
from kwsfst.lattice.lattice import Lattice, TimedWord
from kwsfst.lattice.sausage import Sausage, sausage_lattice
from tests.confidence.lattices import lattice, paths, random_lattice

TIMES = [0, 0.3, 0.32, 0.6, 1.0, 1.9, 2.4]
ARCS = [
    *[(0, 1, "we", 0.5), (0, 2, "we", 0.2), (1, 4, "cannot", 1), (2, 4, "cannot", 1)],
    *[(0, 3, "weaken", 0.3), (3, 4, "not", 1), (4, 5, "<eps>", 1), (5, 6, "go", 0.8), (5, 6, "<eps>", 0.2)],
]


def slices(sausage):
    words = [(sausage.vocabulary[w], round(p, 3)) for w, p in zip(sausage.label, sausage.posterior, strict=True)]
    return [dict(words[begin:end]) for begin, end in pairwise(sausage.first)]


def evenly(text):
    return [TimedWord(word, at / 2, at / 2 + 0.5) for at, word in enumerate(text.split())]


def test_words_at_one_time_compete_and_a_words_alignments_add():
    expected = [{"we": 0.7, "weaken": 0.3}, {"cannot": 0.7, "not": 0.3}, {"go": 0.8}]
    sausage = Sausage.of(lattice(TIMES, ARCS))
    assert slices(sausage) == expected
    assert sausage.links.tolist() == [0, 0, 0b01, 0b10, 0b11]


@pytest.mark.parametrize("seed", range(15))
def test_a_sausage_keeps_each_words_posterior_and_links_just_the_neighbours_of_paths(seed):
    graph = random_lattice(seed, words=[*map(str, range(9000)), *["<eps>"] * 3000])
    sausage = Sausage.of(graph, least_posterior=0)
    candidate = {label: c for c, label in enumerate(sausage.label.tolist())}
    where, links = sausage.slice_of, np.zeros(len(sausage.label), int)
    for path in paths(graph):
        for one, other in pairwise(candidate[label] for label in graph.label[path].tolist() if label):
            if where[other] == where[one] + 1:
                links[other] |= 1 << (one - sausage.first[where[one]])
    assert sausage.links.tolist() == links.tolist()
    counts = np.bincount(graph.label, graph.arc_posterior)[sausage.label]
    assert sausage.posterior == approx(counts, abs=0.03)
    best = [candidate[label] for label in graph.label[graph.best_path()].tolist() if label]
    assert (np.diff(where[best]) > 0).all()


def test_the_sausage_tier_finds_phrases_across_nulls_but_not_across_pauses(index_of):
    arcs = [*ARCS, (1, 2, "uh", 0.2)]
    index = index_of(sausage_lattice(lattice(TIMES, arcs)))
    (phrase,), (word,) = index.search("we cannot", exact=True), index.search("go", exact=True)
    assert (phrase.start, phrase.end) == (0, 1.0)
    assert phrase.posterior == approx(8 / 11 * 10 / 11 * 8 / 11, abs=1e-3)
    assert (word.start, word.end, word.posterior) == approx((1.9, 2.4, 0.8))
    assert not index.search("cannot go", exact=True)


def test_a_doubtful_word_stays_on_the_best_path():
    sausage = Sausage.of(lattice(TIMES, ARCS))
    doubtful = sausage.as_lattice(sausage.posterior / 4)
    assert [word.word for word in doubtful.best_words()] == ["we", "cannot", "go"]
    assert doubtful.arc_posterior[doubtful.label > 0] == approx(sausage.posterior / 4)


@pytest.mark.parametrize("words", [[], [("a", 1, 1), ("b", 1, 1), ("a", 1, 2)]])
def test_silence_and_words_of_no_length_survive(words):
    graph = Lattice.from_words("u", words)
    assert [word.word for word in sausage_lattice(graph).best_words()] == [word for word, *_ in words]


def test_characters_compete_across_different_word_breaks():
    arcs = [(0, 2, "清华", 0.6), (0, 1, "青", 0.4), (1, 2, "华", 1)]
    sausage = Sausage.of(lattice([0, 0.2, 0.4], arcs), characters=True)
    assert slices(sausage) == [{"清": 0.6, "青": 0.4}, {"华": 1.0}]
    assert sausage.align(evenly("青华")).tolist() == [False, True, True]


@pytest.mark.parametrize(
    "said, correct",
    [("WE cannot go", "we cannot go"), ("weaken um cannot", "weaken cannot"), ("go not we", "go"), ("", "")],
)
def test_labels_come_from_the_best_alignment_in_order(said, correct):
    sausage = Sausage.of(lattice(TIMES, ARCS))
    assert [sausage.vocabulary[label] for label in sausage.label[sausage.align(evenly(said))]] == correct.split()


def test_lmbb_and_contexts_follow_the_best_partial_path():
    words = ["we", "cannot", "go", "weaken", "not"]
    model = LanguageModel(words, np.zeros(5), *(ngram_keys(np.array([ngram]), 5) for ngram in ([0, 1], [0, 1, 2])))
    sausage = Sausage.of(lattice(TIMES, ARCS))
    assert [LMBB[value] for value in lmbb(sausage, model)] == ["11", "11", "22", "21", "I3"]
    values = SausageFeatures(["fbconf context"], np.array([0.1, 0.2, 0.5, 0.75, 0.9]))(sausage).values[:, 0]
    patterns = np.column_stack(np.unravel_index(values, (7, 6, 7))).tolist()
    assert patterns == [[6, 3, 3], [6, 2, 2], [3, 3, 4], [2, 2, 4], [3, 4, 6]]


def test_kmeans_finds_six_clumps():
    centres = np.array([0.01, 0.15, 0.4, 0.55, 0.8, 0.99])
    assert kmeans_edges(np.add.outer(centres, [-0.01, 0, 0.01]).ravel()) == approx((centres[1:] + centres[:-1]) / 2)


def random_problem(seed):
    random, sizes = np.random.default_rng(seed), [2, 3, 1, 3, 2]
    links = np.concatenate([random.integers(0, 1 << before, size) for before, size in pairwise([0, *sizes])])
    chain = Slices(np.cumsum([0, *sizes]), links, random.integers(0, 3, (11, 2)) + [0, 3], random.normal(size=(11, 1)))
    return chain, random.normal(size=Weights.size(6, 1))


def enumerated(chain, vector):
    """Equations 1 to 3 as printed: each labelling's probability. None is the null."""
    weights, bounds, table = Weights.of(vector, 1), list(pairwise(chain.first.tolist())), {}
    for labels in product(*([None, *range(*pair)] for pair in bounds)):
        total = 0.0
        for n, q in enumerate(labels):
            total += weights.other[0] if q is None else weights.other[1] + chain.continuous[q] @ weights.continuous
            for k in range(*bounds[n]):
                total += (weights.own if q == k else weights.contrary)[chain.values[k]].sum()
            if n:
                both = q is not None and labels[n - 1] is not None
                total += weights.edge[int(both and chain.links[q] >> (labels[n - 1] - bounds[n - 1][0]) & 1)]
        table[labels] = np.exp(total)
    partition = sum(table.values())
    return {labels: weight / partition for labels, weight in table.items()}


@pytest.mark.parametrize("seed", range(5))
def test_marginals_and_likelihood_match_enumeration_and_the_gradient_matches_differences(seed):
    chain, vector = random_problem(seed)
    table = enumerated(chain, vector)
    assert marginals(vector, chain) == approx([sum(p for q, p in table.items() if c in q) for c in range(11)])
    correct = np.isin(np.arange(11), [1, 4, 6, 10])
    assert Objective(chain, correct, 0)(vector)[0] == approx(-np.log(table[1, 4, None, 6, 10]))
    objective = Objective(chain, correct)
    numeric = [
        (objective(vector + step)[0] - objective(vector - step)[0]) / 2e-6 for step in 1e-6 * np.eye(len(vector))
    ]
    assert objective(vector)[1] == approx(numeric, abs=1e-6)

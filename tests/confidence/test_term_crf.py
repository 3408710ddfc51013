import math

import numpy as np
import pytest
from pytest import approx
from scipy.interpolate import CubicSpline

from kwsfst.confidence.papers.evidence import Claims, Words
from kwsfst.confidence.papers.term_crf import rescorer as term_crf
from kwsfst.confidence.papers.term_crf.chain import Chain, ChainTrainer, Sequences
from kwsfst.confidence.papers.term_crf.rescorer import Observations, Prior, TermModel
from kwsfst.confidence.papers.term_crf.splines import spline_features
from kwsfst.values.hits import Hits
from kwsfst.values.term import Term
from tests.confidence.lattices import lattice

pycrfsuite = pytest.importorskip("pycrfsuite")

# Acoustically, "cat", "cut" and "dog" are as 1 : 1 : 2.
TIMES = [0, 0.3, 0.4, 0.7, 0.76, 1.2]
ARCS = [
    *[(0, 1, "the", 0.7), (0, 1, "a", 0.3), (1, 2, "<eps>", 1)],
    *[(2, 3, "cat", 0.6, math.log(2)), (2, 3, "cut", 0.1, math.log(2)), (2, 3, "dog", 0.3)],
    *[(3, 4, "<eps>", 1), (4, 5, "sat", 0.9), (4, 5, "sad", 0.1)],
]


def observed(hits, prior=Prior({}, 0)):  # noqa: B008
    words = Words.of(hits.snapshot)
    columns = Observations.of(hits, Claims.of(hits, words), words, prior).columns
    return {name: approx(column.tolist(), abs=2e-3) for name, column in columns.items()}


def test_a_words_features_follow_the_papers_equations(index_of):
    found = observed(index_of(lattice(TIMES, ARCS)).search("cat sat", exact=True), Prior({"cat": -5, "sat": -7}, 0))
    assert found["lapr"] == [0.6, 0.9]
    assert found["before"] == [0.7, 0.6]
    assert found["after"] == [0.9, 1.0]
    assert found["lsaar"] == [(0.5 + 0.25 + 0.5) / 3, (1 + 1 + 0.5) / 3]
    assert found["prior"] == [-12, -12]


def test_lapr_sums_the_arcs_of_a_word_that_cross_its_median(index_of):
    arcs = [(0, 2, "go", 0.5), (0, 1, "go", 0.2), (1, 2, "<eps>", 1), (0, 2, "no", 0.3)]
    found = observed(index_of(lattice([0, 0.3, 0.4], arcs)).search("go", exact=True))
    assert found["lapr"] == [0.7]
    assert found["prior"] == [math.log(0.7)]


def test_an_unknown_word_takes_its_letters_from_different_words(index_of):
    snapshot = index_of(lattice(TIMES, ARCS)).snapshot
    hits = Hits.from_columns([Term("Cog")], snapshot.utterances, [0], [0], [0.43], [0.73], [0.1], snapshot=snapshot)
    found = observed(hits.with_features({"exact": [np.nan]}))
    assert (found["lapr"], found["lsaar"], found["before"], found["parent"]) == ([0], [0.5], [0.7], [0.6])


def test_spline_features_weigh_a_value_by_a_natural_cubic_spline():
    weights, values = np.array([0.3, -1, 2, 0.5, 4]), np.linspace(-3, 5, 41)
    spline = CubicSpline(np.linspace(-3, 5, 5), weights, bc_type="natural")
    assert spline_features(values, -3, 5) @ weights == approx(spline(values) * (1 + (values + 3) / 8))
    assert spline_features(np.array([-9, 9]), -3, 5) @ weights == approx([0.3, 8])


def test_marginals_are_crfsuites_and_a_negative_feature_is_kept(tmp_path):
    random = np.random.default_rng(0)
    correct, length = random.random(200) < 0.4, random.integers(1, 5, 200)
    dense = np.column_stack([np.ones(length.sum()), random.normal(correct.repeat(length) - 5.0)])
    literal, moment = random.integers(0, 2, len(dense)), random.random(len(dense))
    sequences = Sequences(np.append(0, length.cumsum()), dense, literal, moment)
    ChainTrainer(sequences, correct, np.zeros(200), 4).write(tmp_path / "model")
    chain, expected = Chain.from_crfsuite(tmp_path / "model", 4), []
    with pycrfsuite.Tagger().open(str(tmp_path / "model")) as tagger:
        for items in sequences.attributes(range(200)):
            tagger.set(items)
            expected += [tagger.marginal("TP", at) for at in range(len(items))]
    assert chain.marginals(sequences.first, chain.potentials(sequences)) == approx(expected, abs=1e-4)
    assert chain.weights[1] > 0.3


def words_of(keys, lsaar, length=1):
    return Observations(np.arange(len(keys) + 1) * length, {"lsaar": lsaar}, np.array(keys, object))


def test_only_a_term_with_100_hypotheses_gets_a_weight_of_its_own():
    keys = np.array(["sure"] * 100 + ["false"] * 150 + ["rare"] * 99)
    seen = words_of(keys, np.random.default_rng(0).uniform(0.5, 1, len(keys)))
    model, _ = TermModel.fit(seen, keys != "false", ["lsaar"], literal=True)
    assert model.shortlist == ["false", "sure"]
    false, sure, rare, new = model.scores(words_of(["false", "sure", "rare", "new"], np.full(4, 0.8)))
    assert false < 0.1 < 0.9 < sure
    assert rare == new


def test_the_chain_pools_a_terms_words_and_maxent_does_not():
    random = np.random.default_rng(0)
    correct = random.random(400) < 0.5
    seen = words_of(["a b c"] * 400, random.normal(0.4 + 0.2 * correct.repeat(3), 0.15), 3)
    crf, maxent = (TermModel.fit(seen, correct, ["lsaar"], sequential=chained)[1] for chained in (True, False))
    assert np.mean((crf - correct) ** 2) < 0.8 * np.mean((maxent - correct) ** 2)


def test_sampling_the_wrong_hits_leaves_scores_calibrated(monkeypatch):
    monkeypatch.setattr(term_crf, "_MOST_WRONG", 400)
    random = np.random.default_rng(0)
    lsaar = random.random(4000)
    correct = random.random(4000) < 0.2 * lsaar
    assert TermModel.fit(words_of(["a"] * 4000, lsaar), correct, ["lsaar"])[1].mean() == approx(0.1, abs=0.015)

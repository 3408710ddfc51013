"""The rescorer that fits a term to phone posteriors learned from the lattices."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import kwsfst
from kwsfst.confidence.logistic import sigmoid
from kwsfst.confidence.papers.stored import read_weights, write_weights
from kwsfst.confidence.posteriorgram.rescorer import Posteriorgram
from kwsfst.confidence.rescorer import TrainingData, passed_on
from kwsfst.evaluation import equal_error_rate
from kwsfst.evaluation.transcripts import transcripts_of
from kwsfst.training.terms import pick_terms
from kwsfst.training.train import label


@pytest.fixture(scope="module")
def data(small_train, corpus):
    """Hits that are scored by one tier's odds alone, so that there is something left to learn."""
    snapshot = small_train.snapshot
    transcripts = transcripts_of(snapshot, corpus / "train/ref.rttm")
    hits = small_train.search(pick_terms(transcripts.values(), snapshot.vocabulary(), 400, 0), normalise="none")
    correct = label(hits, transcripts)[0]
    hits = hits.replace(score=sigmoid(np.nan_to_num(hits.features["grapheme"]) / 2 - 5))
    return TrainingData(snapshot, hits, correct, transcripts, {row: str(row // 30) for row in transcripts})


@pytest.fixture(scope="module")
def trained(data):
    return Posteriorgram.train(data, least=0)


def test_it_ranks_other_speakers_hits_better_than_their_scores(trained, data):
    own = equal_error_rate(passed_on("posteriorgram", trained[1]).score, data.correct)
    assert own < equal_error_rate(data.hits.score, data.correct) - 0.005


def test_a_saved_rescorer_judges_a_term_the_same_whatever_terms_come_with_it(trained, data, tmp_path):
    trained[0].save(tmp_path)
    some = data.hits.term % 7 == 0
    together, apart = trained[0](data.hits), Posteriorgram.load(tmp_path)(data.hits[some])
    assert apart.features["posteriorgram"] == approx(together.features["posteriorgram"][some], abs=0.005, nan_ok=True)


def test_a_hopeless_hit_keeps_its_score_and_is_not_fitted(trained, data):
    hits = data.hits[:500]
    found, hopeless = replace(trained[0], least=0.05)(hits).features, hits.score < 0.05
    assert found["posteriorgram"][hopeless].tolist() == hits.score[hopeless].tolist()
    assert np.isnan(found["posteriorgram.fit"][hopeless]).all()
    assert np.isfinite(found["posteriorgram.fit"][~hopeless]).any()


def test_no_hits_get_the_same_features(trained, data):
    assert trained[0](data.hits[:0]).features.keys() == trained[1].features.keys()


def test_an_index_without_its_tier_keeps_its_scores(trained, tmp_path):
    lattice = kwsfst.Lattice.from_words("u", [("hello", 0, 0.4)])
    hits = kwsfst.Index.build(tmp_path / "idx", [lattice], tiers="word").search("hello", exact=True)
    assert passed_on("posteriorgram", trained[0](hits)).score.tolist() == hits.score.tolist()


def test_hits_beyond_the_speech_and_terms_with_no_phones_are_no_trouble(trained, data):
    terms, snapshot = [kwsfst.Term(text) for text in ("little", "北京", "?", "")], data.snapshot
    places = [0, 0, 0, 1, 2, 3], [0] * 6, [-5, 900, 0.7, 0, 0, 0], [5, 901, 0.7, 1, 1, 1], [0.5] * 6
    hits = kwsfst.Hits.from_columns(terms, snapshot.utterances, *places, snapshot=snapshot)
    assert np.isnan(trained[0](hits).features["posteriorgram"]).tolist() == [False] * 3 + [True] * 3


def test_a_network_for_other_tiers_is_damage(trained, tmp_path):
    trained[0].save(tmp_path)
    with read_weights(tmp_path, "posteriorgram") as (_, arrays):
        write_weights(tmp_path, "posteriorgram", {"inventories": {"phone": ["AA"]}}, arrays)
    with pytest.raises(kwsfst.InputError, match="does not fit its tiers"):
        Posteriorgram.load(tmp_path)


def test_too_few_words_are_an_error(data):
    with pytest.raises(kwsfst.InputError, match="needs at least"):
        Posteriorgram.train(replace(data, transcripts={0: data.transcripts[0]}))

"""What every trainable rescorer promises, on real lattices."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from kwsfst.confidence.papers.nbest import NBestRescorer
from kwsfst.confidence.papers.sausage_crf.rescorer import SausageCrf
from kwsfst.confidence.papers.stored import read_weights, write_weights
from kwsfst.confidence.papers.term_crf.rescorer import MaxEnt, TermCrf
from kwsfst.confidence.rescorer import TrainingData
from kwsfst.errors import InputError
from kwsfst.evaluation import equal_error_rate, normalised_cross_entropy
from kwsfst.lattice.lattice import Lattice, TimedWord
from kwsfst.lattice.sausage import Sausage
from kwsfst.values.hits import Hits
from kwsfst.values.term import Term
from tests.confidence.lattices import lattice

pytest.importorskip("pycrfsuite")


@pytest.fixture(scope="module", params=[NBestRescorer, TermCrf, MaxEnt, SausageCrf])
def trained(request, spoken):
    return request.param.train(spoken)


def test_the_result_is_a_probability_and_the_hits_are_left_alone(trained, spoken):
    rescorer, hits = trained
    result = hits.features[rescorer.name]
    assert np.array_equal(hits.score, spoken.hits.score)
    assert np.array_equal(hits.start, spoken.hits.start)
    assert ((0 <= result) & (result <= 1)).all()


@pytest.mark.parametrize("trained", [TermCrf, MaxEnt], indirect=True)
def test_a_fitted_rescorer_is_better_calibrated_than_the_posterior(trained, spoken):
    rescorer, hits = trained
    own, baseline = (normalised_cross_entropy(s, spoken.correct) for s in (hits.features[rescorer.name], hits.score))
    assert own > baseline + 0.02


@pytest.mark.parametrize("trained", [TermCrf], indirect=True)
def test_the_term_crf_ranks_other_speakers_hits_better_than_its_baseline_and_its_input(trained, spoken):
    hits = trained[1]
    scores = hits.features["crf"], hits.features["crf.lapr"], hits.score
    own, *baselines = (equal_error_rate(score, spoken.correct) for score in scores)
    assert own < min(baselines) - 0.005


@pytest.mark.parametrize("trained", [SausageCrf], indirect=True)
def test_the_sausage_crf_judges_the_hits_that_it_has_better_than_its_baseline_and_its_input(trained, spoken):
    hits = trained[1]
    held = hits.features["sausage.posterior"] > 0
    scores = hits.features["sausage"], hits.features["sausage.posterior"], hits.score
    own, *baselines = (normalised_cross_entropy(score[held], spoken.correct[held]) for score in scores)
    assert own > max(baselines) + 0.01


def test_the_sausage_crf_ranks_new_utterances_words_better_than_their_posteriors(spoken):
    sausages = [Sausage.of(spoken.snapshot.lattice(row)) for row in spoken.transcripts]
    labels = [sausage.align(said) for sausage, said in zip(sausages, spoken.transcripts.values(), strict=True)]
    model = SausageCrf.fit(sausages[::2], labels[::2], ["continuous", "acoustic"])
    correct = np.concatenate(labels[1::2])
    own = equal_error_rate(np.concatenate([model.confidences(sausage) for sausage in sausages[1::2]]), correct)
    assert own < equal_error_rate(np.concatenate([sausage.posterior for sausage in sausages[1::2]]), correct) - 0.005


def test_the_likelihood_ratio_ranks_better_than_the_likelihood_per_frame(spoken):
    found = NBestRescorer()(spoken.hits.replace(score=np.ones(len(spoken.hits)))).features
    listed = np.isfinite(found["nbest.per_frame"])
    own, baseline = (equal_error_rate(found[n][listed], spoken.correct[listed]) for n in ("nbest", "nbest.per_frame"))
    assert own < baseline - 0.03


def test_a_saved_rescorer_judges_a_hit_the_same_whatever_hits_come_with_it(trained, spoken, tmp_path):
    rescorer, _ = trained
    rescorer.save(tmp_path)
    loaded, some = type(rescorer).load(tmp_path), spoken.hits.term % 7 == 0
    together, apart = rescorer(spoken.hits).features, loaded(spoken.hits[some]).features
    for name, column in together.items():
        assert apart[name] == approx(column[some], nan_ok=True), name
    assert set(loaded(spoken.hits[:0]).features) == set(together)


def test_hits_beyond_the_speech_and_words_of_no_lattice_are_no_trouble(trained, index_of):
    snapshot = index_of(Lattice.from_words("a", [("Hello", 0.5, 1)]), Lattice.from_words("silent", [])).snapshot
    terms = [Term("HELLO"), Term("zyx 北京 hello"), Term("?"), Term("")]
    places = [0, 1, 2, 3, 0, 0], [0, 0, 0, 1, 1, 0], [0.5, 0, 0.7, 0, -5, 900], [1, 1, 0.7, 0, 5, 901], [0.5] * 6
    hits = Hits.from_columns(terms, snapshot.utterances, *places, snapshot=snapshot)
    result = trained[0](hits.with_features({"exact": [1, *[np.nan] * 5]})).features[trained[0].name]
    assert result[0] > 0.3
    assert not (result[1:] > result[0]).any()


def test_a_damaged_or_missing_file_is_an_error_that_says_what_to_do(trained, tmp_path):
    rescorer, _ = trained
    with pytest.raises(InputError, match="missing"):
        type(rescorer).load(tmp_path)
    rescorer.save(tmp_path)
    (path,) = tmp_path.iterdir()
    with read_weights(tmp_path, rescorer.name) as (header, arrays):
        path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="cut short"):
        type(rescorer).load(tmp_path)
    write_weights(tmp_path, rescorer.name, header | {"n": -1, "total": None}, [array[1:] for array in arrays])
    with pytest.raises(InputError, match=path.name):
        type(rescorer).load(tmp_path)


@pytest.mark.parametrize("kind", [TermCrf, SausageCrf])
def test_a_speakers_features_do_not_depend_on_the_truth_about_that_speaker(kind, spoken):
    mine = spoken.hits.utterance < 15
    transcripts = {row: words if row >= 15 else [] for row, words in spoken.transcripts.items()}
    misled = replace(spoken, correct=spoken.correct & ~mine, transcripts=transcripts)
    first, second = (kind.train(data)[1].features[kind.name] for data in (spoken, misled))
    assert first[mine] == approx(second[mine], abs=1e-9)
    assert first[~mine] != approx(second[~mine], abs=0.01)


@pytest.mark.parametrize("kind", [TermCrf, SausageCrf])
def test_too_little_data_is_an_error(kind, spoken):
    with pytest.raises(InputError, match="needs at least"):
        kind.train(replace(spoken, hits=spoken.hits[:4], correct=spoken.correct[:4], transcripts={0: []}))


def test_hits_from_a_file_cannot_be_rescored(spoken):
    with pytest.raises(InputError, match="searching an index"):
        NBestRescorer()(spoken.hits.replace(snapshot=None))


def test_a_model_carries_its_language_model_and_makes_a_smaller_lattice(spoken, tmp_path):
    words = sorted({word.word for said in spoken.transcripts.values() for word in said})
    lines = ["\\data\\", f"ngram 1={len(words)}", "ngram 2=1", "\\1-grams:", *(f"-3 {word}" for word in words)]
    (tmp_path / "lm").write_text("\n".join([*lines, "\\2-grams:", "-1 of the", "\\end\\"]))
    rescorer, _ = SausageCrf.train(replace(spoken, language_model=tmp_path / "lm"))
    assert "lmbb context" in rescorer.features.names
    rescorer.save(tmp_path)
    (tmp_path / "lm").unlink()
    loaded, graph = SausageCrf.load(tmp_path), spoken.snapshot.lattice(0)
    assert loaded(spoken.hits).features["sausage"] == approx(rescorer(spoken.hits).features["sausage"])
    assert pickle.loads(pickle.dumps(loaded.sausage_lattice))(graph).num_arcs < graph.num_arcs / 3


def test_another_languages_model_is_refused(spoken, samples):
    with pytest.raises(InputError, match="model that the recogniser used"):
        SausageCrf.train(replace(spoken, language_model=samples / "kaldi-mandarin/G/normal/text.arpa"))


def test_a_pattern_is_judged_by_the_words_that_it_matched(index_of):
    index = index_of(lattice([0, 1], [(0, 1, "card", 0.75), (0, 1, "dog", 0.25)]))
    hits = NBestRescorer()(index.search("car*", pattern=True, exact=True))
    assert hits.features["nbest"] == approx([0.75], rel=1e-3)


def test_mandarin_is_judged_by_characters_and_indexed_by_words(index_of):
    # The recogniser prefers one word, but the two characters of the other reading are always what was said.
    arcs = [(0, 2, "清华", 0.7), (0, 1, "青", 0.3), (1, 2, "花", 1)]
    index = index_of(*(lattice([0, 0.2, 0.4], arcs, f"u{n}") for n in range(30)))
    hits = index.search(["清华", "青花"], exact=True)
    said = {row: [TimedWord("青花", 0, 0.4)] for row in range(30)}
    rescorer, judged = SausageCrf.train(TrainingData(index.snapshot, hits, hits.term == 1, said, {}))
    assert rescorer.characters
    assert judged.features["sausage"][hits.term == 0].max() < 0.1
    assert [word.word for word in rescorer.sausage_lattice(index.lattice("u0")).best_words()] == ["青", "花"]


def test_fuzzy_hits_get_the_grapheme_model_once_it_has_seen_some(spoken):
    fuzzy = np.arange(len(spoken.hits)) % 2 == 0
    hits = spoken.hits.with_features({"exact": np.where(fuzzy, np.nan, spoken.hits.posterior)})
    assert np.isnan(TermCrf.train(spoken)[0](hits).features["crf"][fuzzy]).all()
    found = TermCrf.train(replace(spoken, hits=hits))[1].features
    assert found["crf"] == approx(np.where(fuzzy, found["crf.grapheme"], found["crf.word"]))
    assert equal_error_rate(found["crf"][fuzzy], spoken.correct[fuzzy]) < 0.3

"""Training, and the model that it saves."""

import json
import shutil

import numpy as np
import pytest

import kwsfst
from kwsfst import InputError, Model
from kwsfst.confidence.logistic import fit_logistic, sigmoid
from kwsfst.confidence.trees import Trees
from kwsfst.evaluation import Reference
from kwsfst.evaluation.transcripts import transcripts_of
from kwsfst.query.confusion import Confusions
from kwsfst.search.confusion_counts import Aligned


@pytest.fixture(scope="module")
def model(small_train, corpus, tmp_path_factory):
    pytest.importorskip("lightgbm")
    folder = tmp_path_factory.mktemp("model") / "model"
    kwsfst.train(small_train, corpus / "train/ref.rttm", folder, rescorers="nbest,posteriorgram", terms=200)
    return folder


def test_training_gains_on_exact_search(model):
    atwv = Model.load(model).report["atwv"]
    assert atwv["confusions and weights"] > atwv["exact search"] + 0.1


def test_confusions_that_search_worse_than_the_built_in_ones_are_set_aside(small_train, corpus, tmp_path, monkeypatch):
    def shuffled(aligned, without=frozenset()):
        return Confusions.count(aligned.units, np.random.default_rng(0).permuted(aligned.events, axis=0))

    monkeypatch.setattr(Aligned, "confusions", shuffled)
    kwsfst.train(
        small_train,
        corpus / "train/ref.rttm",
        tmp_path / "model",
        rescorers="none",
        tiers=["word", "grapheme"],
        terms=100,
    )
    model = Model.load(tmp_path / "model")
    assert model.report["steps"]["confusions"] < 0
    assert not model.confusions
    assert model.confusions_in(model.tiers_of(small_train.snapshot)[0], "lcd").form == "lcd"


def test_fitted_weights_replace_the_built_in_ones_only_if_they_win(model):
    trained = Model.load(model)
    is_built_in = trained.weights.as_json() == Model.built_in(trained.tiers).weights.as_json()
    assert is_built_in == (trained.report["steps"]["weights"] <= 0)


def test_a_hit_explains_its_score(model, small_train, cli):
    result = cli("search", small_train.path, "little", "--model", model, "--format", "jsonl", "--explain")
    features = json.loads(result.out.splitlines()[0])["features"]
    assert {"exact", "phone", "fuzzy", "nbest", "posteriorgram", "probability"} <= features.keys()


def test_exact_search_with_a_model_gives_only_exact_hits(model, small_train):
    plain, rescored = (small_train.search("little", exact=True, model=given) for given in (None, model))
    assert sorted(plain.start) == sorted(rescored.start)
    assert len(plain)
    assert "nbest" in rescored.features


def test_training_from_untimed_text_is_repeatable(small_train, corpus, cli, tmp_path):
    for name in ("a", "b"):
        options = "--rescorers", "none", "--terms", 100, "--tiers", "word,grapheme"
        result = cli("train", small_train.path, "--ref", corpus / "train/text", "-o", tmp_path / name, *options)
        assert "Cross-validated ATWV" in result.out
    assert (tmp_path / "a/model.json").read_text() == (tmp_path / "b/model.json").read_text()


def test_untimed_words_get_times_near_the_true_ones(small_train, corpus):
    timed, guessed = (transcripts_of(small_train.snapshot, corpus / "train" / name) for name in ("ref.rttm", "text"))
    pairs = [
        pair
        for row in timed
        if len(timed[row]) == len(guessed[row])
        for pair in zip(timed[row], guessed[row], strict=True)
    ]
    errors = [abs(a.start + a.end - b.start - b.end) / 2 for a, b in pairs]
    assert len(errors) > 2000
    assert np.mean(np.array(errors) < 0.3) > 0.95


def test_a_reference_of_other_speech_is_refused(small_train, corpus):
    with pytest.raises(InputError, match="shares no speech"):
        kwsfst.train(small_train, corpus / "dev/ref.rttm", rescorers="none")
    truth = transcripts_of(small_train.snapshot, corpus / "train/ref.rttm")
    names = [small_train.snapshot.utterances[row].name for row in truth]
    shuffled = Reference.from_words(dict(zip(names[1:], truth.values(), strict=False)))
    with pytest.raises(InputError, match="does not match the index"):
        kwsfst.train(small_train, shuffled, rescorers="none")


def test_too_little_speech_is_refused(demo_index):
    with pytest.raises(InputError, match="too little to train on"):
        kwsfst.train(
            demo_index,
            {"x": []}
            | {u.name: demo_index.lattice(u.name).best_words()[0][:1] for u in demo_index.snapshot.utterances},
            rescorers="none",
        )


def test_a_model_names_the_tier_that_an_index_lacks(model, tmp_path):
    index = kwsfst.Index.build(
        tmp_path / "idx", [kwsfst.Lattice.from_words("u", [("hello", 0, 0.4)])], tiers="word,grapheme"
    )
    with pytest.raises(InputError, match="needs the phone tier.*--lexicon"):
        index.search("hello", model=model)


def test_a_damaged_or_newer_model_is_refused(model, tmp_path):
    damaged, newer = (shutil.copytree(model, tmp_path / name) for name in ("damaged", "newer"))
    (damaged / "parameters.json").write_text((model / "parameters.json").read_text().replace("1", "2", 1))
    with pytest.raises(InputError, match="damaged.*parameters.json"):
        Model.load(damaged)
    (newer / "model.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(InputError, match="version 99"):
        Model.load(newer)


def test_saving_replaces_a_model_and_nothing_else(model, tmp_path):
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes/keep.txt").write_text("mine")
    with pytest.raises(InputError, match="something other than a model"):
        Model.load(model).save(tmp_path / "notes")
    for _ in range(2):
        Model.load(model).save(tmp_path / "copy")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["copy", "notes"]


def test_the_published_confusions_export_and_identify(model, small_train, cli, tmp_path):
    pynini = pytest.importorskip("pynini")
    options = "--tier", "phone", "--confusion", "lcd", "--model", model
    assert cli("export", small_train.path, "-o", tmp_path / "lcd.fst", *options).status == 0
    assert pynini.Fst.read(str(tmp_path / "lcd.fst")).input_symbols().member("AH")
    longest = max(small_train.lattice(small_train.snapshot.utterances[0].name).best_words(), key=lambda w: len(w.word))
    found = small_train.identify([longest.word, "zanzibar" * 2], model=model, confusion="ci", threshold=0.1)
    assert {each.utterance: each.name for each in found}[small_train.snapshot.utterances[0].name] == longest.word


def test_stored_trees_predict_as_lightgbm_does():
    lightgbm = pytest.importorskip("lightgbm")
    from kwsfst.confidence import trees

    draw = np.random.default_rng(0)
    inputs = draw.normal(size=(2000, 4))
    correct = inputs[:, 0] * inputs[:, 1] > draw.normal(size=2000) / 4
    ours = Trees.from_json(Trees.fit(inputs, correct, np.ones(2000), np.zeros(2000), 0).as_json())
    data = lightgbm.Dataset(inputs, correct * 1.0, weight=np.ones(2000), init_score=np.zeros(2000))
    theirs = lightgbm.train({**trees._SETTINGS, "seed": 0}, data)
    assert ours(inputs) == pytest.approx(theirs.predict(inputs, raw_score=True), abs=1e-4)


def test_logistic_regression_recovers_the_weights_behind_its_data():
    draw = np.random.default_rng(1)
    inputs = draw.normal(size=(20_000, 2))
    correct = draw.random(20_000) < sigmoid(inputs @ [2.0, -1.0] + 0.5)
    assert fit_logistic(inputs, correct, np.ones(20_000)) == pytest.approx([2, -1, 0.5], abs=0.1)

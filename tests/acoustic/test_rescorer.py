import json
import shlex
import shutil
from dataclasses import replace

import numpy as np
import pytest
import soundfile

from kwsfst.api.index import Index
from kwsfst.audio import media as audio
from kwsfst.audio.filterbank import log_mel
from kwsfst.audio.media import read_audio
from kwsfst.confidence.acoustic.cache import run_audio_commands
from kwsfst.confidence.acoustic.rescorer import AcousticRescorer
from kwsfst.confidence.acoustic.samples import SampleSource, drop_odd
from kwsfst.confidence.papers.graph import Weights
from kwsfst.errors import InputError
from kwsfst.lattice.lattice import Finals, Lattice
from kwsfst.lattice.vocabulary import Vocabulary
from kwsfst.values.hits import Hits
from kwsfst.values.term import Term
from tests.acoustic.conftest import UNSEEN, record


def separates(hits, correct, name):
    """Whether every right hit of a term is above every wrong one."""
    column = hits.features[name]
    terms = (hits.term == term for term in range(len(hits.terms)))
    return all(column[mine & correct].min() > column[mine & ~correct].max() for mine in terms)


def test_the_sound_finds_the_right_hits_even_of_a_word_never_heard(trained, searched):
    before = searched.data.hits
    hits = trained[0](before)
    for name in ("acoustic", "acoustic.ratio", "acoustic.phone_mean"):
        assert separates(hits, searched.data.correct, name), name
    assert separates(
        hits.with_features({"near": -hits.features["acoustic.sample_mean"]}), searched.data.correct, "near"
    )
    assert (hits.score == before.score).all()
    assert (hits.start == before.start).all()
    assert list(hits.features) == list(trained[1].features) == trained[0].names


@pytest.mark.parametrize("method", ["rms", "gbrws"])
def test_the_papers_methods_tell_apart_hits_that_scored_alike(trained, searched, method):
    hits, correct = searched.data.hits, searched.data.correct
    assert not separates(hits.with_features({"input": hits.score}), correct, "input")
    assert separates(trained[0](hits), correct, f"acoustic.{method}")


def test_scores_do_not_depend_on_how_much_is_heard_at_once(trained, searched, monkeypatch):
    together = trained[0](searched.data.hits).features
    shutil.rmtree(searched.data.snapshot.cache)
    monkeypatch.setattr("kwsfst.confidence.acoustic.passages._PASSAGE", 1.0)
    for name, column in trained[0](searched.data.hits).features.items():
        np.testing.assert_allclose(column, together[name], rtol=1e-4, atol=1e-4, err_msg=name)


def test_training_hits_are_judged_without_their_own_speakers_samples(training):
    data = training.data
    renamed = {
        row: [word._replace(word=word.word.replace("kate", "katte")) for word in words]
        for row, words in data.transcripts.items()
    }
    only_first = {row: (data.transcripts if data.speakers[row] == "s0" else renamed)[row] for row in renamed}
    rescorer, held_out = AcousticRescorer.train(replace(data, transcripts=only_first, features="mfcc"))
    own = np.array([hit.term == "kate" and hit.recording in ("u0", "u1") for hit in data.hits])
    assert (held_out.features["acoustic.sample_origin"][own] == SampleSource.SUBWORDS).all()
    assert (rescorer(data.hits).features["acoustic.sample_origin"][own] == SampleSource.WHOLE).all()


def test_samples_are_whole_or_joined_from_words_or_from_phones(trained, training):
    rescorer, first = trained[0], next(iter(training.data.transcripts.values()))
    samples, names = rescorer.acoustic_model.samples, ("", *rescorer.acoustic_model.extractor.phones)
    cases = {
        SampleSource.WHOLE: [first[0].word, first[1].word.upper()],
        SampleSource.WORDS: ["time", "time"],
        SampleSource.SUBWORDS: [UNSEEN],
    }
    for origin, words in cases.items():
        found = samples.find(words, [word.lower() for word in words])
        phones = [names[phone] for phone in found[1][0].argmax(axis=1) if phone]
        spelt = "".join(phone for phone, before in zip(phones, ["", *phones], strict=False) if phone != before)
        assert (found[0], spelt) == (origin, "".join(words).lower())
    assert samples.find(["zoo"], ["zoo"]) == (SampleSource.NONE, [])


def test_words_are_never_joined_across_genders(trained):
    samples = trained[0].acoustic_model.samples
    ids = [samples.vocabulary.index(word) for word in ("kate", "mike")]
    apart = samples.words._replace(joins=np.zeros_like(samples.words.joins))
    assert replace(samples, words=apart).find(["kate", "mike"])[0] == SampleSource.WORDS
    apart = apart._replace(gender=(apart.symbol == ids[0]).astype(np.int8))
    assert replace(samples, words=apart).find(["kate", "mike"]) == (SampleSource.NONE, [])


def test_a_sample_unlike_the_others_is_dropped():
    word, other = np.eye(6)[:3], np.eye(6)[3:]
    assert [sample is word for sample in drop_odd([word, other, word, word])] == [True] * 3


def test_a_saved_rescorer_scores_alike_and_a_damaged_one_is_refused(trained, searched, tmp_path):
    trained[0].save(tmp_path)
    loaded, expected = AcousticRescorer.load(tmp_path)(searched.data.hits), trained[0](searched.data.hits)
    np.testing.assert_equal(dict(loaded.features), dict(expected.features))
    (tmp_path / "acoustic.npz").write_bytes((tmp_path / "acoustic.npz").read_bytes()[:-200])
    with pytest.raises(InputError, match="Train the model again"):
        AcousticRescorer.load(tmp_path)


def test_a_rescorer_of_the_first_format_keeps_its_distance_and_its_linked_samples(trained, searched, tmp_path):
    trained[0].save(tmp_path)
    settings = json.loads((tmp_path / "acoustic.json").read_text()) | {"format_version": 1}
    del settings["features"]["logarithmic"]
    for weights in settings["weights"].values():
        del weights["linked_samples"]
    (tmp_path / "acoustic.json").write_text(json.dumps(settings))
    rescorer = AcousticRescorer.load(tmp_path)
    assert rescorer.weights["gbrws"].linked_samples
    assert rescorer(searched.data.hits).features["acoustic.sample_mean"].max() <= 1
    assert trained[0](searched.data.hits).features["acoustic.sample_mean"].max() > 1


def test_training_is_repeatable(trained, training):
    np.testing.assert_equal(dict(AcousticRescorer.train(training.data)[1].features), dict(trained[1].features))


def test_hits_that_cannot_be_heard_get_no_score_and_one_warning(trained, searched, caplog):
    folder, hits = searched.folder / "audio", searched.data.hits
    (folder / "u0.wav").unlink()
    (folder / "u1.wav").write_bytes(b"not audio")
    soundfile.write(folder / "u2.wav", read_audio(folder / "u2.wav", end=0.62), 16000)
    lost = np.array([hit.recording in ("u0", "u1") or (hit.recording == "u2" and hit.start > 0.5) for hit in hits])
    for column in trained[0](hits).features.values():
        assert (np.isnan(column) == lost).all()
    (warning,) = [record.message for record in caplog.records if record.levelname == "WARNING"]
    assert warning.startswith(f"{lost.sum()} of {len(hits)} hits")


def test_audio_is_decoded_once_and_again_only_if_it_changes(trained, searched, monkeypatch):
    hits, decoded = searched.data.hits, []
    monkeypatch.setattr(audio, "read_audio", lambda entry, *rest: decoded.append(entry) or read_audio(entry, *rest))
    some = hits[np.array([hit.recording != "u3" for hit in hits])]
    first = trained[0](some).features["acoustic"]
    assert len(decoded) == 3
    for file in list(hits.snapshot.cache.rglob("*.npy"))[:1]:
        file.write_bytes(file.read_bytes()[:150])
    assert (trained[0](some).features["acoustic"] == first).all()
    decoded.clear()
    trained[0](some)
    assert decoded == []
    shutil.copy(searched.folder / "audio/u3.wav", searched.folder / "audio/u0.wav")
    assert (trained[0](some).features["acoustic"] != first).any()
    assert decoded == [str(searched.folder / "audio/u0.wav")]


def test_an_index_that_cannot_keep_features_is_still_rescored(trained, searched):
    searched.data.snapshot.cache.write_text("not a folder")
    assert separates(trained[0](searched.data.hits), searched.data.correct, "acoustic")


def test_a_search_never_runs_a_command_but_uses_what_an_allowed_one_gave(trained, searched):
    snapshot = searched.data.snapshot
    snapshot.audio = {name: f"cat {shlex.quote(path)} |" for name, path in snapshot.audio.items()}
    assert np.isnan(trained[0](searched.data.hits).features["acoustic"]).all()
    run_audio_commands(snapshot)
    assert separates(trained[0](searched.data.hits), searched.data.correct, "acoustic")


@pytest.mark.parametrize("own", [False, True])
def test_mfccs_and_the_users_matrices_need_no_network(training, searched, tmp_path, own):
    for name, archive in (("train", training), ("test", searched)):
        entries = archive.data.snapshot.audio.items()
        np.savez(tmp_path / name, **{key: log_mel(read_audio(entry))[::2] for key, entry in entries})
    rescorer, _ = AcousticRescorer.train(
        replace(training.data, features=str(tmp_path / "train.npz") if own else "mfcc")
    )
    rescorer.save(tmp_path)
    rescorer = AcousticRescorer.load(tmp_path)
    hits = (rescorer.with_matrices(tmp_path / "test.npz") if own else rescorer)(searched.data.hits)
    assert "acoustic.ratio" not in hits.features
    assert separates(hits, searched.data.correct, "acoustic")


def test_the_poor_hits_of_a_frequent_term_gain_nothing_from_a_graph_of_their_own(trained, searched, monkeypatch):
    monkeypatch.setattr("kwsfst.confidence.acoustic.evidence.GRAPH_SIZE", 7)
    right, rescorer = searched.data.correct, trained[0]
    rescorer = replace(rescorer, weights={**rescorer.weights, "gbrws": Weights(0.0, 0.0, 0.5, 10, 40.0)})
    hits = rescorer(searched.data.hits.replace(score=np.where(right, 0.0011, 0.001)))
    assert hits.features["acoustic.gbrws"][~right].max() < hits.features["acoustic.gbrws"][right].mean() / 5


def test_the_network_overturns_a_lattice_that_prefers_the_wrong_word(trained, tmp_path):
    ((_, start, end),) = record(tmp_path / "u.wav", ["team"], 1.0, np.random.default_rng(2))
    words, times = Vocabulary(["<eps>", "team", "mike"]), [0, start, end]
    arcs = [0, 1, 1], [1, 2, 2], [0, 1, 2], 0, -np.log([1, 0.2, 0.8])
    lattice = Lattice.from_arcs("u", words, *arcs, finals=Finals([2]), time=times)
    index = Index.build(tmp_path / "index", [lattice], tiers=["word"], audio={"u": str(tmp_path / "u.wav")}, jobs=1)
    terms, where = [Term("team"), Term("mike")], ([0, 1], [0, 0], [start] * 2, [end] * 2, [0.2, 0.8])
    hits = trained[0](Hits.from_columns(terms, index.snapshot.utterances, *where, snapshot=index.snapshot))
    team, mike = np.exp(hits.features["acoustic.posterior"])
    assert team > 0.9
    assert team + mike == pytest.approx(1, abs=1e-3)
    assert hits.features["acoustic.first_margin"][0] > 0 > hits.features["acoustic.margin"][1]

"""With a tiny wav2vec 2.0 of random weights."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from kwsfst.audio.filterbank import log_mel
from kwsfst.confidence.acoustic.hidden_layer import HiddenLayer
from kwsfst.confidence.acoustic.rescorer import AcousticRescorer
from kwsfst.ingest.recognisers.ctc import Ctc
from kwsfst.ingest.recognisers.loaded import unload

pytest.importorskip("onnxruntime")

MODEL = str(Path(__file__).parents[1] / "recognisers/models/base")


@pytest.fixture(autouse=True)
def own_models(tmp_path, monkeypatch):
    monkeypatch.setenv("KWSFST_MODELS", str(tmp_path / "models"))
    yield
    unload()


def test_a_model_on_a_hidden_layer_finds_the_right_hits_and_is_stored_whole(training, searched, tmp_path, monkeypatch):
    # Random weights cannot tell tones apart, so a filterbank stands for the layer.
    monkeypatch.setattr(Ctc, "hidden_layer", lambda self, clip, hardware: log_mel(clip)[::2])
    rescorer, _ = AcousticRescorer.train(replace(training.data, features=MODEL))
    features, correct = rescorer(searched.data.hits).features, searched.data.correct
    assert features["acoustic"][correct].min() > features["acoustic"][~correct].max()
    rescorer.save(tmp_path)
    np.testing.assert_equal(dict(AcousticRescorer.load(tmp_path)(searched.data.hits).features), dict(features))


def test_rounding_the_weights_changes_the_layer_little(tmp_path, monkeypatch):
    samples = np.random.default_rng(0).normal(size=16000)
    exact = HiddenLayer(MODEL).of_samples(samples)
    unload()
    monkeypatch.setenv("KWSFST_MODELS", str(tmp_path / "rounded"))
    monkeypatch.setattr("kwsfst.ingest.recognisers.wav2vec2._BLOCK", 32)
    assert 0 < np.abs(HiddenLayer(MODEL).of_samples(samples) - exact).mean() < 0.03 * exact.std()


def test_long_speech_has_a_frame_for_every_step():
    assert len(HiddenLayer(MODEL).of_samples(np.random.default_rng(0).normal(size=60 * 16000))) == 2000


@pytest.mark.parametrize("path", ["feats.scp", "data/feats.ark", "ark:feats.ark", "missing"])
def test_a_path_to_matrices_is_not_taken_for_a_recogniser(path):
    assert HiddenLayer.named(path) is None

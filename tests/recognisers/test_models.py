"""Models' files, and the networks made from them. tools/make_ctc_fixtures.py made the tiny models."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import kwsfst
from kwsfst.errors import InputError
from kwsfst.ingest.recognisers.ctc import Ctc
from kwsfst.ingest.recognisers.protocol import Hardware

pytest.importorskip("onnx")
hub = pytest.importorskip("huggingface_hub")

MODELS = Path(__file__).with_name("models")


@pytest.fixture
def model(tmp_path):
    return Path(shutil.copytree(MODELS / "base", tmp_path / "model"))


@pytest.fixture
def build(record, tmp_path):
    def run(recogniser, **options):
        source = kwsfst.read_lattices(record("talk"), recogniser=recogniser, voice_detector="none", **options)
        return kwsfst.Index.build(tmp_path / "talks.idx", source, jobs=1)

    return run


@pytest.mark.parametrize("name", ["base", "large", "hubert"])
def test_a_ctc_network_computes_what_transformers_does(name):
    saved = np.load(MODELS / f"{name}.npz")
    found = Ctc(str(MODELS / name)).log_probabilities(saved["samples"], Hardware())
    assert found == pytest.approx(saved["expected"], abs=1e-3)


def test_a_model_in_a_folder_is_stored_by_its_path(model, build):
    assert build(model).snapshot.origin(0)[:2] == ("ctc", str(model))


def test_a_folder_that_is_no_model_is_refused(tmp_path, build):
    with pytest.raises(InputError, match="it has no config.json"):
        build(tmp_path)


def test_another_kind_of_model_is_refused(model, build):
    (model / "config.json").write_text(json.dumps({"model_type": "bert", "architectures": ["BertModel"]}))
    with pytest.raises(InputError, match="this model is a BertModel"):
        build(model)


def test_pickled_weights_are_never_loaded(model, build):
    (model / "model.safetensors").rename(model / "pytorch_model.bin")
    with pytest.raises(InputError, match="Pickled weights"):
        build(model)


def test_weights_that_are_cut_short_are_named(model, build):
    weights = model / "model.safetensors"
    weights.write_bytes(weights.read_bytes()[:-100])
    with pytest.raises(InputError, match="model.safetensors: the model's weights are cut short"):
        build(model)


def test_a_model_that_cannot_be_downloaded_is_named(monkeypatch, build):
    def refuse(*_, **__):
        raise ConnectionError("no route")

    monkeypatch.setattr(hub, "snapshot_download", refuse)
    with pytest.raises(InputError, match=r"nobody/nothing: .*cannot be downloaded .*no route"):
        build("nobody/nothing")


def test_an_english_recogniser_refuses_another_language(build):
    with pytest.raises(InputError, match="knows only the language en, not de"):
        build("wav2vec2", language="de")


@pytest.mark.slow
def test_dasks_workers_decode_as_the_cores_do(model, record, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    source = kwsfst.read_lattices(record("one"), record("two", 0.2, 2), recogniser=model, voice_detector="none")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(n_workers=1, local_directory=tmp_path, **loopback) as cluster:
        remote = kwsfst.Index.build(tmp_path / "remote.idx", source, scheduler=cluster)
    monkeypatch.setenv("KWSFST_DECODES", str(tmp_path / "other decodes"))
    local = kwsfst.Index.build(tmp_path / "local.idx", source)
    assert remote.lattice("two").best_words() == local.lattice("two").best_words() != []

import numpy as np
import pytest

from kwsfst.ingest.recognisers.loaded import unload


@pytest.fixture(autouse=True)
def own_caches(tmp_path, monkeypatch):
    monkeypatch.setenv("KWSFST_DECODES", str(tmp_path / "decodes"))
    monkeypatch.setenv("KWSFST_MODELS", str(tmp_path / "models"))
    yield
    unload()


@pytest.fixture
def record(tmp_path):
    """Writes a recording of noise at a given level, which the tests' recognisers tell recordings by."""
    soundfile = pytest.importorskip("soundfile")

    def write(name, level=0.1, seconds=1):
        path = tmp_path / "audio" / f"{name}.wav"
        path.parent.mkdir(exist_ok=True)
        soundfile.write(path, np.random.default_rng(0).choice([-level, level], seconds * 16000), 16000)
        return path

    return write

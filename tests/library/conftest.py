import pytest

from kwsfst.library import folder


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch, tmp_path):
    """The tests' files are whole as soon as they are written, and their decodes are kept apart."""
    monkeypatch.setattr(folder, "SETTLING", 0.0)
    monkeypatch.setenv("KWSFST_DECODES", str(tmp_path / "decodes"))

"""Every command and program that the README and the manual show runs."""

import re
import subprocess
import sys

import pytest

from kwsfst.confidence.calibrators.registry import CALIBRATORS
from tests.conftest import ROOT
from tests.manual.examples import PAGES, Reader, examples


@pytest.fixture
def reader(tmp_path, monkeypatch, cli):
    """In an empty folder in which the clone's own paths work."""
    (tmp_path / "kwsfst").mkdir()
    (tmp_path / "kwsfst/demo").symlink_to(ROOT / "kwsfst/demo")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONSAFEPATH", "1")
    registered = list(CALIBRATORS)
    yield Reader(cli)
    CALIBRATORS[:] = registered


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page, "sh", "python")], ids=lambda page: page.name)
def test_a_pages_examples_run(page, reader):
    reader.read(page)


def test_the_readme_shows_what_the_demo_prints(cli):
    shown, printed = examples(ROOT / "README.md", "text")[0].text, cli("demo").out
    words = [re.sub(r"\d\.\d+", "", text).split() for text in (shown, printed)]
    assert " ".join(words[0]) in " ".join(words[1])


def test_the_python_pages_search_accepts_hits(reader):
    assert len(reader.read(ROOT / "docs/python.md").names["accepted"]) >= 3


def test_the_demo_needs_no_extra():
    extras = ["av", "soundfile", "soxr", "lightgbm", "pycrfsuite", "pocketsphinx", "fastapi", "pandas", "onnxruntime"]
    hidden = f"import sys; sys.modules.update(dict.fromkeys({extras}))"
    subprocess.run([sys.executable, "-c", f"{hidden}; from kwsfst.cli.main import main; main()", "demo"], check=True)

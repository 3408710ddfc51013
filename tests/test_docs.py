"""The commands and programs that the README and the manual show."""

import re
import shlex
import subprocess
from pathlib import Path

import pytest

import kwsfst
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", Path(page).read_text(), re.M | re.S)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [line for line in lines if line.strip()]


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """An empty folder in which the clone's own paths work."""
    (tmp_path / "kwsfst").mkdir()
    (tmp_path / "kwsfst/demo").symlink_to(ROOT / "kwsfst/demo")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def run_page(page, cli):
    """What each command printed. Those that install or serve have tests of their own."""
    printed = {}
    for line in commands(page):
        if line.startswith("kwsfst ") and "serve" not in line:
            result = cli(*shlex.split(line, comments=True)[1:])
            assert result.status == 0, f"{line}\n{result.err}"
            printed[line] = result.out
        elif line.startswith("printf "):
            subprocess.run(line, shell=True, check=True)
    for program in blocks(page, "python"):
        exec(program, printed.setdefault("names", {}))
    return printed


def test_the_readme_runs_and_shows_what_the_demo_prints(clone, cli):
    printed = run_page(ROOT / "README.md", cli)
    (shown,) = blocks(ROOT / "README.md", "text")
    demo = next(text for line, text in printed.items() if line.startswith("kwsfst demo"))
    assert all(re.sub(r"0\.\d{3}", "", line) in re.sub(r"0\.\d{3}", "", demo) for line in shown.splitlines())


def test_ci_runs_the_readmes_test_command():
    (command,) = [line for line in commands(ROOT / "README.md") if "pytest" in line]
    assert command in (ROOT / ".ci/run").read_text()


def test_the_tutorial_goes_from_audio_to_hits(clone, cli):
    pytest.importorskip("pocketsphinx")
    run_page(ROOT / "docs/tutorial.md", cli)
    hits = kwsfst.Index.open("calls.idx").search(["package", "Timbuktu"], limit=1)
    assert [(hit.decision, int(hit.start)) for hit in hits] == [(True, 3), (True, 1)]
    assert "acoustic" in hits.features
    assert "package" in Path("hits.csv").read_text()


def test_the_python_page_runs(clone, cli):
    assert len(run_page(ROOT / "docs/python.md", cli)["names"]["accepted"]) >= 3


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_flags_exist(page, cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "300")
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}
    for line in commands(page):
        if (found := re.match(r"kwsfst (\w+) ([^#|]*)", line)) and found[1] != "kaldi":
            usage = cli(found[1], "--help").out
            assert [flag for flag in re.findall(r"--[\w-]+", found[2]) if flag not in usage] == [], line


def test_every_public_name_is_there_and_in_the_manual():
    manual = (ROOT / "docs/python.md").read_text()
    assert all(getattr(kwsfst, name) and f"`{name}`" in manual for name in kwsfst.__all__)

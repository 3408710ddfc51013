"""What the README and the manual say of links, flags and names."""

import re

import pytest

import kwsfst
from tests.conftest import ROOT
from tests.manual.examples import PAGES, commands


def test_ci_runs_the_readmes_test_command():
    (command,) = [line for line in commands(ROOT / "README.md") if "pytest" in line]
    assert command in (ROOT / ".ci/run").read_text()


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

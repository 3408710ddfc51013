"""An index and a model of every format version still open, and give the answers that they were made to give."""

import json
import shutil

import pytest

from kwsfst import Index, Lattice
from kwsfst.index.manifest import FORMAT_VERSION
from tools.make_fixtures import ANSWERS, FIXTURES, make_index

STORED = sorted(path.name for path in FIXTURES.glob("[0-9]*"))


def assert_answers(index, answers, model=None):
    for term, expected in answers["exact"].items():
        hits = index.search(term, exact=True, model=model)
        assert [[hit.recording, hit.channel, hit.start, hit.end, round(hit.posterior, 5)] for hit in hits] == expected
    for term, (recording, start, end) in answers["fuzzy"].items():
        best = index.search(term, model=model)[0]
        assert best.recording == recording
        assert (best.start, best.end) == pytest.approx((start, end), abs=0.1)


@pytest.mark.parametrize("version", [*STORED, "new"])
def test_an_index_can_be_searched_added_to_and_compacted(tmp_path, version):
    if version == "new":
        make_index(tmp_path / "index")
    else:
        shutil.copytree(FIXTURES / version / "index", tmp_path / "index")
    answers = ANSWERS if version == "new" else json.loads((FIXTURES / version / "answers.json").read_text())
    index = Index.open(tmp_path / "index")
    assert index.verify() == []
    assert_answers(index, answers)
    Index.build(index.path, [Lattice.from_words("later", [("money", 0, 1)])]).compact()
    assert_answers(index, answers)


@pytest.mark.parametrize("version", STORED)
def test_a_stored_model_still_scores(tmp_path, version):
    stored = shutil.copytree(FIXTURES / version, tmp_path / version)
    assert_answers(Index.open(stored / "index"), json.loads((stored / "answers.json").read_text()), stored / "model")


@pytest.mark.skipif(not STORED, reason="no format has been stored yet: run python -m tools.make_fixtures")
def test_the_current_format_is_stored():
    assert str(FORMAT_VERSION) in STORED

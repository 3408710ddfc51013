"""The table that people read."""

import io

import numpy as np
import pytest

from kwsfst import Index, Lattice
from kwsfst.cli.hit_table import write_table


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    calls = [Lattice.from_words(f"call-{n}", [("my", 0, 0.2), ("mortgage", 0.2, 0.8)]) for n in range(5)]
    return Index.build(tmp_path_factory.mktemp("table") / "index", calls)


def table(index, probabilities, stream=None, **options):
    hits = index.search("mortgage", exact=True)[: len(probabilities)]
    write_table(index, hits.replace(probability=np.array(probabilities)), stream := stream or io.StringIO(), **options)
    return stream.getvalue().splitlines()


def test_the_table_accepts_from_one_half_and_sets_the_rest_apart(index):
    lines = table(index, [0.5, 0.4999])
    assert [line.split()[:2] for line in lines[1:5]] == [
        ["probability", "accept"],
        ["0.500", "yes"],
        ["Less", "likely:"],
        ["0.499", "no"],
    ]


def test_with_no_likely_hit_the_term_was_probably_not_said(index):
    lines = table(index, [0.2], Terminal())
    assert "probably not said" in lines[0]
    assert lines[2].startswith("\x1b[2m")
    assert lines[2].count("\x1b[0m") == 1
    assert "probably not said" in table(index, [])[0]


def test_a_later_page_does_not_say_that_the_term_was_not_said(index):
    assert table(index, [0.2], from_best=False)[0] == "mortgage"


def test_a_short_table_keeps_only_three_faint_guesses(index):
    assert sum("call-" in line for line in table(index, [0.001] * 5, limit=10)) == 3
    assert sum("call-" in line for line in table(index, [0.001] * 5)) == 5


@pytest.mark.parametrize("flag", [("--threshold", 0.5), ("--normalise", "kst"), ("--score-by", "nbest")])
def test_a_flag_about_scores_shows_the_score(index, cli, flag):
    assert cli("search", index.path, "mortgage", *flag).out.split()[1] == "score"
    assert cli("search", index.path, "mortgage").out.split()[1] == "probability"

"""The figures that say what a person sees: F1, MAP, reliability, and the never-spoken terms that get a hit."""

import json

import numpy as np
from pytest import approx

from kwsfst import write_hits
from kwsfst.evaluation import score
from tests.evaluation.cases import hits_of, said

REFERENCE = said(("card", 1, 2), ("card", 11, 12), ("card", 21, 22), ("loan", 31, 32))
HITS = hits_of(
    *[("card", 1, 2, 0.9), ("card", 5, 6, 0.8), ("card", 11, 12, 0.3), ("loan", 31, 32, 0.7), ("pfizer", 41, 42, 0.6)],
    terms=["card", "loan", "pfizer", "zebra"],
).replace(probability=np.array([0.9, 0.3, 0.25, 0.85, 0.1]))


def test_f1_counts_the_hits_of_terms_that_were_never_spoken():
    report = score(HITS, REFERENCE)
    assert report.precision == approx(2 / 3)
    assert report.f1 == approx(2 / 4)
    assert report.unspoken_accepted == approx(1 / 2)


def test_map_averages_each_spoken_terms_precision_at_its_occurrences():
    assert score(HITS, REFERENCE).map == approx(((1 + 2 / 3 + 0) / 3 + 1) / 2)


def test_the_likely_hits_are_those_of_probability_one_half():
    likely = score(HITS, REFERENCE).likely
    assert likely.f1 == approx(2 * 2 / (2 + 4))
    assert likely.unspoken_accepted == 0


def test_the_command_gives_a_reliability_table_of_the_probabilities(tmp_path, cli):
    write_hits(HITS, tmp_path / "hits.jsonl")
    (tmp_path / "terms.txt").write_text("card\nloan\npfizer\nzebra\n")
    (tmp_path / "ref.ctm").write_text("a 1 1.0 1.0 card\na 1 11.0 1.0 card\na 1 31.0 1.0 loan\n")
    command = "score", tmp_path / "hits.jsonl", "--ref", tmp_path / "ref.ctm", "--terms", tmp_path / "terms.txt"
    rows = json.loads(cli(*command, "--duration", 3600, "--json").out)["reliability"]
    assert [tuple(row.values()) for row in rows] == [(0.1, 0, 1), (0.275, 0.5, 2), (0.875, 1, 2)]
    assert "0.2 to 0.4 2 0.275 0.500" in " ".join(cli(*command, "--duration", 3600).out.split())

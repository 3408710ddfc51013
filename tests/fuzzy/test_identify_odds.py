"""CDAPP's plain product favours short names, and dividing by the prior mends that."""

from dataclasses import replace

import pytest

import kwsfst
from kwsfst.query.confusion import Confusions

LETTERS = "abcdefgh"


@pytest.fixture
def model():
    """Each letter is heard as itself 93 times in a hundred, and once as each other letter."""
    pairs = [(said, heard) for said in range(1, 9) for heard in range(1, 9)]
    events, counts = [(0, said, 0, 0, heard) for said, heard in pairs], [93 if a == b else 1 for a, b in pairs]
    confusions = Confusions.count(["<eps>", *LETTERS], events, counts)
    return replace(kwsfst.Model.built_in(()), confusions={"decoded-grapheme": confusions})


def test_a_names_prior_is_the_product_of_its_units_shares(model):
    assert model.confusions["decoded-grapheme"].in_form("ci").log_prior("abc") == pytest.approx(3 * -2.0794, abs=1e-3)


def test_by_odds_a_long_name_beats_a_part_of_itself(model, tmp_path):
    heard = [(letter, n / 10, (n + 1) / 10) for n, letter in enumerate(LETTERS)]
    index = kwsfst.Index.build(tmp_path / "index", [kwsfst.Lattice.from_words("u", heard, unit="grapheme")])
    names = ["abc", "abcdefgh"]
    assert index.identify(names, model=model, confusion="ci")[0].best == "abc"
    assert index.identify(names, model=model, confusion="ci", by_odds=True)[0].best == "abcdefgh"

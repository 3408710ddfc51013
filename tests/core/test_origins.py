"""Speech of several origins in one index, and hits that travel between processes."""

import copy
import pickle
import shutil

import numpy as np
import pytest

import kwsfst
from kwsfst.confidence.calibrators import registry
from kwsfst.confidence.calibrators.protocol import Calibrator
from kwsfst.lattice.origin import Origin

FIRST, SECOND = Origin("lattice", "first", "en", "/calls/a.lat"), Origin("lattice", "second", "en", "/calls/b.lat")


def spoken(name, text, origin, **fields):
    words = [(word, i / 2, (i + 1) / 2) for i, word in enumerate(text.split())]
    return kwsfst.Lattice.from_words(name, words, origin=origin, **fields)


@pytest.fixture
def mixed(tmp_path):
    lattices = [
        spoken("a", "my credit card is gone", FIRST),
        spoken("b", "a credit cart for timbuktu", SECOND),
        spoken("c", "the credit card", SECOND),
    ]
    return kwsfst.Index.build(tmp_path / "mixed.idx", lattices)


class Always(Calibrator):
    def __init__(self, probability):
        self.probability = probability

    def __call__(self, candidates):
        return candidates.replace(score=np.full(len(candidates), self.probability))


def test_each_origin_is_scored_by_its_own_calibrator(mixed, monkeypatch):
    own = {"first": Always(0.25), "second": Always(0.75)}
    monkeypatch.setattr(registry, "CALIBRATORS", [lambda setting: own[setting.origin.recogniser]])
    hits = mixed.search("credit", normalise="none")
    assert {hit.utterance: hit.score for hit in hits} == {"a": 0.25, "b": 0.75, "c": 0.75}
    assert hits[-1].utterance == "a"


def test_other_speech_does_not_change_an_origins_probabilities(mixed, tmp_path):
    alone = kwsfst.Index.build(tmp_path / "alone.idx", [mixed.lattice("b"), mixed.lattice("c")])
    expected = {hit.utterance: hit.score for hit in alone.search("credit card", normalise="none")}
    found = {hit.utterance: hit.score for hit in mixed.search("credit card", normalise="none", recordings=["b", "c"])}
    assert expected.keys() == {"b", "c"}
    assert found == pytest.approx(expected)


def test_a_term_that_one_origin_can_search_has_no_problem(mixed):
    hits = mixed.search(["timbuktu", "абв"], tiers="word")
    assert [hit.utterance for hit in hits] == ["b"]
    assert [problem.term.text for problem in hits.problems] == ["абв"]


def test_a_phone_decode_goes_with_its_utterances_words(mixed):
    kwsfst.Index.build(mixed.path, [spoken("b", "T IH M B AH K T UW", Origin("transcript"), unit="phone")])
    term = kwsfst.Term("timbuktu", pronunciations=("T IH M B AH K T UW",))
    assert "decoded-phone" in mixed.search(term)[0].features


def test_origins_outlive_compacting_and_merging(mixed, tmp_path):
    mixed.remove("c")
    mixed.compact()
    merged = kwsfst.Index.merge(tmp_path / "merged.idx", [mixed.path])
    assert merged.lattice("a").origin == FIRST
    assert merged.lattice("b").origin == SECOND


def test_info_gives_the_speech_of_each_origin(mixed, cli):
    assert {row["recogniser"]: row["seconds"] for row in mixed.info()["origins"]} == {"first": 2.5, "second": 4.0}
    assert "4.0 seconds of lattices by second, language en" in cli("info", mixed.path).out


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda hits: pickle.loads(pickle.dumps(hits))])
def test_hits_can_be_copied_and_pickled(mixed, duplicate):
    hits = mixed.search(["credit card", "timbuktu"])
    assert list(duplicate(hits)) == list(hits)
    assert mixed.contexts(duplicate(hits)) == mixed.contexts(hits)


def test_pickled_hits_stand_alone_when_their_index_has_gone(mixed, tmp_path):
    hits = mixed.search("credit card", recordings="c")
    pickled, expected, around = pickle.dumps(hits), list(hits), mixed.contexts(hits)
    moved = kwsfst.Index.open(shutil.move(mixed.path, tmp_path / "elsewhere.idx"))
    assert list(pickle.loads(pickled)) == expected
    assert moved.contexts(pickle.loads(pickled)) == around

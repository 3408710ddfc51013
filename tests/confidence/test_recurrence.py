"""A term's hits in one conversation support each other."""

from pytest import approx

from kwsfst.confidence.recurrence import Recurrence
from kwsfst.lattice.lattice import Lattice


def recurrence(index):
    hits = Recurrence()(index.search("zanzibar", exact=True, normalise="none"))
    return {hit.utterance: hit.features["recurrence"] for hit in hits}


def said(name, **place):
    return Lattice.from_words(name, [("zanzibar", 0, 1)], **place)


def test_a_hit_with_another_in_its_recording_has_more_support_than_one_alone(index_of):
    found = recurrence(index_of(said("1", recording="a"), said("2", recording="a", offset=5), said("3", recording="b")))
    assert found["3"] < 0.05
    # One of its two other hits is near, where two thirds of the speech would hold four thirds.
    assert found["1"] == approx(1 / (1 + 4 / 3), abs=0.01)


def test_utterances_that_are_their_own_recordings_go_by_speaker(index_of):
    silent = [Lattice.from_words(f"carl-{n}", [("no", 0, 1)]) for n in range(9)]
    found = recurrence(index_of(said("anna-1"), said("anna-2"), said("ben-1"), *silent))
    assert found["anna-1"] > 0.7
    assert found["ben-1"] < 0.2


def test_one_recording_says_nothing_either_way(index_of):
    found = recurrence(index_of(*(said(str(n), recording="a", offset=n) for n in range(3))))
    assert list(found.values()) == approx([0.5] * 3)

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kwsfst.ingest.recognisers.whisper_lattice import word_lattices
from tests.formats.reading import posteriors, said, timed


def lattice_of(pieces, others=(), chances=None, no_speech=0.0, loudness=None, frames=None):
    """Each piece takes 0.4 s. `others` are further hypotheses, each with its odds against the best."""
    decode = {
        "texts": np.array(["".join(pieces), *(text for text, _ in others)]),
        "scores": np.log([1.0, *(odds for _, odds in others)]) + np.log(chances or [1.0]).sum(),
        "pieces": np.array(pieces),
        "frames": np.arange(len(pieces) + 1) * 20 if frames is None else np.array(frames),
        "log_probabilities": np.log(chances or [1.0] * len(pieces)),
        "no_speech": np.array(no_speech),
        "loudness": np.zeros(len(pieces) * 20) if loudness is None else loudness,
    }
    return word_lattices(decode, len(pieces) * 0.4)[0]


def test_a_word_has_the_product_of_its_pieces_probabilities_without_its_punctuation():
    lattice = lattice_of([" Ask", " Yam", "ashita", "."], chances=[1, 0.8, 0.5, 0.1])
    assert posteriors(lattice) == pytest.approx({"Ask": 1, "Yamashita": 0.4})
    assert timed(lattice) == [("Ask", 0, 0.4), ("Yamashita", 0.4, 1.2)]


def test_an_alternative_has_its_odds_against_the_best_word():
    lattice = lattice_of([" Ask", " Shaun", " today"], [(" Ask Sean today", 0.5)], chances=[1, 0.6, 1])
    assert posteriors(lattice) == pytest.approx({"Ask": 1, "Shaun": 0.6, "Sean": 0.3, "today": 1})


def test_hypotheses_that_differ_in_capitals_and_punctuation_are_no_alternatives():
    assert posteriors(lattice_of([" Yes", " sir"], [(" yes, Sir.", 0.9)])) == pytest.approx({"Yes": 1, "sir": 1})


def test_a_script_with_no_spaces_has_alternatives_letter_by_letter():
    lattice = lattice_of(["北京", "大学"], [("北京大雪", 0.25)], chances=[1, 0.64])
    assert posteriors(lattice)["雪"] == pytest.approx(0.2)


def test_a_word_does_not_take_in_the_pause_before_it():
    loudness = np.where(np.arange(40) < 14, -80.0, -20.0)
    assert timed(lattice_of([" Hello", " there"], loudness=loudness))[0][1] == pytest.approx(0.28)


def test_a_sentence_that_is_written_again_with_no_sound_counts_once():
    sentence = [" We", " flew", " to", " Lima", " today", "."]
    frames = [0, 20, 40, 60, 80, 100, *[110] * 6, 120]
    assert said(lattice_of(sentence * 2, frames=frames)) == "We flew to Lima today"


@pytest.mark.parametrize(("loud_seconds", "heard"), [(18, ""), (1, "Thank you")])
def test_a_few_unsure_words_are_left_out_only_where_there_is_much_other_sound(loud_seconds, heard):
    loudness = np.where(np.arange(1100) < 50 * loud_seconds, -20.0, -80.0)
    assert said(lattice_of([" Thank", " you"], chances=[0.2, 0.5], no_speech=0.4, loudness=loudness)) == heard


WORDS = st.lists(st.sampled_from([" a", " b", " c", " d"]), max_size=6)


@given(WORDS.filter(bool), st.lists(WORDS, max_size=4))
def test_the_best_path_is_the_best_hypothesis_and_no_word_of_another_is_lost(best, others):
    lattice = lattice_of(best, [("".join(words), 0.5) for words in others])
    assert said(lattice) == "".join(best).strip()
    assert posteriors(lattice).keys() == {word.strip() for words in (best, *others) for word in words}

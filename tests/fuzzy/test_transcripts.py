"""Probabilities on transcripts."""

import json

import numpy as np
import pytest

import kwsfst
from kwsfst import Index, Lattice, Term
from kwsfst.confidence.calibrators.transcripts.neighbours import neighbours
from kwsfst.confidence.calibrators.transcripts.quality import holds_transcripts, weakness
from kwsfst.confidence.calibrators.transcripts.spelling import Texts, Words, compare
from kwsfst.confidence.model import TRANSCRIPT_FLOOR, Model
from kwsfst.lattice.origin import Origin
from tests.core.paths import Sketch

CALL = (
    "Thank you and good morning everyone Our next question comes from Mark Connolly with Stephens please go ahead "
    "We gave out prizes to the best stores and we have been talking about that for five or six years"
)
OTHER = "the results for the quarter were in line with what we told you last time and we expect more of the same"


def said(name, text, **fields):
    words, time = [], 0.5
    for word in text.split():
        words.append((word, time, time := round(time + 0.07 * len(word), 2)))
    return Lattice.from_words(name, words, **fields)


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    return Index.build(tmp_path_factory.mktemp("transcripts") / "index", [said("call", CALL)])


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    others = [said(f"other-{n}", OTHER, duration=3600.0) for n in range(200)]
    return Index.build(tmp_path_factory.mktemp("transcripts") / "archive", [said("call", CALL), *others])


def best(index, term, **options):
    return index.search(term, **options).probability.max(initial=0)


def test_a_name_that_nobody_said_is_unlikely_though_a_word_sounds_like_it(index):
    assert 0 < best(index, "Pfizer") < 0.1


def test_a_name_with_one_word_misspelled_is_likely(index):
    assert best(index, "Mark Connelly") > 0.5


def test_a_name_with_another_surname_is_not(index):
    assert best(index, "Mark Henderson") < 0.1


@pytest.mark.parametrize("term", ["Mark Connelly", "Pfizer", "good morning"])
def test_a_match_is_about_as_likely_in_200_hours_as_in_a_minute(index, archive, term):
    assert best(archive, term) == pytest.approx(best(index, term), abs=0.1)


def test_by_default_an_all_but_surely_wrong_hit_is_not_accepted_for_lack_of_a_better(archive):
    terms = ["Pfizer", "Marco Polo", "Stevenson", "Good Harbor", "Best Western", "Talking Heads", "Fiverr", "Steffes"]
    default, plain = archive.search(terms), archive.search(terms, normalise="kst")
    faint = default.probability < TRANSCRIPT_FLOOR
    assert plain.decision[faint].any()
    assert not default.decision[faint].any()
    assert default.decision[~faint].tolist() == plain.decision[~faint].tolist()
    assert default.decision.tolist() == (default.score >= 0.5).tolist()


@pytest.mark.parametrize(
    ("text", "term"),
    [
        ("it rose by 50% this year", "50 percent"),
        ("we met AT&T today", "at and t"),
        ("우리는 서울에서 만났다", "서울에서"),
    ],
)
def test_an_exact_hit_is_likely_however_it_is_written(tmp_path, text, term):
    assert best(Index.build(tmp_path / "index", [said("call", text)]), term) > 0.5


def test_a_term_that_is_given_by_its_sound_is_not_judged_by_its_spelling(index):
    phones = "M AA R K K AA N AH L IY"
    assert best(index, Term("x", pronunciations=phones)) > 0.3
    assert best(index, Term(phones, unit="phone")) > 0.3


def test_an_exact_search_of_a_transcript_is_sure_but_not_certain(index):
    (hit,) = index.search("prizes", exact=True)
    assert hit.posterior == 1
    assert 0.8 < hit.probability < 0.97


def test_a_doubtful_word_is_less_likely_than_a_sure_one(tmp_path):
    (tmp_path / "calls.ctm").write_text("a 1 1 0.5 mortgage 0.99\nb 1 1 0.5 mortgage 0.05\n")
    index = Index.build(tmp_path / "index", kwsfst.read_lattices(tmp_path / "calls.ctm"))
    for exact in (True, False):
        sure, doubtful = index.search("mortgage", exact=exact)
        assert sure.probability > 0.5 > doubtful.probability


def test_the_neighbours_of_a_hit_are_the_words_beside_it(tmp_path):
    (tmp_path / "a.ctm").write_text(
        "a 1 1 0.2 my 1\na 1 1.5 0.4 credit 0.5\na 1 1.9 0.4 card 0.9\na 1 2.3 1 please 1\n"
    )
    index = Index.build(tmp_path / "index", kwsfst.read_lattices(tmp_path / "a.ctm"))
    near, words = neighbours(index.snapshot, index.search("credit card", exact=True)), index.snapshot.vocabulary()
    assert (words[near.before[0]], words[near.after[0]]) == ("my", "please")
    assert np.ravel(near[2:]) == pytest.approx([0.3, 0, (0.25 + 0.81) / 1.4, 0.5], abs=1e-3)


def test_spelling_evidence_names_the_word_that_differs():
    words = Words.of(["mark", "connelly", "Mark", "Connolly's"], np.array([9.0, 14, 9, 15]), np.array([0, 0, 1, 1]))
    found = compare(words, Texts(np.array([0, 2, 4]), np.arange(4)), np.array([0]), np.array([1]))
    expected = {"edits": 2, "consonant_error": 1 / 12, "intact": 4 / 12, "intact_cost": 9, "worst_error": 2 / 8}
    expected |= {"worst_cost": 14, "new_words": 1, "new_most_cost": 15, "new_capitals": 1, "term_least_cost": 9}
    assert {name: found[name][0] for name in expected} == pytest.approx(expected)


def test_a_recogniser_that_jumbles_common_words_is_weak(tmp_path):
    jumbled = " ".join(np.random.default_rng(0).choice(OTHER.split() + "am him us does its".split(), 4000))
    assert weakness(Index.build(tmp_path / "weak", [said("call", jumbled)]).snapshot) == 1
    assert weakness(Index.build(tmp_path / "strong", [said("call", " ".join([OTHER] * 100))]).snapshot) == 0


def test_speech_of_an_unrecorded_kind_is_told_by_its_shape(tmp_path):
    unknown = Origin("unknown")
    rivals = Sketch("u", [0, 900], [(0, 1, "card", 0, 1.0), (0, 1, "cart", 0, 0.0)], {1: 0}).lattice()
    assert holds_transcripts(Index.build(tmp_path / "a", [said("call", CALL, origin=unknown)]).snapshot)
    assert not holds_transcripts(Index.build(tmp_path / "b", [rivals.replace(origin=unknown)]).snapshot)


def test_training_on_a_transcript_adapts_the_built_in_model(corpus, tmp_path):
    lines = (corpus / "train/words.ctm").read_text().splitlines(keepends=True)[:1500]
    (tmp_path / "words.ctm").write_text("".join(lines))
    index = Index.build(tmp_path / "index", kwsfst.read_lattices(tmp_path / "words.ctm"))
    trained = kwsfst.train(index, corpus / "train/text", tmp_path / "model", terms=150)
    assert trained.weights.weakness == 1
    assert not trained.rescorers
    assert json.loads((tmp_path / "model/model.json").read_text())["format_version"] == 2
    stored = Model.load(tmp_path / "model")
    assert best(index, "kitchen", model=stored) == pytest.approx(best(index, "kitchen", model=trained), abs=1e-3)
    assert best(index, "kitchen", model=stored) > 0


@pytest.mark.parametrize("term", ["U.S.", "US", "u s"])
def test_an_acronym_is_not_believed_where_the_common_word_of_its_letters_was_written(tmp_path, term):
    calls = [said("pronoun", f"{CALL} and that leads us to believe"), said("country", "our sales in the US grew")]
    hits = Index.build(tmp_path / "index", calls).search(term)
    assert [hit.utterance for hit in hits[hits.probability > 0.2]] == ["country"]


def test_an_acronym_comes_first_among_more_of_its_common_word_than_can_be_weighed(tmp_path):
    calls = [said("pronoun", f"{CALL} {'we like it ' * 200}"), said("trade", "our IT budget grew")]
    first, second = Index.build(tmp_path / "index", calls).search("IT", limit=2)
    assert first.utterance == "trade"
    assert second.probability < 0.1

"""What users see of hybrid search."""

import json

import numpy as np
import pytest

import kwsfst
from kwsfst import Index, InputError, Lattice, Term, Vocabulary
from kwsfst.lattice.lattice import Finals, PhoneTimes
from kwsfst.lattice.lexicon import Lexicon
from kwsfst.lattice.subwords import Spelling, expand
from tests.core.paths import random_sketch


def said(name, text, **fields):
    """Words at the pace of speech, after half a second of silence."""
    words, time = [], 0.5
    for word in text.split():
        words.append((word, time, time := round(time + 0.07 * len(word), 2)))
    return Lattice.from_words(name, words, **fields)


def test_the_demo_finds_a_missed_word_and_an_unknown_name(cli):
    result = cli("demo")
    assert result.status == 0
    assert "synthetic" in result.out
    assert "[number]" in result.out
    assert "best path: numbers" in result.out
    assert "bank" in result.out.split("albuquerque")[1]


def test_an_unknown_name_is_found_where_it_was_said(demo_index):
    assert not demo_index.search("albuquerque", exact=True)
    best = demo_index.search("albuquerque")[0]
    assert (best.recording, best.decision) == ("bank", True)
    assert 7 < best.start < best.end < 8.5
    assert best.matched
    assert "albuquerque" not in best.matched


def test_terms_that_were_never_said_are_not_accepted(demo_index):
    hits = demo_index.search(["elephant", "xylophone", "cat", "ox", "zq", "mississippi river"])
    assert not hits.decision.any()


def test_an_exact_hit_keeps_its_posterior_and_times(demo_index):
    exact, hybrid = (demo_index.search("credit card", exact=flag) for flag in (True, False))
    places = [{(hit.recording, hit.start, hit.end, hit.posterior) for hit in hits} for hits in (exact, hybrid)]
    assert places[0] <= places[1]
    assert hybrid.decision.sum() == 3


def test_each_term_of_a_list_gets_the_hits_that_it_has_alone(demo_index):
    terms = ["albuquerque", "credit card", "kredit", "refund my money", "a late fee on my statement", "kowalski"]
    together = demo_index.search(terms)
    for number, term in enumerate(terms):
        own, alone = together[together.term == number], demo_index.search(term)
        assert own.start.tolist() == alone.start.tolist()
        assert own.probability == pytest.approx(alone.probability, rel=1e-5)


def test_limits_pages_and_filters_never_change_a_score(demo_index):
    for term in ("refund", "my", "timbuktu"):
        whole = [hit[:-1] for hit in demo_index.search(term)]
        assert [hit[:-1] for hit in demo_index.search(term, limit=2, offset=1)] == whole[1:3]
        assert [hit[:-1] for hit in demo_index.search(term, recordings="bank")] == [h for h in whole if h[2] == "bank"]
        assert [hit[:-1] for hit in demo_index.search(["card", term]) if hit.term == term] == whole


def test_a_users_pronunciation_replaces_the_guess(demo_index):
    hits = demo_index.search([Term("xq", pronunciations=("AE L B AH K ER K IY",)), Term("zz", pronunciations=("Q9",))])
    assert hits[0].recording == "bank"
    assert hits[0].features["phone"] > 5
    assert [problem.term.text for problem in hits.problems] == ["zz"]
    assert "Q9" in hits.problems[0].reason


def test_a_term_that_is_too_long_is_refused_alone(demo_index):
    hits = demo_index.search(["bla" * 60, "refund"])
    assert len(hits.problems) == 1
    assert {hit.term for hit in hits} == {"refund"}


def test_a_term_that_no_tier_can_look_for_is_named(demo_index):
    hits = demo_index.search(["北京", "Привет", "!!!", "ao", "<unk>", "refund"])
    assert {problem.term.text for problem in hits.problems} >= {"北京", "Привет", "!!!"}
    assert "ao" in {each.term.text for each in (*hits.problems, *hits.notes)}
    assert {hit.term for hit in hits} == {"refund"}


def test_words_that_differ_only_in_case_stay_apart(tmp_path):
    index = Index.build(tmp_path / "idx", [said("u", "the Polish people polish shoes")])
    assert [[hit.matched for hit in index.search(term)] for term in ("Polish", "polish")] == [["Polish"], ["polish"]]
    assert not index.search("SHOES", keep_case=True)


def test_a_sure_recognisers_words_are_all_accepted(samples, tmp_path):
    index = Index.build(tmp_path / "idx", kwsfst.read_lattices(samples / "kaldi-indonesian/exp/tri1/decode"))
    words = index.snapshot.vocabulary().words[5::8]
    exact, hybrid = ({hit[:7] for hit in index.search(words, exact=flag) if hit.decision} for flag in (True, False))
    assert len(exact) > 100
    assert len(exact & hybrid) > 0.98 * len(exact | hybrid)


def test_a_pattern_finds_the_unknown_names_of_its_list(demo_index):
    hits = demo_index.search("@city", pattern=True, lists={"city": ["albuquerque", "timbuktu"]})
    assert {hit.recording for hit in hits[:2]} == {"bank", "parcel"}


def test_each_tier_can_be_searched_alone(demo_index):
    for tier in ("phone", "grapheme", "decoded-phone"):
        best = demo_index.search("credit card", tiers=[tier])[0]
        assert "exact" not in best.features
        assert best.features[tier] > 3
    with pytest.raises(InputError, match="no tier 'morph'.*decoded-phone"):
        demo_index.search("card", tiers=["morph"])


def test_graphemes_match_across_word_boundaries_with_no_lexicon(tmp_path):
    index = Index.build(tmp_path / "idx", [said("a", "we met kowal ski today"), said("b", "nothing of the kind")])
    best = index.search("Kowalski", tiers="word,grapheme")[0]
    assert (best.utterance, best.matched) == ("a", "kowal ski")
    assert best.probability > 0.2
    assert (best.start, best.end) == pytest.approx((0.85, 1.41), abs=0.03)


def test_a_fuzzy_match_crosses_neither_a_long_pause_nor_an_unknown_word(tmp_path):
    lattices = [
        Lattice.from_words("pause", [("kowal", 0, 0.35), ("skiwitz", 1.0, 1.5)]),
        Lattice.from_words("unknown", [("kowal", 0, 0.35), ("<unk>", 0.35, 0.5), ("skiwitz", 0.5, 1.0)]),
        Lattice.from_words("short", [("kowal", 0, 0.35), ("skiwitz", 0.5, 1.0)]),
    ]
    hits = Index.build(tmp_path / "idx", lattices).search("kowalskiwitz")
    assert [hit.utterance for hit in hits if hit.matched == "kowal skiwitz"] == ["short"]


@pytest.mark.parametrize(("gap", "joined"), [(0.03, True), (0.2, False)])
def test_words_of_different_paths_join_within_the_gap(tmp_path, gap, joined):
    vocabulary, label = Vocabulary.encode(["kowal", "moon", "jump", "skiwitz"])
    arcs = [0, 1, 0, 2], [1, 3, 2, 3], label, 0, 0
    lattice = Lattice.from_arcs("u", vocabulary, *arcs, finals=Finals([3]), time=[0, 0.36, 0.36 + gap, 1.0])
    hits = Index.build(tmp_path / "idx", [lattice]).search("kowalskiwitz")
    assert ("kowal skiwitz" in hits.matched.tolist()) == joined


def test_a_match_inside_a_word_takes_the_true_phone_times(tmp_path):
    lexicon = Lexicon.from_rows([("unmistakable", "AH N M IH S T EY K AH B AH L".split(), 1.0)])
    vocabulary, label = Vocabulary.encode(["unmistakable"])
    phones, labels = Vocabulary.encode(lexicon.pronunciations("unmistakable")[0][0])
    times = PhoneTimes(phones, np.array([0, 12]), labels, np.array([0.3, 0.1] + [0.08] * 10), np.empty(0))
    lattice = Lattice.from_arcs("u", vocabulary, [0], [1], label, 0, 0, finals=Finals([1]), time=[0, 1.2], phones=times)
    index = Index.build(tmp_path / "idx", [lattice], lexicon=lexicon)
    best = index.search(Term("mistake", pronunciations=("M IH S T EY K",)), tiers=["phone"])[0]
    assert (best.start, best.end) == pytest.approx((0.4, 0.88), abs=0.015)


def test_morphs_find_a_word_made_of_known_parts(tmp_path):
    pytest.importorskip("morfessor")
    stems, endings = ("walk", "jump", "paint", "climb", "print", "talk"), ("ing", "ers", "ed", "able")
    words = [stem + ending for stem in stems for ending in endings if stem + ending != "painters"]
    lattices = [said("rest", " ".join([*words, *stems])), said("here", "paint ers")]
    index = Index.build(tmp_path / "idx", iter(lattices), tiers=["word", "morph"])
    assert index.info()["utterances"] == 2
    assert index.search("painters")[0].matched == "paint ers"


def test_neither_segmentation_nor_a_homophone_hides_a_mandarin_term(tmp_path):
    pytest.importorskip("pypinyin")
    timed = {"split": ["北", "京大", "学"], "homophone": ["背景", "大雪"], "other": ["今天", "天气", "很好"]}
    lattices = [
        Lattice.from_words(
            name, [(w, 0.25 * len("".join(ws[:i])), 0.25 * len("".join(ws[: i + 1]))) for i, w in enumerate(ws)]
        )
        for name, ws in timed.items()
    ]
    index = Index.build(tmp_path / "idx", lattices, tiers=["word", "grapheme", "phone", "toneless"])
    assert [hit.utterance for hit in index.search("北京大学")][:2] == ["split", "homophone"]
    assert index.search("北京大学", tiers=["grapheme"])[0].matched == "北 京大 学"
    toneless = index.search("北京大学", tiers=["toneless"])
    assert toneless[0].features["toneless"] == pytest.approx(toneless[1].features["toneless"], abs=2)


def test_a_frequent_word_has_each_hit_once(tmp_path):
    vocabulary, label = Vocabulary.encode(["lantern", "pattern"])
    lattices = [
        Lattice.from_arcs(f"u{n}", vocabulary, [0, 0], [1, 1], label, 0, [n / 50, 0], finals=Finals([1]), time=[0, 0.5])
        for n in range(150)
    ]
    index = Index.build(tmp_path / "idx", lattices)
    for term in ("lantern", "pattern"):
        hits = index.search(term)
        assert sorted(hit.utterance for hit in hits) == sorted(lattice.utterance for lattice in lattices)
        assert [hit[:-1] for hit in index.search(term, limit=5)] == [hit[:-1] for hit in hits[:5]]


def test_a_users_rescorer_runs_before_decisions(demo_index):
    def only_travel(hits):
        return hits.replace(score=hits.score * np.array([hit.recording == "travel" for hit in hits]))

    hits = demo_index.search("credit card", rescorers=[only_travel], limit=1)
    assert [(hit.recording, hit.decision) for hit in hits] == [("travel", True)]


def test_each_utterance_is_given_its_name_or_none(demo_index, cli, tmp_path):
    (tmp_path / "names.txt").write_text("albuquerque\ntimbuktu\nmontevideo\nkathmandu\n")
    result = cli("identify", demo_index.path, tmp_path / "names.txt", "--json")
    rows = [json.loads(line) for line in result.out.splitlines()]
    assert len(rows) == 18
    assert {(row["recording"], row["name"]) for row in rows if row["name"]} == {
        ("bank", "albuquerque"),
        ("parcel", "timbuktu"),
    }
    assert "kwsfst train" in cli("identify", demo_index.path, tmp_path / "names.txt", "--confusion", "lcd2").err


def test_sausages_are_a_smaller_index_that_finds_the_same_phrase(demo_index, tmp_path):
    lattices = [demo_index.snapshot.lattice(row) for row in demo_index.snapshot.rows()]
    words, sausages = (Index.build(tmp_path / tier, lattices, tiers=[tier]) for tier in ("word", "sausage"))
    assert sausages.info()["units"]["sausage"]["arcs"] < words.info()["units"]["word"]["arcs"]
    assert sorted(hit.recording for hit in sausages.search("credit card") if hit.decision) == ["bank", "bank", "travel"]


@pytest.mark.parametrize("seed", range(5))
def test_spelling_a_lattice_out_keeps_each_letters_expected_count(seed):
    sketch = random_sketch(seed)
    lattice = sketch.lattice()
    letters = expand(lattice, Spelling.of(lattice.vocabulary, lambda word: [(tuple(word), 1.0)]), "grapheme")
    expected = sum(p * sum(word.count("e") for word, _, _ in words) for p, words in sketch.paths)
    assert letters.arc_posterior[letters.label == letters.vocabulary.ids["e"]].sum() == pytest.approx(
        expected, abs=1e-4
    )


def test_real_mandarin_terms_are_found_whatever_their_segmentation(samples, tmp_path):
    folder = samples / "kaldi-mandarin"
    source = kwsfst.read_lattices(folder / "exp/tri/decode", lexicon=folder / "lm/dict/lexicon.txt")
    index = Index.build(tmp_path / "idx", source)
    lines = (folder / "exp/tri/decode/scoring_kaldi/test_filt.txt").read_text().splitlines()
    texts = {line.split()[0]: "".join(line.split()[1:]) for line in lines}
    terms = [text[2:6] for text in list(texts.values())[::20] if len(text) >= 6]
    found = [
        sum(hit.term in texts[hit.utterance] for hit in index.search(terms, exact=e, limit=1)) for e in (True, False)
    ]
    assert found[0] < 0.5 * len(terms)
    assert found[1] > 0.7 * len(terms)

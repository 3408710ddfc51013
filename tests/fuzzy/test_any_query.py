"""Patterns and FSTs get the fuzzy matches and the probabilities that plain terms get."""

import json
from itertools import product

import numpy as np
import pytest

from kwsfst import Index, InputError, Term
from tests.fuzzy.test_search import said

pynini = pytest.importorskip("pynini")

PHONES = "AE L B AH K ER K IY"
TALK = {
    "one": "please ask doctor anna kovalski about the results",
    "two": "the doctor will see you on monday morning",
    "three": "doctor kovalski is away and so is doctor margaret elizabeth kovalski",
    "code": "the code is seventeen twelf thirteen thank you",
}


@pytest.fixture(scope="module")
def talk(tmp_path_factory):
    return Index.build(tmp_path_factory.mktemp("talk") / "idx", [said(name, text) for name, text in TALK.items()])


def places(hits):
    return [(hit.recording, hit.start, hit.end, round(hit.probability, 9)) for hit in hits]


@pytest.mark.parametrize("text", ["albuquerque", "credit card", "in albuquerque"])
def test_an_acceptor_of_a_text_finds_what_the_text_finds(demo_index, text):
    assert places(demo_index.search(pynini.accep(text))) == places(demo_index.search(text))


def test_each_hit_names_its_phrase(demo_index):
    hits = demo_index.search(pynini.union("albuquerque", "timbuktu"))
    assert {(hit.recording, hit.phrase) for hit in hits[:2]} == {("bank", "albuquerque"), ("parcel", "timbuktu")}


def test_a_plain_terms_phrase_is_the_term(demo_index):
    assert demo_index.search("refund")[0].phrase == "refund"


def test_an_fsts_weight_scales_the_probability(demo_index):
    weighed = demo_index.search(pynini.accep("albuquerque", weight=np.log(4)))[0]
    assert weighed.probability == pytest.approx(demo_index.search("albuquerque")[0].probability / 4)


def test_an_exact_hit_of_an_fst_keeps_its_posterior_and_times(demo_index):
    query = pynini.union("credit card", "number", "numbers")
    exact, hybrid = (demo_index.search(query, exact=flag) for flag in (True, False))
    assert {hit[2:8] for hit in exact} <= {hit[2:8] for hit in hybrid}


@pytest.mark.parametrize(
    ("pattern", "heard"),
    [
        ("doctor * kowalski", "doctor anna kovalski"),
        ("doctor * * kowalski", "doctor margaret elizabeth kovalski"),
        ("* kowalski about", "anna kovalski about"),
        ("anna kowalski * *", "anna kovalski about the"),
        ("doctor an* kowalski", "doctor anna kovalski"),
        ("ask doctor anna kowal*", "ask doctor anna kovalski"),
        ("doctor [mister] anna kowalski", "doctor anna kovalski"),
    ],
)
def test_an_unknown_name_may_stand_anywhere_in_a_pattern(talk, pattern, heard):
    assert talk.search(pattern, pattern=True)[0].matched == heard


def test_a_wildcard_stands_for_exactly_one_word(talk):
    hits = talk.search("doctor * kowalski", pattern=True)
    assert [hit.recording for hit in hits if hit.probability > hits[0].probability / 3] == ["one"]


def test_a_wildcard_at_an_end_needs_a_word_there(talk):
    hits = talk.search("* docter kowalski", pattern=True)
    assert all(hit.start > 0.5 or hit.recording != "three" for hit in hits)


def test_a_wildcard_is_no_evidence(demo_index):
    beside = demo_index.search("* albuquerque", pattern=True)[0]
    alone = demo_index.search("albuquerque")[0]
    assert (beside.probability, beside.end) == (alone.probability, alone.end)
    assert beside.matched == f"in {alone.matched}"


def test_a_long_list_finds_what_its_names_find_alone(demo_index):
    names = ["".join(parts) for parts in product(["zor", "vex", "qua"], repeat=5)][:201] + ["albuquerque"]
    best = demo_index.search("@names", pattern=True, lists={"names": names})[:1]
    assert places(best) == places(demo_index.search("albuquerque", limit=1))


def test_a_pattern_with_too_many_phrases_to_list_is_decoded(talk):
    others = ["".join(parts) for parts in product(["zor", "vex", "qua", "bim"], repeat=3)]
    lists = {"first": [*others, "ana"], "last": [*others, "kowalski"]}
    assert talk.search("doctor @first @last", pattern=True, lists=lists)[0].phrase == "doctor ana kowalski"


def test_a_cycle_finds_a_run_of_numbers_with_one_misheard(talk):
    number = pynini.union("seven", "nine", "eleven", "twelve", "thirteen", "seventeen")
    assert talk.search(number + (" " + number).plus)[0].phrase == "seventeen twelve thirteen"


def test_a_cycle_inside_a_word_is_matched_by_its_letters(talk):
    assert talk.search("kowa" + pynini.accep("l").plus + "ski")[0].matched == "kovalski"


@pytest.mark.parametrize("tier", ["phone", "decoded-phone"])
def test_a_phone_fst_finds_what_its_pronunciation_finds(demo_index, tier):
    symbols = pynini.SymbolTable()
    for phone in ["<eps>", *PHONES.split()]:
        symbols.add_symbol(phone)
    fst = pynini.accep(PHONES, token_type=symbols).set_output_symbols(symbols)
    ours = demo_index.search(Term("city", fst=fst, unit="phone"), tiers=[tier])[0]
    typed = demo_index.search(Term("city", pronunciations=(PHONES,)), tiers=[tier])[0]
    assert (ours.start, ours.features[tier], ours.phrase) == (typed.start, typed.features[tier], PHONES)


def test_a_grapheme_fst_is_searched_by_its_letters_alone(talk):
    best = talk.search(Term("name", fst="ko" + pynini.union("w", "ff") + "alski", unit="grapheme"))[0]
    assert best.matched == "kovalski"
    assert "phone" not in best.features


def test_the_command_line_takes_a_phone_fst(demo_index, cli, tmp_path):
    (pynini.accep("AE L B AH ") + pynini.accep("K ER ").plus + "K IY").write(str(tmp_path / "city.fst"))
    result = cli("search", demo_index.path, "--fst", tmp_path / "city.fst", "--unit", "phone", "--format", "jsonl")
    best = json.loads(result.out.splitlines()[0])
    assert (best["recording"], best["phrase"]) == ("bank", PHONES)


def test_every_pronunciation_that_a_user_gives_is_searched(demo_index):
    others = [f"Z {vowel} Z {vowel} V" for vowel in ("AA", "IY", "UW", "OW", "EH")]
    assert demo_index.search(Term("city", pronunciations=(*others, PHONES)))[0].matched.startswith("l burger")


def test_a_phone_that_the_lexicon_lacks_is_the_terms_problem(demo_index):
    hits = demo_index.search([Term("bad", fst=pynini.accep("K Q9 T"), unit="phone"), "refund"])
    assert [(problem.term.text, "Q9" in problem.reason) for problem in hits.problems] == [("bad", True)]


def test_a_wildcard_with_no_words_to_stand_for_is_the_terms_problem(demo_index):
    assert "wildcard" in demo_index.search("* albuquerque", pattern=True, tiers=["decoded-phone"]).problems[0].reason


@pytest.mark.parametrize("text", ["北京", "zooz"])
def test_typed_text_is_never_taken_for_word_ids(demo_index, text):
    assert text in demo_index.search(pynini.accep(text), exact=True).problems[0].reason


def test_a_list_past_the_limit_is_refused_alone(demo_index):
    terms = [Term("@all", pattern=True), "refund"]
    hits = demo_index.search(terms, lists={"all": [f"name{number}" for number in range(100_001)]})
    assert "100,000" in hits.problems[0].reason
    assert {hit.term for hit in hits} == {"refund"}


def test_pages_of_a_pattern_are_those_of_the_whole_list(demo_index):
    whole = places(demo_index.search("* card", pattern=True))
    assert places(demo_index.search("* card", pattern=True, limit=2, offset=1)) == whole[1:3]


@pytest.fixture(scope="module")
def repeated(tmp_path_factory):
    lattices = [said(f"u{number}", "we met mister kovalskiwicz there") for number in range(250)]
    return Index.build(tmp_path_factory.mktemp("repeated") / "idx", lattices)


def test_a_name_that_is_said_often_loses_no_hit_to_a_count(repeated):
    assert len({hit.utterance for hit in repeated.search("kowalskiwicz")}) == 250


def test_a_cap_that_cuts_a_terms_hits_says_so(repeated):
    hits = repeated.search("kowalskiwicz", candidates=5)
    assert len(hits) == 5
    assert "cap of 5" in hits.notes[0].reason


def test_a_word_too_common_for_fuzzy_search_says_so(repeated, caplog):
    assert "only exact hits" in repeated.search("there").notes[0].reason
    assert "only exact hits" in caplog.text


def letter_counts(heard_for_w):
    right = [f"{letter} {letter} 1000" for letter in "abcdefghijklmnopqrstuvwxyz"]
    return "\n".join([*right, f"w {heard_for_w} 1000", "a <eps> 20", "<eps> e 10"])


def test_kaldis_confusion_counts_stand_in_for_ours(talk, tmp_path):
    odds = []
    for heard in "vm":
        (tmp_path / "confusions.txt").write_text(letter_counts(heard))
        odds.append(talk.search("kowalski", confusions=tmp_path / "confusions.txt")[0].features["grapheme"])
    assert odds[0] > odds[1] + 2


def test_an_edit_transducer_gives_what_the_same_counts_give(talk, tmp_path):
    pairs = [(letter, letter) for letter in "abcdefghijklmnopqrstuvwxyz"]
    (tmp_path / "counts.txt").write_text("\n".join(f"{a} {b} {5000 if a == 'w' else 10000}" for a, b in [*pairs, "wv"]))
    edits = pynini.string_map([*pairs, ("w", "v")]).closure().optimize()
    by_fst, by_counts = (talk.search("kowalski", confusions=own)[0] for own in (edits, tmp_path / "counts.txt"))
    assert by_fst.features["grapheme"] == pytest.approx(by_counts.features["grapheme"])


@pytest.mark.parametrize(
    ("text", "message"),
    [("a a 3\na b\n", "line 2"), ("a b -1\n", "line 1"), ("a b 4\n", "as itself"), ("ʃ ʃ 4\nʒ ʒ 4\n", "no tier")],
)
def test_confusions_that_cannot_serve_are_refused(talk, tmp_path, text, message):
    (tmp_path / "confusions.txt").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        talk.search("kowalski", confusions=tmp_path / "confusions.txt")

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kwsfst.errors import QueryError
from kwsfst.formats.lexicon import read_lexicon
from kwsfst.lattice.lexicon import Lexicon
from kwsfst.lattice.units import HAN, Morphs, graphemes, initials_and_finals, split_syllable, without_tones
from kwsfst.query.grammar import built_in
from kwsfst.query.pronounce import Pronouncer
from kwsfst.values.term import Term
from tools.evaluate_g2p import split


@pytest.mark.parametrize(
    ("word", "units"),
    [
        ("Don't", "d o n t"),
        ("Stra\u00dfe", "s t r a s s e"),
        ("nai\u0308ve", "n a ï v e"),
        ("ẹ́kọ́", "ẹ́ k ọ́"),
        ("北京T恤", "北 京 t 恤"),
        ("한국", "한 국"),
        ("किताब", "क ि त ा ब"),
        ("كِتَاب", "ك ت ا ب"),
        ("&", "&"),
    ],
)
def test_graphemes_in_many_scripts(word, units):
    assert graphemes(word) == tuple(units.split())


def test_a_polyphone_is_read_in_context_and_then_otherwise():
    first, second, *_ = initials_and_finals("银行")
    assert (first, second) == (("in2", "h", "ang2"), ("in2", "x", "ing2"))
    assert initials_and_finals("行走", tones=False)[0] == ("x", "ing", "z", "ou")
    assert initials_and_finals("北京", tones=False)[0] == initials_and_finals("背景", tones=False)[0]


def test_the_syllable_grammar_agrees_with_pypinyin():
    from pypinyin import Style, lazy_pinyin

    common = bytes(byte for row in range(0xB0, 0xD7) for cell in range(0xA1, 0xFF) for byte in (row, cell))
    syllables = set(lazy_pinyin(list(common.decode("gb2312")), Style.TONE3, neutral_tone_with_five=True))
    assert len(syllables) > 1000
    for syllable in {syllable[:-1] + "3" for syllable in syllables}:
        initial, final, tone = split_syllable(syllable)
        assert built_in("mandarin_syllables").rewrite(syllable) == ((f"{initial} {final}{tone}".strip(), 1.0),)


@pytest.fixture(scope="module")
def mandarin(samples):
    return read_lexicon(samples / "kaldi-mandarin/lm/dict/lexicon.txt")


def best(pronouncer, term):
    return " ".join(pronouncer.term(term)[0][0])


def test_han_terms_are_spelled_in_the_lexicons_own_phones(mandarin):
    pronouncer = Pronouncer(mandarin)
    assert best(pronouncer, "北京市政府") == best(pronouncer, "北 京市 政府") == "b ei3 j ing1 sh ix4 zh eng4 f u3"
    assert best(pronouncer, "鑫祀炙") == "x in1 s iy4 zh ix4"
    assert best(pronouncer, "21") == "er4 sh ix2 i1"
    assert best(pronouncer, "you3shi2") == best(pronouncer, Term("x", pronunciations=("you3 shi2",))) == "iu3 sh ix2"
    assert best(Pronouncer(without_tones(mandarin)), "鑫祀炙") == "x in s iy zh ix"
    with pytest.raises(QueryError, match="no pronunciation"):
        pronouncer.term("北\U0002a6df")


def test_held_out_mandarin_words_are_nearly_all_right(mandarin):
    training, words = split(mandarin, 0)
    pronouncer, words = Pronouncer(training), list(filter(HAN.fullmatch, words))
    right = [pronouncer.word(word)[0][0] in dict(mandarin.entries[word]) for word in words]
    assert sum(right) > 0.93 * len(words) > 200


def test_another_phone_set_is_learned_from_the_lexicon():
    rows = [("我们", "uu uo3 m en5"), ("一", "ii i1"), ("有", "ii iu3"), ("是", "sh ix4"), ("知", "zh ix1")]
    pronouncer = Pronouncer(Lexicon.from_rows((word, phones.split(), 1) for word, phones in rows))
    assert best(pronouncer, "衣友") == "ii i1 ii iu3"
    assert best(pronouncer, "诗") == "sh ix1"


STEMS, ENDINGS = "walk talk jump kick plant count paint shout climb drift".split(), ["", "ing", "ed", "ers"]


@pytest.fixture(scope="module")
def morphs():
    return Morphs.train({stem + ending: 1 for stem in STEMS for ending in ENDINGS if stem + ending != "jumped"})


def test_morphs_split_seen_and_unseen_words(morphs):
    restored = Morphs.from_bytes(morphs.to_bytes())
    assert [restored.segment(word) for word in ("Walking", "jumped", "zing")] == [
        ("walk", "ing"),
        ("jump", "ed"),
        ("z", "ing"),
    ]


def test_morph_training_is_repeatable_and_leaves_no_trace(capsys):
    counts = {stem + ending: len(stem) for stem in STEMS for ending in ENDINGS}
    state = random.getstate()
    first = Morphs.train(counts).to_bytes()
    assert random.getstate() == state
    assert capsys.readouterr() == ("", "")
    random.random()
    assert Morphs.train(dict(reversed(counts.items()))).to_bytes() == first


@given(st.text(max_size=12))
def test_morphs_cover_a_word(morphs, word):
    assert "".join(morphs.segment(word)) == "".join(graphemes(word))

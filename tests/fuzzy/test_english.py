"""English needs no lexicon, and other languages keep their letters."""

import pytest

from kwsfst import Index, InputError, Lattice, Term
from kwsfst.lattice.lexicon import Lexicon
from kwsfst.lattice.origin import Origin
from kwsfst.query import english
from kwsfst.text.language import detect_language, language_code

ENGLISH = "our next question comes from shawn lee of the bank so please go ahead"
SPANISH = "la siguiente pregunta es de un analista del banco y no hay más por hoy"


def said(text, name="call", **fields):
    return Lattice.from_words(name, [(word, i / 4, (i + 1) / 4) for i, word in enumerate(text.split())], **fields)


def tiers_by_language(index):
    return {info.origin.language: sorted(info.tiers) for info in index.snapshot.manifest.segments}


@pytest.mark.parametrize(
    ("text", "code"),
    [
        (ENGLISH, "en"),
        ("Credit card", "en"),
        (SPANISH, "es"),
        ("ich habe die Frage leider nicht verstanden und das ist auch gut so", "de"),
        ("je pense que la question est dans le rapport de la banque", "fr"),
        ("ik denk dat het een goede vraag is maar we weten het niet", "nl"),
        ("я думаю что это не так и мы все это знаем", "ru"),
        ("我们 今天 讨论 这个 问题", "zh"),
        ("今日 は この 問題 を 話し ます", "ja"),
        ("mitä kuuluu tänään kaikille kuulijoille", ""),
        ("12 34", ""),
    ],
)
def test_a_language_is_told_from_its_words(text, code):
    assert detect_language(text.split(), english.is_usual) == code


@pytest.mark.parametrize("name", ["de", "DE", "de-CH", "de_DE", "ger", "deu", "German"])
def test_a_language_has_one_code(name):
    assert language_code(name) == "de"


def test_an_unknown_language_is_refused_with_the_nearest():
    with pytest.raises(InputError, match="no language 'Germn'. Did you mean german"):
        language_code("Germn")


def test_an_english_transcript_is_searched_by_sound_with_no_lexicon(tmp_path):
    index = Index.build(tmp_path / "index", [said(ENGLISH)])
    assert index.search("sean leigh")[0].matched == "shawn lee"
    assert index.search(Term("x", pronunciations="SH AO N L IY"))[0].matched == "shawn lee"
    assert not index.snapshot.manifest.attachments.keys() & {"lexicon", "g2p"}


def test_only_english_gets_phones_and_keeps_them_through_compaction(tmp_path):
    for name, text in enumerate([ENGLISH, SPANISH, ENGLISH]):
        index = Index.build(tmp_path / "index", [said(text, str(name))])
    index.compact()
    assert tiers_by_language(index) == {"en": ["grapheme", "phone"], "es": ["grapheme"]}
    assert index.search("sean leigh")[0].matched == "shawn lee"


def test_a_stated_language_is_believed(tmp_path):
    index = Index.build(tmp_path / "index", [said(ENGLISH, origin=Origin("transcript", language="sco"))])
    assert tiers_by_language(index) == {"sco": ["grapheme"]}


def test_a_short_last_utterance_keeps_its_files_language(tmp_path):
    index = Index.build(tmp_path / "index", [said(" ".join([SPANISH] * 25)), said("no", "last")])
    assert tiers_by_language(index) == {"es": ["grapheme"]}


def test_tiers_that_were_chosen_stay_as_they_are(tmp_path):
    Index.build(tmp_path / "index", [said(ENGLISH)], tiers="word,grapheme")
    assert [tier.name for tier in Index.build(tmp_path / "index", [said(ENGLISH, "2")]).snapshot.tiers] == ["grapheme"]


def test_a_short_lexicon_adds_to_the_english_one(tmp_path):
    own = Lexicon.from_rows([("xq", "SH AO N".split(), 1.0), ("zzv", "L IY".split(), 1.0)])
    assert Index.build(tmp_path / "index", [said(ENGLISH)], lexicon=own).search("xq zzv")[0].matched == "shawn lee"


def test_a_lexicon_with_other_phones_replaces_the_english_ones_on_compaction(tmp_path):
    Index.build(tmp_path / "index", [said(ENGLISH)])
    own = Lexicon.from_rows((word, [f"{letter}1" for letter in word], 1.0) for word in ENGLISH.split())
    index = Index.build(tmp_path / "index", [said("go ahead", "2")], lexicon=own)
    index.compact()
    assert index.search(Term("x", pronunciations="s1 h1 a1 w1 n1"), tiers="phone")[0].matched == "shawn"


def test_a_term_with_no_pronunciation_falls_back_to_its_letters(tmp_path):
    index = Index.build(tmp_path / "index", [said(f"{ENGLISH} Сбербанк")])
    assert index.search("Сбербанка")[0].matched == "Сбербанк"

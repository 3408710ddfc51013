import subprocess
import sys

import pynini
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kwsfst import Index, Lattice
from kwsfst.errors import InputError, QueryError
from kwsfst.query.compile import UnknownWordError, compile_term, readings
from kwsfst.query.grammar import built_in
from kwsfst.query.written import may_be_written
from kwsfst.values.term import Term
from tests.query.paths import language, vocabulary_of

WORDS = vocabulary_of(
    "credit card twenty one dr doctor watson well known x-ray x ray don't mar march a* US us new york"
)


def matches(text, **options):
    return language(compile_term(text, WORDS, **options), WORDS)


def spoken(text):
    return [" ".join(words) for words, _ in readings(text)]


@pytest.mark.parametrize(
    ("term", "phrases"),
    [
        ("Credit  CARD", ["credit card"]),
        ("21", ["twenty one"]),
        ("Dr Watson", ["dr watson", "doctor watson"]),
        ("dr. watson", ["dr watson", "doctor watson"]),
        ("well-known", ["well known"]),
        ("“don’t,”", ["don't"]),
        ("Mar.", ["march"]),
        ("US", ["US"]),
    ],
)
def test_a_term_matches_how_it_is_said(term, phrases):
    assert matches(term) == dict.fromkeys(phrases, 1.0)


@pytest.mark.parametrize("word", ["dr", "x-ray", "mar", "Mar", "a*"])
def test_a_word_of_the_vocabulary_matches_only_itself(word):
    assert matches(word) == {word.lower(): 1.0}


WRITTEN = "21 twenty one 21st twenty-one $5 1984 40th e-mail well-known well known mother-in-law room 1920s".split()


@pytest.mark.parametrize(
    ("term", "heard"),
    [
        ("21", {"21", "twenty one", "twenty-one"}),
        ("twenty one", {"21", "twenty one", "twenty-one"}),
        ("Twenty-One", {"21", "twenty one", "twenty-one"}),
        ("twenty first", {"21st"}),
        ("five dollars", {"$5"}),
        ("nineteen eighty four", {"1984"}),
        ("fortieth email", {"40th e-mail"}),
        ("well known", {"well-known", "well known"}),
        ("mother in law room", {"mother-in-law room"}),
        ("one", {"one", "twenty-one"}),
    ],
)
def test_a_term_matches_how_a_transcript_writes_it(tmp_path, term, heard):
    said = Lattice.from_words("u", [(word, i, i + 1) for i, word in enumerate(WRITTEN)])
    index = Index.build(tmp_path / "index", [said])
    assert {hit.matched for hit in index.search(term, exact=True)} == heard
    assert heard <= {hit.matched for hit in index.search(term) if hit.decision}


@given(st.integers(0, 10**7), st.sampled_from(["{}", "{:,}", "${}", "{}%", "{}.5", "{}th", "{}0s"]))
def test_every_reading_of_a_number_finds_its_digits(number, form):
    written = form.format(number)
    vocabulary = vocabulary_of(written)
    for words in spoken(written)[1:]:
        if built_in_readings(written) and len(words.split()) <= 12:
            assert written in language(compile_term(words, vocabulary), vocabulary)


def test_every_number_word_passes_the_first_test():
    digits = vocabulary_of("1")
    forms = [form.format(n) for n in [*range(21), *range(30, 101, 10), 1000] for form in ("{}", "{}th", "{}s")]
    words = {said[-1] for form in forms for said, _ in built_in_readings(form)} - {"oh"}
    assert len(words) > 60
    assert [word for word in words if not may_be_written([word], digits)] == []
    assert not may_be_written(["the", "fortress", "often"], digits)


def built_in_readings(written):
    return [(said.split(), weight) for said, weight in built_in("english_numbers").rewrite(written)]


def test_an_unknown_word_is_named():
    with pytest.raises(UnknownWordError, match='"zebra" is not'):
        matches("21 zebra")
    with pytest.raises(UnknownWordError, match='"Credit" is not'):
        matches(Term("Credit", keep_case=True))


@pytest.mark.parametrize(("text", "message"), [(" ", "empty"), ("card " * 51, "limits"), ("1" * 1001, "limits")])
def test_a_term_must_have_a_sane_size(text, message):
    with pytest.raises(QueryError, match=message):
        matches(text)


@given(st.text("ab1 0.,-$&%'“/²٣年_:", max_size=12))
def test_any_text_reads_first_as_typed(text):
    if text.split():
        found = readings(text)
        assert found[0] == (tuple(text.split()), 1.0)
        assert len({words for words, _ in found}) == len(found) <= 65


@pytest.mark.parametrize(
    ("written", "said"),
    [
        ("1984", "nineteen eighty four"),
        ("1905", "nineteen oh five"),
        ("2,005", "two thousand and five"),
        ("1000000", "a million"),
        ("3.14", "three point one four"),
        ("22nd", "twenty second"),
        ("40th", "fortieth"),
        ("1920s", "nineteen twenties"),
        ("7:05", "seven oh five"),
        ("$1", "a dollar"),
        ("£5.50", "five pounds fifty pence"),
        ("50%", "fifty percent"),
        ("007", "oh oh seven"),
        ("B-52", "B fifty two"),
        ("AT&T", "AT and T"),
        ("2008年", "二零零八 年"),
        ("10050元", "一万零五十 元"),
        ("115个", "一百一十五 个"),
    ],
)
def test_written_forms_are_read_aloud(written, said):
    assert said in spoken(written)


def value(phrase):
    small = "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen".split()
    small += "sixteen seventeen eighteen nineteen".split()
    tens = "twenty thirty forty fifty sixty seventy eighty ninety".split()
    total = group = 0
    for word in phrase.replace(" and ", " ").split():
        if word in ("thousand", "million", "billion"):
            total, group = total + group * {"t": 10**3, "m": 10**6, "b": 10**9}[word[0]], 0
        elif word == "hundred":
            group *= 100
        else:
            group += 1 if word == "a" else small.index(word) if word in small else 20 + 10 * tens.index(word)
    return total + group


@given(st.integers(1000, 10**12 - 1))
def test_every_reading_of_a_cardinal_has_its_value(number):
    assert {value(phrase) for phrase in spoken(f"{number:,}")[1:]} == {number}


def test_a_users_archive_rewrites_words_and_whole_terms(tmp_path):
    with pynini.Far(str(tmp_path / "own.far"), "w") as far:
        far["CARDS"] = pynini.cross("cc", "credit card") + pynini.accep("", weight=0.693147)
        far["PLACES"] = pynini.cross("big apple", "new york")
    assert matches("one CC", grammar=tmp_path / "own.far") == pytest.approx({"one credit card": 0.5}, rel=1e-4)
    assert matches("big apple", grammar=tmp_path / "own.far") == {"new york": 1.0}
    assert matches("21", grammar=tmp_path / "own.far") == {"twenty one": 1.0}


def test_a_grammar_may_be_over_words_and_have_endless_outputs():
    symbols = pynini.SymbolTable()
    for word in ("<eps>", "nyc", "new", "york"):
        symbols.add_symbol(word)
    rule = pynini.cross(*(pynini.accep(text, token_type=symbols) for text in ("nyc", "new york")))
    assert matches("nyc", grammar=rule.set_input_symbols(symbols).set_output_symbols(symbols)) == {"new york": 1.0}
    endless = pynini.cross("n", "one") + pynini.cross("", pynini.accep(" one", weight=1)).star
    assert len(readings("n", endless)) == 17


def test_a_file_that_is_no_grammar_is_refused(tmp_path):
    (tmp_path / "own.far").write_text("cc credit card")
    with pytest.raises(InputError, match="not an OpenFst archive"):
        matches("cc", grammar=tmp_path / "own.far")


def test_ordinary_terms_need_neither_pynini_nor_numba():
    script = (
        "import sys; from kwsfst.query.compile import *; from kwsfst import Vocabulary;"
        "compile_term('Dr well-known', Vocabulary(['<eps>', 'doctor', 'well', 'known']));"
        "assert not {'pynini', 'numba'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)

"""The same speech matches, however the term and the transcript write it."""

import subprocess
import sys
from itertools import product

import pytest

from kwsfst import Index, Lattice
from kwsfst.lattice.vocabulary import Vocabulary
from kwsfst.query.automaton import Automaton
from kwsfst.query.compile import UnknownWordError, compile_query, label_phrases
from kwsfst.query.plain import plain_query
from kwsfst.text.pieces import pieces
from kwsfst.text.words import indexed_words
from kwsfst.values.term import Term
from tests.query.paths import vocabulary_of
from tests.text.test_words import awkward_texts

ALIKE = [
    "Dr. Hale | Dr Hale | doctor Hale",
    "St. Louis | Saint Louis",
    "the U.S. | the US | the U. S. | the u s",
    "I.B.M. | IBM | i b m | ibm | I-B-M",
    "N.A.S.A. | NASA | nasa",
    "Ph.D. | PhD",
    "С.Ш.А. | США",
    "AT&T | at&t | AT & T | A T and T | AT and T",
    "Procter & Gamble | Procter and Gamble",
    "Needham & Co. | needham and company",
    "3,000 | 3000 | 3'000 | 3.000 | 3\u202f000 | 3 000 | three thousand | 3 thousand",
    "1,234,567 | 1234567 | 1.234.567 | 12,34,567",
    "٢٠٢٤ | 2024",
    "3.5 | 3,5 | three point five",
    "21 | twenty one | twenty-one",
    "21st | 21ST | twenty-first | twenty first",
    "1920s | 1920's | nineteen twenties",
    "50% | 50 % | 50 percent | fifty per cent | fifty percent",
    "$5 | 5 dollars | five dollars | 5$",
    "$5.50 | five dollars and fifty cents | 5 dollars and 50 cents",
    "$6 million | six million dollars | 6 million dollars | $6M | $6,000,000",
    "€2.5 billion | two point five billion euros | €2.5bn",
    "3 p.m. | 3pm | 3 PM | three p m | 3:00 p.m.",
    "7:05 | seven oh five | 07:05",
    "10:30 a.m. | 10.30am | ten thirty AM",
    "5-10% | 5 to 10 percent | five to ten percent",
    "555-1234 | 5551234",
    "20° | twenty degrees",
    "March 3rd | March 3 | March third | Mar. 3 | March the third",
    "3 March | 3rd March | third of March",
    "July 4, 1776 | July 4th 1776 | Jul. 4, 1776",
    "3/4 | ¾ | three quarters | three-quarters",
    "2/3 | two thirds",
    "1 1/2 | 1½ | one and a half | 1 and a half",
    "2.5 million | 2,500,000 | two point five million",
    "2 trillion | 2,000,000,000,000 | two trillion",
    "$20 | 20 USD | USD 20 | twenty dollars",
    "$5 bill | five-dollar bill | 5 dollar bill",
    "$1,500 | fifteen hundred dollars",
    "$2T | $2 trillion | two trillion dollars",
    "$.50 | $0.50 | fifty cents",
    "¥500 | five hundred yen",
    "$5-10 | $5–$10 | $5 to $10 | five to ten dollars",
    "10–15% | 10% to 15% | 10%-15%",
    "9am-5pm | 9 a.m. to 5 p.m.",
    "5:30 | half past five",
    "3.11.7 | three point eleven point seven",
    "16GB | 16 gb | sixteen gigabytes",
    "60 km/h | 60 kph | sixty kilometers per hour",
    "20°C | 20 °C | twenty degrees Celsius",
    "5 min | 5 mins | five minutes",
    "#1 | number one | number 1",
    "World War II | World War 2 | world war two",
    "Henry VIII | Henry the Eighth",
    "401(k) | 401k | four oh one k",
    "FY'21 | FY21",
    "example.com | example dot com",
    "C++ | c plus plus",
    "COVID-19 | covid 19 | Covid19 | covid nineteen",
    "Q3 | Q 3 | q three",
    "10-K | 10K | ten k",
    "24/7 | 24-7 | twenty-four seven",
    "5-year plan | five-year plan | five year plan",
    "e-mail | email",
    "well-known | well known | well\u2011known",
    "don't | don’t | donʼt | don´t | don`t",
    "l'hôpital | l’hôpital",
    "hy\u00adphen | hyphen | \u200fhyphen\u202c",
    "می\u200cخواهم | میخواهم",
    'צה"ל | צה״ל',
    "İstanbul | istanbul | İSTANBUL",
    "Isparta | ısparta | ISPARTA",
    "ılık | ILIK | Ilık",
]


def weight_in(typed, written, loose=False, others="", **options):
    """The summed weight of the term's matches in the text, found by walking its automaton from each word."""
    said = indexed_words(written)
    words = list(dict.fromkeys(["<eps>", *said, *others.split()]))
    return matched(Term(typed, **options), said, Vocabulary(words, cased=()).as_written, loose)


def matched(term, said, vocabulary, loose=False):
    try:
        query = compile_query(term, vocabulary, loose=loose)
    except UnknownWordError:
        return 0
    automaton, total, states = query if isinstance(query, Automaton) else Automaton.chain(query), 0, []
    for word in said:
        arcs = [arc for state in [0, *states] for arc in range(*automaton.first[state : state + 2])]
        states = [automaton.target[arc] for arc in arcs if vocabulary[automaton.label[arc]] == word]
        total += automaton.final[states].sum()
    return total


@pytest.mark.parametrize("forms", ALIKE)
def test_each_way_of_writing_finds_each_other_way_once(forms):
    pairs = product(forms.split(" | "), repeat=2)
    assert [pair for pair in pairs if weight_in(*pair) != 1] == []


@pytest.mark.parametrize("forms", ALIKE)
def test_that_holds_where_the_vocabulary_has_all_the_ways(forms):
    first, *rest = forms.split(" | ")
    assert [
        form for form in rest if weight_in(first, form, loose=True, others=" ".join(indexed_words(forms))) != 1
    ] == []


@pytest.mark.parametrize(
    ("typed", "written"),
    [
        ("hôpital", "L'hôpital"),
        ("Orléans", "jusqu'à d’Orléans"),
        ("acqua", "dell'acqua"),
        ("Maria", "Maria's boat"),
        ("James's", "James' boat"),
        ("standard and poor", "Standard & Poor's"),
        ("IBM", "I.B.M.'s"),
        ("Ankara", "Ankara'dan"),
        ("known fact", "a well-known fact"),
        ("over", "year-over-year"),
        ("US based", "U.S.-based"),
        ("cost six million", "it cost $6 million"),
        ("six million dollars", "$6 million dollars"),
        ("minus five", "it was -5."),
        ("five dollars", "US$5"),
        ("İzmir", "İZMİR'DE"),
        ("percent", "50%"),
        ("yeti", "yeti.com"),
    ],
)
def test_a_term_is_found_in_part_of_a_word(typed, written):
    assert weight_in(typed, written) == 1


@pytest.mark.parametrize(
    ("typed", "written"),
    [
        ("don", "don't"),
        ("it", "it's"),
        ("well", "we'll"),
        ("la", "l'a"),
        ("us", "the U.S."),
        ("U.S.", "with us"),
        ("at", "AT&T"),
        ("C", "C++ and C#"),
        ("resign", "re-sign"),
        ("well fact", "well-known fact"),
        ("a known", "a well-known"),
        ("notable", "no table"),
        ("3.5", "35"),
        ("3-5", "35"),
        ("300", "3,000"),
        ("1030", "10:30"),
        ("1984", "$19.84"),
        ("100", "three hundred"),
        ("0.5", "three point five"),
        ("three quarters", "3-4"),
        ("1½", "11/2"),
        ("March 3", "March 30"),
        ("March 3", "3 March"),
        ("5G", "five grams"),
        ("10-K", "10,000"),
        ("number one", "no one"),
        ("last two", "last, I, I think"),
        ("mm", "millimeters"),
        ("President Xi", "president eleven"),
        ("drive", "Dr. Hale"),
        ("hour", "HR"),
        ("figure", "a fig"),
        ("kir", "kır"),
        ("lodz", "łódź"),
    ],
)
def test_other_speech_is_no_exact_match(typed, written):
    assert weight_in(typed, written, others="resign") == 0


@pytest.mark.parametrize(
    ("typed", "written"),
    [
        ("ta lodz", "Ta łódź"),
        ("lódz", "łódź"),
        ("café", "cafe"),
        ("hopital", "l'hôpital"),
        ("coeur", "cœur"),
        ("елка", "ёлка"),
        ("ёлка", "елка"),
        ("καλημερα", "Καλημέρα"),
        ("Viet Nam", "Việt Nam"),
        ("كتاب", "كِتَاب"),
        ("مدرسه", "مدرسة"),
        ("احمد", "أحمد"),
        ("שלום", "שָׁלוֹם"),
        ("서울", "서울에서"),
        ("학교", "학교를"),
        ("서울 날씨", "서울의 날씨가"),
        ("Macys", "Macy's"),
        ("dick sporting", "Dick's Sporting"),
        ("SG&A", "sgna"),
        ("12500", "12.500"),
        ("March 3", "the 3rd of March"),
        ("on March 3", "on the third of March"),
        ("December 31, 2020", "2020-12-31"),
        ("two thousand five", "two thousand and five"),
        ("a hundred", "one hundred"),
        ("500k", "500,000"),
        ("2.5 million", "2.5M"),
        ("5 meters", "5 metres"),
    ],
)
def test_the_default_search_takes_a_loose_spelling_below_an_exact_one(typed, written):
    assert 0.5 < weight_in(typed, written, loose=True) < 1


@pytest.mark.parametrize(("typed", "written"), [("3M", "three million"), ("ten thousand", "10-K")])
def test_a_name_of_a_figure_and_a_letter_is_no_number(typed, written):
    assert weight_in(typed, written, loose=True) == 0


@pytest.mark.parametrize(
    ("typed", "written"), [("má", "mà"), ("мои", "мой"), ("か", "が"), ("사", "사과"), ("कल", "काल")]
)
def test_a_mark_that_makes_another_letter_is_never_left_out(typed, written):
    assert weight_in(typed, written, loose=True) == 0


def test_case_still_tells_words_apart_where_it_did():
    vocabulary = vocabulary_of("US us US-made Al-kitAb Al-kitab kitAb kitab $ms ms").as_written
    assert matched(Term("us"), ["US", "US-made"], vocabulary, loose=True) == 0
    assert matched(Term("kitAb"), ["Al-kitAb", "Al-kitab"], vocabulary, loose=True) == 1
    assert matched(Term("ms"), ["$ms"], vocabulary, loose=True) == 0
    assert weight_in("Known", "well-known", keep_case=True) == 0


@pytest.mark.parametrize("said", ["i._b._m.", "I_B_M", "i.b.m.", "i. b. m.", "i b m", "ibm"])
@pytest.mark.parametrize("typed", ["IBM", "ibm", "I.B.M.", "i b m"])
def test_kaldis_recipes_spell_acronyms_in_many_ways(typed, said):
    assert matched(Term(typed), said.split(), vocabulary_of(said)) == 1


def strings_of(query, state=0):
    if isinstance(query, list):
        return set(product(*query))
    arcs = range(query.first[state], query.first[state + 1])
    onward = {(query.label[arc], *rest) for arc in arcs for rest in strings_of(query, query.target[arc])}
    return onward | ({()} if query.final[state] else set())


def test_the_short_cut_for_plain_words_finds_what_the_rules_find():
    spelled = "well known well-known Macy's macy us a b g p s u ab I.B.M. ibm ten 10 doctor Dr gap non-gap plan-a a-b"
    vocabulary = vocabulary_of(f"{spelled} cant can't up").as_written
    words = [word for word in vocabulary.words if word.isalpha() and word.islower()]
    quick = {said: plain_query(said, vocabulary) for length in (1, 2) for said in product(words, repeat=length)}
    assert sum(isinstance(query, list) for query in quick.values()) > 20
    assert sum(isinstance(query, Automaton) for query in quick.values()) > 20
    for said, query in quick.items():
        phrases = label_phrases(" ".join(said), vocabulary, None, False, False)
        assert query is None or strings_of(query) == {string for phrase in phrases for string in product(*phrase)}


@pytest.mark.parametrize(
    ("typed", "said"),
    [
        ("March 3", "march third"),
        ("12/31/2020", "december thirty first twenty twenty"),
        ("1 1/2 km", "one and a half kilometers"),
        ("$5-10", "five to ten dollars"),
        ("17:30", "five thirty p m"),
    ],
)
def test_figures_find_what_is_said_for_them_in_a_lattice(typed, said):
    assert matched(Term(typed), said.split(), vocabulary_of(" ".join(set(said.split())))) == 1


def test_a_lattices_words_are_not_matched_in_part():
    assert matched(Term("john"), ["john's", "john-boy"], vocabulary_of("john john's john-boy"), loose=True) == 0


def test_a_words_pieces_are_their_own_pieces():
    found = {piece for text in awkward_texts(1500) for piece in pieces(text, apostrophes=False)}
    assert [piece for piece in found if pieces(piece, apostrophes=False) != (piece,)] == []


def test_any_term_finds_its_own_text():
    texts = [text for text in awkward_texts(150) if indexed_words(text)]
    assert [text for text in texts if not weight_in(text, text, loose=True)] == []


def test_a_long_term_of_numbers_has_a_bounded_number_of_phrases():
    vocabulary = vocabulary_of("1 2 3 12 23 123 one two three 1-2").as_written
    assert 0 < len(label_phrases("1 2 3 " * 6, vocabulary, None, False, loose=True)) < 300


def test_the_exact_spelling_ranks_first_and_both_are_accepted(tmp_path):
    said = Lattice.from_words("u", [(word, i, i + 1) for i, word in enumerate("un résumé to resume it".split())])
    index = Index.build(tmp_path / "index", [said])
    assert [hit.matched for hit in index.search("resume") if hit.decision] == ["resume", "résumé"]
    assert [hit.matched for hit in index.search("resume", exact=True)] == ["resume"]


def test_a_short_word_is_unknown_unless_its_letters_were_heard_in_a_row(tmp_path):
    said = Lattice.from_words("u", [(word, i, i + 1) for i, word in enumerate("i b m".split())])
    hits = Index.build(tmp_path / "index", [said], tiers=["word"]).search(["IBM", "BMI"], exact=True)
    assert [hit.term for hit in hits] == ["IBM"]
    assert [(problem.term.text, problem.unknown) for problem in hits.problems] == [("BMI", True)]


def test_only_numbers_in_words_need_pynini():
    script = (
        "import sys; sys.modules['pynini'] = None; from kwsfst.query.compile import *; from kwsfst import Vocabulary;"
        "words = Vocabulary(['<eps>', '$3,000', 'U.S', '50%', '5km', 'May', '3']).as_written;"
        "print(*(compile_term(term, words).label for term in ('3000', 'US', '50 percent', '5 kilometers', 'May 3rd')))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[1] [2] [3] [4] [5 6]\n"

import itertools
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kwsfst.errors import QueryError
from kwsfst.query.automaton import ANY_WORD
from kwsfst.query.compile import UnknownWordError, compile_term
from kwsfst.query.pattern import pattern_graph
from kwsfst.query.phrase_graph import Wildcard
from kwsfst.values.term import Term
from tests.query.paths import language, vocabulary_of

WORDS = vocabulary_of("credit debit card cards number twenty one a*b <unk>")


def matches(pattern, vocabulary=WORDS, **lists):
    return language(compile_term(Term(pattern, pattern=True), vocabulary, lists=lists), vocabulary)


@pytest.mark.parametrize(
    ("pattern", "phrases"),
    [
        ("(credit | debit) card", ["credit card", "debit card"]),
        ("credit card? number", ["credit number", "credit card number"]),
        ("credit [card | cards] number", ["credit number", "credit card number", "credit cards number"]),
        ("CAR*", ["card", "cards"]),
        ("card | car* | card", ["card", "cards"]),
        ("card 21", ["card twenty one"]),
        (r'"a*b" a\*b', ["a*b a*b"]),
        ("credit? card number?", ["card"]),
        ("(zebra | debit) card", ["debit card"]),
    ],
)
def test_each_phrase_of_a_pattern_matches_once(pattern, phrases):
    assert matches(pattern) == dict.fromkeys(phrases, 1.0)


def test_a_lone_wildcard_is_one_arc():
    assert compile_term(Term("credit * number", pattern=True), WORDS).label.tolist() == [1, ANY_WORD, 5]


def test_a_named_list_is_a_file_or_phrases(tmp_path):
    (tmp_path / "kinds.txt").write_text("Credit\r\n\r\n21\r\ncredit\r\nzebra\r\n", encoding="utf-16")
    expected = {"credit card": 1.0, "twenty one card": 1.0}
    assert matches("@kinds card", kinds=tmp_path / "kinds.txt") == expected
    assert matches("@kinds card", kinds=["credit", "twenty one"]) == expected


# Pairs of a pattern and a regular expression in which each word is one letter.
_ATOMS = st.sampled_from([("a", "a"), ("b", "b"), ("bc", "c"), ("*", "."), ("b*", "[bc]"), ("@l", "(ab|c)")])
_PATTERNS = st.recursive(
    _ATOMS,
    lambda inner: st.one_of(
        st.tuples(inner, inner).map(lambda p: (f"{p[0][0]} {p[1][0]}", p[0][1] + p[1][1])),
        st.tuples(inner, inner).map(lambda p: (f"({p[0][0]} | {p[1][0]})", f"({p[0][1]}|{p[1][1]})")),
        inner.map(lambda p: (f"({p[0]})?", f"({p[1]})?")),
    ),
    max_leaves=3,
)


@given(_PATTERNS, _ATOMS.filter(lambda atom: atom[0] != "*"), _PATTERNS)
def test_a_pattern_accepts_the_shortest_matches_of_its_regular_expression(before, word, after):
    pattern, expression = " ".join(part[0] for part in (before, word, after)), before[1] + word[1] + after[1]
    vocabulary, regex = vocabulary_of("a b bc d"), re.compile(expression)
    texts = ("".join(letters) for n in range(1, 6) for letters in itertools.product("abcd", repeat=n))
    shortest = [text for text in filter(regex.fullmatch, texts) if not regex.search(f"{text[1:]}\n{text[:-1]}")]
    automaton = compile_term(Term(pattern, pattern=True), vocabulary, lists={"l": ["a b", "bc"]})
    assert language(automaton, vocabulary, 5) == {" ".join(text).replace("c", "bc"): 1.0 for text in shortest}


@pytest.mark.parametrize(
    ("pattern", "position", "cause"),
    [
        ("credit (card | cards", 8, r'has no "\)"'),
        ("credit card)", 12, "closes nothing"),
        ("credit | | card", 10, "missing"),
        ("? card", 1, "must follow"),
        ('credit "card', 8, "not closed"),
        ("credit c*d", 9, "ends a prefix"),
        ("(credit)* card", 9, "does not repeat"),
        ("credit @kinds", 8, "--list kinds=FILE"),
        ("(" * 30 + "card" + ")" * 30, 21, "nested"),
        ("", 1, "missing"),
    ],
)
def test_a_syntax_error_shows_its_position(pattern, position, cause):
    with pytest.raises(QueryError, match=f"at character {position} .*{cause}") as caught:
        matches(pattern)
    assert str(caught.value).endswith("\n    " + " " * (position - 1) + "^")


@given(st.text('a*?|()[]@"\\ \n', max_size=8))
def test_any_pattern_compiles_or_is_explained(pattern):
    try:
        assert set(matches(pattern, vocabulary_of("a")).values()) == {1.0}
    except QueryError as error:
        assert str(error)


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        ("card?", "everywhere"),
        ("* *", "everywhere"),
        ("card " * 51, "limit is 50"),
        ("card|" * 1000 + "card", "limit is 5,000"),
        ("credit " + "(card | number)? " * 22 + "card " + "(card | number) " * 22, "too large"),
    ],
)
def test_a_pattern_past_the_limits_is_refused(pattern, message, monkeypatch):
    monkeypatch.setattr("kwsfst.query.acceptor.MAX_STEPS", 20_000)
    with pytest.raises(QueryError, match=message):
        matches(pattern)


def test_a_wildcard_beside_a_long_list_stays_small(monkeypatch, caplog):
    monkeypatch.setattr("kwsfst.query.acceptor.MAX_STEPS", 20_000)
    names = [f"{a}{b} {b}{a}x" for a in "abcdefghij" for b in "abcdefghij"]
    vocabulary = vocabulary_of("call " + " ".join(names))
    found = matches("call *? *? @names", vocabulary_of("call ab bax"), names=names[:2])
    assert found["call ab ab bax"] == 1
    assert "count twice" not in caplog.text
    found = matches("call *? @names", vocabulary, names=names)
    assert (found["call ab bax"], found["call call ab bax"], len(found)) == (1, 1, 100 + 201 * 100)
    assert "count twice" in caplog.text


def test_a_pattern_of_unknown_words_names_them():
    with pytest.raises(UnknownWordError, match='"zebra", "yak[*]" are not'):
        matches("(zebra | yak*) card")


def graph_of(pattern):
    completions = {"ca": ["card"], "a": None}
    return pattern_graph(Term(pattern, pattern=True), {"names": ["ivan", "anna"]}, completions.get)


@pytest.mark.parametrize(
    ("pattern", "phrases"),
    [
        ("count? @names", {("count", "ivan"), ("count", "anna"), ("ivan",), ("anna",)}),
        ("count * anna", {("count", Wildcard(), "anna")}),
        ("ca*", {("ca",), ("card",)}),
        ("a*", {("a",), (Wildcard("a"),)}),
    ],
)
def test_a_pattern_lists_its_phrases_for_fuzzy_search(pattern, phrases):
    assert graph_of(pattern).phrases() == dict.fromkeys(phrases, 1.0)


def test_a_patterns_phrases_are_counted_without_being_listed():
    assert graph_of("@names " * 40).count() == 2**40

import math

import pynini
import pytest
import pywrapfst
from hypothesis import given
from hypothesis import strategies as st

from kwsfst.errors import QueryError
from kwsfst.query.compile import UnknownWordError, compile_term
from kwsfst.values.term import Term
from tests.query.paths import language, vocabulary_of

WORDS = vocabulary_of("credit debit card cards café 北京")


def matches(fst, vocabulary=WORDS, longest=4):
    return language(compile_term(Term("query", fst=fst), vocabulary), vocabulary, longest)


def machine(arcs, finals, arc_type="standard"):
    fst = pywrapfst.VectorFst(arc_type)
    fst.add_states(1 + max(max(arc[:2]) for arc in arcs))
    fst.set_start(0)
    for source, target, label, cost in arcs:
        fst.add_arc(source, pywrapfst.Arc(label, label, pywrapfst.Weight(fst.weight_type(), cost), target))
    for state in finals:
        fst.set_final(state)
    return fst


@pytest.mark.parametrize(
    ("fst", "phrases"),
    [
        (pynini.accep("Credit card"), ["credit card"]),
        (pynini.union("credit", "debit", "zebra") + "  card ", ["credit card", "debit card"]),
        (pynini.accep("CAFÉ 北京"), ["café 北京"]),
        (pynini.accep("café", token_type="utf8"), ["café"]),
        (pynini.accep("北京 card", token_type="utf8"), ["北京 card"]),
        ("card" + pynini.union(*"abcdefghijklmnopqrstuvwxyz").star, ["card", "cards"]),
        (pynini.accep("[credit][card]"), ["credit card"]),
        (pynini.cross("cc", "credit card"), ["credit card"]),
        (pynini.union("card", "card", "CARD", ""), ["card"]),
        (pynini.accep("card ").plus, [" ".join(["card"] * n) for n in range(1, 5)]),
        (machine([(0, 1, 1, 0), (1, 2, 3, 0)], [2]), ["credit card"]),
        (pywrapfst.convert(machine([(0, 1, 2, 0), (0, 1, 3, math.inf)], [1]), "const"), ["debit"]),
    ],
)
def test_strings_and_ids_become_words(fst, phrases):
    assert matches(fst) == dict.fromkeys(phrases, 1.0)


def test_a_symbol_table_need_not_be_the_indexs():
    symbols = pynini.SymbolTable()
    for word in ("<eps>", "CARD", "zebra", "DEBIT"):
        symbols.add_symbol(word)
    fst = machine([(0, 1, 3, 0), (0, 1, 2, 0), (1, 2, 1, 0)], [2]).set_input_symbols(symbols)
    before = fst.write_to_string()
    assert matches(fst) == {"debit card": 1.0}
    assert fst.write_to_string() == before


def test_word_ids_in_the_range_of_letters_are_still_ids():
    vocabulary = vocabulary_of(" ".join(f"w{label}" for label in range(1, 400)))
    assert matches(machine([(0, 1, 99, 0), (1, 2, 300, 0)], [2]), vocabulary) == {"w99 w300": 1.0}
    with pytest.raises(UnknownWordError, match='"zebra"'):
        matches(pynini.accep("zebra"), vocabulary)


_ARCS = st.tuples(st.integers(0, 3), st.integers(1, 2), st.integers(0, 2), st.sampled_from([0, 0.5, 2]))


@given(st.lists(_ARCS, max_size=8), st.sampled_from(["standard", "log", "log64"]))
def test_tropical_paths_compete_and_log_paths_add(steps, arc_type):
    arcs = [(0, 5, 1, 1.0)] + [(source, source + step, label, cost) for source, step, label, cost in steps]
    expected, paths = {}, [(0, (), 0.0)]
    for state, words, cost in paths:
        if state >= 3 and words:
            weights = expected.get(" ".join(words), 0), math.exp(-cost)
            expected[" ".join(words)] = max(weights) if arc_type == "standard" else sum(weights)
        paths += [(t, words + (WORDS[w],) * bool(w), cost + c) for s, t, w, c in arcs if s == state]
    assert matches(machine(arcs, [3, 4, 5], arc_type), longest=6) == pytest.approx(expected, rel=1e-4)


def test_a_cycle_through_the_start_never_matches_nothing():
    expected = {"card": math.exp(-1), "card card": math.exp(-2)}
    assert matches(machine([(0, 0, 3, 1), (0, 0, 0, 0)], [0]), longest=2) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("fst", "message"),
    [
        (pynini.Fst(), "accepts no words"),
        (pynini.accep(""), "accepts no words"),
        (pynini.accep("credit zebra"), '"zebra" is not'),
        (machine([(0, 1, 9, 0)], [1]), "label 9"),
        (machine([(0, 0, 0, -1), (0, 1, 1, 0)], [1]), "negative costs"),
        (machine([(0, 0, 0, 0), (0, 1, 1, 0)], [1], "log"), "cycle of empty arcs"),
        # No deterministic machine has these weights.
        (machine([(0, 1, 1, 0), (0, 2, 1, 0), (1, 1, 1, 1), (2, 2, 1, 2), (1, 3, 2, 0), (2, 3, 3, 0)], [3]), "large"),
        ("card", "expected a pynini.Fst"),
    ],
)
def test_an_fst_that_cannot_be_searched_says_why(fst, message, monkeypatch):
    monkeypatch.setattr("kwsfst.query.acceptor.MAX_STEPS", 20_000)
    with pytest.raises(QueryError, match=message):
        matches(fst)

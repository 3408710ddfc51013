"""The fuzzy kernels against OpenFst's composition of query, confusion transducer and index."""

import math
import random

import numpy as np
import pytest

from kwsfst import Index, Lattice
from kwsfst.query.confusion import Confusions
from kwsfst.query.confusion_fst import confusion_fst
from kwsfst.query.phrase_graph import Edge, PhraseGraph
from kwsfst.query.unit_automaton import NO_OUTPUT, spelled_automaton
from kwsfst.search.decoding import LONGEST, Pruning
from kwsfst.search.forward import Room, total_odds
from kwsfst.search.proposing import decode_rows, machine_of
from kwsfst.search.tier import TierSearch
from kwsfst.search.tier_fst import tier_transducer
from kwsfst.search.windows import Windows
from tests.core.paths import random_sketch

pynini = pytest.importorskip("pynini")

WORDS = ("ab", "cab", "d", "bad", "dcba")
UNITS = ("<eps>", "a", "b", "c", "d")


def random_confusions(seed):
    draw = np.random.default_rng(seed)
    events = draw.integers(0, len(UNITS), (400, 5))
    events[:200, 4] = events[:200, 1]
    return Confusions.count(UNITS, events[events[:, [1, 4]].any(axis=1)])


def random_graph(draw):
    """Words on branches and cycles, with costs. Its start is never final, as the empty phrase never matches."""
    states = draw.randint(2, 5)

    def edge(target):
        return Edge("".join(draw.choices(UNITS[1:], k=draw.randint(1, 3))), target, draw.uniform(0, 2))

    edges = [[edge((state + 1) % states), edge(draw.randrange(states))] for state in range(states)]
    return PhraseGraph(edges, {state: draw.random() for state in {states - 1, draw.randrange(1, states)}})


def as_fst(graph, symbols):
    fst = pynini.Fst("log")
    fst.add_states(len(graph.edges))
    fst.set_start(0)
    for state, edges in enumerate(graph.edges):
        fst.set_final(state, graph.final.get(state, math.inf))
        for word, target, cost in edges:
            chain = [state, *(fst.add_state() for _ in word[1:]), target]
            for i, label in enumerate(map(symbols.find, word)):
                fst.add_arc(chain[i], pynini.Arc(label, label, pynini.Weight("log", 0 if i else cost), chain[i + 1]))
    return fst


def by_openfst(search, spelling, arc_type):
    """The weight of each utterance's matches: summed in the log semiring, or the best in the tropical."""
    confusions, index = confusion_fst(search.channel), tier_transducer(search)
    if isinstance(spelling, PhraseGraph):
        query = as_fst(spelling, confusions.input_symbols())
    else:
        query = pynini.accep(" ".join(spelling), token_type=confusions.input_symbols(), arc_type="log")
    matches = pynini.compose(pynini.compose(query, confusions).arcsort("olabel"), index)
    if arc_type == "standard":
        matches = pynini.arcmap(matches, map_type="to_std")
    rest = pynini.shortestdistance(matches.project("output").rmepsilon(delta=1e-9), reverse=True, delta=1e-9)
    weights = {}
    for arc in matches.arcs(matches.start()) if matches.num_states() else ():
        weight, name = (
            math.exp(-float(arc.weight) - float(rest[arc.nextstate])),
            index.output_symbols().find(arc.olabel),
        )
        weights[name] = weights.get(name, 0) + weight if arc_type == "log" else max(weights.get(name, 0), weight)
    return weights


def assert_as_openfst(index, confusions, spellings, after_first=False):
    snapshot = index.snapshot
    search, rows = TierSearch(snapshot, snapshot.tiers[0], confusions), snapshot.rows(snapshot.units[0])
    open_beam, compared = search.rules(beam=math.inf), 0
    queries = search.queries([*([(spelling, 1.0)] for spelling in spellings), [(own, 1.0) for own in spellings * 2]])
    names = [snapshot.utterances[row].name for row in rows]
    for arc_type, plus in (("log", np.sum), ("standard", np.max)):
        theirs = [by_openfst(search, spelling, arc_type) for spelling in spellings]
        alone = [[weights.get(name, 0) for name in names] for weights in theirs]
        for number, expected in enumerate([*alone, plus(alone * 2, axis=0)]):
            windows = Windows.whole(number, rows)
            windows.start[:] += 10 * after_first
            ours = search.paths(queries, windows, open_beam).best["odds"]
            if arc_type == "log":
                with search.table.reading() as addresses:
                    ours = total_odds(addresses, windows, queries.lanes, open_beam, Room.of(queries.lanes, open_beam))
            assert ours * math.exp(queries.scale[number]) == pytest.approx(expected, rel=2e-3, abs=1e-30)
        compared += sum(map(len, theirs))
    assert compared >= len(rows)


def random_spellings(draw):
    return [tuple(draw.choices(UNITS[1:], k=length)) for length in (2, 5, 3, 4)]


@pytest.mark.parametrize("form", ["extended", "ci", "built-in"])
@pytest.mark.parametrize("seed", range(2))
def test_sub_words_of_word_lattices_match_as_openfst_composes_them(tmp_path, form, seed):
    lattices = [random_sketch(10 * seed + number, WORDS).lattice() for number in range(6)]
    index = Index.build(tmp_path / "idx", lattices, tiers=["word", "grapheme"])
    confusions = None if form == "built-in" else random_confusions(seed).in_form(form)
    assert_as_openfst(index, confusions, random_spellings(random.Random(seed)))


@pytest.mark.parametrize("form", ["extended", "ci", "lcd", "lcd2", "lcd2-tied"])
def test_a_phone_decode_matches_as_openfst_composes_it(tmp_path, form):
    draw = random.Random(form)
    decodes = [[(draw.choice(UNITS[1:]), i / 10, (i + 1) / 10) for i in range(9)] for _ in range(5)]
    lattices = [Lattice.from_words(f"u{number}", phones, unit="phone") for number, phones in enumerate(decodes)]
    # In context, a match has a unit before it.
    in_context = form.startswith("lcd")
    index = Index.build(tmp_path / "idx", lattices)
    assert_as_openfst(index, random_confusions(3).in_form(form), random_spellings(draw), in_context)


@pytest.mark.parametrize("form", ["ci", "built-in"])
@pytest.mark.parametrize("seed", range(3))
def test_an_automaton_with_branches_and_cycles_is_decoded_as_openfst_composes_it(tmp_path, form, seed):
    lattices = [random_sketch(10 * seed + number, WORDS).lattice() for number in range(4)]
    snapshot = Index.build(tmp_path / "idx", lattices, tiers=["word", "grapheme"]).snapshot
    confusions = None if form == "built-in" else random_confusions(seed).in_form(form)
    search, graph = TierSearch(snapshot, snapshot.tiers[0], confusions), random_graph(random.Random(seed))
    automaton = spelled_automaton(graph, lambda word: [(tuple(word), 1.0)])
    machine, rows = machine_of(automaton, search.channel), snapshot.rows()
    matches = decode_rows(
        search, rows, machine, search.rules(beam=math.inf), Pruning(np.zeros(LONGEST + 1), 0.0, 0.0)
    ).matches
    ours = {snapshot.utterances[row].name: matches["odds"][matches["row"] == row].max(initial=0) for row in rows}
    assert ours == pytest.approx(by_openfst(search, graph, "standard"), rel=2e-3)
    for outputs in matches["outputs"]:
        assert graph.weight(tuple(automaton.outputs[at][0] for at in outputs[::-1] if at != NO_OUTPUT)) > 0


# Said "b a" was heard three times as "b a" and once as "c a"; said "c d" was heard once as "c a". All follow "d".
COUNTED = Confusions.count(
    UNITS,
    np.array([[0, 2, 1, 4, 2], [2, 1, 0, 2, 1], [0, 2, 1, 4, 3], [2, 1, 0, 3, 1], [0, 3, 4, 4, 3], [3, 4, 0, 3, 1]]),
    np.array([3, 3, 1, 1, 1, 1]),
)


@pytest.mark.parametrize(
    ("form", "said", "expected"),
    [
        ("ci", "ba", 1 / 2 * 4 / 5),
        ("lcd", "ba", 1 / 2 * 1 / 2),
        ("lcd2", "ba", 1 / 2 * 1),
        ("lcd2", "bd", 1 / 2 * 1e-4),
        # After a misheard unit, "a" was once heard and was right; after a right one it was 3 times in 4.
        ("lcd2-tied", "ba", 1 / 2 * (1 + 100 * 4 / 5) / (1 + 100)),
        ("lcd2-tied", "ca", 1 / 2 * (3 + 100 * 4 / 5) / (4 + 100)),
    ],
)
def test_the_published_forms_follow_the_papers_equations(tmp_path, form, said, expected):
    heard = Lattice.from_words("u", [("d", 0, 0.1), ("c", 0.1, 0.2), ("a", 0.2, 0.3)], unit="phone")
    snapshot = Index.build(tmp_path / "idx", [heard]).snapshot
    search = TierSearch(snapshot, snapshot.tiers[0], COUNTED.in_form(form))
    queries = search.queries([[(tuple(said), 1.0)]])
    path = search.paths(queries, Windows.whole(0, snapshot.rows("phone")), search.rules()).best[0]
    assert (path["odds"], path["start"], path["end"]) == pytest.approx((expected, 100, 300))

"""The steps between the index and the candidates: votes, bars and overlaps."""

import platform
import re

import numba
import numpy as np
import pytest

from kwsfst import Index, Lattice
from kwsfst.lattice.lattice import Finals
from kwsfst.lattice.vocabulary import Vocabulary
from kwsfst.search import forward
from kwsfst.search.spans import Spans, apart, ranks
from kwsfst.search.tier import TierSearch
from kwsfst.search.voting import TILE, Bar
from kwsfst.search.windows import Windows

LETTERS = [(tuple("kowalski"), 1.0)]


def test_a_name_gets_one_seed_wherever_it_lies_against_the_edge_of_a_tile(tmp_path):
    # These names step across the tiles' edges, a tick at a time.
    seconds = 0.16 * TILE
    starts = [seconds - 2.94 + tile * (seconds + 0.08) for tile in range(24)]
    lattice = Lattice.from_words("long", [("kowalski", start, start + 0.56) for start in starts])
    snapshot = Index.build(tmp_path / "idx", [lattice], tiers=["word", "grapheme"]).snapshot
    search = TierSearch(snapshot, snapshot.tiers[0])
    middles = search.seeds(search.queries([LETTERS]), 100)["middle"]
    assert (middles / 1000 - 0.28).tolist() == pytest.approx(starts, abs=0.25)


@pytest.mark.parametrize(
    ("usual", "low", "high", "count"), [(0, 0, np.inf, 2), (5, 0, np.inf, 5), (5, 7, np.inf, 3), (5, 0, 3, 7)]
)
def test_a_bar_passes_the_best_few_the_usual_number_and_all_that_are_high(usual, low, high, count):
    score, term, bar = np.arange(10.0), np.zeros(10, int), Bar(2, usual, np.array([low]), np.array([high]))
    assert score[bar.passes(term, score, ranks(term, score, term))].tolist() == list(range(10 - count, 10))


@pytest.mark.parametrize("seed", range(5))
def test_the_spans_that_stay_are_those_of_a_greedy_choice(seed):
    draw = np.random.default_rng(seed)
    row, start, rank = draw.integers(0, 3, 80), draw.uniform(0, 30, 80), draw.permutation(80)
    end, stay = start + draw.exponential(1, 80), []

    def overlap(i, j):
        shared, shorter = min(end[[i, j]]) - max(start[[i, j]]), min((end - start)[[i, j]])
        return row[i] == row[j] and shared > shorter / 4

    for i in np.argsort(rank):
        stay += [] if any(overlap(i, j) for j in stay) else [i]
    assert apart(Spans(row // 2, row % 2, start, end), rank).tolist() == sorted(stay)


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="it reads x86 assembly")
def test_the_spellings_advance_in_vector_lanes(demo_index):
    search = TierSearch(demo_index.snapshot, demo_index.snapshot.tiers[1])
    # A kernel that was loaded from disk has no assembly to show.
    compiled = numba.njit(error_model="numpy")(forward.total_odds.py_func)
    lanes, rules = search.queries([LETTERS]).lanes, search.rules()
    with search.table.reading() as addresses:
        compiled(addresses, Windows.whole(0, np.arange(1)), lanes, rules, forward.Room.of(lanes, rules))
    products = re.findall(r"\bv?(?:mul|fmadd\d*)([ps]s)\b", compiled.inspect_asm(compiled.signatures[0]))
    assert products.count("ps") >= 10


def test_a_match_with_many_votes_is_kept_although_one_of_its_words_is_unlikely(tmp_path):
    words, arcs = Vocabulary(["<eps>", "kowa", "lskiewicz", "hum"]), ([0, 1, 1], [1, 2, 2], [1, 2, 3])
    faint = Lattice.from_arcs("faint", words, *arcs, 0, [0, 5, 0], finals=Finals([2]), time=[0, 0.3, 0.9])
    rivals = [Lattice.from_words(f"u{n}", [("kowalsuuuuuuu", 0, 0.9)], origin=faint.origin) for n in range(60)]
    index = Index.build(tmp_path / "idx", [faint, *rivals], tiers=["word", "grapheme"])
    assert index.search("kowalskiewicz")[0].utterance == "faint"

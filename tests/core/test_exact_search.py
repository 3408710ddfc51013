"""The tuned search against path enumeration and OpenFst's composition, on seeded random lattices."""

import math
import random
import re
from collections import defaultdict
from itertools import accumulate, product

import pytest

from tests.core.paths import WORDS, Sketch, assert_merged_from, build, posteriors, random_sketch

SKETCHES = [random_sketch(seed) for seed in range(60)]
PHRASES = [words for length in (1, 2, 3) for words in product(WORDS, repeat=length)]


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    """Three segments, whose vocabularies are numbered differently."""
    path = tmp_path_factory.mktemp("random") / "index"
    for third in range(3):
        built = build(path, [sketch.lattice() for sketch in SKETCHES[third::3]])
    return built


@pytest.fixture(scope="module")
def pynini():
    return pytest.importorskip("pynini")


def by_term_and_utterance(hits):
    groups = defaultdict(list)
    for hit in hits:
        groups[hit.term, hit.utterance].append(hit)
    return groups


def enumerated(weight_of, pause=500):
    """Each utterance's spans, for a query that gives each word sequence a weight."""
    found = defaultdict(lambda: defaultdict(float))
    for sketch in SKETCHES:
        for (words, start, end), posterior in sketch.factors(pause).items():
            if weight := weight_of(words):
                found[sketch.name][start, end] += weight * posterior
    return found


@pytest.mark.parametrize("pause", [0, 250, 500, 10_000])
def test_every_phrase_has_the_posteriors_of_its_paths(index, pause):
    expected = defaultdict(dict)
    for sketch in SKETCHES:
        for (words, start, end), posterior in sketch.factors(pause).items():
            if words in PHRASES:
                expected[" ".join(words), sketch.name][start, end] = posterior
    options = {} if pause == 500 else {"max_silence": pause / 1000}
    found = by_term_and_utterance(posteriors(index, [" ".join(words) for words in PHRASES], **options))
    assert found.keys() == expected.keys()
    assert len(found) > 900
    for key, hits in found.items():
        assert_merged_from(hits, expected[key])
        assert {hit.matched for hit in hits} == {key[0]}


def acceptor(pynini, arcs, finals, arc_type):
    symbols, fst = pynini.SymbolTable(), pynini.Fst(arc_type)
    for word in ("<eps>", *reversed(WORDS)):
        symbols.add_symbol(word)
    fst.add_states(1 + max(target for _, target, _, _ in arcs))
    for source, target, word, weight in arcs:
        label = symbols.find(word)
        fst.add_arc(source, pynini.Arc(label, label, pynini.Weight(fst.weight_type(), -math.log(weight)), target))
    for state, weight in finals.items():
        fst.set_final(state, -math.log(weight))
    return fst.set_start(0).set_input_symbols(symbols).set_output_symbols(symbols)


def looping(words):
    found = re.fullmatch("red((?: green| blue)*) gold", " ".join(words))
    return found and 0.5 * 0.7 ** words.count("green") * 0.2 ** words.count("blue")


AMBIGUOUS = [(0, 1, "red", 0.3), (0, 2, "red", 0.2), (1, 3, "blue", 1), (2, 3, "blue", 1)]
QUERIES = {
    "weighted": (
        [(0, 1, "red", 0.6), (0, 1, "blue", 0.3), (1, 2, "gold", 0.5)],
        {1: 0.1, 2: 1},
        "standard",
        {("red",): 0.06, ("blue",): 0.03, ("red", "gold"): 0.3, ("blue", "gold"): 0.15}.get,
    ),
    "cyclic": (
        [(0, 1, "red", 1), (1, 1, "green", 0.7), (1, 1, "blue", 0.2), (1, 2, "gold", 1)],
        {2: 0.5},
        "standard",
        looping,
    ),
    "looping through the start, on an empty arc": (
        [(0, 1, "green", 0.2), (1, 0, "<eps>", 0.5)],
        {1: 1},
        "log",
        lambda words: set(words) == {"green"} and 2 * 0.1 ** len(words),
    ),
    "ambiguous, with log weights that add": (AMBIGUOUS, {3: 1}, "log", {("red", "blue"): 0.5}.get),
    "ambiguous, with tropical weights": (AMBIGUOUS, {3: 1}, "standard", {("red", "blue"): 0.3}.get),
}


@pytest.mark.parametrize("name", QUERIES)
def test_an_fst_weighs_each_match(index, pynini, name):
    *machine, weight_of = QUERIES[name]
    expected = enumerated(weight_of)
    found = by_term_and_utterance(posteriors(index, acceptor(pynini, *machine)))
    assert {utterance for _, utterance in found} == expected.keys()
    assert len(found) > 10
    for (_, utterance), hits in found.items():
        assert_merged_from(hits, expected[utterance])


def composed(pynini, factors, query):
    """Each utterance's spans, by OpenFst alone."""
    words = factors.input_symbols()
    query = query.copy().relabel_tables(new_isymbols=words, new_osymbols=words)
    matches = pynini.compose(query, factors).project("output").rmepsilon(delta=1e-9)
    found, name = defaultdict(lambda: defaultdict(float)), factors.output_symbols().find
    for first in matches.arcs(matches.start()) if matches.num_states() else ():
        for second in matches.arcs(first.nextstate):
            for third in matches.arcs(second.nextstate):
                span = tuple(round(1000 * float(name(arc.olabel)[1:])) for arc in (second, third))
                weights = first.weight, second.weight, third.weight, matches.final(third.nextstate)
                found[name(first.olabel)][span] += math.exp(-sum(map(float, weights)))
    return found


def test_openfst_finds_the_same_in_the_exported_transducer(index, pynini):
    factors = index.to_fst()
    chains = [([(i, i + 1, word, 1) for i, word in enumerate(words)], {len(words): 1}) for words in PHRASES[:30]]
    machines = chains + [QUERIES[name][:2] for name in QUERIES]
    terms = [" ".join(words) for words in PHRASES[:30]] + [acceptor(pynini, *m, "log") for m in machines[30:]]
    for term, machine in zip(terms, machines, strict=True):
        expected = composed(pynini, factors, acceptor(pynini, *machine, "log"))
        found = by_term_and_utterance(posteriors(index, term))
        assert found
        assert {utterance for _, utterance in found} == expected.keys()
        for (_, utterance), hits in found.items():
            assert_merged_from(hits, expected[utterance])


def test_a_stored_lattice_has_the_paths_that_were_indexed(index):
    for sketch in SKETCHES[:20]:
        lattice = index.lattice(sketch.name)
        for word in set(WORDS) & set(lattice.vocabulary.words):
            count = sum(p * [said[0] for said in path].count(word) for p, path in sketch.paths)
            ours = lattice.arc_posterior[lattice.label == lattice.vocabulary.ids[word]].sum()
            assert ours == pytest.approx(count, abs=1e-5)


@pytest.mark.parametrize("term", ["red", "red green"])
def test_pages_and_filters_are_slices_of_the_whole_result(index, term):
    whole = list(index.search(term, exact=True))
    assert len(whole) > 20
    assert [hit.score for hit in whole] == sorted((hit.score for hit in whole), reverse=True)
    for offset, limit in [(0, 1), (0, 10), (7, 5), (len(whole) - 2, 10)]:
        assert list(index.search(term, exact=True, limit=limit, offset=offset)) == whole[offset : offset + limit]
    names = [f"u{seed}" for seed in range(0, 60, 2)]
    wanted = [hit for hit in whole if hit.recording in names and 0.301 <= (hit.start + hit.end) / 2 <= 1.201]
    assert list(index.search(term, exact=True, recordings=names, start=0.301, end=1.201, limit=4)) == wanted[:4] != []


def one_path(seed):
    """As a transcript is, with pauses of several lengths."""
    draw = random.Random(seed)
    said = draw.choices([*WORDS[:3] * 3, "gold", "<sil>", "<eps>", "<unk>"], k=draw.randint(1, 30))
    times = [0, *accumulate(draw.choices([100, 300, 510], k=len(said)))]
    return Sketch(f"t{seed}", times, [(s, s + 1, word, 0, 0) for s, word in enumerate(said)], {len(said): 0})


@pytest.fixture(scope="module")
def single_paths(tmp_path_factory):
    path = tmp_path_factory.mktemp("paths") / "index"
    for first in (0, 20):
        built = build(path, [one_path(seed).lattice() for seed in range(first, first + 20)])
    return built


def test_a_phrase_is_found_wherever_a_single_path_has_it(single_paths):
    factors = [(f"t{seed}", *factor) for seed in range(40) for factor in one_path(seed).factors()]
    # A phrase that repeats itself may overlap itself.
    phrases = [words for words in PHRASES if words[0] not in words[1:]]
    expected = {(" ".join(words), name, start, end) for name, words, start, end in factors if words in phrases}
    hits = posteriors(single_paths, [" ".join(words) for words in phrases])
    found = [(hit.term, hit.utterance, round(1000 * hit.start), round(1000 * hit.end)) for hit in hits]
    assert sorted(found) == sorted(expected)
    assert len(found) > 500


@pytest.mark.parametrize("term", ["red", "red green", "red red", "blue gold red"])
def test_a_page_of_hits_that_all_tie_is_a_slice_of_the_whole(single_paths, term):
    whole = list(single_paths.search(term, exact=True))
    assert whole
    for offset, limit in [(0, 1), (0, 10), (7, 5)]:
        assert list(single_paths.search(term, exact=True, limit=limit, offset=offset)) == whole[offset : offset + limit]


def test_the_best_hits_are_found_past_a_segments_removed_best(tmp_path):
    for third in range(3):
        index = build(tmp_path / "index", [sketch.lattice() for sketch in SKETCHES[third::3]])
    index.remove([hit.recording for hit in index.search("red", exact=True, limit=4)])
    whole = list(index.search("red", exact=True))
    assert list(index.search("red", exact=True, limit=3)) == whole[:3]

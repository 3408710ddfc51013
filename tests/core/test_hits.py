"""What counts as a hit, on lattices small enough to work out by hand."""

import math
import unicodedata

import numpy as np
import pytest

from kwsfst import Lattice, Term, Vocabulary
from kwsfst.lattice.lattice import Finals
from tests.core.paths import Sketch, build, posteriors


@pytest.fixture
def found(tmp_path):
    """Indexes lattices, and gives a function from a term to its (start, end, posterior) triples in order of time."""

    def indexed(*lattices):
        index = build(tmp_path / "index", lattices)
        return lambda term, **options: sorted(
            (hit.start, hit.end, round(hit.posterior, 4)) for hit in posteriors(index, term, **options)
        )

    return indexed


def said(*words, name="u", **fields):
    return Lattice.from_words(name, [(word, i, i + 1) for i, word in enumerate(words)], **fields)


def alternatives(*paths):
    """A lattice of separate paths, each a probability and its (word, end in ms) pairs. All end together."""
    times, arcs = [0, paths[0][1][-1][1]], []
    for probability, words in paths:
        states = [0, *range(len(times), len(times) + len(words) - 1), 1]
        times += [end for _, end in words[:-1]]
        arcs += [(states[i], states[i + 1], w, 0, -math.log(probability) * (i == 0)) for i, (w, _) in enumerate(words)]
    return Sketch("u", times, arcs, {1: 0}).lattice()


@pytest.mark.parametrize(("pause", "crossed"), [(0.49, True), (0.5, True), (0.51, False)])
def test_a_phrase_crosses_at_most_half_a_second(found, pause, crossed):
    words = [("credit", 0.1, 0.7), ("<sil>", 0.7, 0.9), ("card", 0.7 + pause, 2.0)]
    search = found(Lattice.from_words("u", words))
    assert search("credit card") == [(0.1, 2.0, 1.0)] * crossed
    assert search("credit card", max_silence=0.6) == [(0.1, 2.0, 1.0)]


@pytest.mark.parametrize("token", ["<unk>", "<UNK>", "<SPOKEN_NOISE>"])
def test_a_phrase_never_crosses_an_unknown_word(found, token):
    search = found(Lattice.from_words("u", [("credit", 0, 1), (token, 1, 1.05), ("card", 1.05, 2)]))
    assert search("credit card") == []
    assert search("card") == [(1.05, 2, 1)]


def test_a_phrase_does_not_join_words_of_different_paths(found):
    search = found(alternatives((0.6, [("a", 500), ("b", 1000)]), (0.4, [("c", 500), ("d", 1000)])))
    assert [search(term) for term in ("a b", "c d", "a d")] == [[(0, 1, 0.6)], [(0, 1, 0.4)], []]


def test_overlapping_matches_are_one_hit_with_the_likeliest_times(found):
    search = found(
        alternatives(
            (0.2, [("a", 200), ("card", 700), ("b", 1000)]),
            (0.5, [("a", 300), ("card", 800), ("b", 1000)]),
            (0.3, [("cart", 1000)]),
        )
    )
    assert search("card") == [(0.3, 0.8, 0.7)]
    assert search("card b") == [(0.3, 1.0, 0.7)]


def test_a_word_said_twice_is_two_hits(found):
    search = found(said("no", "no", "no"))
    assert search("no") == [(0, 1, 1), (1, 2, 1), (2, 3, 1)]
    assert search("no no") == [(0, 2, 1), (1, 3, 1)]


@pytest.mark.parametrize("long", [0.1, 0.6])
def test_a_long_hypothesis_does_not_fuse_a_word_said_twice(found, long):
    hits = found(alternatives((1 - long, [("no", 400), ("no", 1000)]), (long, [("no", 1000)])))("no")
    assert sorted(posterior for _, _, posterior in hits) == [pytest.approx(1 - long), 1]


def test_times_are_in_the_recording(tmp_path):
    index = build(tmp_path / "index", [said("a", "card", recording="call", channel="B", offset=61.5, speaker="s")])
    (hit,) = posteriors(index, "card", speakers="s")
    assert (hit.recording, hit.channel, hit.utterance, hit.start, hit.end) == ("call", "B", "u", 62.5, 63.5)
    assert not posteriors(index, "card", speakers="other")


def test_case_and_unicode_form_are_ignored(found):
    search = found(said("CAFÉ", unicodedata.normalize("NFD", "naïve"), "Straße", "ﬁn", "北京"))
    terms = [unicodedata.normalize("NFD", "café"), "NAÏVE", "STRASSE", "fin", "北京"]
    assert [search(term) for term in terms] == [[(i, i + 1, 1)] for i in range(5)]
    assert search("  Café \t naïve ") == [(0, 2, 1)]


def test_case_counts_where_the_vocabulary_or_the_term_says_so(found):
    search = found(said("US", "us", "Paris"))
    assert search("US") == [(0, 1, 1)]
    assert search("us") == [(1, 2, 1)]
    assert len(search("Us")) == 2
    assert search("paris") == search("Paris", keep_case=True) == [(2, 3, 1)]
    assert search(Term("paris", keep_case=True)) == []


def test_words_may_hold_any_symbol(found):
    words = ["<b>", "$5", "a*", "c++", "[laugh]", "o'clock", "a|b", "x\\y", '"', "(", "%20", "#1", "@home", "3"]
    search = found(said(*words))
    assert [search(word) for word in words] == [[(i, i + 1, 1)] for i in range(len(words))]
    assert search("$5 a* c++") == [(1, 4, 1)]


def test_a_term_that_cannot_be_searched_is_named_and_the_others_run(tmp_path, caplog):
    hits = posteriors(build(tmp_path / "index", [said("credit", "card")]), ["", "credit zebra", "card"])
    assert [hit.term for hit in hits] == ["card"]
    assert [problem.term.text for problem in hits.problems] == ["", "credit zebra"]
    assert "zebra" in caplog.text


def test_an_arc_may_pass_more_than_65535_states(found):
    last = 70_000
    source, target = [*range(last + 1), 0], [*range(1, last + 2), last]
    label, graph = [1] * last + [3, 2], np.zeros(last + 2)
    graph[-1] = math.log(3)
    vocabulary, time = Vocabulary(["<eps>", "uh", "long", "end"]), np.arange(last + 2) / 100
    lattice = Lattice.from_arcs("u", vocabulary, source, target, label, 0, graph, finals=Finals([last + 1]), time=time)
    search = found(lattice)
    assert search("long") == [(0, 700, 0.25)]
    assert search("long end") == [(0, 700.01, 0.25)]
    assert search("uh end") == [(699.99, 700.01, 0.75)]


def test_costs_far_beyond_a_floats_range_do_not_underflow(found):
    arcs = [(0, 1, "a", 90_000, 0), (0, 1, "b", 90_000, math.log(4)), (1, 2, "c", -70_000, 0)]
    assert found(Sketch("u", [0, 500, 1000], arcs, {2: 0}).lattice())("a c") == [(0, 1, 0.8)]


def test_an_utterance_with_no_words_counts_as_speech(tmp_path):
    index = build(tmp_path / "index", [Lattice.from_words("quiet", [], duration=7.0), said("a")])
    index.compact()
    assert index.info()["seconds"] == 8
    assert len(posteriors(index, "a")) == 1

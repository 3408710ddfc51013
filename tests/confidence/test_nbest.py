import json

import numpy as np
import pytest
from pytest import approx

import kwsfst
from kwsfst.confidence.papers.nbest import NBestRescorer
from kwsfst.errors import InputError
from kwsfst.ingest.finder import read_lattices
from kwsfst.lattice.nbest import nbest
from kwsfst.values.term import Term
from tests.confidence.lattices import lattice, listed, paths, random_lattice


def spotted(index, text):
    hits = NBestRescorer().spot(index.snapshot, [Term(text)])
    return sorted((round(hit.start, 2), round(hit.end, 2), round(hit.posterior, 4)) for hit in hits)


def rescored(index, text, rescorer=NBestRescorer()):  # noqa: B008
    hits = rescorer(index.search(text, exact=True, normalise="none"))
    return hits.features["nbest"][np.argsort(hits.start)].tolist()


@pytest.mark.parametrize("seed", range(12))
def test_the_list_is_the_best_alignment_of_the_best_distinct_strings(seed):
    graph, best = random_lattice(seed), {}
    for path in sorted(paths(graph), key=lambda path: graph.cost[path].sum()):
        words = [a for a in path if graph.label[a]]
        best.setdefault(tuple(graph.label[words]), (words, np.exp(-graph.cost[path].sum())))
    for n in (1, 20, 100_000):
        arcs, likelihood = zip(*list(best.values())[:n], strict=True)
        found = nbest(graph, n)
        assert [part.tolist() for part in np.split(found.arcs, found.first[1:-1])] == list(arcs)
        assert found.share == approx(np.array(likelihood) / sum(likelihood))


def test_a_long_utterance_gets_its_whole_list():
    arcs = [(s, s + 1, word, weight) for s in range(400) for word, weight in (("a", 1), ("b", 0.1 + s / 1000))]
    found = nbest(lattice(np.arange(401.0), arcs), 500)
    assert len({tuple(part) for part in np.split(found.arcs, found.first[1:-1])}) == 500


def test_overlapping_keywords_of_different_hypotheses_are_one_hit_with_the_times_of_the_best_per_frame(index_of):
    index = index_of(
        listed(
            (5, [("card", 1.0, 1.4, 80)]),
            (3, [("car", 1.0, 1.4, 10)]),
            (2, [("card", 1.1, 1.6, 50)]),
            (6, [("card", 0.9, 1.2, 90)]),
            (4, [("card", 2.0, 2.4, 10)]),
        )
    )
    assert spotted(index, "card") == [(1.1, 1.6, 13 / 20), (2.0, 2.4, 4 / 20)]
    assert rescored(index, "card") == approx([13 / 20, 4 / 20], rel=1e-3)


def test_a_repeat_within_a_hypothesis_is_another_hit_and_no_hypothesis_counts_twice(index_of):
    index = index_of(listed((3, [("no", 1.0, 2.0, 10)]), (1, [("no", 1.0, 1.6, 50), ("no", 1.6, 2.0, 50)])))
    assert spotted(index, "no") == [(1.0, 2.0, 1.0), (1.6, 2.0, 0.25)]


def test_words_in_every_hypothesis_are_ranked_by_their_likelihood_per_frame(index_of):
    both = [("yes", 0.0, 0.5, 400), ("yes", 2.0, 2.5, 100)]
    muffled, clear = rescored(index_of(listed((1, both), (1, [*both, ("sir", 3, 4, 0)]))), "yes")
    assert 0.999 < muffled < clear <= 1


def test_a_phrase_does_not_span_a_long_pause(index_of):
    near, far = ([("credit", 0, 1, 0), ("card", start, 2, 0)] for start in (1.2, 1.6))
    assert spotted(index_of(listed((1, near), (3, far))), "credit card") == [(0.0, 2.0, 0.25)]


def test_a_short_list_drops_what_the_whole_lattice_keeps(index_of):
    arcs = [(0, 1, "a", 0.6), (0, 1, "b", 0.3), (1, 2, "c", 0.8), (1, 2, "d", 0.2), (0, 2, "e", 0.1)]
    index = index_of(lattice([0, 1, 2], arcs))
    assert rescored(index, "a", NBestRescorer(n=2)) == approx([0.48 / (0.48 + 0.24)], rel=1e-3)
    assert rescored(index, "d", NBestRescorer(n=2)) == [0]
    assert rescored(index, "d", NBestRescorer(n=2, whole_lattice=True)) == approx([0.18], rel=1e-3)


def test_each_of_a_recordings_many_lists_is_summed_on_its_own(tmp_path):
    def alternative(score, word, start):
        return {"confidence": score, "text": word, "result": [{"word": word, "start": start, "end": start + 0.8}]}

    results = [{"alternatives": [alternative(np.log(3), "red", t), alternative(0, "bed", t)]} for t in range(40)]
    results.append({"alternatives": [alternative(0, "time", 40), alternative(0, "dime", 40)]})
    (tmp_path / "call.json").write_text(json.dumps(results))
    index = kwsfst.Index.build(tmp_path / "index", read_lattices(tmp_path / "call.json"), tiers=["word"], jobs=1)
    assert rescored(index, "bed") == approx([0.25] * 40, rel=1e-3)
    assert rescored(index, "bed time") == approx([0.25 * 0.5], rel=1e-3)


def test_an_empty_list_is_refused():
    with pytest.raises(InputError, match="at least 1"):
        NBestRescorer(n=0)

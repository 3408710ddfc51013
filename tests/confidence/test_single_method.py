import json

import numpy as np
import pytest
from pytest import approx

from kwsfst.confidence.single_method import ScoreBy
from kwsfst.errors import InputError
from tests.confidence.lattices import lattice, listed


def test_the_ratio_and_its_two_baselines_each_choose_another_hit(index_of):
    first, second, third = ([("card", start, start + 0.5, cost)] for start, cost in ((1, 90), (2, 50), (3, 10)))
    index = index_of(listed((4, first), (3, second), (2, [*second, ("sir", 3, 4, 0)]), (1, third)))

    def starts(method):
        return index.search("card", exact=True, normalise="none", rescorers=[ScoreBy(method)]).start.tolist()

    assert starts("nbest") == [2, 1, 3]
    assert starts("nbest.per_frame") == [3, 2, 1]
    assert starts("nbest.best_per_frame") == [1]


def test_the_whole_lattice_keeps_a_word_that_500_strings_lack(index_of):
    arcs = [(s, s + 1, word, 0.5) for s in range(10) for word in "ab"] + [(10, 11, "c", 0.99), (10, 11, "rare", 0.01)]
    hits = index_of(lattice(np.arange(12.0), [*arcs, (0, 2, "e", 0.01)])).search("rare", exact=True, normalise="none")
    assert len(ScoreBy("nbest")(hits)) == 0
    assert ScoreBy("nbest.lattice")(hits).score == approx([0.01], rel=1e-3)


def test_a_models_method_is_read_from_its_feature_and_kept_within_one(index_of):
    hits = index_of(listed((1, [("no", t, t + 0.5, 0) for t in (1, 2, 3)]))).search("no", exact=True)
    hits = hits[np.argsort(hits.start)].with_features({"acoustic.gbrws": [0.5, np.nan, 2.0]})
    scored = ScoreBy("acoustic.gbrws")(hits)
    assert (scored.start.tolist(), scored.score.tolist()) == ([3, 1], [1, 0.25])
    with pytest.raises(InputError, match="kwsfst train --rescorers crf"):
        ScoreBy("crf.word")(hits)
    with pytest.raises(InputError, match="Choose from: nbest"):
        ScoreBy("ratio")


def test_the_command_line_scores_by_one_method(index_of, cli):
    index = index_of(listed((3, [("card", 1, 1.5, 90)]), (1, [("card", 3, 3.5, 10)])))
    result = cli("search", index.path, "card", "--exact", "--score-by", "nbest.per_frame", "--format", "jsonl")
    assert [json.loads(line)["start"] for line in result.out.splitlines()] == [3, 1]
    assert "Choose from: nbest" in cli("search", index.path, "card", "--score-by", "ratio").err

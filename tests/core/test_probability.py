"""A hit's probability: where it is kept, and what moves it."""

import copy
import csv
import io
import pickle

import numpy as np
import pytest

from kwsfst import Hit, Hits, InputError, Lattice, Term, read_hits, write_hits
from kwsfst.confidence.fusion import fuse
from kwsfst.confidence.marks import Marks
from kwsfst.confidence.single_method import ScoreBy
from kwsfst.values.utterance import Utterance
from tests.core.paths import Sketch, build

HITS = Hits.from_columns(
    [Term("card")], [Utterance("u", "call", "1")], [0, 0], [0, 0], [1, 5], [2, 6], [1, 0.5], probability=[0.875, 0.25]
)


def csv_rows(hits, explain=False):
    write_hits(hits, stream := io.StringIO(), "csv", explain)
    return list(csv.reader(io.StringIO(stream.getvalue())))


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    doubtful = Sketch("doubtful", [0, 900], [(0, 1, "mortgage", 0, 2.0), (0, 1, "luggage", 0, 0.0)], {1: 0}).lattice()
    return build(
        tmp_path_factory.mktemp("probability") / "index", [Lattice.from_words("sure", [("mortgage", 0, 1)]), doubtful]
    )


def test_a_hit_is_still_a_named_tuple_of_twelve_fields():
    hit = HITS[0]
    assert hit.probability == 0.875
    assert len(hit) == len(Hit._fields) == 12
    assert hit._asdict() == dict(zip(Hit._fields, hit, strict=True))
    assert Hit(*hit) == Hit(**hit._asdict()) == Hit._make(hit) == hit


@pytest.mark.parametrize(
    "remake", [copy.copy, copy.deepcopy, lambda hit: pickle.loads(pickle.dumps(hit)), lambda hit: hit._replace(score=0)]
)
def test_a_copy_of_a_hit_keeps_its_probability(remake):
    assert remake(HITS[0]).probability == 0.875


def test_a_hits_probability_is_replaced_and_never_assigned():
    assert HITS[0]._replace(probability=0.1).probability == 0.1
    with pytest.raises(AttributeError):
        HITS[0].probability = 0.1


@pytest.mark.parametrize("suffix", ["jsonl", "json", "csv"])
@pytest.mark.parametrize("explain", [False, True])
def test_probabilities_read_back_as_they_were_written(tmp_path, suffix, explain):
    write_hits(HITS.with_features({"probability": [0.1, np.nan]}), tmp_path / f"hits.{suffix}", explain=explain)
    assert read_hits(tmp_path / f"hits.{suffix}").probability.tolist() == [0.875, 0.25]


def test_the_probability_moves_no_other_column_of_a_csv():
    released = list(Hit._fields[:-1])
    assert csv_rows(HITS)[0] == [*released, "probability"]
    assert csv_rows(HITS.with_features({"exact": [1, 1]}), True)[0] == [*released, "exact", "probability"]
    both = HITS.with_features({"probability": [1, 1], "exact": [1, 1]})
    assert csv_rows(both, True)[0] == [*released, "probability", "exact"]


def test_a_files_probability_must_be_from_0_to_1(tmp_path):
    (tmp_path / "hits.csv").write_text("kwid,recording,start,end,score,probability\na,b,1,2,0.5,\na,b,3,4,0.5,87\n")
    with pytest.raises(InputError, match="line 3.*probability is 87"):
        read_hits(tmp_path / "hits.csv")


def test_fusion_takes_the_mean_of_the_probabilities():
    assert fuse([HITS, HITS[:1]]).probability.tolist() == [0.875, 0.125]


@pytest.mark.parametrize("exact", [False, True])
def test_the_least_probability_filters_before_the_page_is_cut(index, exact):
    every = index.search("mortgage", exact=exact)
    between = every.probability.mean()
    assert [hit.utterance for hit in index.search("mortgage", exact=exact, min_probability=between)] == ["sure"]
    assert not index.search("mortgage", exact=exact, min_probability=between, offset=1)


@pytest.mark.parametrize("bad", [-0.1, 50, float("nan"), "high"])
def test_a_least_probability_outside_0_to_1_is_refused(index, bad):
    with pytest.raises(InputError, match="from 0 to 1"):
        index.search("mortgage", min_probability=bad)


@pytest.mark.parametrize("exact", [False, True])
def test_a_rescorer_that_halves_the_scores_halves_the_probabilities(index, exact):
    halved = index.search("mortgage", exact=exact, rescorers=[lambda hits: hits.replace(score=hits.score / 2)[::-1]])
    assert halved.probability == pytest.approx(index.search("mortgage", exact=exact).probability / 2)


@pytest.mark.parametrize("options", [{"normalise": "sto"}, {"threshold": 0.9}, {"rescorers": [ScoreBy("nbest")]}])
def test_the_probability_does_not_depend_on_how_hits_are_scored(index, options):
    assert index.search("mortgage", **options).probability == pytest.approx(index.search("mortgage").probability)


def test_a_marked_hit_is_certain(index, tmp_path):
    marks, (sure, doubtful) = Marks(tmp_path / "marks.jsonl"), index.search("mortgage")
    marks.mark(sure, False)
    marks.mark(doubtful, True)
    found = index.search("mortgage", marks=marks)
    assert {hit.utterance: hit.probability for hit in found} == {"sure": 0, "doubtful": 1}

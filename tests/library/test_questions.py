import csv
import io
import json
from itertools import product
from math import prod

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kwsfst import InputError
from kwsfst.library.questions import counts, matching
from kwsfst.library.recordings import sort_hits
from kwsfst.search.conditions import Condition
from tests.library.talks import build, hits_in

SAID = {"jan": "budget cuts a b c d schools", "feb": "budget schools budget", "mar": "budget tax", "odd": "weather"}
FIELDS = {
    "jan": {"date": "2024-01-30", "title": "The <b>budget</b>", "part": 10},
    "feb": {"date": "2024-02-01", "title": "=1+1", "part": 9},
    "mar": {"date": "2024-02-20", "part": 100, "score": "high"},
}


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    return build(tmp_path_factory.mktemp("talks") / "index", SAID, FIELDS)


def names(recordings):
    return [recording.name for recording in recordings]


def test_recordings_have_all_the_terms_and_none_of_those_left_out(index):
    assert sorted(names(index.recordings(["budget", "schools"], exact=True))) == ["feb", "jan"]
    assert names(index.recordings(["budget", "schools"], without="cuts", min_probability=0.5, exact=True)) == ["feb"]
    assert names(index.recordings(without="budget", min_probability=0.5, exact=True)) == ["odd"]
    assert names(index.recordings(["budget", "unheard"], exact=True)) == []
    assert names(index.recordings("tax", without="unheard", exact=True)) == ["mar"]


def test_within_is_the_time_between_two_terms_in_either_order(index):
    assert names(index.recordings(["schools", "budget"], within=4.9, exact=True)) == ["feb"]
    assert sorted(names(index.recordings(["schools", "budget"], within=5, exact=True))) == ["feb", "jan"]


def test_a_repeated_term_is_not_near_itself_and_does_not_count_twice(index):
    places = [("jan", 0, 1, 0.5), ("feb", 0, 1, 0.5), ("feb", 2, 3, 0.8)]
    hits = hits_in(index, "aa", [(term, *place) for term in (0, 1) for place in places])
    near, anywhere = matching(index.snapshot, hits, None, 5), matching(index.snapshot, hits)
    assert {each.name: each.probability for each in near} == pytest.approx({"feb": 0.4})
    assert {each.name: each.probability for each in anywhere} == pytest.approx({"feb": 0.9, "jan": 0.5})


def test_recordings_are_ranked_by_the_probability_that_every_term_was_said(index):
    rows = [(0, "jan", 0, 1, 0.5), (0, "jan", 3, 4, 0.6), (1, "jan", 6, 7, 0.5), (0, "feb", 0, 1, 0.9)]
    hits = hits_in(index, "ab", [*rows, (1, "feb", 2, 3, 0.9)])
    found = matching(index.snapshot, hits, hits_in(index, "c", [(0, "feb", 1, 2, 0.25)]))
    assert names(found) == ["feb", "jan"]
    assert [each.probability for each in found] == pytest.approx([0.9 * 0.9 * 0.75, 0.8 * 0.5])
    assert found[1].start == 3


SPANS = st.tuples(st.integers(0, 1), st.sampled_from(["jan", "feb"]), st.integers(0, 12), st.integers(1, 6))


@given(st.lists(st.tuples(SPANS, st.floats(0.05, 1)), min_size=1, max_size=9), st.integers(0, 4))
def test_the_probability_of_a_near_pair_is_the_sum_over_all_ways_that_hits_can_be_right(index, drawn, within):
    rows = [(term, name, start, start + length, p) for (term, name, start, length), p in drawn]
    found = {each.name: each.probability for each in matching(index.snapshot, hits_in(index, "ab", rows), None, within)}
    for name in ("jan", "feb"):
        own, total = [row for row in rows if row[1] == name], 0.0
        for truth in product([False, True], repeat=len(own)):
            right = [row for row, is_right in zip(own, truth, strict=True) if is_right]
            if any(a[0] != b[0] and max(a[2], b[2]) - min(a[3], b[3]) <= within for a in right for b in right):
                total += prod(row[4] if is_right else 1 - row[4] for row, is_right in zip(own, truth, strict=True))
        assert found.get(name, 0.0) == pytest.approx(total)


def test_an_expected_count_is_the_sum_of_the_probabilities(index):
    hits = hits_in(
        index, "a", [(0, "feb", 0, 1, 0.5), (0, "mar", 0, 1, 0.75), (0, "feb", 2, 3, 0.5), (0, "odd", 0, 1, 0.1)]
    )
    by_recording, by_month = counts(index.snapshot, hits), counts(index.snapshot, hits, "month")
    assert [(row.group, row.expected) for row in by_recording] == [("feb", 1.0), ("mar", 0.75), ("odd", 0.1)]
    assert [(row.group, row.expected) for row in by_month] == [("2024-01", 0.0), ("2024-02", 1.75), ("", 0.1)]
    assert [row.recordings for row in by_month] == [1, 2, 1]


@pytest.mark.parametrize(
    ("where", "chosen"),
    [
        ("date>=2024-02", ["feb", "mar"]),
        ("date<=2024-01", ["jan"]),
        ("Date = 1 Feb 2024", ["feb"]),
        ("date=2023", []),
        ("date=", ["odd"]),
        ("title~BUDGET", ["jan"]),
        ("part>9", ["jan", "mar"]),
        ("part!=9", ["jan", "mar", "odd"]),
        (["part=9", "part=10.0"], ["feb", "jan"]),
        (["part>9", "date=2024-02"], ["mar"]),
        ("recording~a", ["jan", "mar"]),
    ],
)
def test_conditions_choose_recordings_and_their_hits(index, where, chosen):
    assert names(index.recordings(where=where)) == chosen
    assert sorted({hit.recording for hit in index.search(["budget", "weather"], exact=True, where=where)}) == chosen


@pytest.mark.parametrize("written", ["1234.5", "1,234.5", "1.234,5", "1\xa0234,5", "1234,50", "1.2345e3"])
def test_a_number_compares_by_its_value_as_any_spreadsheet_writes_it(written):
    assert Condition.parse("views=1234.5").holds({"views": written})


def test_sorting_is_by_number_or_date_with_the_unknown_last(index):
    assert names(index.recordings(sort="part")) == ["feb", "jan", "mar", "odd"]
    assert names(index.recordings(sort="-date")) == ["mar", "feb", "jan", "odd"]
    assert [hit.recording for hit in index.search("budget", exact=True, sort="-date", limit=2)] == ["mar", "feb"]


def test_faint_hits_are_sorted_after_the_likely_ones(index):
    hits = hits_in(index, "a", [(0, "mar", 0, 1, 0.9), (0, "feb", 0, 1, 0.6), (0, "jan", 0, 1, 0.1)])
    assert [hit.recording for hit in sort_hits(index.snapshot, hits, "date")] == ["feb", "mar", "jan"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"where": "dat>2024"}, "no recording has the field 'dat'. There are: date, part"),
        ({"where": "date"}, "is not a condition"),
        ({"where": "date=>2024"}, "is not a condition"),
        ({"where": "date>03/04/2024"}, "may be 2024-04-03 or 2024-03-04"),
        ({"sort": "length"}, "no recording has the field 'length'"),
        ({"within": 5}, "between two terms"),
        ({"min_probability": 50}, "from 0 to 1"),
        ({"without": "(", "pattern": True}, "no answer without the term"),
    ],
)
def test_a_question_that_cannot_be_answered_is_refused(index, options, cause):
    with pytest.raises(InputError, match=cause):
        index.recordings("budget", exact=True, **options)


def test_results_convert_to_pandas_with_their_fields(index):
    hits = index.search("budget", exact=True, sort="date")
    table = hits.to_pandas()
    assert table["recording"].tolist() == ["jan", "feb", "feb", "mar"]
    assert table["probability"].tolist() == [hit.probability for hit in hits]
    assert table["field.score"].tolist()[-1] == "high"
    assert index.recordings().to_pandas().set_index("recording").loc["jan", "date"] == "2024-01-30"
    assert index.counts("budget", by="year", exact=True).to_pandas()["year"].tolist() == ["2024", ""]


def test_an_empty_result_has_its_columns(index):
    assert "probability" in index.search("unheard", exact=True).to_pandas()
    assert "probability" in index.recordings("unheard", exact=True).to_pandas()
    assert "0 hits" in index.search("unheard", exact=True)._repr_html_()


def test_a_notebook_shows_titles_as_text(index):
    assert "<td>The &lt;b&gt;budget&lt;/b&gt;</td>" in index.search("cuts", exact=True)._repr_html_()
    assert "<td>The &lt;b&gt;budget&lt;/b&gt;</td>" in index.recordings()._repr_html_()


def test_the_commands_answer_as_the_library_does(index, cli):
    near = cli("recordings", index.path, "budget", "schools", "--within", 1, "--exact", "--format", "json")
    assert [row["recording"] for row in json.loads(near.out)] == ["feb"]
    assert "2024-02" in cli("count", index.path, "tax", "--by", "month", "--exact").out
    latest = cli("search", index.path, "budget", "--exact", "--where", "part<50", "--sort", "-date", "--format", "json")
    assert [hit["recording"] for hit in json.loads(latest.out)] == ["feb", "feb", "jan"]


def test_a_title_is_no_formula_in_csv(index, cli):
    listed = cli("recordings", index.path, "--format", "csv", "--limit", 1)
    assert [row["title"] for row in csv.DictReader(io.StringIO(listed.out))] == ["'=1+1"]

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from kwsfst.confidence.fusion import fuse
from kwsfst.confidence.normalise import decide, keyword_threshold, kst, sum_to_one
from kwsfst.errors import InputError
from kwsfst.values.term import Term
from tests.evaluation.cases import hits_of

ROWS = st.lists(st.tuples(st.sampled_from("xy"), st.integers(0, 8), st.integers(0, 4), st.integers(0, 4)), max_size=8)


def scored(*scores, duration=36000.0):
    return hits_of(*(("x", at, at + 1, score) for at, score in enumerate(scores)), duration=duration)


def system(rows):
    return hits_of(*((term, start, start + length, score / 4) for term, start, length, score in rows))


def spans(hits):
    return sorted((hit.term, hit.start, hit.end, round(hit.score, 9)) for hit in hits)


def test_at_the_keyword_threshold_the_expected_gain_equals_the_expected_loss():
    threshold = keyword_threshold(7.0, 3600.0)
    assert threshold / 7 == approx((1 - threshold) * 999.9 / (3600 - 7))


@given(st.lists(st.floats(0, 1), min_size=1, max_size=30), st.sampled_from([0.0, 60.0, 900.0, 1e4, 1e7]))
def test_kst_keeps_a_terms_order_and_stays_between_zero_and_one(scores, duration):
    result = kst(scored(*sorted(scores), duration=duration))
    assert (np.diff(result.score) >= -1e-15).all()
    assert 0 <= result.score[0]
    assert result.score[-1] <= 1
    assert (result.decision == (result.score >= 0.5)).all()


def test_kst_accepts_for_a_rare_term_what_it_rejects_for_a_common_one():
    assert kst(scored(0.3)).decision[0]
    assert not kst(scored(0.3, *[0.9] * 50)).decision[0]


def test_a_plainly_spoken_word_is_accepted_in_a_minute_of_speech():
    assert kst(scored(0.9, 0.8, 0.7, 0.05, duration=60)).decision.tolist() == [True, True, True, False]


@pytest.mark.parametrize("normalise", [kst, sum_to_one])
def test_a_limit_changes_no_score_when_the_totals_are_given(normalise):
    hits = scored(0.9, 0.6, 0.5)
    assert normalise(hits[:1], [2.0]).score[0] == approx(normalise(hits).score[0])


def test_sum_to_one_divides_within_each_term():
    hits = hits_of(("x", 0, 1, 0.3), ("x", 2, 3, 0.1), ("y", 0, 1, 0.01), ("z", 0, 1, 0))
    assert sum_to_one(hits).score == approx([0.75, 0.25, 1, 0])


def test_a_score_at_the_threshold_is_accepted():
    assert decide(scored(0.3, 0.29), 0.3).decision.tolist() == [True, False]


def test_logarithms_are_not_normalised():
    with pytest.raises(InputError, match="convert logarithms"):
        kst(scored(-2.0))


@pytest.mark.parametrize(
    "method, weights, agreed, alone",
    [("combsum", None, 0.6, 0.3), ("combmnz", None, 0.6, 0.15), ("combsum", [3, 1], 0.7, 0.15)],
)
def test_fused_scores_follow_their_formulas(method, weights, agreed, alone):
    first, second = hits_of(("x", 1, 2, 0.8)), hits_of(("y", 1, 2, 0.6), ("x", 1.1, 2.2, 0.4))
    assert spans(fuse([first, second], method, weights)) == [("x", 1, 2, agreed), ("y", 1, 2, alone)]


def test_a_word_said_twice_in_a_row_stays_two_hits():
    twice, across = hits_of(("x", 1, 2, 0.9), ("x", 2, 3, 0.8)), hits_of(("x", 1.2, 2.6, 1))
    assert spans(fuse([twice, across])) == [("x", 1.2, 2.6, 0.95), ("x", 2, 3, 0.4)]


@given(ROWS)
def test_a_system_fused_with_itself_is_unchanged(rows):
    assert spans(fuse([system(rows)] * 3, "combmnz")) == spans(system(rows))


@given(ROWS, ROWS, ROWS)
def test_fusion_loses_no_score_and_ignores_the_order_of_hits(first, second, third):
    fused = fuse([system(first), system(second), system(third)])
    assert fused.score.sum() == approx(sum(row[3] for row in first + second + third) / 12)
    assert spans(fused) == spans(fuse([system(rows[::-1]) for rows in (first, second, third)]))


def test_lists_that_give_one_id_to_two_terms_are_not_fused():
    first, second = (scored(1).replace(terms=[Term(text, "KW-1")]) for text in ("cat", "dog"))
    with pytest.raises(InputError, match="KW-1"):
        fuse([first, second])

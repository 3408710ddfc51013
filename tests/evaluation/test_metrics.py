import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from kwsfst.errors import InputError
from kwsfst.evaluation import (
    Trials,
    bootstrap,
    equal_error_rate,
    expected_calibration_error,
    normalised_cross_entropy,
    paired_bootstrap,
)

ROWS = st.lists(st.tuples(st.integers(0, 6), st.booleans(), st.integers(0, 2)), min_size=1, max_size=25)


def one_term(scores, correct, targets, duration=3600):
    return Trials.from_columns(scores, correct, [0] * len(scores), [targets], duration)


@given(ROWS)
def test_twv_is_its_definition_tried_at_every_threshold(rows):
    targets = [1 + sum(right for _, right, term in rows if term == asked) for asked in range(3)]

    def twv(asked, threshold):
        accepted = [right for score, right, term in rows if term == asked and score >= threshold]
        return sum(accepted) / targets[asked] - 999.9 * accepted.count(False) / (5000 - targets[asked])

    table = np.array([[twv(asked, threshold) for asked in range(3)] for threshold, _, _ in rows])
    trials = Trials.from_columns(*zip(*rows, strict=True), targets, 5000)
    assert trials.atwv() == approx(np.mean([twv(asked, 0.5) for asked in range(3)]))
    assert trials.mtwv()[0] == approx(table.mean(axis=1).max())
    assert trials.otwv() == approx(table.max(axis=0).mean())
    assert trials.stwv() == approx(np.mean([1 - 1 / count for count in targets]))


def test_a_term_that_is_never_spoken_costs_nothing():
    trials = Trials.from_columns([0.9, 0.9], [True, False], [0, 1], [1, 0], 100)
    assert (trials.atwv(), trials.mtwv(), trials.fom()) == (1, (1, 0.9), 1)
    assert math.isnan(trials.of_terms([1]).atwv())


def test_the_figure_of_merit_averages_detections_before_each_of_ten_false_alarms():
    # In an hour: 1 of 4 is found before the first two false alarms, and 2 of 4 before the other eight.
    correct = [True, False, False, True] + [False] * 8 + [True]
    trials = one_term(-np.arange(13), correct, 4)
    assert trials.fom() == trials.pooled_fom() == approx((2 * 1 / 4 + 8 * 2 / 4) / 10)


def test_a_tie_has_the_figure_of_merit_of_its_orders_averaged():
    orders = [one_term([3, 2, 1], np.arange(3) == place, 1).fom() for place in range(3)]
    assert one_term([1, 1, 1], [True, False, False], 1).fom() == approx(np.mean(orders))


def test_the_miss_rate_is_the_best_within_the_allowed_false_alarms():
    trials = one_term([5, 4, 3, 2, 1], [True, False, True, False, True], 4, 1004)
    assert [trials.miss_rate_at(rate) for rate in (0, 0.001, 0.0015, 1)] == [0.75, 0.5, 0.5, 0.25]


def test_the_equal_error_rate_of_two_gaussians_is_their_overlap():
    scores = np.random.default_rng(0).normal(np.repeat([0, 2], 20000))
    assert equal_error_rate(scores, np.repeat([False, True], 20000)) == approx(0.1587, abs=0.005)


@pytest.mark.parametrize("scores, rate", [([0, 0, 1, 1], 0), ([1, 1, 0, 0], 1), ([1, 1, 1, 1], 0.5)])
def test_the_equal_error_rate_of_the_extremes(scores, rate):
    assert equal_error_rate(scores, [False, False, True, True]) == rate


def test_cross_entropy_is_zero_for_the_prior_and_one_for_certainty():
    correct = [True, False, False, False]
    assert normalised_cross_entropy([0.25] * 4, correct) == approx(0)
    assert normalised_cross_entropy([1, 0, 0, 0], correct) == approx(1, abs=1e-5)
    assert normalised_cross_entropy([0.75, 0.25], [True, False]) == approx(1 + math.log2(0.75))
    assert math.isnan(normalised_cross_entropy([-3, -9], [True, False]))


def test_calibration_error_weighs_bins_by_their_hits():
    assert expected_calibration_error([0.95, 0.25, 0.25, 0.25], [True, True, False, False]) == approx(
        (0.05 + 3 * (1 / 3 - 0.25)) / 4
    )


def test_a_bootstrap_interval_is_about_two_standard_errors_wide():
    values = np.random.default_rng(1).normal(size=400)
    mean, low, high = bootstrap([*values, np.nan])
    assert (mean - low, high - mean) == approx((1.96 * values.std() / 20,) * 2, rel=0.1)


def test_pairing_finds_a_small_steady_gain_that_the_spread_over_terms_hides():
    random = np.random.default_rng(2)
    first, noise = random.normal(size=300), random.normal(0, 0.02, 300)
    gain = paired_bootstrap(first, first + 0.02 + noise)
    assert 0 < gain.low < 0.02 < gain.high
    assert gain.p_value < 0.01
    assert paired_bootstrap(first, first + noise - noise.mean()).p_value > 0.9


def test_a_duration_in_the_wrong_unit_is_refused():
    with pytest.raises(InputError, match="check the duration"):
        one_term([1], [True], 20, duration=3.5)

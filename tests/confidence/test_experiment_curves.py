import numpy as np
from pytest import approx

from kwsfst.evaluation import equal_error_rate
from tools.experiment_corpus import Curves, draws


def test_a_resampled_error_rate_is_that_of_the_resampled_hits():
    random = np.random.default_rng(0)
    correct, group, samples = random.random(300) < 0.3, random.integers(0, 10, 300), draws(10)[:5]
    score = random.normal(correct).round(1)
    copies = samples.astype(int)[:, group]
    expected = [equal_error_rate(score.repeat(n), correct.repeat(n)) for n in copies]
    assert Curves.of(score, correct, group, samples).equal_error_rate() == approx(expected, abs=1e-6)

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from kwsfst.audio.dtw import Segments, distances


def plain(a, b, band):
    n, m, cost = len(a), len(b), cdist(a, b, "cosine")
    total = np.full((n + 1, m + 1), np.inf)
    total[0, 0] = 0
    for i in range(n):
        for j in range(m):
            if abs((i + 0.5) / n - (j + 0.5) / m) <= band + 0.5 / n + 0.5 / m + 1e-12:
                total[i + 1, j + 1] = cost[i, j] + min(total[i, j] + cost[i, j], total[i, j + 1], total[i + 1, j])
    return total[n, m] / (n + m)


@given(st.lists(st.integers(1, 25), min_size=1, max_size=4), st.sampled_from([0.0, 0.125, 0.25, 1.0]))
def test_the_kernel_agrees_with_the_plain_recurrence(lengths, band):
    rng = np.random.default_rng(lengths)
    matrices = [rng.normal(size=(length, 3)) for length in lengths]
    expected = np.array([[plain(a, b, band) for b in matrices] for a in matrices])
    assert distances(Segments.of(matrices), band=band) == pytest.approx(expected, abs=1e-5)
    assert distances(Segments.of(matrices[-1:]), Segments.of(matrices), band) == pytest.approx(expected[-1:], abs=1e-5)


def test_blocks_and_threads_do_not_change_the_distances():
    rng = np.random.default_rng(0)
    matrices = [rng.normal(size=(rng.integers(5, 40), 4)) for _ in range(60)]
    found = distances(Segments.of(matrices), jobs=2)
    for a, b in rng.integers(60, size=(20, 2)):
        assert found[a, b] == pytest.approx(plain(matrices[a], matrices[b], 0.25), abs=1e-5)


def test_slower_speech_is_no_further_away():
    word = np.eye(6)
    assert distances(Segments.of([word, np.repeat(word, [1, 2, 3, 2, 1, 2], axis=0)]))[0, 1] < 1e-6


def test_an_empty_segment_is_refused():
    with pytest.raises(ValueError, match="at least one frame"):
        distances(Segments.of([np.ones((2, 3)), np.ones((0, 3))]))


def test_the_logarithmic_distance_of_square_roots_is_bhattacharyyas():
    p, q = np.array([[0.9, 0.1]]), np.array([[0.2, 0.8]])
    found = distances(Segments.of([np.sqrt(p), np.sqrt(q)]), logarithmic=True)
    assert found[0, 1] == pytest.approx(-np.log(np.sqrt(p * q).sum()), abs=1e-6)

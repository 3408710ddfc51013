import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kwsfst.confidence.papers.graph import Edges, Similarities, Weights, random_walk


@given(st.integers(1, 9), st.integers(0, 3), st.integers(1, 5), st.floats(0, 0.6), st.floats(0, 0.35))
def test_the_iterated_walk_is_the_closed_form_of_equations_3_and_4(hits, samples, k, alpha, gamma):
    rng, size = np.random.default_rng([hits, samples, k]), hits + samples
    apart = np.triu(rng.random((size, size)), 1)
    apart += apart.T
    similarity, initial = np.exp(-3 * apart), np.append(rng.random(hits), np.ones(samples))
    nearest = [sorted(set(range(size)) - {i}, key=lambda j: apart[i, j])[:k] for i in range(size)]
    linked = [[j for j in range(size) if j in nearest[i] or i in nearest[j]] for i in range(size)]
    matrix = np.zeros((size, size))
    for i in range(size):
        for j in linked[i]:
            matrix[i, j] = (alpha if j < hits else gamma) * similarity[i, j] / similarity[j, linked[j]].sum()
    expected = np.linalg.solve(np.eye(size) - matrix, (1 - alpha - gamma) * initial)

    weights = Weights(alpha=alpha, gamma=gamma, neighbours=k, sharpness=3)
    found = random_walk(Edges.nearest(apart, np.arange(size)), initial, np.arange(size) >= hits, weights)
    assert found == pytest.approx(expected, abs=1e-6)


def test_rms_is_equations_1_and_2():
    none = Edges.concatenate([])
    to_samples = -np.log([[0.5, 0.3, np.nan], [np.nan] * 3, [np.nan] * 3])
    alike = Similarities(np.array([True, True, False]), to_samples, none, none)
    found = alike.rms(np.array([0.9, 0.2, 0.7]), Weights(delta=0.25, sharpness=1))
    assert found == pytest.approx([0.9**0.25 * 0.4**0.75, 0.2, np.nan], nan_ok=True)


def test_a_sample_lifts_the_hit_that_sounds_like_it():
    apart = np.array([[0, 0.5, 0.1], [0.5, 0, 0.9], [0.1, 0.9, 0]])
    edges = Edges.nearest(apart[:2, :2], np.arange(2)), Edges.nearest(apart, np.arange(3))
    alike, confidence = Similarities(np.ones(2, bool), apart[:2, 2:], *edges), np.array([0.1, 0.1])
    weights = Weights(delta=0.5, alpha=0.0, gamma=0.5, neighbours=1)
    assert alike.gbr(confidence, weights) == pytest.approx([0.1, 0.1])
    # G(sample) = 0.5, all of which goes to the first hit.
    assert alike.gbrws(confidence, weights) == pytest.approx(np.sqrt([0.1 * (0.05 + 0.5 * 0.5), 0.1 * 0.05]))


def test_samples_that_are_nearly_the_same_lift_a_hit_only_if_they_are_not_linked():
    apart = np.array([[0, 0.5, 0.5], [0.5, 0, 0], [0.5, 0, 0]])
    alike = Similarities(np.ones(1, bool), apart[:1, 1:], Edges.concatenate([]), Edges.nearest(apart, np.arange(3)))
    weights = Weights(delta=0.0, alpha=0.0, gamma=0.5, sharpness=40)
    assert alike.gbrws(np.array([0.1]), weights) == pytest.approx([0.05], abs=1e-6)
    assert alike.gbrws(np.array([0.1]), weights._replace(linked_samples=False)) == pytest.approx([0.05 + 2 * 0.25])


def test_without_samples_a_likely_hit_lifts_the_one_that_sounds_like_it():
    apart = np.array([[0, 0.1, 0.9], [0.1, 0, 0.9], [0.9, 0.9, 0]])
    edges = Edges.nearest(apart, np.arange(3))
    _, near, far = Similarities(np.ones(3, bool), apart[:, :0], edges, edges).gbr(np.array([0.9, 0.1, 0.1]), Weights())
    assert near > 0.15
    assert far < 0.1

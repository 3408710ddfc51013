from itertools import combinations_with_replacement

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kwsfst.audio.alignment import SKIP_COST, Chains, Stretches, align
from kwsfst.audio.filterbank import log_mel, mfcc, normalise
from kwsfst.audio.network import Network


def test_the_filterbank_is_kaldis():
    knf = pytest.importorskip("kaldi_native_fbank")
    samples = np.random.default_rng(0).normal(0, 0.1, 8000).astype(np.float32)
    options = knf.FbankOptions()
    options.frame_opts.dither, options.frame_opts.snip_edges, options.frame_opts.remove_dc_offset = 0, False, False
    options.mel_opts.num_bins, options.mel_opts.high_freq = 40, 7600
    kaldi = knf.OnlineFbank(options)
    kaldi.accept_waveform(16000, (32768 * samples).tolist())
    kaldi.input_finished()
    expected = np.array([kaldi.get_frame(t) for t in range(kaldi.num_frames_ready)])
    np.testing.assert_allclose(log_mel(samples), expected, atol=2e-3)


@pytest.mark.parametrize("frames", [1, 200, 3500])
def test_the_microphones_gain_and_colour_do_not_reach_the_features(frames):
    energies = np.random.default_rng(0).normal(size=(frames, 40)) + 12
    np.testing.assert_allclose(normalise(energies + np.linspace(2, 3, 40)), normalise(energies), atol=0.02)
    np.testing.assert_allclose(mfcc(energies + 3), mfcc(energies), atol=0.02)


def test_digital_silence_has_finite_features():
    assert np.isfinite(mfcc(log_mel(np.zeros(4000)))).all()


def test_the_gradients_match_finite_differences():
    rng = np.random.default_rng(1)
    network, trace = Network.random(5, 4, 8, 6, (3, 5), rng), []
    inputs, errors = rng.normal(size=(7, 5)).astype(np.float32), rng.normal(size=(7, 4)).astype(np.float32)
    network.forward(inputs, trace)
    for weight, gradient in zip(network.weights, network.gradients(trace, errors), strict=True):
        step, losses = 5e-4 * rng.normal(size=weight.shape).astype(np.float32), []
        for factor in (1, -2):
            weight += factor * step
            losses.append(float((network.forward(inputs) * errors).sum()))
        weight += step
        assert (losses[0] - losses[1]) / 2 == pytest.approx((gradient * step).sum(), rel=0.03, abs=2e-6)


def best_by_enumeration(scores, states, start, end, slack, drift_cost):
    best = -np.inf
    for first in range(max(start - slack, 0), start + slack + 1):
        for last in range(max(end - slack, first + 1), min(end + slack, len(scores)) + 1):
            for path in combinations_with_replacement(range(len(states)), last - first):
                if np.diff([-1, *path, len(states)]).max() <= 3:
                    skipped = sum(state != 0 for link, state in enumerate(states) if link not in path)
                    total = sum(scores[first + t, states[link]] for t, link in enumerate(path)) - SKIP_COST * skipped
                    best = max(best, total - drift_cost * (abs(first - start) + abs(last - end)))
    return best


@given(st.integers(0, 99), st.integers(0, 2), st.integers(1, 4), st.integers(0, 1))
def test_the_alignment_is_the_best_of_all_paths_and_variants(seed, start, length, slack):
    scores = 3 * np.random.default_rng(seed).normal(size=(6, 5)).astype(np.float32)
    chains = Chains.of([[(["a", "b"], 0.5), (["ba"], 0.25), (["ax"], 0.25)]], "ab")
    found = align(scores, chains, Stretches(*np.array([[0], [start], [start + length], [0], [6]])), slack, 0.5)
    each = [best_by_enumeration(scores, s, start, start + length, slack, 0.5) for s in ([1, 2, 0, 3, 4], [3, 4, 1, 2])]
    assert found.score[0] == pytest.approx(max(each[0], each[1] + np.log(0.5)), abs=1e-4)


def test_rough_times_move_to_where_the_phones_are():
    said = [0, 0, 0, 3, 4, 4, 1, 2, 0, 0]
    chains = Chains.of([[(["ba"], 1.0)], [(["x"], 1.0)]], "ab")
    found = align(6 * np.eye(5)[said] - 5, chains, Stretches(*np.array([[1, 0], [2, 1], [9, 9], [0, 0], [10, 10]])), 2)
    assert np.isnan(found.score[0])
    assert (found.start[1], found.end[1], chains.state[found.link].tolist()) == (3, 8, said[3:8])

"""The phone network as a source of features and of likelihoods."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from kwsfst.audio.alignment import PLACES, SILENCE, SKIP_COST, phone_of, state_count
from kwsfst.audio.dtw import unit_rows
from kwsfst.audio.filterbank import BANDS, STRIDE, log_mel, normalise, warp_matrix
from kwsfst.audio.fitting import CONTEXT, log_softmax
from kwsfst.audio.network import Network
from kwsfst.audio.speech import UNLABELLED
from kwsfst.confidence.acoustic.cache import FeatureCache
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import fast_kernel
from kwsfst.values.utterance import Utterance

# The network hears each utterance as from three lengths of vocal tract, and its logits are averaged.
_WARPS = (0.95, 1.0, 1.05)
_BLOCK, _OVERLAP = 2000, 32
PRIOR_SCALE = 0.5
FLOOR = -10.0
_BIGRAM_SCALE = 0.5


@dataclass(frozen=True, eq=False)
class PhoneModel:
    """A frame of its features holds the log posteriors of the states, then those of the places in a word.

    `log_prior` is for each state. `bigram[p, q]` is the log probability of phone q after p; phone 0 is silence.
    """

    phones: tuple[str, ...]
    network: Network
    log_prior: Array
    bigram: Array
    logarithmic: bool = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        states, weights = state_count(len(self.phones)), self.network.weights
        found = len(weights[0]), len(weights[-1]), self.log_prior.shape, self.bigram.shape
        if found != (self.inputs, states + PLACES, (states,), (len(self.phones) + 1,) * 2):
            raise ValueError("the network does not fit its phones")

    @property
    def inputs(self) -> int:
        return BANDS * len(CONTEXT)

    @property
    def width(self) -> int:
        """Of its points."""
        return len(self.phones) + 1

    @classmethod
    def of(cls, phones: tuple[str, ...], network: Network, states: Array, **more: Any) -> Self:
        """With the priors of a run of labelled frames. Weights are rounded as they will be when saved."""
        states, size = states[states != UNLABELLED], len(phones) + 1
        counts = np.bincount(states, minlength=state_count(len(phones))) + 10.0
        spoken = phone_of(states)
        spoken = spoken[np.diff(spoken, prepend=-1) != 0]
        pairs = np.bincount(spoken[:-1] * size + spoken[1:], minlength=size**2).reshape(size, size) + 2.0
        network = Network([weight.astype(np.float16).astype(np.float32) for weight in network.weights])
        log_prior, bigram = np.log(counts / counts.sum()), np.log(pairs / pairs.sum(axis=1, keepdims=True))
        return cls(phones, network, log_prior, bigram, **more)

    @cached_property
    def digest(self) -> str:
        weights = b"".join(weight.tobytes() for weight in self.network.weights)
        return f"network 2, {_WARPS}, {hashlib.sha256(weights).hexdigest()}"

    def frames(self, cache: FeatureCache, utterance: Utterance) -> Array:
        return cache.derived(self.digest, utterance, self.of_filterbank)

    def of_samples(self, samples: Array) -> Array:
        return self.of_filterbank(log_mel(samples))

    def of_filterbank(self, energies: Array) -> Array:
        return self.of_normalised(normalise(energies))

    def of_normalised(self, energies: Array, warps: tuple[float, ...] | None = None) -> Array:
        warps = warps or _WARPS
        count = -(-len(energies) // STRIDE)
        context = np.clip(STRIDE * np.arange(count)[:, None] + CONTEXT, 0, len(energies) - 1)
        logits = np.zeros((count, len(self.log_prior) + PLACES), np.float32)
        for factor in warps:
            warped = energies @ warp_matrix(factor)
            for first in range(0, count, _BLOCK):
                low = max(0, first - _OVERLAP)
                inputs = warped[context[low : first + _BLOCK + _OVERLAP]].reshape(-1, BANDS * len(CONTEXT))
                logits[first : first + _BLOCK] += self.network.forward(inputs)[first - low :][:_BLOCK] / len(warps)
        return self.log_posteriors(logits)

    @staticmethod
    def log_posteriors(logits: Array) -> Array:
        return np.maximum(np.hstack([log_softmax(logits[:, :-PLACES]), log_softmax(logits[:, -PLACES:])]), -20)

    def states(self, frames: Array) -> Array:
        return frames[:, : len(self.log_prior)]

    def places(self, frames: Array) -> Array:
        return frames[:, len(self.log_prior) :][:, :PLACES]

    def posteriors(self, frames: Array) -> Array:
        """Each phone's probability in each frame, silence first."""
        states = np.exp(self.states(frames), dtype=np.float32)
        return np.hstack([states[:, :1], states[:, 1::2] + states[:, 2::2]])

    def points(self, frames: Array) -> Array:
        # Square roots make the distance Bhattacharyya's. Models of format 1 take the plain cosine of fourth roots.
        return unit_rows(self.posteriors(frames) ** (0.5 if self.logarithmic else 0.25))

    def likelihoods(self, frames: Array) -> Array:
        """Each state's scaled log likelihood."""
        scores = np.maximum(self.states(frames), FLOOR, dtype=np.float32)
        return scores - (PRIOR_SCALE * self.log_prior).astype(np.float32)

    def free_loop(self, likelihoods: Array) -> Array:
        """Each frame's share of the best path through any phones."""
        return _best_path_scores(likelihoods, self._loop)

    @cached_property
    def _loop(self) -> Array:
        """The log weight of each move between states, with the costs of skipping that a term's alignment has."""
        states = np.arange(len(self.log_prior))
        first_half, second_half = states % 2 == 1, (states % 2 == 0) & (states != SILENCE)
        moves = _BIGRAM_SCALE * self.bigram[np.ix_(phone_of(states), phone_of(states))]
        moves -= SKIP_COST * (first_half[:, None] * 1.0 + second_half)
        moves[states, states] = moves[first_half, second_half] = 0
        return moves.astype(np.float32)


@fast_kernel
def _best_path_scores(scores: Array, moves: Array) -> Array:
    """What each frame adds to the Viterbi path's score."""
    count, states = scores.shape
    totals = np.empty((count, states), np.float32)
    for t in range(count):
        now = totals[t]
        for q in range(states):
            now[q] = -1e30 if t else 0
        if t:
            best = np.float32(-1e30)
            for p in range(states):
                best = max(best, totals[t - 1, p])
            for p in range(states):
                behind, move = totals[t - 1, p] - best, moves[p]
                if behind > -12:
                    for q in range(states):
                        now[q] = max(now[q], behind + move[q])
        for q in range(states):
            now[q] += scores[t, q]
    shares = np.zeros(count, np.float32)
    following = -1
    for t in range(count - 1, -1, -1):
        state, best = 0, np.float32(-1e30)
        for p in range(states):
            value = totals[t, p] + moves[p, following] if following >= 0 else totals[t, p]
            if value > best:
                state, best = p, value
        if following >= 0:
            shares[t + 1] += moves[state, following]
        shares[t] += scores[t, state]
        following = state
    return shares

"""Transcribed speech as one run of frames, and the phones in it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kwsfst.audio.alignment import SILENCE, Chains, Stretches, Variant, align, ranges, state_count
from kwsfst.lattice.lattice import TimedWord
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.text.folding import fold

UNLABELLED = -1


class Labels(NamedTuple):
    """Each frame's state and place in its word; UNLABELLED in a word that could not be aligned."""

    state: Array
    place: Array


@dataclass(frozen=True)
class Speech:
    """Utterances end to end: utterance `u` has the frames `first[u]:first[u + 1]`.

    `tokens` are the spoken words in order; a token's entry is its position in `words` and in `chains`.
    """

    first: Array
    words: list[str]
    tokens: Stretches
    utterance: Array
    phones: tuple[str, ...]
    chains: Chains

    @classmethod
    def of(
        cls,
        lengths: Sequence[int],
        transcripts: Sequence[Sequence[TimedWord]],
        shift: Seconds,
        pronounce: Callable[[list[str]], list[list[Variant]]],
        phones: Sequence[str] | None = None,
    ) -> "Speech":
        """Without `phones`, they are the ones that the words use. Words outside their audio are left out."""
        first = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)
        ids: dict[str, int] = {}
        rows = [
            (ids.setdefault(fold(word), len(ids)), utterance, round(start / shift), round(end / shift))
            for utterance, transcript in enumerate(transcripts)
            for word, start, end in transcript
        ]
        entry, utterance, start, end = np.array(rows, np.int64).reshape(-1, 4).T
        low, high = first[utterance], first[utterance + 1]
        keep = (start >= 0) & (low + start < high) & (low + end <= high + 2)
        end = np.minimum(low + np.maximum(end, start + 1), high)
        tokens = Stretches(*(column[keep] for column in (entry, low + start, end, low, high)))
        entries = pronounce(list(ids))
        if phones is None:
            phones = sorted({phone for entry in entries for words, _ in entry for word in words for phone in word})
        chains = Chains.of(entries, phones)
        return cls(
            first, list(ids), tokens, utterance[keep], tuple(phones), chains.doubled() if shift < 0.02 else chains
        )

    def _labels(self, frames: Array, links: Array) -> Labels:
        state, place = np.full(self.first[-1], SILENCE), np.zeros(self.first[-1], np.int64)
        state[ranges(self.tokens.start, self.tokens.end - self.tokens.start)] = UNLABELLED
        state[frames], place[frames] = self.chains.state[links], self.chains.place[links]
        return Labels(state, place)

    def flat_start(self) -> Labels:
        """Each word's frames, shared evenly among the states of its likeliest pronunciation."""
        chains, tokens = self.chains, self.tokens
        known = np.diff(chains.variants)[tokens.entry] > 0
        variant, start, length = chains.variants[tokens.entry[known]], tokens.start[known], tokens.end[known]
        length = length - start
        frames = ranges(start, length)
        progress = (frames - np.repeat(start, length) + 0.5) / np.repeat(length, length)
        steps = (progress * np.repeat(np.diff(chains.links)[variant], length)).astype(np.int64)
        return self._labels(frames, np.repeat(chains.links[variant], length) + steps)

    def realign(self, scores: Array) -> Labels:
        """The best states within each word's times, given a log likelihood for each frame and state."""
        found = align(scores, self.chains, self.tokens)
        return self._labels(found.frame, found.link)

    def find_phones(self, features: Array, rounds: int = 5) -> Labels:
        """Labels from a flat start, by Viterbi training of one Gaussian a state with a shared covariance."""
        from scipy.sparse import csr_matrix

        labels, states = self.flat_start(), state_count(len(self.phones))
        features = features - features.mean(axis=0, dtype=np.float64).astype(np.float32)
        total = (features.T @ features).astype(np.float64)
        ridge = np.diag(1e-4 * np.diag(total) + 1e-9)
        for _ in range(rounds):
            frames = np.flatnonzero(labels.state != UNLABELLED)
            members = csr_matrix(
                (np.ones(len(frames), np.float32), (labels.state[frames], frames)), (states, len(features))
            )
            counts = np.bincount(labels.state[frames], minlength=states)[:, None] + 1.0
            means = members @ features / counts
            weights = np.linalg.solve((total - means.T @ (means * counts) + ridge) / len(features), means.T)
            scores = features @ weights.astype(np.float32)
            scores -= (0.5 * np.einsum("sd,ds->s", means, weights)).astype(np.float32)
            labels = self.realign(scores)
        return labels

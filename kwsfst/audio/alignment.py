"""Viterbi alignment of pronunciations with stretches of frame scores."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel

# A pronunciation: the phones of each word, and its probability.
Variant: TypeAlias = tuple[Sequence[Sequence[str]], float]

# State 0 is silence. Phone p, counted from 1, has the states 2p - 1 and 2p: its first and second half.
SILENCE = 0
# A state's place in its word.
OUTSIDE, INITIAL, INTERNAL, FINAL, WHOLE = range(5)
PLACES = 5

SKIP_COST = 3.0
_IMPOSSIBLE = -1e30


def state_count(phones: int) -> int:
    return 2 * phones + 1


def phone_of(states: Array) -> Array:
    return (states + 1) // 2


def ranges(first: Array, count: Array) -> Array:
    """The runs `first[i]`, `first[i] + 1`, ... of `count[i]` numbers each, end to end."""
    return np.arange(np.sum(count)) + np.repeat(first - (np.cumsum(count) - count), count)


class _Numbers(dict[str, int]):
    """Each phone's number, or 0. A lexicon may differ from the model's in case and in CMUdict's stress marks."""

    def __init__(self, phones: Sequence[str]) -> None:
        super().__init__({phone: number for number, phone in enumerate(phones, 1)})
        self._folded = {phone.lower(): number for phone, number in self.items()}

    def __missing__(self, phone: str) -> int:
        return self.setdefault(phone, self._folded.get(phone.lower(), self._folded.get(phone.lower().rstrip("012"), 0)))


class Chains(NamedTuple):
    """Left-to-right models of words or terms.

    Entry `e` has the variants `variants[e]:variants[e + 1]`, and variant `v` the links `links[v]:links[v + 1]`.
    Each link has a `state`, a `place` in its word, and the cost of skipping it.
    """

    variants: Array
    log_prior: Array
    links: Array
    state: Array
    place: Array
    skip: Array

    @classmethod
    def of(cls, entries: Iterable[Sequence[Variant]], phone_set: Sequence[str]) -> "Chains":
        """Variants with a phone that `phone_set` lacks are left out. A pause may fall between words."""
        phones = _Numbers(phone_set)
        variants, priors, links, state, place = [0], [], [0], [], []
        for entry in entries:
            for words, probability in entry:
                if not words or not all(word and all(phones[phone] for phone in word) for word in words):
                    continue
                for word in words:
                    state += [2 * phones[phone] - half for phone in word for half in (1, 0)] + [SILENCE]
                    inner = [INTERNAL] * (2 * len(word) - 4)
                    place += ([INITIAL] * 2 + inner + [FINAL] * 2 if len(word) > 1 else [WHOLE] * 2) + [OUTSIDE]
                del state[-1], place[-1]
                links.append(len(state))
                priors.append(np.log(max(probability / entry[0][1], 1e-9)))
            variants.append(len(priors))
        states = np.array(state, np.int64)
        skip = np.where(states == SILENCE, 0.0, SKIP_COST)
        first_variants, first_links = np.array(variants, np.int64), np.array(links, np.int64)
        return cls(first_variants, np.array(priors, float), first_links, states, np.array(place, np.int64), skip)

    def doubled(self) -> "Chains":
        """The same models for frames of about 10 ms, in which a phone should last four frames or more."""
        state, place, skip = (np.repeat(column, 2) for column in (self.state, self.place, 3 * self.skip))
        return Chains(self.variants, self.log_prior, 2 * self.links, state, place, skip)


class Stretches(NamedTuple):
    """Entry `entry[i]` is thought to fill frames `start[i]:end[i]`, and must lie within `low[i]:high[i]`."""

    entry: Array
    start: Array
    end: Array
    low: Array
    high: Array


class Alignment(NamedTuple):
    """For each stretch, its best path's `score` (NaN where none fits), `variant` and frames `start:end`.

    `link` holds the link of every frame of those paths, end to end.
    """

    score: Array
    variant: Array
    start: Array
    end: Array
    link: Array

    @property
    def frame(self) -> Array:
        """The frame of each element of `link`."""
        return ranges(self.start, self.end - self.start)

    @property
    def stretch(self) -> Array:
        """The stretch of each element of `link`."""
        return np.repeat(np.arange(len(self.score)), self.end - self.start)


def align(scores: Array, chains: Chains, stretches: Stretches, slack: int = 0, drift_cost: float = 0.0) -> Alignment:
    """The best path through each stretch's entry. `scores` has a log likelihood for each frame and state.

    Either end may move up to `slack` frames, at `drift_cost` a frame. A path may skip two links at a time, so a
    phone can be one frame long, or missing.
    """
    entry, start, end, low, high = (np.ascontiguousarray(column, np.int64) for column in stretches)
    low = np.maximum(np.maximum(low, start - slack), 0)
    high = np.maximum(np.minimum(np.minimum(high, end + slack), len(scores)), low)
    if len(entry) and not 0 <= entry.min() <= entry.max() < len(chains.variants) - 1:
        raise ValueError("a stretch names an entry that does not exist")
    if chains.state.max(initial=0) >= scores.shape[1]:
        raise ValueError("the scores have too few states")
    count, longest = len(entry), int(np.diff(chains.links).max(initial=0))
    found = Alignment(
        np.full(count, np.nan),
        np.zeros(count, np.int64),
        low.copy(),
        low.copy(),
        np.empty(np.sum(high - low), np.int32),
    )
    moves = np.empty((int(np.max(high - low, initial=0)), longest), np.int8)
    scores = np.require(scores, np.float32, ["C", "W"])
    _viterbi(scores, chains, Stretches(entry, start, end, low, high), slack, float(drift_cost), moves, found)
    return found._replace(link=found.link[: np.sum(found.end - found.start)])


@kernel
def _viterbi(
    scores: Array, chains: Chains, stretches: Stretches, slack: int, drift_cost: float, moves: Array, found: Alignment
) -> None:
    # Three cells of padding stand before the first link; the third is where a path enters.
    cells = np.empty(moves.shape[1] + 3)
    skip = np.zeros(moves.shape[1] + 3)
    written = 0
    for i in range(len(stretches.entry)):
        low, entry, best = stretches.low[i], stretches.entry[i], _IMPOSSIBLE / 2
        for variant in range(chains.variants[entry], chains.variants[entry + 1]):
            first = chains.links[variant]
            links = chains.links[variant + 1] - first
            for j in range(links + 3):
                cells[j] = _IMPOSSIBLE
                skip[j] = chains.skip[first + j - 3] if j >= 3 else 0.0
            last_frame, last_link = -1, 0
            for t in range(low, stretches.high[i]):
                drift = abs(t - stretches.start[i])
                cells[2] = chains.log_prior[variant] - drift_cost * drift if drift <= slack else _IMPOSSIBLE
                for j in range(links + 2, 2, -1):
                    value, move = cells[j], 0
                    if cells[j - 1] > value:
                        value, move = cells[j - 1], 1
                    if cells[j - 2] - skip[j - 1] > value:
                        value, move = cells[j - 2] - skip[j - 1], 2
                    if cells[j - 3] - skip[j - 1] - skip[j - 2] > value:
                        value, move = cells[j - 3] - skip[j - 1] - skip[j - 2], 3
                    cells[j] = value + scores[t, chains.state[first + j - 3]]
                    moves[t - low, j - 3] = move
                drift = abs(t + 1 - stretches.end[i])
                if drift <= slack:
                    cost = drift_cost * drift
                    for j in range(links + 2, max(links - 1, 2), -1):
                        if cells[j] - cost > best:
                            best, last_frame, last_link = cells[j] - cost, t, j - 3
                        cost += skip[j]
            if last_frame >= 0:
                t, link = last_frame + 1, last_link
                while link >= 0:
                    t -= 1
                    found.link[written + t - low] = first + link
                    link -= moves[t - low, link]
                found.score[i], found.variant[i], found.start[i], found.end[i] = best, variant, t, last_frame + 1
        for t in range(found.start[i], found.end[i]):
            found.link[written + t - found.start[i]] = found.link[written + t - low]
        written += found.end[i] - found.start[i]

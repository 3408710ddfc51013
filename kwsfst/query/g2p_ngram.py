"""An n-gram model of graphones with modified Kneser-Ney smoothing (Chen and Goodman), and its beam search."""

from typing import Any, NamedTuple

import numpy as np

from kwsfst.query.g2p_align import Sequences
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import inline, kernel

NATS = 0.08  # the unit of stored costs
_MAX_NODES = 1_500_000  # a very large lexicon gets a lower order
_DISCOUNT = 1.1  # the usual discounts are a little too small for unseen words


class NGram(NamedTuple):
    """A trie of n-grams, by length. Node 0 is the empty history; node `1 + t` is the token `t`.

    The children of node `n` are `first[n]:first[n + 1]`, in order of `token`. `cost` is that of the node's last
    token after its others. `shorter` is the node without its first token, reached at the cost `backoff`.
    The last token of the model starts and ends every sequence.
    """

    first: Array
    token: Array
    cost: Array
    backoff: Array
    shorter: Array

    def stored(self) -> list[Array]:
        small = [np.diff(self.first), self.token]
        return [*(a.astype(np.min_scalar_type(a.max())) for a in small), self.cost, self.backoff, self.shorter]

    @classmethod
    def restored(cls, children: Array, token: Array, cost: Array, backoff: Array, shorter: Array) -> "NGram":
        first = np.ones(len(children) + 1, np.int32)
        first[1:] += np.cumsum(children, dtype=np.int32)
        costs = cost.astype(np.uint8), backoff.astype(np.uint8)
        return cls(first, token.astype(np.int32), *costs, shorter.astype(np.int32))

    def is_sound(self, tokens: int) -> bool:
        """Whether a search stays within the arrays, and ends."""
        nodes = len(self.token)
        return bool(
            nodes > tokens + 1
            and nodes == len(self.cost) == len(self.backoff) == len(self.shorter) == len(self.first) - 1
            and self.first[-1] == nodes
            and self.first[1] == tokens + 2
            and (np.diff(self.first) >= 0).all()
            and (self.token[1 : tokens + 2] == np.arange(tokens + 1)).all()
            and 0 <= self.token.min() <= self.token.max() <= tokens
            and self.shorter.min() >= 0
            and (self.shorter[1:] < np.arange(1, nodes)).all()
        )


class _Level(NamedTuple):
    parent: Array
    token: Array
    shorter: Array
    occurrences: Array
    initial: Array


def estimate(sequences: Sequences, tokens: int, order: int) -> NGram:
    """The interpolated model of sequences of the tokens `0:tokens`."""
    levels = _count(sequences, tokens, order)
    sizes = [1] + [len(level.token) for level in levels]
    bases = np.cumsum([0, *sizes])
    lower = np.array([1 / (tokens + 1)])
    probabilities, backoffs, children = [np.ones(1)], [], []
    for n, level in enumerate(levels):
        count = level.occurrences
        if n + 1 < len(levels):
            contexts = np.bincount(levels[n + 1].shorter, minlength=len(count))
            count = np.where(level.initial, count, contexts)
        taken = _discounts(count)[np.minimum(count, 3)]
        total = np.bincount(level.parent, count, sizes[n])
        spare = np.divide(np.bincount(level.parent, taken, sizes[n]), total, out=np.ones(sizes[n]), where=total > 0)
        lower = (count - taken) / total[level.parent] + spare[level.parent] * lower[level.shorter]
        probabilities.append(lower)
        backoffs.append(spare)
        children.append(np.bincount(level.parent, minlength=sizes[n]))
    return NGram.restored(
        np.concatenate([*children, np.zeros(sizes[-1], int)]),
        np.concatenate([[0], *(level.token for level in levels)]),
        _quantised(np.concatenate(probabilities)),
        _quantised(np.concatenate([*backoffs, np.ones(sizes[-1])])),
        np.concatenate([[0], *(level.shorter + bases[n] for n, level in enumerate(levels))]),
    )


def _quantised(probability: Array) -> Array:
    return np.clip(np.rint(np.log(probability.astype(np.float32)) / -NATS), 0, 255)


def _count(sequences: Sequences, tokens: int, order: int) -> list[_Level]:
    """The distinct n-grams of each length. `parent` and `shorter` are positions in the level before."""
    text = np.insert(sequences.symbols, sequences.start, tokens).astype(np.int64)
    inside = text != tokens
    node, at = text.copy(), np.arange(1, len(text))
    zeros = np.zeros(tokens + 1, int)
    levels = [_Level(zeros, np.arange(tokens + 1), zeros, np.bincount(text[1:], minlength=tokens + 1), zeros > 0)]
    bits = len(text).bit_length()
    for n in range(2, order + 1):
        if not len(at):
            break
        # One sort of keys that carry their positions is several times quicker than np.unique.
        keys = np.sort((node[at - 1] * (tokens + 1) + text[at]) << bits | at)
        at, keys = keys & (1 << bits) - 1, keys >> bits
        new = np.concatenate([[True], keys[1:] != keys[:-1]])
        heads = np.flatnonzero(new)
        if n > 3 and len(heads) + sum(len(level.token) for level in levels) > _MAX_NODES:
            break
        seen = at[heads]
        levels.append(
            _Level(node[seen - 1], text[seen], node[seen], np.diff(heads, append=len(at)), ~inside[seen - n + 1])
        )
        node[at] = np.cumsum(new) - 1
        at = at[inside[at]] + 1
    return levels


def _discounts(count: Array) -> Array:
    """What is taken from counts of 0, 1, 2 and more."""
    n = np.bincount(np.minimum(count, 5), minlength=6)[1:5] + 1.0
    y, c = n[0] / (n[0] + 2 * n[1]), np.arange(1, 4)
    return np.concatenate([[0.0], np.clip(_DISCOUNT * (c - (c + 1) * y * n[1:] / n[:-1]), 0.3, c - 0.05)])


@inline
def _seek(model: NGram, node: Any, token: int) -> int:
    """The node's first child whose token is no less than this one."""
    low, high = model.first[node], model.first[node + 1]
    while low < high:
        middle = (low + high) >> 1
        if model.token[middle] < token:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def search(model: NGram, choices: Array, words: Sequences, margin: int, paths: Array, costs: Array) -> None:
    """Fill in each word's cheapest sequences of graphones, where letter `l` may take `choices[l]:choices[l + 1]`.

    Column `h` of `paths` and of `costs` is the h-th hypothesis; one that does not exist has the cost -1. The
    end of the word is the last letter of `choices`. Hypotheses more than `margin` behind the best are dropped.
    """
    beam = costs.shape[1]
    longest = 1
    for word in range(len(costs)):
        longest = max(longest, words.start[word + 1] - words.start[word] + 2)
    cost, node = np.empty((longest, beam), np.int32), np.empty((longest, beam), np.int32)
    source = np.empty((longest, beam), np.int32)
    seen, visit = np.zeros(choices[-1], np.int64), 0
    for word in range(len(costs)):
        start, length = words.start[word], words.start[word + 1] - words.start[word]
        cost[0, 0], node[0, 0], alive = 0, choices[-1], 1
        for i in range(1, length + 2):
            letter = words.symbols[start + i - 1] if i <= length else len(choices) - 2
            kept, limit = 0, 1 << 30
            for h in range(alive):
                visit += 1
                history, so_far = np.int64(node[i - 1, h]), np.int64(cost[i - 1, h])
                while so_far < limit:
                    for child in range(_seek(model, history, choices[letter]), model.first[history + 1]):
                        token = model.token[child]
                        if token >= choices[letter + 1]:
                            break
                        total = so_far + model.cost[child]
                        if seen[token] != visit and total < limit:
                            kept = min(kept + 1, beam)
                            slot = kept - 1
                            while slot and cost[i, slot - 1] > total:
                                cost[i, slot], node[i, slot] = cost[i, slot - 1], node[i, slot - 1]
                                source[i, slot] = source[i, slot - 1]
                                slot -= 1
                            cost[i, slot], node[i, slot], source[i, slot] = total, child, h
                            limit = min(cost[i, 0] + margin, cost[i, kept - 1] if kept == beam else limit)
                        seen[token] = visit
                    if history == 0:
                        break
                    so_far += model.backoff[history]
                    history = np.int64(model.shorter[history])
            alive = kept
        for h in range(beam):
            costs[word, h] = cost[length + 1, h] if h < alive else -1
            slot = source[length + 1, h if h < alive else 0]
            for i in range(length, 0, -1):
                paths[start + i - 1, h] = model.token[node[i, slot]]
                slot = source[i, slot]

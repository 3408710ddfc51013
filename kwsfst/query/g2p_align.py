"""Alignment of spellings with pronunciations by EM. Each letter takes a run of phones, which may be empty."""

from typing import NamedTuple

import numpy as np

from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel

MAX_LENGTH = 48  # longer entries are not words, and would underflow
_ITERATIONS = 8
_EM_ENTRIES = 8000
_MAX_TABLE = 4_000_000


class Sequences(NamedTuple):
    """Sequence `i` is `symbols[start[i]:start[i + 1]]`."""

    start: Array
    symbols: Array

    def take(self, rows: Array) -> "Sequences":
        lengths = np.diff(self.start)[rows]
        start = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
        return Sequences(start, self.symbols[np.repeat(self.start[rows] - start[:-1], lengths) + np.arange(start[-1])])

    def mirrored(self) -> "Sequences":
        """Each sequence read backwards."""
        ends = np.repeat(self.start[:-1] + self.start[1:] - 1, np.diff(self.start))
        return Sequences(self.start, self.symbols[ends - np.arange(len(self.symbols))])


class Graphones(NamedTuple):
    """Pairs of a letter and its phones (padded with -1), in order of letter."""

    letter: Array
    phones: Array


def align(spellings: Sequences, sounds: Sequences) -> tuple[Graphones, Sequences]:
    """The graphones, and the entries that can be aligned as sequences of them."""
    letters, phones = np.diff(spellings.start), np.diff(sounds.start)
    usable = (letters > 0) & (letters <= MAX_LENGTH) & (phones <= 2 * MAX_LENGTH)
    if not usable.any():
        return Graphones(np.empty(0, np.int32), np.empty((0, 2), np.int32)), spellings.take(np.empty(0, int))
    # Two phones a letter are enough for an alphabet; a syllabary needs more.
    widest = int(np.clip(np.ceil(np.quantile(phones[usable] / letters[usable], 0.95)), 2, 4))
    run, runs = _runs(sounds, widest)
    frequency = np.bincount(spellings.symbols)
    rank = np.empty(len(frequency), np.int32)
    rank[np.argsort(-frequency, kind="stable")] = np.arange(len(frequency))
    ranked = Sequences(spellings.start, rank[spellings.symbols])
    kept = min(len(frequency), max(_MAX_TABLE // len(runs), 1))
    usable[np.repeat(np.arange(len(letters)), letters)[ranked.symbols >= kept]] = False
    rows = np.flatnonzero(usable & (phones <= widest * letters))

    prior = np.array([0.3, 1.0, 0.1, 0.03, 0.01])[(runs >= 0).sum(axis=1)]
    table = np.tile(prior, (kept, 1))
    chosen = np.full(len(spellings.symbols), -1, np.int32)
    for iteration in range(_ITERATIONS):
        step = 1 if iteration == _ITERATIONS - 1 else len(rows) // _EM_ENTRIES + 1
        counts = np.zeros_like(table)
        _expect(ranked, sounds.start, run, np.ascontiguousarray(rows[::step]), table, counts)
        counts += 1e-4 * prior
        table = counts / counts.sum(axis=1, keepdims=True) * np.sqrt(prior)
    _choose(ranked, sounds.start, run, rows, table, chosen)

    aligned = Sequences(spellings.start, spellings.symbols.astype(np.int64) * len(runs) + chosen).take(rows)
    keys, tokens = np.unique(aligned.symbols, return_inverse=True)
    graphones = Graphones((keys // len(runs)).astype(np.int32), runs[keys % len(runs)])
    return graphones, Sequences(aligned.start, tokens.astype(np.int32))


def _runs(sounds: Sequences, widest: int) -> tuple[Array, Array]:
    """`run[p, k]` numbers the k phones from position p, and `runs` lists the phones of each number."""
    count, size = len(sounds.symbols), int(sounds.symbols.max()) + 1
    room = np.repeat(sounds.start[1:], np.diff(sounds.start)) - np.arange(count)
    run = np.zeros((count + 1, widest + 1), np.int32)
    runs = np.full((1, widest), -1, np.int32)
    for width in range(1, widest + 1):
        at = np.flatnonzero(room >= width)
        keys = run[at, width - 1].astype(np.int64) * size + sounds.symbols[at + width - 1]
        keys, numbers = np.unique(keys, return_inverse=True)
        run[at, width] = numbers + len(runs)
        longer = runs[keys // size]
        longer[:, width - 1] = keys % size
        runs = np.concatenate([runs, longer])
    return run, runs


@kernel
def _expect(spellings: Sequences, sound_start: Array, run: Array, rows: Array, table: Array, counts: Array) -> None:
    """Add each graphone's expected count, by the forward-backward algorithm."""
    widest = run.shape[1] - 1
    forward = np.empty((MAX_LENGTH + 1, 2 * MAX_LENGTH + 1))
    backward = np.empty((MAX_LENGTH + 1, 2 * MAX_LENGTH + 1))
    for row in rows:
        a, b = spellings.start[row], sound_start[row]
        letters, phones = spellings.start[row + 1] - a, sound_start[row + 1] - b
        for i in range(letters + 1):
            for j in range(phones + 1):
                forward[i, j] = 0.0
                backward[i, j] = 0.0
        forward[0, 0] = 1.0
        for i in range(letters):
            letter = spellings.symbols[a + i]
            for j in range(max(0, phones - widest * (letters - i)), min(phones, widest * i) + 1):
                for k in range(min(widest, phones - j) + 1):
                    forward[i + 1, j + k] += forward[i, j] * table[letter, run[b + j, k]]
        if forward[letters, phones] < 1e-290:
            continue
        backward[letters, phones] = 1.0 / forward[letters, phones]
        for i in range(letters - 1, -1, -1):
            letter = spellings.symbols[a + i]
            for j in range(max(0, phones - widest * (letters - i)), min(phones, widest * i) + 1):
                for k in range(min(widest, phones - j) + 1):
                    onward = table[letter, run[b + j, k]] * backward[i + 1, j + k]
                    backward[i, j] += onward
                    counts[letter, run[b + j, k]] += forward[i, j] * onward


@kernel
def _choose(spellings: Sequences, sound_start: Array, run: Array, rows: Array, table: Array, chosen: Array) -> None:
    """Give each letter its run of phones in the entry's best alignment."""
    widest = run.shape[1] - 1
    best = np.empty((MAX_LENGTH + 1, 2 * MAX_LENGTH + 1))
    width = np.empty((MAX_LENGTH + 1, 2 * MAX_LENGTH + 1))
    for row in rows:
        a, b = spellings.start[row], sound_start[row]
        letters, phones = spellings.start[row + 1] - a, sound_start[row + 1] - b
        best[0, 0] = 1.0
        for i in range(letters):
            letter = spellings.symbols[a + i]
            for j in range(min(phones, widest * (i + 1)) + 1):
                best[i + 1, j] = -1.0
                for k in range(max(0, j - widest * i), min(widest, j) + 1):
                    score = best[i, j - k] * table[letter, run[b + j - k, k]]
                    # The margin settles ties, as in "tt", the same way in every word.
                    if score > best[i + 1, j] * 1.000001:
                        best[i + 1, j] = score
                        width[i + 1, j] = k
        j = phones + 0
        for i in range(letters, 0, -1):
            k = int(width[i, j])
            j -= k
            chosen[a + i - 1] = run[b + j, k]

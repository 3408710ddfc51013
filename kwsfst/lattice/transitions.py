"""What word alignment needs of a Kaldi model: its transitions, and which phones make a word."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from kwsfst.runtime.arrays import Array

NONWORD, BEGIN, INTERNAL, END, SINGLETON = range(1, 6)
POSITIONS = {"nonword": NONWORD, "begin": BEGIN, "internal": INTERNAL, "end": END, "singleton": SINGLETON}


class Transitions(NamedTuple):
    """By transition id: its phone, its transition state, and whether it is a self-loop or leaves the phone."""

    phone: Array
    state: Array
    is_loop: Array
    is_final: Array


class WordShapes(NamedTuple):
    """Which phones make a word: either each phone's `position` in words, or a lexicon in order of `word`.

    Entry `e` has the phones `phone[first[e]:first[e + 1]]`, and its word is labelled `new_word[e]` once aligned.
    """

    position: Array
    word: Array
    new_word: Array
    first: Array
    phone: Array

    @classmethod
    def from_positions(cls, positions: Mapping[int, str]) -> "WordShapes":
        position = np.zeros(max(positions) + 1, np.int32)
        position[list(positions)] = [POSITIONS[name] for name in positions.values()]
        return cls.from_lexicon(())._replace(position=position)

    @classmethod
    def from_lexicon(cls, entries: Collection[tuple[int, ...]]) -> "WordShapes":
        """From rows of a word, its new label and its phones. Word 0 is optional silence."""
        rows = sorted(row for row in entries if row[0] or row[2:])
        columns: tuple[Any, ...] = (
            [],
            [row[0] for row in rows],
            [row[1] for row in rows],
            np.cumsum([0] + [len(row) - 2 for row in rows]),
            [phone for row in rows for phone in row[2:]],
        )
        return cls(*(np.array(column, np.int32) for column in columns))

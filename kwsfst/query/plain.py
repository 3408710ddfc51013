"""A short cut past the rules of `written.py`, for a transcript's ordinary words, where they cost more than a search."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kwsfst.lattice.vocabulary import Vocabulary
from kwsfst.query import rewrites
from kwsfst.query.automaton import Automaton
from kwsfst.query.readings import SHORT_WORDS
from kwsfst.query.spellings import Spellings
from kwsfst.query.written import LONGEST_ACRONYM, looks_spelled

# Each doubles the ways to write the term, of which the rules keep only so many.
_MOST_SPELLED = 5


class _Word(NamedTuple):
    """A word's labels; and those of each of its letters, if it may be spelled out."""

    text: str
    labels: list[int]
    letters: list[list[int]]


def plain_query(words: Sequence[str], vocabulary: Vocabulary) -> Automaton | list[list[int]] | None:
    """What the rules find for known words in lower case, if at most they spell some out. Otherwise None."""
    held, last, found = Spellings.of(vocabulary), len(words) - 1, []
    for at, word in enumerate(words):
        if (labelled := _labelled(word, held, at == 0, at == last)) is None:
            return None
        found.append(labelled)
    for before, after in pairwise(found):
        if len(before.text) == len(after.text) == 1 or _may_be_joined(before, after, held):
            return None
    if not (spelled := len([word for word in found if word.letters and all(word.letters)])):
        return [word.labels for word in found]
    return _with_letters(found) if spelled <= _MOST_SPELLED else None


def _labelled(word: str, held: Spellings, is_first: bool, is_last: bool) -> _Word | None:
    vocabulary, letters = held.vocabulary, []
    if not (word.isascii() and word.isalpha()) or word in vocabulary.cased or rewrites.may_rewrite(word):
        return None
    if not (own := vocabulary.find(word)):
        return None
    if 1 < len(word) <= LONGEST_ACRONYM:
        if vocabulary[own[0]].isupper() or held.stretches(tuple(word)):
            return None
        if looks_spelled(word) and not (is_first and is_last and word in SHORT_WORDS):
            if any(other in held.following.get(one, ()) for one, other in pairwise(word)):
                return None
            for at, letter in enumerate(word, 1):
                in_part = held.in_part(letter, is_first and at == 1, is_last and at == len(word))
                letters.append(sorted({*vocabulary.find(letter), *in_part}))
    return _Word(word, sorted({*own, *held.in_part(word, is_first, is_last)}), letters)


def _may_be_joined(before: _Word, after: _Word, held: Spellings) -> bool:
    """Whether one word of the vocabulary may hold the end of the one and the start of the other."""
    for end in (before.text, before.text[-1]) if before.letters else (before.text,):
        following = held.following.get(end, ())
        if after.text in following or after.letters and after.text[0] in following:
            return True
    return False


def _with_letters(words: Sequence[_Word]) -> Automaton | None:
    """Each word is one arc, or a chain of its letters beside that."""
    first, arcs = list[int](), list[tuple[int, int]]()
    for _, labels, letters in words:
        state, letters = len(first), letters if all(letters) else []
        if letters and not set(labels).isdisjoint(letters[0]):
            return None
        whole = [(label, state + (len(letters) or 1)) for label in labels]
        for at, own in enumerate(letters or [[]]):
            first.append(len(arcs))
            arcs += sorted([(label, state + at + 1) for label in own] + (whole if at == 0 else []))
    label, target = np.array([*zip(*arcs, strict=True)], np.int32)
    final = np.array([0.0] * len(first) + [1.0])
    return Automaton(np.array([*first, len(arcs), len(arcs)], np.int32), label, target, np.ones(len(arcs)), final)

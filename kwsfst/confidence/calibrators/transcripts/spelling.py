"""How the heard words differ from the term's, letter by letter and word by word."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kwsfst.lattice.lexicon import offsets
from kwsfst.lattice.units import graphemes
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel

# Only so many letters of each side are compared.
_MOST_LETTERS = 100
_VOWELS = "aeiouy"
NAMES = (
    *(
        "letters",
        "words",
        "extra_letters",
        "extra_words",
        "edits",
        "error",
        "consonant_error",
        "same_start",
        "same_end",
    ),
    *(
        "intact",
        "intact_cost",
        "wrong_words",
        "worst_error",
        "worst_edits",
        "worst_letters",
        "worst_place",
        "worst_cost",
    ),
    *("new_words", "new_least_cost", "new_most_cost", "new_cost", "new_capitals", "term_cost", "term_least_cost"),
)


class Words(NamedTuple):
    """Word `w` has the letters `letters[first[w]:first[w + 1]]`. Vowels are the negative ones.

    `cost` is how rare it is, in nats, and `capital` whether it is written as a name is. Either may be NaN.
    """

    first: Array
    letters: Array
    cost: Array
    capital: Array

    @classmethod
    def of(cls, words: Sequence[str], cost: Array, capital: Array) -> "Words":
        spelled, ids = [graphemes(word) for word in words], {vowel: ~at for at, vowel in enumerate(_VOWELS)}
        letters = np.array([ids.setdefault(letter, len(ids)) for word in spelled for letter in word], np.int32)
        return cls(offsets(map(len, spelled)), letters, cost.astype(float), capital.astype(float))


class Texts(NamedTuple):
    """Text `t` has the words `words[first[t]:first[t + 1]]`."""

    first: Array
    words: Array


def compare(words: Words, texts: Texts, said: Array, heard: Array) -> dict[str, Array]:
    """The evidence `NAMES` for each pair of texts.

    A word of the term is intact if it was heard letter for letter, and the worst is the one that was changed most.
    A heard word is new if the term lacks it.
    """
    found = np.full((len(said), len(NAMES)), np.nan)
    _compare(words, texts, said.astype(np.int64), heard.astype(np.int64), found)
    return dict(zip(NAMES, found.T, strict=True))


@kernel
def _spell(words: Words, text: Array, letters: Array, owner: Array) -> int:
    size = 0
    for place in range(len(text)):
        for at in range(words.first[text[place]], words.first[text[place] + 1]):
            if size < _MOST_LETTERS:
                letters[size], owner[size] = words.letters[at], place
                size += 1
    return size


@kernel
def _align(ours: Array, theirs: Array, owner: Array, table: Array, edits: Array) -> tuple[int, int]:
    """The edit distance, and how many of its edits touch a consonant. Each edit is added to its word's `edits`."""
    for i in range(len(ours) + 1):
        for j in range(len(theirs) + 1):
            table[i, j] = i + j
            if i and j:
                changed = table[i - 1, j - 1] + (ours[i - 1] != theirs[j - 1])
                table[i, j] = min(changed, table[i - 1, j] + 1, table[i, j - 1] + 1)
    i, j, consonants = len(ours), len(theirs), 0
    while i or j:
        word = owner[max(i - 1, 0)]
        if j and table[i, j] == table[i, j - 1] + 1:
            edits[word], consonants, j = edits[word] + 1, consonants + (theirs[j - 1] >= 0), j - 1
        elif i and table[i, j] == table[i - 1, j] + 1:
            edits[word], consonants, i = edits[word] + 1, consonants + (ours[i - 1] >= 0), i - 1
        else:
            if ours[i - 1] != theirs[j - 1]:
                edits[word], consonants = edits[word] + 1, consonants + (max(ours[i - 1], theirs[j - 1]) >= 0)
            i, j = i - 1, j - 1
    return table[len(ours), len(theirs)], consonants


@kernel
def _is_among(words: Words, word: int, text: Array) -> bool:
    begin, size = words.first[word], words.first[word + 1] - words.first[word]
    for other in text:
        same = words.first[other + 1] - words.first[other] == size
        for at in range(size if same else 0):
            same = same and words.letters[begin + at] == words.letters[words.first[other] + at]
        if same:
            return True
    return False


@kernel
def _compare(words: Words, texts: Texts, said: Array, heard: Array, found: Array) -> None:
    ours, theirs = np.empty(_MOST_LETTERS, np.int32), np.empty(_MOST_LETTERS, np.int32)
    owner, unused = np.empty(_MOST_LETTERS, np.int32), np.empty(_MOST_LETTERS, np.int32)
    table = np.empty((_MOST_LETTERS + 1, _MOST_LETTERS + 1), np.int32)
    for pair in range(len(said)):
        term = texts.words[texts.first[said[pair]] : texts.first[said[pair] + 1]]
        text = texts.words[texts.first[heard[pair]] : texts.first[heard[pair] + 1]]
        n, m, row = _spell(words, term, ours, owner), _spell(words, text, theirs, unused), found[pair]
        if not (n and m):
            continue
        edits = np.zeros(len(term), np.int32)
        distance, consonants = _align(ours[:n], theirs[:m], owner, table, edits)
        head = tail = 0
        while head < min(n, m) and ours[head] == theirs[head]:
            head += 1
        while tail < min(n, m) and ours[n - 1 - tail] == theirs[m - 1 - tail]:
            tail += 1
        row[0], row[1], row[2], row[3], row[4] = n, len(term), m - n, len(text) - len(term), distance
        row[5], row[6], row[7], row[8] = distance / n, consonants / n, head / n, tail / n
        row[9] = row[10] = row[11] = row[12] = row[17] = row[20] = row[22] = 0
        for place in range(len(term)):
            size, cost = max(words.first[term[place] + 1] - words.first[term[place]], 1), words.cost[term[place]]
            row[22], row[23] = row[22] + cost, row[23] if row[23] < cost else cost
            if _is_among(words, term[place], text):
                row[9], row[10] = row[9] + size / n, row[10] + cost
            elif edits[place]:
                row[11] += 1
                if edits[place] / size > row[12]:
                    row[12], row[13], row[14] = edits[place] / size, edits[place], size
                    row[15], row[16] = (place + 0.5) / len(term), cost
        capitals = 0.0
        for word in text:
            if not _is_among(words, word, term):
                cost = words.cost[word]
                row[17], row[20], capitals = row[17] + 1, row[20] + cost, capitals + words.capital[word]
                row[18], row[19] = row[18] if row[18] < cost else cost, row[19] if row[19] > cost else cost
        row[21] = capitals / row[17] if row[17] else np.nan

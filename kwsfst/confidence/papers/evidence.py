"""What the lattice rescorers share: hits as words and spans, their lattices, and folds of speakers."""

import threading
from collections import OrderedDict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kwsfst.errors import InputError
from kwsfst.index.snapshot import Snapshot
from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.vocabulary import SILENCE, Vocabulary
from kwsfst.runtime.arrays import Array, ranges
from kwsfst.text.folding import fold
from kwsfst.values.hits import Hits

FOLDS = 3
UNKNOWN_WORD = -1
# Rescorers run one after another over the same utterances. This many arcs, at 40 bytes each, stay restored.
_ARCS_KEPT = 3_500_000


class Words:
    """An index's word lattices, and one id for each word whatever its case. Silence is 0."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot, vocabulary = snapshot, snapshot.vocabulary()
        self.folded = vocabulary.folded
        spoken = (vocabulary.kinds() != SILENCE).tolist()
        self.ids = {word: label for label, word in enumerate(self.folded) if word and spoken[label]}
        self._maps: dict[Vocabulary, Array] = {}
        self._kept: OrderedDict[int, Lattice] = OrderedDict()
        self._arcs, self._lock = 0, threading.Lock()

    @classmethod
    def of(cls, snapshot: Snapshot | None) -> "Words":
        if snapshot is None:
            raise InputError("this rescorer reads the lattices, so it needs hits that come from searching an index.")
        if "word" not in snapshot.units:
            raise InputError("this rescorer needs word lattices, and the index has none. Add them.", snapshot.path)
        return snapshot.memo("rescorers' words", lambda: cls(snapshot))

    def ids_of(self, vocabulary: Vocabulary) -> Array:
        """The id of each label of one of the index's lattices."""
        if vocabulary not in self._maps:
            self._maps[vocabulary] = np.array([self.ids.get(word, 0) for word in vocabulary.folded], np.int32)
        return self._maps[vocabulary]

    def decoded(self, rows: Array) -> Array:
        """Which rows have a word lattice."""
        return np.ones(len(rows), bool) if len(self.snapshot.units) == 1 else self.snapshot.twins("word")[rows] >= 0

    def lattice(self, row: int) -> Lattice:
        if (lattice := self._kept.get(row)) is None:
            lattice = self.snapshot.lattice(row)
            with self._lock:
                if self._kept.setdefault(row, lattice) is lattice:
                    self._arcs += lattice.num_arcs
                while self._arcs > _ARCS_KEPT:
                    self._arcs -= self._kept.popitem(last=False)[1].num_arcs
        return lattice


class Phrases(NamedTuple):
    """Phrase `p` is `tokens[first[p]:first[p + 1]]`, folded. `ids` has each token's number, or UNKNOWN_WORD."""

    tokens: list[str]
    first: Array
    ids: Array

    @classmethod
    def of(cls, phrases: Iterable[Sequence[str]], ids: Mapping[str, int]) -> "Phrases":
        tokens: list[str] = []
        first = [0]
        for phrase in phrases:
            tokens += list(phrase) or [""]
            first.append(len(tokens))
        return cls(tokens, np.array(first), np.array([ids.get(token, UNKNOWN_WORD) for token in tokens], np.int32))

    def split(self) -> list[list[str]]:
        return [self.tokens[begin:end] for begin, end in zip(self.first[:-1], self.first[1:], strict=True)]

    def known(self) -> Array:
        """Which phrases have no unknown word."""
        unknown = np.append(0, np.cumsum(self.ids == UNKNOWN_WORD))
        return np.diff(unknown[self.first]) == 0

    def tokens_of(self, phrase: Array) -> tuple[Array, Array]:
        """For all the tokens of these phrases in turn: the position in `phrase`, and in `tokens`."""
        return ranges(self.first[phrase], self.first[phrase + 1])


class Claims(NamedTuple):
    """What hits claim: that a phrase was said between two times of an utterance's lattice.

    `exact` marks the hits whose words are on a path of the lattice: all, unless their feature "exact" is NaN.
    """

    phrases: Phrases
    phrase: Array
    row: Array
    start: Array
    end: Array
    exact: Array

    @classmethod
    def of(cls, hits: Hits, words: Words) -> "Claims":
        exact = np.isfinite(hits.features.get("exact", hits.posterior))
        numbers: dict[tuple[str, ...], int] = {}

        def number(texts: Iterable[str]) -> Array:
            return np.array([numbers.setdefault(tuple(fold(text).split()), len(numbers)) for text in texts], np.int64)

        used, term = np.unique(hits.term, return_inverse=True)
        terms = [hits.terms[i] for i in used.tolist()]
        phrase = number(asked.text for asked in terms)[term]
        # A pattern, a number or a respelled term is judged by the words that it matched.
        reread = np.flatnonzero(exact & (hits.matched != ""))
        texts, text = np.unique(hits.matched[reread].astype(str), return_inverse=True)
        phrase[reread] = number(texts.tolist())[text]
        offsets = hits.offsets()
        return cls(
            Phrases.of(numbers, words.ids), phrase, hits.utterance, hits.start - offsets, hits.end - offsets, exact
        )

    def by_utterance(self, words: Words) -> list[tuple[int, Array]]:
        """Each row that has a word lattice, with the positions of its claims."""
        order = np.argsort(self.row, kind="stable")
        order = order[words.decoded(self.row[order])]
        rows, first = np.unique(self.row[order], return_index=True)
        return list(zip(rows.tolist(), np.split(order, first[1:]), strict=False))


def speaker_folds(rows: Array, speakers: Mapping[int, str], seed: int = 0, folds: int = FOLDS) -> Array:
    """A fold for each of `rows`, by its speaker. With too few speakers, utterances stand in for them."""
    distinct, row = np.unique(rows, return_inverse=True)
    names, group = np.unique([speakers.get(i) or f"row {i}" for i in distinct.tolist()], return_inverse=True)
    if len(names) < folds:
        group = np.arange(len(distinct))
    return np.random.default_rng(seed).permutation(group.max(initial=0) + 1)[group][row] % folds

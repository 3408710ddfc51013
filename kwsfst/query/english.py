"""What the package knows of English: pronunciations, a G2P, and how usual words and pairs of words are.

`tools/make_english.py` makes the files, and `models/README.md` credits their source. Each is read when first needed.
"""

from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path

import numpy as np
from isal import igzip

from kwsfst.lattice.lexicon import Lexicon, unpack
from kwsfst.query.g2p import G2P
from kwsfst.runtime.arrays import Array

FOLDER = Path(__file__).parent.with_name("models") / "english"
WORDS_KIND = "the English words of format 1"
# A word's cost is its negative log probability. It is stored as a byte, in steps of this many nats.
COST_STEP = 0.1
# The costs of a word that only the dictionary has, and of one that it lacks too.
UNCOUNTED_COST, UNKNOWN_COST = 18.0, 20.0
# About 20,000 words cost less than this.
_USUAL_COST = 13.8
_PHONES = 39
# The pairs are a Bloom filter, which takes about 1 in 40 of the others for one of them.
PAIR_BITS = 24
_PAIR_HASHES = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB, 0xD6E8FEB86659FD93], np.uint64)


class _Positions(Mapping[str, int]):
    """Each word's position in a sorted list, found without the time that a table takes to build."""

    def __init__(self, words: Sequence[str]) -> None:
        self._words = words

    def __getitem__(self, word: str) -> int:
        at = bisect_left(self._words, word)
        if at == len(self._words) or self._words[at] != word:
            raise KeyError(word)
        return at

    def __iter__(self) -> Iterator[str]:
        return iter(self._words)

    def __len__(self) -> int:
        return len(self._words)


@cache
def _words() -> tuple[Lexicon, Array]:
    header, arrays = unpack(WORDS_KIND, igzip.decompress((FOLDER / "words.gz").read_bytes()))
    spelling, variants, lengths, symbols, steps = arrays
    first, start = (np.append(0, np.cumsum(counts, dtype=np.int32)).astype(np.int32) for counts in (variants, lengths))
    words, probability = spelling.tobytes().decode().split("\n"), np.repeat(1 / variants, variants)
    found = Lexicon(words, tuple(header["phones"]), first, start, symbols, probability)
    vars(found).update(ids=_Positions(words), _folded_ids=_Positions(words))
    return found, np.append(steps * COST_STEP, UNKNOWN_COST)


def lexicon() -> Lexicon:
    """The CMU Pronouncing Dictionary, in lower case and without stress."""
    return _words()[0]


@cache
def g2p() -> G2P:
    return G2P.from_bytes(igzip.decompress((FOLDER / "g2p.gz").read_bytes()))


def has_phones(phones: Sequence[str]) -> bool:
    """Whether these are all phones of the dictionary."""
    return set(phones) <= set(lexicon().phones)


def agrees_with(other: Lexicon) -> bool:
    """Whether a lexicon has just the dictionary's phones, and says a sample of its words as the dictionary does."""
    if len(other.phones) != _PHONES or set(other.phones) != set(lexicon().phones):
        return False
    sample = other.words[:: max(len(other) // 100, 1)]
    alike = [dict(other.pronunciations(word)).keys() & dict(lexicon().pronunciations(word)) for word in sample]
    return 2 * sum(map(bool, alike)) > len(sample)


def word_ids(folded: Sequence[str]) -> Array:
    """Each word's position in the lexicon, or -1."""
    ids = lexicon().ids
    return np.fromiter((ids.get(word, -1) for word in folded), np.int64, len(folded))


def costs(ids: Array) -> Array:
    return _words()[1][ids]


def is_usual(folded: str) -> bool:
    return bool(_words()[1][lexicon().ids.get(folded, -1)] < _USUAL_COST)


def pair_bits(first: Array, second: Array) -> Array:
    """The filter's bits for each pair of word ids, a row a pair."""
    mixed = (first.astype(np.uint64) << np.uint64(20) | second.astype(np.uint64))[:, None] * _PAIR_HASHES
    return ((mixed ^ mixed >> np.uint64(31)) * _PAIR_HASHES >> np.uint64(64 - PAIR_BITS)).astype(np.int64)


@cache
def _pairs() -> Array:
    return np.fromfile(FOLDER / "pairs.bin", np.uint8)


def are_usual_pairs(first: Array, second: Array) -> Array:
    """Whether each `first` word is often enough followed by its `second` for a language model to list the pair."""
    bits = pair_bits(first, second)
    return (_pairs()[bits >> 3] >> (bits & 7) & 1).all(axis=1) & (first >= 0) & (second >= 0)

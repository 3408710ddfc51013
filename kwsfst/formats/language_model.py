"""What confidence features need of a language model: its unigram probabilities, and which n-grams it lists."""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from kwsfst.errors import InputError, require
from kwsfst.formats.arpa import parse_arpa
from kwsfst.formats.text import File, decode, read_bytes
from kwsfst.runtime.arrays import Array
from kwsfst.text.folding import fold

POCKETSPHINX = "pocketsphinx"
"""In place of a path, this names the English model that ships with that package."""

# A trigram's key must fit in 63 bits.
MOST_WORDS = 2_000_000

_TRIE = b"Trie Language Model"
_TRIE_LOG_BASE = math.log(1.0001)
_TRIE_UNIGRAM = np.dtype([("probability", "<f4"), ("backoff", "<f4"), ("next", "<u4")])
_TRIE_TABLE_BYTES = 4 << 16


@dataclass(frozen=True, eq=False, repr=False)
class LanguageModel:
    """`unigram` holds natural logs. `bigrams` and `trigrams` are sorted keys: see `ngram_keys`."""

    words: Sequence[str]
    unigram: Array
    bigrams: Array
    trigrams: Array

    @cached_property
    def _ids(self) -> dict[str, int]:
        # Of several spellings, the likeliest stands for all.
        return {fold(self.words[i]): i for i in np.argsort(self.unigram, kind="stable").tolist()}

    def ids(self, folded: Sequence[str]) -> Array:
        """Each folded word's position in `words`, or -1."""
        ids = self._ids
        return np.fromiter((ids.get(word, -1) for word in folded), np.int64, len(folded))

    def backoff_order(self, ngrams: Array) -> Array:
        """The length of the longest listed n-gram that ends each row of three ids, oldest first. It is at least 1."""
        order = np.ones(len(ngrams), np.int8)
        for n, listed in ((2, self.bigrams), (3, self.trigrams)):
            rows = np.flatnonzero((ngrams[:, -n:] >= 0).all(axis=1))
            if len(listed):
                keys, inverse = np.unique(ngram_keys(ngrams[rows, -n:], len(self.words)), return_inverse=True)
                found = listed[np.searchsorted(listed[:-1], keys)] == keys
                order[rows[found[inverse]]] = n
        return order


def ngram_keys(ngrams: Array, size: int) -> Array:
    """Each row of ids as one number in base `size`, with the newest word as its first digit."""
    return ngrams.astype(np.int64) @ size ** np.arange(ngrams.shape[1], dtype=np.int64)


def read_language_model(path: File, encoding: str | None = None) -> LanguageModel:
    """From an ARPA file or PocketSphinx's binary form. N-grams longer than three words are not read."""
    if str(path) == POCKETSPHINX and not Path(path).is_file():
        path = Path(require("pocketsphinx", "decode").get_model_path()) / "en-us" / "en-us.lm.bin"
    data = read_bytes(path)
    if data.startswith(_TRIE):
        try:
            return _parse_trie(data)
        except (ValueError, IndexError, struct.error) as error:
            raise InputError(
                f"this PocketSphinx model is damaged or cut short ({error}). Copy it again.", path
            ) from None
    if b"Darpa Trigram LM" in data[:32] or data.startswith(b"mmap lm "):
        raise InputError("this is a Sphinx DMP or KenLM binary model. Give the ARPA file that it was made from.", path)
    words, unigram, *ngrams = parse_arpa(decode(data, encoding, path), path)
    if len(words) > MOST_WORDS:
        raise InputError(f"the model has over {MOST_WORDS} words. Limit it to the recogniser's vocabulary.", path)
    return LanguageModel(words, unigram, *(np.unique(ngram_keys(rows, len(words))) for rows in ngrams))


def _parse_trie(data: bytes) -> LanguageModel:
    """The trie runs from an n-gram's last word to its first.

    The package cannot be asked instead: it does not say how far it backed off, and its ARPA writer crashes on
    its own English model.
    """
    order = data[len(_TRIE)]
    counts = struct.unpack_from(f"<{order}I", data, len(_TRIE) + 1)
    size = counts[0]
    if size > MOST_WORDS:
        raise ValueError("it has too many words")
    at = len(_TRIE) + 1 + 4 * order + (4 + (2 * order - 3) * _TRIE_TABLE_BYTES if order > 1 else 0)
    unigrams = np.frombuffer(data, _TRIE_UNIGRAM, size + 1, at)
    at += unigrams.nbytes
    first, keys = unigrams["next"].astype(np.int64), [np.arange(size, dtype=np.int64)]
    for n in range(2, order + 1):
        # An entry is a word, its quantised weights and, below the top order, where its children start.
        word_bits, next_bits = size.bit_length(), counts[n].bit_length() if n < order else 0
        width = word_bits + (32 + next_bits if n < order else 16)
        if n <= 3:
            if first[0] != 0 or first[-1] > min(counts[n - 1], len(data)):
                raise ValueError("its counts disagree")
            entries = 8 * at + width * np.arange(first[-1] + 1)
            word = _bits(data, entries[:-1], word_bits)
            if word.max(initial=0) >= size:
                raise ValueError("an n-gram has an unknown word")
            keys.append(np.repeat(keys[-1], np.diff(first)) * size + word)
            first = _bits(data, entries + word_bits + 32, next_bits) if n < order else first
        at += ((counts[n - 1] + 1) * width + 7) // 8 + 8
    (length,) = struct.unpack_from("<I", data, at)
    words = data[at + 4 : at + 4 + length].decode().split("\0")[:-1]
    unigram = unigrams["probability"][:-1] * _TRIE_LOG_BASE
    if len(words) != size or np.isnan(unigram).any():
        raise ValueError("its words are not all there")
    bigrams, trigrams = (np.sort(column, kind="stable") for column in [*keys[1:], keys[0][:0], keys[0][:0]][:2])
    return LanguageModel(words, unigram.astype(np.float64), bigrams, trigrams)


def _bits(data: bytes, offsets: Array, width: int) -> Array:
    """The little-endian numbers of `width` bits that start at these bit offsets."""
    windows: Array = np.ndarray((len(data) - 7,), "<i8", data, strides=(1,))
    return windows[offsets >> 3] >> (offsets & 7) & (1 << width) - 1

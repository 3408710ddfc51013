"""Grapheme-to-phoneme conversion, learned from the user's lexicon.

The model is Bisani and Ney's ("Joint-sequence models for grapheme-to-phoneme conversion"): an n-gram over
graphones, which here pair one letter with its phones. It reads words from right to left, as endings decide stress.
A small neural network rescores its hypotheses.
"""

import math
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kwsfst.errors import InputError, QueryError, require
from kwsfst.lattice.lexicon import Lexicon, Phones, Pronunciations, offsets, pack, unpack
from kwsfst.lattice.vocabulary import WORD, Vocabulary
from kwsfst.query.g2p_align import Graphones, Sequences, align
from kwsfst.query.g2p_network import Network, fit, network_costs
from kwsfst.query.g2p_ngram import NATS, NGram, estimate, search
from kwsfst.runtime.arrays import Array
from kwsfst.text.folding import fold

MAX_LETTERS = 100

_ORDER, _COMPACT_ORDER = 7, 5
_MAX_ENTRIES = 200_000
_BEAM = 20
_MARGIN = round(14 / NATS)
_RESCORED_MARGIN = round(7 / NATS)
_QUICK_UPDATES, _THOROUGH_UPDATES = 330_000, 4_000_000
# Of the n-gram and each network, by their number: fitted for likelihood on held-out English words.
_WEIGHTS = ((1.0,), (0.64, 0.46), (0.51, 0.28, 0.25))
_BATCH = 2000
# Letters that Unicode does not decompose, for a lexicon that lacks them.
_LOOKALIKES = {"æ": "ae", "œ": "oe", "ø": "o", "đ": "d", "ð": "th", "þ": "th", "ł": "l", "ı": "i", "ħ": "h", "’": "'"}


def _letters(text: str) -> str:
    """Accents and the parts of Hangul syllables are letters of their own, so rare combinations are covered."""
    return text.lower() if text.isascii() else unicodedata.normalize("NFD", fold(text))


def _code_points(text: str) -> Array:
    return np.frombuffer(text.encode("utf-32-le", "surrogatepass"), np.uint32)


class G2P:
    """Weighted pronunciations for any spelling in a lexicon's alphabet."""

    _KIND = "a G2P model of format 1"

    def __init__(
        self, alphabet: str, phones: Phones, graphones: Graphones, ngram: NGram | None, networks: Sequence[Network]
    ) -> None:
        self.alphabet, self.phones = alphabet, phones
        self._graphones, self._ngram, self._networks = graphones, ngram, networks
        self._ids = {letter: number for number, letter in enumerate(alphabet)}
        bounds = np.searchsorted(graphones.letter, np.arange(len(alphabet) + 1))
        self._choices = np.append(bounds, bounds[-1] + 1).astype(np.int32)

    @classmethod
    def train(cls, lexicon: Lexicon, thorough: bool = False, compact: bool = False) -> "G2P":
        """Learn from the lexicon's words. `thorough` trains longer, and a network for each direction.

        A `compact` model has a shorter n-gram and no network, which a very large lexicon has little need of.
        """
        spellings = _letters("\n".join(lexicon.words)).split("\n") if len(lexicon) else []
        codes, symbols = np.unique(_code_points("".join(spellings)), return_inverse=True)
        owner = np.repeat(np.arange(len(lexicon)), np.diff(lexicon.first))
        spoken = Vocabulary(["<eps>", *lexicon.words]).kinds()[1:] == WORD
        rows = np.flatnonzero(spoken[owner])
        rows = rows[:: len(rows) // _MAX_ENTRIES + 1]
        graphones, aligned = align(
            Sequences(offsets(map(len, spellings)), symbols.astype(np.int32)).take(owner[rows]),
            Sequences(lexicon.start, lexicon.symbols).take(rows),
        )
        used, letter = np.unique(graphones.letter, return_inverse=True)
        if not len(letter):
            return cls("", lexicon.phones, graphones, None, [])
        graphones, backwards = Graphones(letter.astype(np.int32), graphones.phones), aligned.mirrored()
        if compact:
            networks = []
        elif thorough:
            networks = [fit(way, graphones.letter, _THOROUGH_UPDATES, dropout=0.1) for way in (backwards, aligned)]
        else:
            networks = [fit(backwards, graphones.letter, _QUICK_UPDATES, dropout=0.0)]
        alphabet = "".join(map(chr, codes[used].tolist()))
        ngram = estimate(backwards, len(letter), _COMPACT_ORDER if compact else _ORDER)
        return cls(alphabet, lexicon.phones, graphones, ngram, networks)

    def spell(self, word: str) -> list[int]:
        """The word as positions in `alphabet`. Accents and punctuation that the lexicon lacks are left out."""
        spelling: list[int] = []
        for letter in _letters(word):
            if letter in self._ids:
                spelling.append(self._ids[letter])
            elif letter in _LOOKALIKES and all(other in self._ids for other in _LOOKALIKES[letter]):
                spelling += [self._ids[other] for other in _LOOKALIKES[letter]]
            elif unicodedata.category(letter)[0] not in "MP" and unicodedata.category(letter) != "Cf":
                raise QueryError(
                    f'no word of the lexicon has the symbol {letter!r}, so "{word[:60]}" has no pronunciation. '
                    "Respell it, or give its phones with --pronunciation."
                )
        if not spelling:
            raise QueryError(f'"{word[:60]}" has no letter, so it has no pronunciation.')
        if len(spelling) > MAX_LETTERS:
            raise QueryError(f'"{word[:20]}..." has {len(spelling):,} letters; the limit is {MAX_LETTERS} a word.')
        return spelling

    def pronounce(self, word: str, n: int = 5) -> Pronunciations:
        """Up to n (phones, probability) pairs, best first. Their probabilities sum to one."""
        return self._decode([self.spell(word)], n)[0]

    def pronounce_all(self, words: Sequence[str], n: int = 5) -> list[Pronunciations]:
        """The same for many words at once, which is quicker. A word that cannot be spelled gets none."""
        spellings = {}
        for position, word in enumerate(words):
            try:
                spellings[position] = self.spell(word)
            except QueryError:
                continue
        pending = list(spellings.values())
        found = [row for low in range(0, len(pending), _BATCH) for row in self._decode(pending[low : low + _BATCH], n)]
        by_position = dict(zip(spellings, found, strict=True))
        return [by_position.get(position, []) for position in range(len(words))]

    def _hypotheses(self, spellings: list[list[int]], n: int) -> tuple[Array, Sequences, Array]:
        """Each hypothesis's word, its graphones from left to right, and its cost."""
        assert self._ngram is not None, "a model with no alphabet spells no word"
        beam = min(max(_BEAM, 2 * n), 512)
        symbols = np.array([letter for spelling in spellings for letter in spelling[::-1]], np.int32)
        words = Sequences(offsets(map(len, spellings)), symbols)
        paths, costs = np.empty((len(symbols), beam), np.int32), np.empty((len(spellings), beam), np.int32)
        search(self._ngram, self._choices, words, _MARGIN, paths, costs)
        close = (costs <= costs[:, :1] + _RESCORED_MARGIN) | (np.arange(beam) <= n)
        word, rank = np.nonzero(close & (costs >= 0))
        cells = Sequences(words.start, np.arange(len(symbols))).take(word)
        backwards = Sequences(cells.start, paths[cells.symbols, np.repeat(rank, np.diff(cells.start))])
        ways, (weight, *weights) = (backwards, backwards.mirrored()), _WEIGHTS[len(self._networks)]
        cost = weight * NATS * costs[word, rank]
        for network, way, weight in zip(self._networks, ways, weights, strict=False):
            cost += weight * network_costs(network, way, self._graphones.letter)
        return word, ways[1], cost

    def _decode(self, spellings: list[list[int]], n: int) -> list[Pronunciations]:
        word, graphones, cost = self._hypotheses(spellings, n)
        heads = np.searchsorted(word, np.arange(len(spellings) + 1))
        weights = np.exp(np.minimum.reduceat(cost, heads[:-1])[word] - cost).tolist()
        runs = self._graphones.phones[graphones.symbols]
        # As characters of one string, phones are quick to slice and to compare.
        text = (runs[runs >= 0] + 0x10000).astype("<u4").tobytes().decode("utf-32-le")
        bounds = np.concatenate([[0], np.cumsum((runs >= 0).sum(axis=1))])[graphones.start].tolist()
        name = {chr(number + 0x10000): phone for number, phone in enumerate(self.phones)}.__getitem__
        found = []
        for low, high in zip(heads[:-1].tolist(), heads[1:].tolist(), strict=True):
            sums: dict[str, float] = {}
            for row in range(low, high):
                if key := text[bounds[row] : bounds[row + 1]]:
                    sums[key] = sums.get(key, 0.0) + weights[row]
            best = sorted(sums, key=sums.__getitem__, reverse=True)[:n]
            total = math.fsum(map(sums.__getitem__, best))
            found.append([(tuple(map(name, key)), sums[key] / total) for key in best])
        return found

    def to_fst(self) -> Any:
        """The n-gram as a pynini.Fst from the symbols of `alphabet` to phones. Back-off arcs are empty arcs."""
        pynini = require("pynini")
        fst = pynini.Fst()
        if self._ngram is not None:
            self._add_arcs(self._ngram, fst, pynini)
            fst = pynini.reverse(fst).connect().arcsort("ilabel")
        for attach, names in ((fst.set_input_symbols, self.alphabet), (fst.set_output_symbols, self.phones)):
            symbols = pynini.SymbolTable()
            for label, symbol in enumerate(["<eps>", *names]):
                symbols.add_symbol(symbol, label)
            attach(symbols)
        return fst

    def _add_arcs(self, ngram: NGram, fst: Any, pynini: Any) -> None:
        first, token, cost, backoff, shorter = (column.tolist() for column in ngram)
        weights = [pynini.Weight("tropical", step * NATS) for step in range(256)]
        letters = (self._graphones.letter + 1).tolist()
        sounds = [[phone + 1 for phone in run[::-1] if phone >= 0] or [0] for run in self._graphones.phones.tolist()]
        fst.add_states(len(token))
        fst.set_start(len(letters) + 1)
        for node in range(len(token)):
            if node:
                fst.add_arc(node, pynini.Arc(0, 0, weights[backoff[node]], shorter[node]))
            for child in range(first[node], first[node + 1]):
                if token[child] == len(letters):
                    fst.set_final(node, weights[cost[child]])
                    continue
                target = child
                while target and first[target] == first[target + 1]:
                    target = shorter[target]
                head, *tail = sounds[token[child]]
                for phone in tail[::-1]:
                    target, onward = fst.add_state(), target
                    fst.add_arc(target, pynini.Arc(0, phone, weights[0], onward))
                fst.add_arc(node, pynini.Arc(letters[token[child]], head, weights[cost[child]], target))

    def __reduce__(self) -> tuple[Callable[[bytes], "G2P"], tuple[bytes]]:
        return G2P.from_bytes, (self.to_bytes(),)

    def to_bytes(self) -> bytes:
        models: list[NGram | Network] = [] if self._ngram is None else [self._ngram, *self._networks]
        arrays = [*self._graphones, *(array for model in models for array in model.stored())]
        return pack(self._KIND, {"alphabet": self.alphabet, "phones": self.phones}, arrays)

    @classmethod
    def from_bytes(cls, data: bytes) -> "G2P":
        header, (letter, runs, *rest) = unpack(cls._KIND, data)
        ngram = NGram.restored(*rest[:5]) if rest else None
        networks = [Network.restored(*rest[low : low + 2]) for low in range(5, len(rest), 2)]
        covered = np.array_equal(np.unique(letter), np.arange(len(header["alphabet"])))
        sound = ngram.is_sound(len(letter)) if ngram else not len(letter)
        if not (covered and sound and (np.diff(letter) >= 0).all() and all(net.is_sound(letter) for net in networks)):
            raise InputError("the G2P model is damaged. Build the index or model again.")
        return cls(header["alphabet"], tuple(header["phones"]), Graphones(letter, runs), ngram, networks)

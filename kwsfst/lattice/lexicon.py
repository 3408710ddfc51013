"""Words' pronunciations, as flat arrays."""

import io
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from kwsfst.errors import InputError
from kwsfst.runtime.arrays import Array
from kwsfst.text.folding import fold

Phones: TypeAlias = tuple[str, ...]
Pronunciations: TypeAlias = list[tuple[Phones, float]]


def pack(kind: str, header: Mapping[str, Any], arrays: Sequence[Array]) -> bytes:
    """A line of JSON, then arrays in NumPy's format. `kind` names the content and its version."""
    buffer = io.BytesIO()
    buffer.write(json.dumps({"kind": kind, "arrays": len(arrays), **header}).encode() + b"\n")
    for array in arrays:
        np.lib.format.write_array(buffer, array, allow_pickle=False)
    return buffer.getvalue()


def unpack(kind: str, data: bytes) -> tuple[dict[str, Any], list[Array]]:
    """The header and arrays that `pack` wrote."""
    buffer = io.BytesIO(data)
    try:
        header = json.loads(buffer.readline())
        if header["kind"] != kind:
            raise ValueError(f"it holds {header['kind']}")
        return header, [np.lib.format.read_array(buffer, allow_pickle=False) for _ in range(header["arrays"])]
    except (ValueError, KeyError, TypeError, EOFError) as error:
        raise InputError(f"cannot load {kind}: {error}. Build the index or model again.") from error


def offsets(lengths: Iterable[int]) -> Array:
    """Where each of several runs starts when they are laid end to end, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(np.fromiter(lengths, np.int64))]).astype(np.int32)


class Lexicon:
    """The pronunciations of words. A word's probabilities sum to one, and its likeliest variant comes first.

    The variants of `words[w]` are rows `first[w]:first[w + 1]`. Row `r` has the probability `probability[r]` and
    the phones `symbols[start[r]:start[r + 1]]`, which are positions in `phones`.
    """

    _KIND = "a lexicon of format 1"

    def __init__(
        self, words: Sequence[str], phones: Phones, first: Array, start: Array, symbols: Array, probability: Array
    ) -> None:
        self.words, self.phones = words, phones
        self.first, self.start, self.symbols, self.probability = first, start, symbols, probability

    @classmethod
    def from_rows(cls, rows: Iterable[tuple[str, Sequence[str], float]]) -> "Lexicon":
        """A lexicon of (word, phones, weight) rows. A repeated pronunciation keeps its largest weight."""
        entries: dict[str, dict[Phones, float]] = {}
        for word, spoken, weight in rows:
            if not word or "\n" in word or not spoken or isinstance(spoken, str) or not 0 < weight < np.inf:
                raise InputError(f"the lexicon's entry for {word!r} needs a list of phones and a positive weight.")
            variants, key = entries.setdefault(word, {}), tuple(spoken)
            variants[key] = max(weight, variants.get(key, 0.0))
        flat = [
            row
            for variants in entries.values()
            for row in (variants.items() if len(variants) == 1 else sorted(variants.items(), key=lambda row: -row[1]))
        ]
        tokens = [phone for spoken, _ in flat for phone in spoken]
        ids = {phone: number for number, phone in enumerate(sorted(set(tokens)))}
        first = offsets(map(len, entries.values()))
        weights = np.array([weight for _, weight in flat], float)
        if flat:
            weights /= np.repeat(np.add.reduceat(weights, first[:-1]), np.diff(first))
        symbols = np.fromiter(map(ids.__getitem__, tokens), np.int32, len(tokens))
        return cls(list(entries), tuple(ids), first, offsets(len(spoken) for spoken, _ in flat), symbols, weights)

    def __len__(self) -> int:
        return len(self.words)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Lexicon) and self.to_bytes() == other.to_bytes()

    def __hash__(self) -> int:
        return hash((len(self), self.phones))

    def __reduce__(self) -> tuple[Callable[[bytes], "Lexicon"], tuple[bytes]]:
        return Lexicon.from_bytes, (self.to_bytes(),)

    @cached_property
    def ids(self) -> dict[str, int]:
        """The position of each word in `words`, by its exact spelling."""
        return dict(zip(self.words, range(len(self)), strict=True))

    @cached_property
    def _folded_ids(self) -> dict[str, int]:
        text = "\n".join(self.words)
        if (folded := fold(text)) == text:
            return self.ids
        # Reversed, so that the first of several spellings wins.
        return dict(zip(folded.split("\n")[::-1], range(len(self) - 1, -1, -1), strict=True))

    def find(self, word: str) -> int | None:
        """The word's position in `words`: by its exact spelling, or else with case and Unicode form ignored."""
        return self.ids[word] if word in self.ids else self._folded_ids.get(fold(word))

    @property
    def entries(self) -> Mapping[str, Pronunciations]:
        """Each word's (phones, probability) pairs."""
        return _Entries(self)

    def pronunciations(self, word: str) -> Pronunciations:
        """The word's (phones, probability) pairs, best first; none for a word that the lexicon lacks."""
        number = self.find(word)
        return [] if number is None else self._variants(number)

    def _variants(self, number: int) -> Pronunciations:
        low, high = self.first.item(number), self.first.item(number + 1)
        if high == low + 1:
            symbols = self.symbols[self.start.item(low) : self.start.item(high)].tolist()
            return [(tuple([self.phones[symbol] for symbol in symbols]), self.probability.item(low))]
        bounds, name = self.start[low : high + 1].tolist(), self.phones.__getitem__
        return [
            (tuple(map(name, self.symbols[bounds[row] : bounds[row + 1]].tolist())), probability)
            for row, probability in enumerate(self.probability[low:high].tolist())
        ]

    def rows(self) -> Iterator[tuple[str, Phones, float]]:
        """Every (word, phones, probability)."""
        tokens = [self.phones[symbol] for symbol in self.symbols.tolist()]
        start, probability = self.start.tolist(), self.probability.tolist()
        for row, number in enumerate(np.repeat(np.arange(len(self)), np.diff(self.first)).tolist()):
            yield self.words[number], tuple(tokens[start[row] : start[row + 1]]), probability[row]

    def merged(self, other: "Lexicon") -> "Lexicon":
        """The words and variants of both. Merging a lexicon that adds nothing changes nothing."""
        if self == other:
            return self
        mine = list(self.rows())
        present = {row[:2] for row in mine}
        changed = {row[0] for row in other.rows() if row[:2] not in present}
        return Lexicon.from_rows([*mine, *(row for row in other.rows() if row[0] in changed)]) if changed else self

    def renamed(self, rename: Callable[[str], str]) -> "Lexicon":
        """The same lexicon with each phone renamed. Variants that become alike add their probabilities."""
        names = {phone: rename(phone) for phone in self.phones}
        sums: dict[tuple[str, Phones], float] = {}
        for word, phones, probability in self.rows():
            if spoken := tuple(filter(None, map(names.__getitem__, phones))):
                sums[word, spoken] = sums.get((word, spoken), 0.0) + probability
        return Lexicon.from_rows((word, phones, probability) for (word, phones), probability in sums.items())

    def to_bytes(self) -> bytes:
        spelling = np.frombuffer("\n".join(self.words).encode(), np.uint8)
        symbols = self.symbols.astype(np.min_scalar_type(len(self.phones)))
        return pack(self._KIND, {"phones": self.phones}, [spelling, self.first, self.start, symbols, self.probability])

    @classmethod
    def from_bytes(cls, data: bytes) -> "Lexicon":
        header, (spelling, first, start, symbols, probability) = unpack(cls._KIND, data)
        words = spelling.tobytes().decode().split("\n") if len(spelling) else []
        return cls(words, tuple(header["phones"]), first, start, symbols.astype(np.int32), probability)


class _Entries(Mapping[str, Pronunciations]):
    def __init__(self, lexicon: Lexicon) -> None:
        self._lexicon = lexicon

    def __getitem__(self, word: str) -> Pronunciations:
        return self._lexicon._variants(self._lexicon.ids[word])

    def __contains__(self, word: object) -> bool:
        return word in self._lexicon.ids

    def __iter__(self) -> Iterator[str]:
        return iter(self._lexicon.words)

    def __len__(self) -> int:
        return len(self._lexicon)

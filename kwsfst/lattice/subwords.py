"""Words spelled in sub-word units, and lattices over those units."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from kwsfst.lattice.lattice import Finals, Lattice
from kwsfst.lattice.lexicon import offsets
from kwsfst.lattice.vocabulary import EPSILON, SILENCE, UNKNOWN, WORD, Vocabulary
from kwsfst.runtime.arrays import Array, ranges

Speller = Callable[[str], Sequence[tuple[Sequence[str], float]]]
"""Gives a word's spellings, each with its probability."""

UNSPELLED = "<unk>"
_SPELLING_OF = {kind: [((EPSILON if kind == SILENCE else UNSPELLED,), 1.0)] for kind in (WORD, SILENCE, UNKNOWN)}
_GRAPH = {"utterance", "vocabulary", "source", "target", "label", "acoustic", "graph", "time", "phones"}


class Spelling(NamedTuple):
    """The variants of label `w` are rows `first[w]:first[w + 1]`; row `r` is `symbols[start[r]:start[r + 1]]`.

    Every label has a variant: silence is the unit 0, and a word with no spelling is the unit 1, UNSPELLED.
    """

    units: Vocabulary
    first: Array
    start: Array
    symbols: Array
    probability: Array

    @classmethod
    def of(cls, vocabulary: Vocabulary, spell: Speller, unit: str = "word") -> "Spelling":
        variants = [
            (word and kind == WORD and [row for row in spell(word) if row[0] and row[1] > 0]) or _SPELLING_OF[kind]
            for word, kind in zip(vocabulary.words, vocabulary.kinds(unit).tolist(), strict=True)
        ]
        spellings, probabilities = zip(*itertools.chain.from_iterable(variants), strict=True)
        symbols = list(itertools.chain.from_iterable(spellings))
        ids = {symbol: label for label, symbol in enumerate(dict.fromkeys([EPSILON, UNSPELLED, *symbols]))}
        first, start = offsets(map(len, variants)), offsets(map(len, spellings))
        weights = np.array(probabilities, float)
        weights /= np.repeat(np.add.reduceat(weights, first[:-1]), np.diff(first))
        labels = np.fromiter(map(ids.__getitem__, symbols), np.int32, len(symbols))
        return cls(Vocabulary(list(ids), cased=()), first, start, labels, weights)


def expand(lattice: Lattice, spelling: Spelling, unit: str) -> Lattice:
    """The lattice with each word as a chain of its units, with the same posteriors.

    Phones have their true times and acoustic costs where the lattice has them. Otherwise a word's are shared out
    evenly. `spelling` is of the lattice's own vocabulary.
    """
    if unit == "phone" and lattice.phones:
        return _true_phones(lattice, spelling)
    arc, variant = ranges(spelling.first[lattice.label], spelling.first[lattice.label + 1])
    chain, symbol = ranges(spelling.start[variant], spelling.start[variant + 1])
    cost = -np.log(spelling.probability[variant])
    return _chains(lattice, unit, spelling.units, arc, cost, chain, spelling.symbols[symbol], np.ones(len(chain)), None)


def settings_of(lattice: Lattice) -> dict[str, Any]:
    """The lattice's scales and place: the fields that do not change with its graph."""
    return {field.name: getattr(lattice, field.name) for field in fields(lattice) if field.name not in _GRAPH}


def _true_phones(lattice: Lattice, spelling: Spelling) -> Lattice:
    assert lattice.phones
    phones = lattice.phones
    names = [
        EPSILON if kind == SILENCE else UNSPELLED if kind == UNKNOWN else phone
        for phone, kind in zip(phones.vocabulary.words, phones.vocabulary.kinds("phone").tolist(), strict=True)
    ]
    units, labels = Vocabulary.encode([*spelling.units.words, *names])
    # An arc with no phones, such as a final weight, becomes one empty unit.
    counts = np.diff(phones.first)
    arc, row = ranges(phones.first[:-1], phones.first[:-1] + np.maximum(counts, 1))
    row = np.where(counts[arc] > 0, row, len(phones.label))
    label = np.append(labels[len(spelling.units) :][phones.label], 0)[row]
    length = np.append(phones.length, 1.0)[row] + 1e-9
    acoustic = None
    if len(phones.acoustic):
        acoustic = np.where(counts[arc] > 0, np.append(phones.acoustic, 0)[row], lattice.acoustic[arc])
    every = np.arange(lattice.num_arcs)
    return _chains(lattice, "phone", units, every, np.zeros(len(every)), arc, label, length, acoustic)


def _chains(
    lattice: Lattice,
    unit: str,
    units: Vocabulary,
    arc: Array,
    cost: Array,
    chain: Array,
    label: Array,
    length: Array,
    acoustic: Array | None,
) -> Lattice:
    """Chain `c` stands for `arc[c]` at a further `cost[c]`. Unit `i` is the next of `chain[i]`."""
    opens = np.append(True, chain[1:] != chain[:-1])
    closes = np.append(opens[1:], True)
    word = arc[chain]
    share = length / np.bincount(chain, length)[chain]
    elapsed = np.cumsum(share)
    elapsed = (elapsed - (elapsed - share)[opens][chain]).clip(0, 1)
    began, ended = lattice.time[lattice.source[word]], lattice.time[lattice.target[word]]
    target = np.where(closes, lattice.target[word], lattice.num_states + np.cumsum(~closes) - 1)
    source = np.where(opens, lattice.source[word], np.roll(target, 1))
    time = np.append(lattice.time, np.minimum(began + elapsed * (ended - began), ended)[~closes])
    acoustic = lattice.acoustic[word] * share if acoustic is None else acoustic
    # The graph cost takes up whatever else the word cost, so that every path costs what it did.
    rest = lattice.cost[arc] + cost - lattice.acoustic_scale * np.bincount(chain, acoustic)
    kept = settings_of(lattice)
    kept.update(unit=unit, lm_scale=1.0, word_penalty=0.0)
    return Lattice.from_arcs(
        lattice.utterance,
        units,
        source,
        target,
        label,
        acoustic,
        graph=np.where(opens, rest[chain], 0),
        finals=Finals([lattice.num_states - 1]),
        time=time,
        **kept,
    )

"""A segment's sub-word tiers. Each is the merged lattices, a spelling of their words, and n-gram postings."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from kwsfst.index import grams
from kwsfst.index.grams import MARGIN, TICK
from kwsfst.index.merged import MergedBatch, cell_of
from kwsfst.index.stored import TIER_COLUMNS
from kwsfst.lattice.batch import Pile
from kwsfst.lattice.subwords import Speller, Spelling
from kwsfst.lattice.vocabulary import Vocabulary
from kwsfst.runtime.arrays import Array

SpellerFor = Callable[[str, str, list[str]], Speller]
"""Given the recogniser's unit, a tier, and the words that will be asked for, gives their speller."""

# Merged arcs for each tick. A transcript has about 0.25, or 0.5 with confidences, and a lattice several.
_SPARSE = 0.75
SPELLING = ("first", "start", "symbols", "probability")


class Tier(NamedTuple):
    """Sub-words of one kind: derived from word lattices if `unit` is "word", and otherwise decoded as such."""

    unit: str
    kind: str

    @property
    def name(self) -> str:
        return self.kind if self.unit == "word" else f"decoded-{self.kind}"


def ticks_of(milliseconds: Any) -> Any:
    """An utterance's share of the time line. It is even, since votes are counted in pairs of ticks."""
    return (milliseconds // TICK + 2 * MARGIN + 4) // 2 * 2


def derive_tiers(
    batches: Sequence[MergedBatch],
    first_tick: Array,
    words: Vocabulary,
    unit: str,
    tiers: Sequence[str],
    speller: SpellerFor,
) -> tuple[dict[str, Array], dict[str, Vocabulary]]:
    """The plain columns of each tier, and its units. Only the words that occur are spelled."""
    used = np.zeros(len(words), bool)
    for batch in batches:
        used[batch.arcs.label] = True
    occurring = Vocabulary([words[label] for label in np.flatnonzero(used | (np.arange(len(used)) == 0)).tolist()])
    position = np.maximum(np.cumsum(used) - used[0], 0) * used
    columns, vocabularies = {"first_tick": first_tick}, {}
    # A transcript's postings would be most of its index. A lattice's are not, and are read faster as they are.
    packing = sum(len(batch.arcs.label) for batch in batches) < _SPARSE * first_tick[-1]
    for tier in tiers:
        spelling = Spelling.of(occurring, speller(unit, tier, list(occurring.words[1:])), unit)
        # A word that does not occur has no variants.
        counts = np.where(used | (np.arange(len(used)) == 0), np.diff(spelling.first)[position], 0)
        first = np.append(0, np.cumsum(counts)).astype(np.int32)
        arrays = first, spelling.start, spelling.symbols, spelling.probability.astype(np.float32)
        names = spelling.units.words
        units = grams.Units(*arrays, grams.unit_hashes(names), grams.stands_alone(names, tier))
        values = (*arrays, *grams.invert(_postings(batches, units, cell_of(unit), first_tick), packing))
        columns |= {f"{tier}.{name}": value for name, value in zip(TIER_COLUMNS, values, strict=True)}
        vocabularies[f"{tier}.symbols"] = spelling.units
    return columns, vocabularies


def _postings(batches: Sequence[MergedBatch], units: grams.Units, cell: int, first_tick: Array) -> Array:
    found, row = Pile(np.int64), 0
    for batch in batches:
        count = len(batch.first) - 1
        found.add(grams.find_grams(batch, units, cell, first_tick[row : row + count] + MARGIN))
        row += count
    return found.values

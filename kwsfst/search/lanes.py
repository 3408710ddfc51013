"""A list of terms, spelled in one tier's units and composed with its confusions, as one table for the kernels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kwsfst.lattice.lexicon import Pronunciations
from kwsfst.query.confusion import SHARPNESS, Channel
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.simd import WIDTH, empty_rows
from kwsfst.search import forward
from kwsfst.search.forward import ENTRY, FINAL, FOLLOW, HEARD, SKIP, Lanes
from kwsfst.search.viterbi import LANE

# In a spelling, this stands for any one heard word; which is taken to last so many milliseconds, give or take as many.
WILDCARD, WILDCARD_LENGTH = "", 330.0


class Spellings(NamedTuple):
    """Term `q` has the spellings from `first[q]`, likeliest first. Each has a `weight`, and `units` from its `start`.

    Those are positions in `names`, where the wildcard is the first. Each name may take a `length` in milliseconds.
    """

    first: Array
    start: Array
    weight: Array
    units: Array
    names: list[str]
    length: Array

    @classmethod
    def of(cls, terms: Sequence[Pronunciations], are_phones: bool) -> "Spellings":
        spellings, ids = [spelling for own in terms for spelling in own], {WILDCARD: 0}
        units = np.array([ids.setdefault(unit, len(ids)) for own, _ in spellings for unit in own])
        return cls(
            np.cumsum([0, *map(len, terms)]),
            np.cumsum([0, *(len(own) for own, _ in spellings)]),
            np.array([weight for _, weight in spellings], float),
            units,
            list(ids),
            np.array([_length(unit, are_phones) for unit in ids]),
        )

    def sums(self, values: Array) -> Array:
        """For each term, the sum of the `values` of its likeliest spelling's units."""
        return np.add.reduceat(values, self.start[:-1], dtype=float)[self.first[:-1]]


def _length(unit: str, is_phone: bool) -> float:
    if unit == WILDCARD:
        return WILDCARD_LENGTH
    return 80.0 if is_phone else len(unit) * (230.0 if unit >= "\u2e80" else 68.0)


class Queries(NamedTuple):
    """`meanings` has a LANE record for each of the `lanes`. The other arrays have a value for each term.

    `length` is the milliseconds that it may take, without its `wildcards`, and `perfect` the log odds of its best
    possible match. Its odds are stored divided by exp(`scale`).
    """

    spellings: Spellings
    lanes: Lanes
    meanings: Array
    length: Array
    wildcards: Array
    perfect: Array
    scale: Array

    @classmethod
    def of(cls, spellings: Spellings, channel: Channel) -> "Queries":
        is_unit, sizes = spellings.units > 0, np.diff(spellings.start)
        heard = channel.weights(spellings.names, spellings.units, spellings.start)
        best = heard.max(axis=1)
        perfect, wildcards = spellings.sums(np.log(np.where(best > 0, best, 1))), spellings.sums(~is_unit)
        # Odds multiply in 32 bits, so a long term's are scaled to stay within their range.
        scale = perfect - perfect.clip(-20.0, 60.0)
        if scale.any():
            each = np.repeat(scale, np.diff(spellings.first)) / np.add.reduceat(is_unit, spellings.start[:-1])
            heard *= np.repeat(np.exp(-each), sizes)[:, None]
        lanes, meanings = _laid_out(spellings, heard, channel, wildcards > 0)
        length = spellings.sums(spellings.length[spellings.units] * is_unit)
        return cls(spellings, lanes, meanings, length, wildcards, perfect, scale)


def _laid_out(spellings: Spellings, heard: Array, channel: Channel, has_wildcard: Array) -> tuple[Lanes, Array]:
    """`heard` has each unit's weights, by what is heard. The first is that of its deletion."""
    sizes, bounds = np.diff(spellings.start), spellings.start[spellings.first]
    spelling, every = np.repeat(np.arange(len(sizes)), sizes), np.arange(len(heard))
    position, left = every - spellings.start[spelling], spellings.start[spelling + 1] - every - 1
    blocks = -(-np.diff(bounds) // WIDTH)
    first = np.cumsum(blocks) - blocks
    lane = every + np.repeat(first * WIDTH - bounds[:-1], np.diff(bounds))

    rows = np.zeros((blocks.sum() * WIDTH, HEARD + heard.shape[1]), np.float32)
    deleted_before, deleted_after = np.roll(heard[:, 0], 1), np.roll(heard[:, 0], -1)
    rows[lane, FOLLOW], rows[lane, SKIP] = position > 0, deleted_before * (position > 1)
    rows[lane, ENTRY] = spellings.weight[spelling] ** SHARPNESS * ((position == 0) + deleted_before * (position == 1))
    rows[lane, FINAL] = (left == 0) + deleted_after * (left == 1)
    rows[lane, forward.WILDCARD], rows[lane, HEARD:] = spellings.units == 0, heard
    weights = empty_rows(rows.size // WIDTH)
    weights.reshape(-1, rows.shape[1], WIDTH)[:] = rows.reshape(-1, WIDTH, rows.shape[1]).transpose(0, 2, 1)

    meanings, own = np.zeros(len(rows), LANE), np.array([channel.ids.get(name, -1) for name in spellings.names])
    for name, column in zip(
        LANE.names or (), (spelling, position + 1, sizes[spelling], own[spellings.units]), strict=True
    ):
        meanings[name][lane] = column
    stride = len(channel.units) * channel.contextual
    return Lanes(first, blocks, has_wildcard, weights, rows.shape[1], stride, channel.insertions), meanings

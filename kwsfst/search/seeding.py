"""Where to compose: the places at which the postings of a term's likely n-grams agree in time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kwsfst.index.grams import stands_alone, unit_hashes
from kwsfst.index.merged import STEP
from kwsfst.index.table import Table
from kwsfst.lattice.lexicon import Pronunciations
from kwsfst.query.confusion import Channel
from kwsfst.runtime.arrays import Array
from kwsfst.search import voting
from kwsfst.search.voting import CHOICE, CHOICES, Bar, Said

# A place is not worth a look, whatever the size of the index, with less than this share of a perfect match's votes.
_LOW_SHARE = 0.13
# It always is with this share, if that comes to enough nats that chance seldom reaches it.
_HIGH_SHARE, _HIGH_NATS = 0.7, 30.0


class Places(NamedTuple):
    """Milliseconds of utterances, at which the middle of a match may lie."""

    row: Array
    middle: Array


class Seeder:
    """Finds places in one tier. `keys` are the rows' own, which settle ties however the index was built."""

    def __init__(self, table: Table, channel: Channel, kind: str, keys: Array) -> None:
        self.table, self.channel, self.kind, self.keys = table, channel, kind, keys
        self._hashes = unit_hashes(channel.units)
        # The empty unit stands for a wildcard, and for nothing.
        nothing = np.zeros(CHOICES, CHOICE)
        nothing[0] = 0, 1.0, 1.0
        self._heard: dict[str, tuple[bool, bytes]] = {"": (False, nothing.tobytes())}

    def _heard_as(self, unit: str) -> tuple[bool, bytes]:
        """Whether a unit is a gram alone, and the CHOICE records of what it is most often heard as."""
        if unit not in self._heard:
            probability = self.channel.heard(unit)
            best = np.lexsort((self._hashes[2:], -probability[2:].round(9)))[:CHOICES] + 2
            choices = np.zeros(CHOICES, CHOICE)
            choices["hash"][: len(best)] = self._hashes[best]
            choices["probability"][: len(best)] = probability[best]
            choices["odds"][: len(best)] = probability[best] / self.channel.background[best]
            self._heard[unit] = bool(stands_alone([unit], self.kind)[0]), choices.tobytes()
        return self._heard[unit]

    def grams(self, spellings: Pronunciations, lengths: Sequence[float]) -> Array:
        """`lengths` are the milliseconds of the first spelling's units."""
        numbers, depth = {"": 0}, max(len(units) for units, _ in spellings)
        rows = [[numbers.setdefault(unit, len(numbers)) for unit in units] for units, _ in spellings]
        alone, choices = zip(*map(self._heard_as, numbers), strict=True)
        padded = np.array([*lengths, *[0.0] * (depth - len(lengths))])
        said = Said(
            np.array([row + [0] * (depth - len(row)) for row in rows], np.int64),
            np.array([weight for _, weight in spellings], float),
            np.frombuffer(b"".join(choices), CHOICE).reshape(-1, CHOICES),
            np.array(alone),
            padded.cumsum() - padded / 2 - sum(lengths) / 2,
        )
        return voting.likely_grams(said)

    def places(self, grams: Array, fewest: int, usual: int) -> Places:
        """The places that pass a `Bar` with these counts, in order of row. With no `usual`, only the best `fewest`."""
        bar = _bar(grams, fewest, usual)
        with self.table.reading() as addresses:
            found = voting.elect(addresses, grams, bar)
        places = Places(found["row"], found["middle"])
        chosen = passing(found["level"], bar, places, self.keys)
        return Places(places.row[chosen], places.middle[chosen])


def _bar(grams: Array, fewest: int, usual: int) -> Bar:
    if not usual or not len(grams):
        return Bar(fewest, 0, np.inf, np.inf)
    best = np.zeros(grams["position"][-1] + 1, np.int32)
    np.maximum.at(best, grams["position"], grams["level"])
    perfect = float(best.sum())
    return Bar(fewest, usual, _LOW_SHARE * perfect, max(_HIGH_SHARE * perfect, _HIGH_NATS / STEP))


def passing(score: Array, bar: Bar, places: Places, keys: Array) -> Array:
    """Which scores pass. Ties are settled by the rows' `keys` and by time, whatever the order of indexing."""
    over_low, over_high = (int(np.count_nonzero(score >= bound)) for bound in (bar.low, bar.high))
    count = max(bar.fewest, min(bar.usual, over_low), over_high)
    if count >= len(score):
        return np.ones(len(score), bool)
    least = np.partition(score, -count)[-count]
    chosen, tied = score > least, np.flatnonzero(score == least)
    by_key = np.lexsort((places.middle[tied], keys[places.row[tied]]))
    chosen[tied[by_key[: count - np.count_nonzero(chosen)]]] = True
    return chosen

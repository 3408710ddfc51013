"""Where to compose: the places at which the postings of a term's likely n-grams agree in time."""

from typing import NamedTuple

import numpy as np

from kwsfst.index.grams import stands_alone, unit_hashes
from kwsfst.index.merged import STEP
from kwsfst.index.table import Table
from kwsfst.query.confusion import Channel
from kwsfst.runtime.arrays import Array
from kwsfst.search import voting
from kwsfst.search.lanes import WILDCARD, Spellings
from kwsfst.search.spans import ranks
from kwsfst.search.voting import CHOICE, CHOICES, Bar, Grams, Said

# A place is always worth a look with this share of a perfect match's votes, if that comes to enough nats that chance
# seldom reaches it.
_HIGH_SHARE, _HIGH_NATS = 0.7, 24.0


class _Least(NamedTuple):
    """The `odds` from which a gram is looked up; and the `share` of a perfect match's votes that a place needs."""

    odds: float
    share: float


# In a lattice, many weak grams add up to more than one word's would.
_IN_LATTICES, _IN_TRANSCRIPTS = _Least(14.0, 0.27), _Least(35.0, 0.2)


class Seeder:
    """Finds places in one tier. `keys` are the rows' own, which settle ties however the index was built."""

    def __init__(self, table: Table, channel: Channel, kind: str, keys: Array, of_transcripts: bool) -> None:
        self.table, self.channel, self.kind, self.keys = table, channel, kind, keys
        self._least = _IN_TRANSCRIPTS if of_transcripts else _IN_LATTICES
        self._hashes = unit_hashes(channel.units)
        nothing = np.zeros(CHOICES, CHOICE)
        nothing[0] = 0, 1.0, 0
        self._heard = {WILDCARD: nothing.tobytes()}

    def _heard_as(self, unit: str) -> bytes:
        """The CHOICE records of what a unit is most often heard as."""
        if unit not in self._heard:
            probability = self.channel.heard(unit)
            best = np.lexsort((self._hashes[2:], -probability[2:].round(9)))[:CHOICES] + 2
            choices = np.zeros(CHOICES, CHOICE)
            choices["hash"][: len(best)] = self._hashes[best]
            choices["probability"][: len(best)] = probability[best]
            choices["unit"][: len(best)] = best
            self._heard[unit] = choices.tobytes()
        return self._heard[unit]

    def grams(self, spellings: Spellings) -> Grams:
        first, start, weight, units, names, length = spellings
        choices = np.frombuffer(b"".join(map(self._heard_as, names)), CHOICE).reshape(-1, CHOICES)
        alone = stands_alone(names, self.kind)
        alone[0] = False
        odds = np.ones((len(units) + 1, CHOICES), np.float32)
        odds[:-1] = np.take_along_axis(self.channel.odds(names, units, start), choices["unit"][units], axis=1)
        return voting.likely_grams(Said(first, start, weight, units, choices, alone, length, odds, self._least.odds))

    def places(self, spellings: Spellings, fewest: int, usual: int) -> Array:
        """The PLACE records that pass a `Bar` with these counts. With no `usual`, only each term's best `fewest`."""
        grams = self.grams(spellings)
        high = np.maximum(_HIGH_SHARE * grams.perfect, _HIGH_NATS / STEP if usual else np.inf)
        bar = Bar(fewest, usual, self._least.share * grams.perfect, high)
        with self.table.reading() as addresses:
            found = voting.elect(addresses, grams, bar)
        query, level = found["query"], found["level"]
        return found[bar.passes(query, level, ranks(query, level * STEP, self.keys[found["row"]] + found["middle"]))]

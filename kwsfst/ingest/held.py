"""What an index has decoded already, as decoding needs to know it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from kwsfst.runtime.arrays import Seconds


@dataclass
class HeldFile:
    """One file's decodes. The first of the `recognisers` gave its words."""

    recognisers: dict[str, None] = field(default_factory=dict)
    lattices: int = 0
    seconds: Seconds = 0.0

    def serves(self, names: Sequence[str], seconds: Seconds) -> bool:
        """Whether decoding so many seconds of it with these recognisers would add nothing that fits.

        Another first recogniser cuts the file elsewhere, and its words would count the same speech twice.
        """
        return next(iter(self.recognisers)) != names[0] or (
            self.recognisers.keys() >= set(names) and self.seconds > seconds - 0.5
        )


class Held(NamedTuple):
    """The recognisers that new recordings get, and the decodes by each file's absolute path."""

    recognisers: Sequence[str] = ()
    files: Mapping[str, HeldFile] = {}

"""The pronunciations that an index can give."""

from typing import TYPE_CHECKING

from kwsfst.index.snapshot import Snapshot
from kwsfst.query.spellers import Spellers

if TYPE_CHECKING:
    from kwsfst.query.pronounce import Pronouncer


def pronouncer_of(snapshot: Snapshot) -> "Pronouncer | None":
    """The index's lexicon, with a G2P for the words it lacks. None if it has no lexicon."""
    return Spellers.of(snapshot).pronouncer

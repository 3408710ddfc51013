"""The spellings and pronunciations that an index can give."""

from kwsfst.index.snapshot import Snapshot
from kwsfst.query.g2p import G2P
from kwsfst.query.pronounce import Pronouncer
from kwsfst.query.spellers import ATTACHMENTS, Spellers


def spellers_of(snapshot: Snapshot, g2p: G2P | None = None) -> Spellers:
    """With a `g2p`, that one replaces the index's own."""

    def load() -> Spellers:
        return Spellers({name: data for name in ATTACHMENTS if (data := snapshot.attachment(name))})

    held = snapshot.memo_of(ATTACHMENTS, "spellers", load)
    origins = [info.origin for info in snapshot.manifest.segments if "phone" in info.tiers]
    held = next((each for each in map(held.for_origin, origins) if each is not held), held)
    return held if g2p is None else held.with_g2p(g2p)


def pronouncer_of(snapshot: Snapshot) -> Pronouncer | None:
    """The index's lexicon, with a G2P for the words it lacks. None if it has none, and is not in English."""
    return spellers_of(snapshot).pronouncer

"""The pronunciations that an index can give."""

from typing import TYPE_CHECKING

from kwsfst.index.snapshot import Snapshot

if TYPE_CHECKING:
    from kwsfst.query.pronounce import Pronouncer


def pronouncer_of(snapshot: Snapshot) -> "Pronouncer | None":
    """The index's lexicon, with a G2P for the words it lacks. None if it has no lexicon."""

    def make() -> "Pronouncer | None":
        if snapshot.lexicon is None:
            return None
        from kwsfst.query.g2p import G2P
        from kwsfst.query.pronounce import Pronouncer

        stored = snapshot.attachment("g2p")
        return Pronouncer(snapshot.lexicon, G2P.from_bytes(stored) if stored else G2P.train(snapshot.lexicon))

    return snapshot.memo("pronouncer", make)

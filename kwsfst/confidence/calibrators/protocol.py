"""What the search asks of a calibrator."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from kwsfst.index.snapshot import Snapshot
from kwsfst.index.tiers import Tier
from kwsfst.lattice.origin import Origin
from kwsfst.query.confusion import Confusions
from kwsfst.query.g2p import G2P
from kwsfst.values.hits import Hits


class Setting(NamedTuple):
    """The speech that a calibrator is chosen for: its origin, an index of it alone, and the sub-word tiers to search.

    `tiers_named` says that the user chose the tiers.
    """

    origin: Origin
    snapshot: Snapshot
    tiers: Sequence[Tier]
    tiers_named: bool = False


class Calibrator(Protocol):
    """Scores the candidates of one origin by the probability that each is right. Subclass it for the defaults.

    Its evidence depends on how the candidates were found, so it also says how to find them.
    """

    @property
    def confusions(self) -> Mapping[str, Confusions]:
        """By tier's name. A tier that has none gets the built-in ones."""
        return {}

    @property
    def g2p(self) -> G2P | None:
        """One to pronounce terms with, in place of the index's own."""
        return None

    @property
    def unseen(self) -> float:
        """How often a term is taken to be said where no candidate is."""
        return 0.3

    @property
    def count_scale(self) -> float:
        """What a term's expected count is multiplied by, for its threshold."""
        return 1.0

    @property
    def floor(self) -> float:
        """The least probability at which the default decisions accept a hit."""
        return 0.0

    def __call__(self, candidates: Hits, /) -> Hits:
        """The same candidates in the same order, with probabilities as both `score` and `probability`."""

    def tiers_of(self, snapshot: Snapshot) -> list[Tier]:
        """The sub-word tiers to search, unless the user names others."""
        return snapshot.tiers

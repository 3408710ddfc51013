"""What indexing asks of a recogniser."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol, TypeAlias

from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.origin import Kind
from kwsfst.runtime.arrays import Array, Seconds

Decode: TypeAlias = Mapping[str, Array]
"""What a recogniser made of one clip, as named arrays. It is kept on disk, so that no clip is decoded twice."""


class Hardware(NamedTuple):
    """Where a model runs, and how many threads one call may use."""

    device: str = "cpu"
    threads: int = 1


class Recogniser(Protocol):
    """Clips of 16 kHz mono audio in, lattices out. Subclass it for the defaults.

    It is pickled for workers, so it loads its model when it first decodes.
    """

    name: str
    """What the origin of its lattices stores. The registry makes the same recogniser from it again."""
    kind: Kind = "lattice"
    language: str = ""
    """The one language that it knows, if it is known to know only one."""
    detects_language: bool = False
    """Whether it has `languages`, and so whether `decode` depends on the language."""
    longest: Seconds | None = 20.0
    """The longest clip that it takes. None is for a recogniser that needs no voice detector either."""
    releases_gil: bool = False
    """Whether threads can share one model. Otherwise each core gets a process."""

    @property
    def lexicon(self) -> Path | None:
        """The pronunciations of its words."""
        return None

    @property
    def version(self) -> str:
        """It changes whenever `decode` would give other results."""
        return ""

    def prepare(self, language: str) -> None:
        """Fetches what it needs, once and before any worker starts. It refuses a language that it cannot do."""
        return None

    def languages(self, clips: Sequence[Array], hardware: Hardware) -> list[dict[str, float]]:
        """For each clip, the probability of each language that it may be in."""
        return []

    def decode(self, clips: Sequence[Array], language: str, hardware: Hardware) -> list[Decode]:
        """The costly step. A clip's result does not depend on the others."""

    def lattices(self, decode: Decode, seconds: Seconds) -> list[Lattice]:
        """A clip's word lattice, and then any in other units. The caller names and places them."""

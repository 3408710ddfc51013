"""Where a lattice came from, which says how far to believe it."""

from typing import Literal, NamedTuple, get_args

Kind = Literal["lattice", "transcript", "ctc", "unknown"]
KINDS: tuple[Kind, ...] = get_args(Kind)
# Between the names of recognisers whose output is in one lattice.
AND = " + "


class Origin(NamedTuple):
    """The kind of input, the recogniser's name, the language's code and the file that was read.

    What is not known is empty. The kind is "unknown" only for speech that index format 1 stored.
    """

    kind: Kind = "lattice"
    recogniser: str = ""
    language: str = ""
    source: str = ""

    @property
    def shared(self) -> "Origin":
        """What the files of one recogniser have in common. Speech is stored and calibrated by this."""
        return Origin(self.kind, self.recogniser, self.language)

"""What a user searches for."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Term:
    """A word or phrase, a pattern, or a named FST.

    `pronunciations` are the user's own for the whole term, each a string of phones. `example` is a spoken
    example: the path of an audio file.
    """

    text: str
    kwid: str = ""
    attributes: Mapping[str, str] = field(default_factory=dict, hash=False)
    keep_case: bool = False
    pattern: bool = False
    pronunciations: tuple[str, ...] = ()
    example: str | None = None
    fst: Any = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        given: Any = self.pronunciations
        if not isinstance(given, tuple):
            object.__setattr__(self, "pronunciations", (given,) if isinstance(given, str) else tuple(given or ()))

    @property
    def id(self) -> str:
        """The id in a term list, or else the text."""
        return self.kwid or self.text

    @property
    def words(self) -> list[str]:
        return self.text.split()

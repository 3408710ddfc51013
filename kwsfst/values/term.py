"""What a user searches for."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from kwsfst.errors import InputError

UNITS = ("word", "phone", "grapheme")


@dataclass(frozen=True)
class Term:
    """A word or phrase, a pattern, or a named FST.

    `pronunciations` are the user's own for the whole term, each a string of phones. `example` is a spoken
    example: the path of an audio file. `unit` says what the text, or the FST's labels, are made of: "word", "phone"
    or "grapheme".
    """

    text: str
    kwid: str = ""
    attributes: Mapping[str, str] = field(default_factory=dict, hash=False)
    keep_case: bool = False
    pattern: bool = False
    pronunciations: tuple[str, ...] = ()
    example: str | None = None
    fst: Any = field(default=None, compare=False, repr=False)
    unit: str = "word"

    def __post_init__(self) -> None:
        if self.unit not in UNITS:
            raise InputError(f"a term cannot be in the unit {self.unit!r}. Choose from: {', '.join(UNITS)}.")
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

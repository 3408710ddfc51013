"""Speech as it was written down: turns, each with a speaker and timed words. A time that is not known is NaN."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from kwsfst.runtime.arrays import Array, Seconds

UNTIMED: Seconds = math.nan
ENDS_A_SENTENCE = tuple('.!?…。！？♪])"”')


class Word(NamedTuple):
    """Text with its capitals and punctuation. A reader may give a piece of a word, or a whole line, as one of these.

    It is `attached` if no space comes before it. `acoustic` is a cost for rescorers, and changes no posterior.
    """

    text: str
    start: Seconds = UNTIMED
    end: Seconds = UNTIMED
    confidence: float = 1.0
    attached: bool = False
    acoustic: float = 0.0


class Choice(NamedTuple):
    """Alternative sequences of words for one stretch of time, each with its probability."""

    start: Seconds
    end: Seconds
    branches: Sequence[tuple[float, Sequence[Word]]]

    @classmethod
    def around(cls, branches: Sequence[tuple[float, Sequence[Word]]]) -> "Choice":
        """The choice that just spans its words, of which there must be some."""
        words = [word for _, branch in branches for word in branch]
        return cls(min(word.start for word in words), max(word.end for word in words), branches)

    @property
    def best(self) -> Sequence[Word]:
        return max(self.branches, key=lambda branch: branch[0])[1]


class Turn(NamedTuple):
    """What one speaker said in one go: a caption, a segment or a paragraph.

    `start` and `end` bound the words that have no times. A turn is `doubtful` if the recogniser may have invented it.
    """

    items: Sequence[Word | Choice]
    speaker: str = ""
    start: Seconds = UNTIMED
    end: Seconds = UNTIMED
    doubtful: bool = False
    channel: str = "1"

    @property
    def words(self) -> list[Word]:
        """The words, with the likeliest of any alternatives."""
        return [word for item in self.items for word in (item.best if isinstance(item, Choice) else [item])]

    @property
    def text(self) -> str:
        return text_of(self.words)


class Transcript(NamedTuple):
    """The turns of one recording. A reader gives a `name` only where the file itself names the recording."""

    turns: Sequence[Turn]
    name: str = ""
    recogniser: str = ""
    language: str = ""
    duration: Seconds | None = None


class Written(NamedTuple):
    """An utterance's words as written, in columns. Each text begins with a space, unless it is attached.

    Turn `t` is spoken by `speakers[t]`, and begins at word `first[t]`.
    """

    text: Sequence[str]
    start: Array
    end: Array
    first: Array
    speakers: Sequence[str]


def text_of(words: Iterable[Word]) -> str:
    return "".join([word.text if word.attached else f" {word.text}" for word in words]).strip()

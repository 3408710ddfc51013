"""Where an utterance lies."""

from typing import NamedTuple

from kwsfst.runtime.arrays import Seconds


class Utterance(NamedTuple):
    """A stretch of one channel of a recording."""

    name: str
    recording: str
    channel: str = "1"
    offset: Seconds = 0.0
    duration: Seconds = 0.0
    speaker: str = ""

"""A recording's transcript, read back from an index."""

from collections.abc import Iterator

import numpy as np

from kwsfst.errors import InputError
from kwsfst.index.segment import key_of
from kwsfst.index.snapshot import Snapshot
from kwsfst.runtime.arrays import Seconds
from kwsfst.search.context import written_words
from kwsfst.values.transcript import ENDS_A_SENTENCE, Transcript, Turn, Word

# A speaker's paragraph ends at a long pause, at a sentence's end once it is long, or at last anywhere.
_PAUSE: Seconds = 2.0
_LONG: Seconds = 30.0
_LONGEST: Seconds = 90.0


def transcript_of(snapshot: Snapshot, recording: str) -> Transcript:
    """Its turns in order of time, with their words as written; or, for lattices, the words of the best path."""
    own = snapshot.live & (snapshot.column("recording_key") == key_of(recording))
    rows = np.unique(snapshot.primary[own]).tolist()
    if not rows:
        held = snapshot.utterances[int(snapshot.live.argmax())].recording if snapshot.live.any() else None
        hint = f" Its recordings have names such as {held!r}." if held else ""
        raise InputError(f"the index has no recording {recording!r}.{hint}", snapshot.path)
    # Where several recognisers heard the recording, one of them speaks for it.
    origins = [snapshot.origin(row) for row in rows]
    origin = min(origins, key=lambda origin: ("transcript", "lattice", "unknown", "ctc").index(origin.kind))
    rows = [row for row, other in zip(rows, origins, strict=True) if other[:2] == origin[:2]]
    turns = sorted((turn for row in rows for turn in _turns(snapshot, row)), key=lambda turn: turn.start)
    duration = max(place.offset + place.duration for place in (snapshot.utterances[row] for row in rows))
    return Transcript(turns, recording, origin.recogniser, origin.language, round(duration, 3))


def _turns(snapshot: Snapshot, row: int) -> Iterator[Turn]:
    place, written = snapshot.utterances[row], written_words(snapshot, row)
    starts, ends = (np.round(times + place.offset, 3).tolist() for times in (written.start, written.end))
    counts = np.diff(written.first, append=len(starts))
    speakers = np.repeat(np.array([place.speaker or name for name in written.speakers], object), counts).tolist()
    words: list[Word] = []
    speaking = ""
    for text, start, end, speaker in zip(written.text, starts, ends, speakers, strict=True):
        if words and (speaker != speaking or _ends_a_paragraph(words, start)):
            yield Turn(words, speaking, words[0].start, words[-1].end, channel=place.channel)
            words = []
        if text:
            words.append(Word(text.lstrip(), start, end, attached=text[0] != " "))
        speaking = speaker
    if words:
        yield Turn(words, speaking, words[0].start, words[-1].end, channel=place.channel)


def _ends_a_paragraph(words: list[Word], following: Seconds) -> bool:
    length = following - words[0].start
    is_long = length >= _LONGEST or (length >= _LONG and words[-1].text.endswith(ENDS_A_SENTENCE))
    return is_long or following - words[-1].end >= _PAUSE

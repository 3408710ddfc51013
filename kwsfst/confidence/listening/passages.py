"""The sound around doubtful hits, and what the recogniser wrote for it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kwsfst.audio.media import is_command, probe, read_audio
from kwsfst.audio.stretches import RATE
from kwsfst.errors import InputError
from kwsfst.index.snapshot import Snapshot
from kwsfst.ingest.decode_cache import Clip
from kwsfst.runtime.arrays import Seconds
from kwsfst.search.context import best_words
from kwsfst.values.hits import Hits

# An utterance of up to this length is heard whole. A longer one is heard from this far before a hit to this far after.
_WHOLE: Seconds = 12.0
_AROUND: Seconds = 3.0
_WORDS_AFTER = 3


class Question(NamedTuple):
    """Was `term` said in place of the `heard` words? `hit` is its row in the hits, and times are in its passage."""

    hit: int
    term: str
    start: Seconds
    end: Seconds
    before: list[str]
    heard: list[str]
    after: list[str]


class Passage(NamedTuple):
    """Seconds `start` to `end` of an utterance's recording, and the questions about them."""

    row: int
    start: Seconds
    end: Seconds
    questions: list[Question]

    def read(self, snapshot: Snapshot) -> Clip:
        utterance = snapshot.utterances[self.row]
        entry = snapshot.audio.get(utterance.recording)
        if entry is None or is_command(entry):
            raise InputError(f"the index has no audio file for recording {utterance.recording}.")
        # Channel 1 is also the name of a mix, and a mix holds every channel's speech.
        channel = None if utterance.channel == "1" or probe(entry).channels == 1 else utterance.channel
        return Clip(entry, read_audio(entry, channel, RATE, self.start, self.end))


def passages_of(snapshot: Snapshot, hits: Hits, chosen: list[int]) -> Iterator[Passage]:
    by_row: dict[int, list[int]] = {}
    for at in chosen:
        by_row.setdefault(int(hits.utterance[at]), []).append(at)
    for row, own in by_row.items():
        utterance, words = snapshot.utterances[row], best_words(snapshot, row)
        first, last = utterance.offset, utterance.offset + utterance.duration
        texts = [word.word for word in words]
        middles = first + np.array([(word.start + word.end) / 2 for word in words])
        passages: dict[tuple[Seconds, Seconds], list[Question]] = {}
        for at in own:
            start, end = float(hits.start[at]), float(hits.end[at])
            low, high = first, last
            if utterance.duration > _WHOLE:
                low, high = max(np.floor(start - _AROUND), first), min(np.ceil(end + _AROUND), last)
            opening, begin, finish, closing = middles.searchsorted([low, start, end, high]).tolist()
            sides = texts[opening:begin], texts[begin:finish], texts[finish:closing][:_WORDS_AFTER]
            term = hits[at].phrase
            passages.setdefault((low, high), []).append(Question(at, term, start - low, end - low, *sides))
        yield from (Passage(row, *span, questions) for span, questions in passages.items())

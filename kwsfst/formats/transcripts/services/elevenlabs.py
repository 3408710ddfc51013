"""ElevenLabs Scribe's transcripts: words, the spaces between them, and sounds."""

import math
from collections.abc import Iterator

from kwsfst.formats.input_file import InputFile, Record
from kwsfst.formats.transcripts import fields
from kwsfst.formats.transcripts.fields import first, plain_keys, records, seconds
from kwsfst.lattice.units import UNSPACED
from kwsfst.values.transcript import Transcript, Turn, Word


def recognises(file: InputFile) -> bool:
    if fields.lists(file.record, "transcripts", "words"):
        return True
    # The JavaScript client renames the keys.
    return "languagecode" in plain_keys(file.record) and fields.lists(file.record, "words", "type")


def read(file: InputFile) -> Iterator[Transcript]:
    sides = [side for record in file.records for side in records(record, "transcripts") or [record]]
    language = fields.language(first(sides[0], "language_code", "languageCode"))
    yield Transcript([turn for side in sides for turn in _turns(side)], "", "elevenlabs", language)


def _turns(side: Record) -> list[Turn]:
    spoken, spaced = [], True
    for record in records(side, "words"):
        text, kind = fields.string(record, "text"), record.get("type")
        if kind != "spacing":
            text = f"[{text.strip('()[] ')}]" if kind == "audio_event" else text
            logprob = record.get("logprob")
            confidence = math.exp(max(min(logprob, 0), -50)) if isinstance(logprob, int | float) else None
            start, end = seconds(record.get("start")), seconds(record.get("end"))
            attached = not spaced and kind == "word" and bool(UNSPACED.search(text) or not text[:1].isalnum())
            word = Word(text, start, end, fields.confidence(confidence), attached)
            spoken.append((fields.speaker(first(record, "speaker_id", "speakerId")), word))
        spaced = kind != "word"
    return fields.turns_of(spoken, fields.channel(first(side, "channel_index", "channelIndex")))

"""The JSON transcripts of Podcasting 2.0. A segment is a word, or a phrase."""

from collections.abc import Iterator

from kwsfst.formats.input_file import InputFile
from kwsfst.formats.transcripts import fields
from kwsfst.formats.transcripts.fields import seconds
from kwsfst.values.transcript import Transcript, Turn, Word


def recognises(file: InputFile) -> bool:
    return fields.lists(file.record, "segments", "body")


def read(file: InputFile) -> Iterator[Transcript]:
    turns, speaker = [], ""
    for segment in (segment for record in file.records for segment in fields.records(record, "segments")):
        # Some writers name a speaker only where it changes.
        speaker = fields.speaker(segment.get("speaker")) or speaker
        word = Word(fields.string(segment, "body"), seconds(segment.get("startTime")), seconds(segment.get("endTime")))
        turns.append(Turn([word], speaker, word.start))
    yield Transcript(turns)

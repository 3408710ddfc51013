"""Deepgram's results for recordings, and the final ones of its streams."""

from collections.abc import Iterator

from kwsfst.formats.input_file import InputFile, Record
from kwsfst.formats.transcripts import fields
from kwsfst.formats.transcripts.alternatives import with_rivals
from kwsfst.formats.transcripts.fields import child, records, seconds, string
from kwsfst.values.transcript import Transcript, Turn, Word


def recognises(file: InputFile) -> bool:
    is_stream = any("alternatives" in child(record, "channel") for record in file.records[:50])
    return is_stream or fields.lists(child(file.record, "results"), "channels", "alternatives")


def read(file: InputFile) -> Iterator[Transcript]:
    sides: list[tuple[object, Record]] = []
    for record in file.records:
        sides += enumerate(records(child(record, "results"), "channels"))
        if child(record, "channel") and record.get("is_final", True):
            index = record.get("channel_index")
            sides.append((index[0] if isinstance(index, list) and index else 0, record | record["channel"]))
    language = next(filter(None, (fields.language(side.get("detected_language")) for _, side in sides)), "")
    turns = [turn for number, side in sides for turn in _turns(side, fields.channel(number))]
    yield Transcript(turns, "", "deepgram", language)


def _turns(side: Record, channel: str) -> list[Turn]:
    best, *others = records(side, "alternatives") or [{}]
    listed, start = records(best, "words"), seconds(side.get("start"))
    words = [
        Word(
            string(r, "punctuated_word", "word"),
            seconds(r.get("start")),
            seconds(r.get("end")),
            fields.confidence(r.get("confidence")),
        )
        for r in listed
    ] or [Word(str(best.get("transcript") or ""), start, start + seconds(side.get("duration")))]
    speakers = {word.start: fields.speaker(record.get("speaker")) for word, record in zip(words, listed, strict=False)}
    rivals = [(fields.confidence(other.get("confidence")), string(other, "transcript")) for other in others]
    return fields.turns_of(((speakers.get(item.start, ""), item) for item in with_rivals(words, rivals)), channel)

"""Speechmatics' json-v2, for recordings and for streams, and the JSON of its first version."""

from bisect import bisect_right
from collections.abc import Iterator

from kwsfst.formats.input_file import InputFile, Record
from kwsfst.formats.transcripts import fields
from kwsfst.formats.transcripts.alternatives import one_of
from kwsfst.formats.transcripts.fields import child, records, seconds, string
from kwsfst.values.transcript import Choice, Transcript, Turn, Word


def recognises(file: InputFile) -> bool:
    return _is_first_version(file.record) or any(
        fields.lists(record, "results", "start_time") or (record.get("results") == [] and "format" in record)
        for record in file.records[:50]
    )


def _is_first_version(record: Record) -> bool:
    """Its numbers are strings."""
    word = record["words"][0] if fields.lists(record, "words", "name") else None
    return isinstance(word, dict) and isinstance(word.get("time"), str)


def _first_version(job: Record) -> list[Turn]:
    """Speakers are listed apart, each from the time at which they begin."""
    changes = records(job, "speakers")
    starts, names = [seconds(one.get("time")) for one in changes], ["", *map(fields.speaker, changes)]
    spoken = []
    for record in records(job, "words"):
        text, start = string(record, "name"), seconds(record.get("time"))
        end, is_mark = start + seconds(record.get("duration")), not any(map(str.isalnum, text))
        word = Word(text, start, end, fields.confidence(record.get("confidence")), is_mark)
        spoken.append(("" if is_mark else names[bisect_right(starts, start)], word))
    return fields.turns_of(spoken)


def read(file: InputFile) -> Iterator[Transcript]:
    if _is_first_version(job := file.record):
        yield Transcript(_first_version(job), "", "speechmatics", fields.language(child(job, "job").get("lang")))
        return
    finals = [record for record in file.records if record.get("message") != "AddPartialTranscript"]
    sides: dict[str, list[tuple[str, Word | Choice]]] = {}
    language = fields.language(child(file.record, "metadata", "transcription_config").get("language"))
    opened = False
    for result in (result for record in finals for result in records(record, "results")):
        if not (alternatives := records(result, "alternatives")) or result.get("type") == "speaker_change":
            continue
        # A channel is channel_1, or has the label that the job gave it.
        label = fields.speaker(result.get("channel"))
        channel = fields.channel(label, 1) if label.startswith("channel_") else "1"
        speaker = fields.speaker(alternatives[0].get("speaker")) or ("" if label.startswith("channel_") else label)
        sides.setdefault(channel, []).append((speaker, _item(result, alternatives, opened)))
        opened = result.get("attaches_to") in ("next", "both")
        language = language or fields.language(alternatives[0].get("language"))
    turns = [turn for channel, spoken in sides.items() for turn in fields.turns_of(spoken, channel)]
    yield Transcript(turns, "", "speechmatics", language)


def _item(result: Record, alternatives: list[Record], opened: bool) -> Word | Choice:
    start, end = seconds(result.get("start_time")), seconds(result.get("end_time"))
    attached = result.get("type") == "punctuation" and result.get("attaches_to", "previous") in ("previous", "both")
    return one_of(
        [
            Word(string(one, "content"), start, end, fields.confidence(one.get("confidence")), attached or opened)
            for one in alternatives
        ]
    )

"""Speechmatics' json-v2, for recordings and for streams."""

from collections.abc import Iterator

from kwsfst.formats.input_file import InputFile, Record
from kwsfst.formats.transcripts import fields
from kwsfst.formats.transcripts.alternatives import one_of
from kwsfst.formats.transcripts.fields import child, records, seconds, string
from kwsfst.values.transcript import Choice, Transcript, Word


def recognises(file: InputFile) -> bool:
    return any(
        fields.lists(record, "results", "start_time") or (record.get("results") == [] and "format" in record)
        for record in file.records[:50]
    )


def read(file: InputFile) -> Iterator[Transcript]:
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

"""AssemblyAI's transcripts, whose times are in milliseconds."""

from collections.abc import Iterator

from kwsfst.errors import InputError
from kwsfst.formats.input_file import InputFile, Record
from kwsfst.formats.transcripts import fields
from kwsfst.formats.transcripts.fields import records, seconds
from kwsfst.values.transcript import Transcript, Word

_KEYS = {"audio_url", "audio_duration", "acoustic_model", "language_model", "speech_model", "speaker_labels"}
_PARTS = ("utterances", "sentences", "paragraphs")


def recognises(file: InputFile) -> bool:
    record = file.record
    is_theirs = (
        not _KEYS.isdisjoint(record) or {"id", "status"} <= record.keys() or {"utterances", "words"} <= record.keys()
    )
    has_words = any(isinstance(record.get(key, 0), list | None) for key in ("words", *_PARTS))
    return is_theirs and has_words and "segments" not in record and not fields.lists(record, "words", "word")


def read(file: InputFile) -> Iterator[Transcript]:
    for job in file.records:
        if job.get("status", "completed") != "completed":
            raise InputError(f"the job's status is {str(job['status'])[:40]!r}, so it has no transcript.")
        # The utterances list the same words again, and always with their speakers.
        parts = records(job, *_PARTS)
        listed = [part | word for part in parts for word in records(part, "words") or [{}]] or records(job, "words")
        sides: dict[str, list[tuple[str, Word]]] = {}
        for record in listed:
            side = sides.setdefault(fields.channel(record.get("channel"), 1), [])
            side.append((fields.speaker(record.get("speaker")), _word(record)))
        turns = [turn for channel, spoken in sides.items() for turn in fields.turns_of(spoken, channel)]
        name = str(job.get("id") or "") if len(file.records) > 1 else ""
        yield Transcript(turns, name, "assemblyai", fields.language(job.get("language_code")))


def _word(record: Record) -> Word:
    start, end = seconds(record.get("start"), 0.001), seconds(record.get("end"), 0.001)
    return Word(fields.string(record, "text"), start, end, fields.confidence(record.get("confidence")))

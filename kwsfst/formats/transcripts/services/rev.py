"""Rev's transcripts: monologues of words and punctuation."""

from collections.abc import Iterator

from kwsfst.formats.input_file import InputFile, Record
from kwsfst.formats.transcripts import fields
from kwsfst.formats.transcripts.fields import first, records, seconds
from kwsfst.values.transcript import Transcript, Turn, Word


def recognises(file: InputFile) -> bool:
    return fields.lists(file.record, "monologues", "elements") or file.record.get("monologues") == []


def read(file: InputFile) -> Iterator[Transcript]:
    turns = [
        Turn(
            _words(records(monologue, "elements")),
            fields.speaker(first(monologue, "speaker_info", "speaker_name", "speaker")),
        )
        for record in file.records
        for monologue in records(record, "monologues")
    ]
    yield Transcript(turns, recogniser="rev")


def _words(elements: list[Record]) -> list[Word]:
    """Spaces are punctuation here too. What could not be made out is "unknown", such as <inaudible>."""
    words, spaced = [], True
    for element in elements:
        text, kind = fields.string(element, "value"), element.get("type")
        if text.strip() and kind == "punct":
            words.append(Word(text.strip(), attached=not (spaced or text[0].isspace())))
        elif text.strip():
            start, end = seconds(first(element, "ts", "timestamp")), seconds(first(element, "end_ts", "end_timestamp"))
            text = f"[{text.strip('<>[]')}]" if kind in ("unknown", "tag") else text
            words.append(Word(text, start, end, fields.confidence(element.get("confidence"))))
        spaced = text[-1:].isspace()
    return words

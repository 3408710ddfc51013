"""Azure AI Speech: batch and fast transcription, and the detailed results of its SDK."""

import re
from collections.abc import Iterator

from kwsfst.formats.input_file import InputFile, Record
from kwsfst.formats.transcripts import fields
from kwsfst.formats.transcripts.alternatives import with_rivals
from kwsfst.formats.transcripts.fields import first, plain_keys, seconds, string
from kwsfst.formats.transcripts.pieces import as_written
from kwsfst.formats.transcripts.timing import spread
from kwsfst.runtime.arrays import Seconds
from kwsfst.values.transcript import Transcript, Turn, Word

_TICK: Seconds = 1e-7
_ISO_DURATION = re.compile(r"PT(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")
_KEYS = {"recognizedphrases", "combinedphrases", "nbest", "recognitionstatus"}


def recognises(file: InputFile) -> bool:
    return not _KEYS.isdisjoint(plain_keys(file.record))


def read(file: InputFile) -> Iterator[Transcript]:
    phrases: list[Record] = []
    for result in map(plain_keys, file.records):
        is_phrase = "nbest" in result or "displaytext" in result
        phrases += [result] if is_phrase else _records(result, "recognizedphrases", "phrases")
    language = next(filter(None, (fields.language(phrase.get("locale")) for phrase in phrases)), "")
    # Fast transcription counts milliseconds, and the others count ticks of 100 ns.
    unit = 0.001 if "phrases" in file.record else _TICK
    yield Transcript([_turn(phrase, unit) for phrase in phrases], "", "azure", language)


def _records(holder: Record, *keys: str) -> list[Record]:
    return [plain_keys(record) for record in fields.records(holder, *keys)]


def _span(record: Record, unit: Seconds) -> tuple[Seconds, Seconds]:
    start = _time(record, "offset", unit)
    return start, start + _time(record, "duration", unit)


def _time(record: Record, key: str, unit: Seconds) -> Seconds:
    for suffix, stated in (("inticks", _TICK), ("milliseconds", 0.001)):
        if key + suffix in record:
            return seconds(record[key + suffix], stated)
    if iso := _ISO_DURATION.fullmatch(str(record.get(key))):
        return seconds(":".join(part or "0" for part in iso.groups()))
    return seconds(record.get(key), unit)


def _turn(phrase: Record, unit: Seconds) -> Turn:
    """`words` are as they were spoken. `displayWords` and the display text have capitals, digits and punctuation."""
    best, *others = _records(phrase, "nbest") or [phrase]
    sure = fields.confidence_if_set(best.get("confidence"))
    text = str(first(best, "display", "displaytext", "text", "lexical") or "")
    words = [
        Word(
            string(word, "word", "displaytext", "text"),
            *_span(word, unit),
            fields.confidence_if_set(word.get("confidence"), sure),
        )
        for word in _records(best, "words", "displaywords")
    ]
    form = "lexical" if best.get("words") else "display"
    rivals = [
        (fields.confidence(other.get("confidence")), string(other, form, "lexical", "display")) for other in others
    ]
    start, end = _span(phrase, unit)
    words = (as_written(words, text) or words) if words else spread(Word(text, start, end, sure))
    speaker, channel = fields.speaker(first(phrase, "speaker", "speakerid")), fields.channel(phrase.get("channel"))
    return Turn(with_rivals(words, rivals), speaker, start, end, channel=channel)

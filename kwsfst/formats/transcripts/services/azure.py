"""Azure AI Speech: batch and fast transcription, and the detailed results of its SDK."""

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
_KEYS = {"recognizedphrases", "combinedphrases", "nbest", "recognitionstatus"}


def recognises(file: InputFile) -> bool:
    return not _KEYS.isdisjoint(plain_keys(file.record))


def read(file: InputFile) -> Iterator[Transcript]:
    phrases: list[Record] = []
    for result in map(plain_keys, file.records):
        is_phrase = "nbest" in result or "displaytext" in result
        phrases += [result] if is_phrase else _records(result, "recognizedphrases", "phrases")
    language = next(filter(None, (fields.language(phrase.get("locale")) for phrase in phrases)), "")
    yield Transcript([_turn(phrase) for phrase in phrases], "", "azure", language)


def _records(holder: Record, *keys: str) -> list[Record]:
    return [plain_keys(record) for record in fields.records(holder, *keys)]


def _span(record: Record) -> tuple[Seconds, Seconds]:
    """Times are in ticks of 100 ns, except in fast transcription."""
    if "offsetmilliseconds" in record:
        start = seconds(record["offsetmilliseconds"], 0.001)
        return start, start + seconds(record.get("durationmilliseconds"), 0.001)
    start = seconds(first(record, "offsetinticks", "offset"), _TICK)
    return start, start + seconds(first(record, "durationinticks", "duration"), _TICK)


def _turn(phrase: Record) -> Turn:
    """`words` are as they were spoken. `displayWords` and the display text have capitals, digits and punctuation."""
    best, *others = _records(phrase, "nbest") or [phrase]
    sure, text = best.get("confidence"), str(first(best, "display", "displaytext", "text", "lexical") or "")
    words = [
        Word(string(word, "word", "displaytext", "text"), *_span(word), fields.confidence(word.get("confidence", sure)))
        for word in _records(best, "words", "displaywords")
    ]
    form = "lexical" if best.get("words") else "display"
    rivals = [
        (fields.confidence(other.get("confidence")), string(other, form, "lexical", "display")) for other in others
    ]
    start, end = _span(phrase)
    words = (as_written(words, text) or words) if words else spread(Word(text, start, end, fields.confidence(sure)))
    speaker, channel = fields.speaker(first(phrase, "speaker", "speakerid")), fields.channel(phrase.get("channel"))
    return Turn(with_rivals(words, rivals), speaker, start, end, channel=channel)

"""Google Cloud Speech-to-Text, versions 1 and 2, from its REST API, its clients or gcloud."""

import math
from collections.abc import Iterator
from typing import Any

from kwsfst.formats.input_file import InputFile, Record
from kwsfst.formats.transcripts import fields
from kwsfst.formats.transcripts.alternatives import with_rivals
from kwsfst.formats.transcripts.fields import child, first, plain_keys, seconds, string
from kwsfst.runtime.arrays import Seconds
from kwsfst.values.transcript import UNTIMED, Transcript, Turn, Word


def recognises(file: InputFile) -> bool:
    results = [holder.get("results") for holder in _responses(file.record).values()]
    firsts = [one for listed in results if isinstance(listed, list) for one in listed[:50] if isinstance(one, dict)]
    return any(fields.lists(one, "alternatives", "transcript", "words") for one in firsts) or (
        "totalbilledtime" in plain_keys(child(file.record, "response") or file.record)
    )


def read(file: InputFile) -> Iterator[Transcript]:
    results: dict[str, list[Record]] = {}
    for record in file.records:
        for source, response in _responses(record).items():
            results.setdefault(source, []).extend(_records(response, "results"))
    names = fields.names_of(list(results))
    for source, own in results.items():
        language = next(filter(None, (fields.language(result.get("languagecode")) for result in own)), "")
        yield Transcript(_turns(fields.finals(own)), names[source] if len(results) > 1 else "", "google", language)


def _responses(record: Record) -> dict[str, Record]:
    """The response for each audio file. Only version 2's batches have several."""
    record = child(record, "response") or record
    by_file = {uri: plain_keys(one) for uri, one in child(record, "results").items() if isinstance(one, dict)}
    inline = {uri: child(one, "inlineresult", "transcript") or child(one, "transcript") for uri, one in by_file.items()}
    return inline or {"": record}


def _records(holder: Record, key: str) -> list[Record]:
    return [plain_keys(record) for record in fields.records(holder, key)]


def _time(value: Any) -> Seconds:
    """A Duration is "3.200s", or an object of its seconds and nanoseconds."""
    if isinstance(value, dict):
        return seconds(value.get("seconds") or 0) + seconds(value.get("nanos") or 0, 1e-9)
    return seconds(value)


def _word(record: Record, otherwise: float) -> Word:
    """Protocol buffers leave out what is zero."""
    start, end = _time(first(record, "starttime", "startoffset")), _time(first(record, "endtime", "endoffset"))
    start = 0.0 if math.isnan(start) and not math.isnan(end) else start
    # A Japanese word is followed by its readings, after a bar.
    text = string(record, "word").partition("|")[0]
    return Word(text, start, end, fields.confidence_if_set(record.get("confidence"), otherwise))


def _turns(results: list[Record]) -> list[Turn]:
    """With diarisation, the last result lists every word again, and only there do they have their speakers."""
    speakers: dict[tuple[str, str, Seconds, Seconds], str] = {}
    heard = []
    for result in results:
        channel = fields.channel(result.get("channeltag"), 1)
        best, *others = _records(result, "alternatives") or [{}]
        sure = fields.confidence_if_set(best.get("confidence"))
        listed = [(_word(record, sure), record) for record in _records(best, "words")]
        new = [word for word, _ in listed if (channel, *word[:3]) not in speakers]
        for word, record in listed:
            if word.start <= word.end:
                tag = fields.speaker(record.get("speakerlabel") or record.get("speakertag") or None)
                speakers[channel, *word[:3]] = tag
        whole = [] if listed else [Word(str(best.get("transcript") or ""), confidence=sure)]
        rivals = [(fields.confidence(other.get("confidence")), str(other.get("transcript") or "")) for other in others]
        heard.append(
            (channel, with_rivals(new or whole, rivals), _time(first(result, "resultendtime", "resultendoffset")))
        )
    turns, reached = [], dict[str, Seconds]()
    for channel, items, end in heard:
        firsts = (item if isinstance(item, Word) else item.best[0] for item in items)
        names = [speakers.get((channel, *word[:3]), "") for word in firsts]
        start = UNTIMED if math.isnan(end) else reached.get(channel, 0.0)
        spoken = fields.turns_of(zip(names, items, strict=True), channel)
        turns += [turn._replace(start=start, end=end) for turn in spoken]
        reached[channel] = end
    return turns

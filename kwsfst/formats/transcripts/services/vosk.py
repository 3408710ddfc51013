"""Vosk's results, one after another or in a list, and the JSON of its vosk-transcriber program."""

from collections.abc import Iterator

from kwsfst.errors import InputError
from kwsfst.formats.input_file import InputFile, Record
from kwsfst.formats.rows import number
from kwsfst.formats.transcripts.fields import lists, records, speaker
from kwsfst.formats.transcripts.nbest import ranked
from kwsfst.formats.transcripts.whisper import timed_word
from kwsfst.values.transcript import Transcript, Turn, Word


def recognises(file: InputFile) -> bool:
    return any(
        isinstance(record.get("partial"), str)
        or lists(record, "alternatives", "text", "result")
        or lists(record, "result", "word")
        or lists(record, "monologues", "terms")
        for record in file.records
    )


def read(file: InputFile) -> Iterator[Transcript]:
    scale = 1.0 if file.options.acoustic_scale is None else file.options.acoustic_scale
    turns = []
    for result in file.records:
        if monologues := records(result, "monologues"):
            turns += [Turn(_words(one, "terms"), speaker(one.get("speaker"))) for one in monologues]
        elif alternatives := records(result, "alternatives"):
            # An alternative's "confidence" is a log score.
            scored = [(number(str(one.get("confidence")), "a confidence"), _words(one)) for one in alternatives]
            turns.append(Turn(ranked(scored, scale)))
        else:
            turns.append(Turn(_words(result)))
    yield Transcript(turns, recogniser="vosk")


def _words(result: Record, key: str = "result") -> list[Word]:
    words = [timed_word(record) for record in records(result, key)]
    if untimed := next((word for word in words if not word.start <= word.end), None):
        raise InputError(f"the word {untimed.text[:40]!r} has no times, or ends before it starts.")
    if not words and str(result.get("text") or "").strip():
        raise InputError("these Vosk results have no times. Call SetWords(True) on the recogniser.")
    return words

"""The JSON of openai-whisper, faster-whisper, WhisperX, whisper-timestamped, whisper.cpp and Transformers."""

import unicodedata
from typing import Any, TypeAlias

from kwsfst.errors import InputError
from kwsfst.formats.rows import number
from kwsfst.formats.transcripts.prose import Piece, by_letters, fill_times, seconds, sentence, timed_words
from kwsfst.formats.transcripts.transcript import Word
from kwsfst.lattice.units import UNSPACED

Record: TypeAlias = dict[str, Any]

_SEGMENTS = ("segments", "transcription", "chunks")
_WORDS = ("word_segments", "words")
_CONFIDENCE = ("probability", "confidence", "score", "conf", "p")
_LONGEST_GAP_IN_A_WORD = 1.0


def records(holder: Record, *keys: str) -> list[Record]:
    """The objects listed under the first of `keys` that has any."""
    for key in keys:
        if isinstance(listed := holder.get(key), list) and listed:
            # faster-whisper's words were named tuples, which JSON writes as lists.
            names = ("start", "end", "word", "probability")
            listed = [dict(zip(names, r, strict=False)) if isinstance(r, list) and len(r) == 4 else r for r in listed]
            if all(isinstance(record, dict) for record in listed):
                return listed
            if key != "tokens":
                raise InputError(f'"{key}" must be a list of objects.')
    return []


def piece(record: Record) -> Piece:
    """The text, times and confidence of a word or a segment."""
    text = record.get("word", record.get("text"))
    if not isinstance(text, str):
        raise InputError(f"this JSON is not Whisper's or Vosk's output: {str(record)[:80]} has no word or text.")
    if isinstance(offsets := record.get("offsets"), dict):
        start, end = (None if (time := seconds(offsets.get(key))) is None else time / 1000 for key in ("from", "to"))
    elif isinstance(clock := record.get("timestamps"), dict):
        start, end = seconds(clock.get("from")), seconds(clock.get("to"))
    elif isinstance(pair := record.get("timestamp"), list) and len(pair) == 2:
        start, end = map(seconds, pair)
    else:
        start, end = seconds(record.get("start")), seconds(record.get("end"))
    confidence = next((record[key] for key in _CONFIDENCE if record.get(key) is not None), 1.0)
    if isinstance(confidence, str):
        confidence = number(confidence, "a confidence")
    if confidence != confidence:
        confidence = 1.0
    if not isinstance(confidence, int | float) or not 0 <= confidence <= 1.1:
        raise InputError(f"the confidence of {text[:40]!r} is {str(confidence)[:20]}, which is not a probability.")
    return Piece(text, start, end, min(confidence, 1.0))


def _whole_characters(text: str) -> str:
    try:
        return text.encode("utf-8", "surrogateescape").decode("utf-8", "replace")
    except UnicodeError:
        return text


def _joined(pieces: list[Piece], are_tokens: bool) -> list[Piece]:
    """Whole words, where Whisper's leading spaces show that some pieces continue a word."""
    spaced = sum(piece.text.startswith(" ") for piece in pieces) >= (1 if are_tokens else 0.5 * len(pieces))
    words: list[Piece] = []
    for this in pieces:
        first = this.text[:1]
        cut = "\udc80" <= first <= "\udcbf" or unicodedata.category(first or " ").startswith("M")
        unspaced = "\u3000" <= first <= "\u9fff" or "\udce3" <= first <= "\udce9" or UNSPACED.match(first)
        continues = spaced and not first.isspace() and not unspaced
        if words and first.isalnum() and this.start and words[-1].end is not None:
            continues = continues and this.start - words[-1].end < _LONGEST_GAP_IN_A_WORD
        if words and (cut or continues) and not words[-1].text[-1:].isspace():
            last = words.pop()
            if any(map(str.isalnum, this.text)) or not _whole_characters(this.text) == this.text:
                this = Piece(this.text, last.start, this.end or last.end, last.confidence * this.confidence)
            else:
                this = last._replace(text=this.text)
            this = this._replace(text=last.text + this.text)
        words.append(this)
    return [by_letters(word._replace(text=_whole_characters(word.text))) for word in words]


def _segment(record: Record) -> tuple[Piece, list[Piece]]:
    """The segment, and its words. Tokens are of use only with times."""
    whole = piece(record | {"text": record.get("text") or ""}) if "words" in record else piece(record)
    words = [piece(word) for word in records(record, "words", "tokens")]
    words = [word for word in words if not word.text.startswith(("[_", "<|"))]
    return whole, words if any(word.start is not None for word in words) else []


def _document(segments: list[Record]) -> list[Piece]:
    parsed = [_segment(record) for record in segments]
    are_tokens = any("offsets" in record or "timestamps" in record for record in segments)
    lengths = sorted(w.end - w.start for _, words in parsed for w in words if w.start is not None and w.end is not None)
    if lengths and lengths[len(lengths) // 2] > 20:
        raise InputError(f"its words last about {lengths[len(lengths) // 2]:g} seconds. Times must be in seconds.")
    # whisper.cpp's --max-len 1, and lists of words alone, make each token a segment.
    if all(len(whole.text.split()) <= 1 and len(words) <= 1 for whole, words in parsed) and len(parsed) > 1:
        return fill_times(_joined([words[0] if words else whole for whole, words in parsed], are_tokens))
    pieces: list[Piece] = []
    for whole, words in parsed:
        start = whole.start if whole.start is not None or not pieces else pieces[-1].end
        alone = sentence(_whole_characters(whole.text), whole.start, whole.end)
        pieces += fill_times(_joined(words, are_tokens) or [alone], start, whole.end)
    return pieces


def words(documents: list[Record]) -> list[Word]:
    """The timed words of whole transcripts, or of a list of segments."""
    segments: list[Record] = []
    for document in documents:
        if any(key in document for key in (*_SEGMENTS, "word_segments")):
            own = records(document, *_SEGMENTS)
            # WhisperX lists its words both in the segments and after them; OpenAI's API, only after them.
            if not any(segment.get("words") for segment in own) and (listed := records(document, *_WORDS)):
                own = [{"words": listed}]
            if not own and str(document.get("text") or "").strip():
                own = [{"text": document["text"]}]
            segments += own
        else:
            segments.append(document)
    return timed_words(_document(segments))

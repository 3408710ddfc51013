"""JSON of timed segments and words, as every kind of Whisper writes it, and as many other programs do."""

import html
import math
from collections.abc import Iterator
from statistics import median

from kwsfst.errors import InputError
from kwsfst.formats.input_file import InputFile, Record
from kwsfst.formats.transcripts import fields
from kwsfst.formats.transcripts.captions import Cue, Line, turns_of_cues
from kwsfst.formats.transcripts.doubts import is_invented
from kwsfst.formats.transcripts.fields import child, first, records, seconds
from kwsfst.formats.transcripts.pieces import attach, whole_characters
from kwsfst.runtime.arrays import Seconds
from kwsfst.values.transcript import Transcript, Turn, Word

_SEGMENTS = ("segments", "transcription", "chunks", "word_segments")
_PARTS = (*_SEGMENTS, "words", "paragraphs")
_CONFIDENCES = ("probability", "confidence", "score", "conf", "p")
_SPEAKERS = ("speaker", "speaker_id", "speaker_label", "speaker_name", "speakerDisplayName")
_STARTS = ("start", "start_time", "startTime", "begin", "startOffset", "offset")
_ENDS = ("end", "end_time", "endTime", "endOffset")
# Keys that only Whisper's own programs write.
_OF_WHISPER = frozenset("avg_logprob no_speech_prob seek transcription word_segments chunks task probability".split())
_WINDOW: Seconds = 30.0


def recognises(file: InputFile) -> bool:
    return file.documents == [[]] or any(
        isinstance(first(record, "text", "word"), str)
        or any(record.get(key) == [] or fields.lists(record, key, "text", "word", "words") for key in _SEGMENTS)
        or isinstance(record.get("words"), list)
        for record in file.records[:50]
    )


def read(file: InputFile) -> Iterator[Transcript]:
    recordings: dict[str, list[Record]] = {"": []} if not file.records else {}
    documents = fields.finals(file.records)
    if _counts_milliseconds(documents):
        file.faults.append("its times are whole numbers that are too large for seconds. They are read as milliseconds.")
        documents = [_in_seconds(document) for document in documents]
    for document in documents:
        # Lhotse's supervisions name their recordings.
        recordings.setdefault(fields.speaker(document.get("recording_id")), []).extend(_segments(document))
    for name, segments in recordings.items():
        yield _transcript(segments, file.record)._replace(name=name)


def _counts_milliseconds(documents: list[Record]) -> bool:
    """Words last 100 to 2,000 ms. Other units, such as centiseconds, are left to be refused."""
    document = documents[0] if documents else {}
    listed = records(document, *(key for key in _PARTS if fields.lists(document, key, "word", "text")))
    lengths = []
    for record in (documents if len(documents) > 1 else listed or documents)[:50]:
        start, end, length = first(record, *_STARTS), first(record, *_ENDS), record.get("duration")
        length = end - start if isinstance(start, int) and isinstance(end, int) else length
        if not isinstance(length, int) or not isinstance(text := first(record, "word", "text"), str):
            return False
        lengths.append(length // max(len(text.split()), len(text) // 6, 1))
    return bool(lengths) and 100 <= sorted(lengths)[len(lengths) // 2] <= 2000


def _in_seconds(record: Record) -> Record:
    times = {key: seconds(record[key], 0.001) for key in (*_STARTS, *_ENDS, "duration") if key in record}
    parts = [key for key in _PARTS if fields.lists(record, key, *_STARTS)]
    return record | times | {key: [*map(_in_seconds, records(record, key))] for key in parts}


def _transcript(segments: list[Record], document: Record) -> Transcript:
    keys = {*document, *(key for segment in segments[:1] for part in [segment, *_words(segment)[:1]] for key in part)}
    language = fields.language(document.get("language") or child(document, "result").get("language"))
    # A translation is in English, whatever was spoken.
    translated = document.get("task") == "translate" or child(document, "params").get("translate") is True
    recogniser = "whisper" if keys & _OF_WHISPER else ""
    sides: dict[str, list[Record]] = {}
    for segment in segments:
        sides.setdefault(
            side if isinstance(side := segment.get("channel"), str) and side.isalnum() else "1", []
        ).append(segment)
    turns = [
        turn._replace(channel=side)
        for side, own in sides.items()
        for turn in _turns(own, str(document.get("text") or ""))
    ]
    return Transcript(turns, "", recogniser, "en" if translated else language)


def timed_word(record: Record) -> Word:
    """The text, times and confidence of a word or a segment."""
    if offsets := child(record, "offsets"):
        start, end = seconds(offsets.get("from"), 0.001), seconds(offsets.get("to"), 0.001)
    elif clock := child(record, "timestamps"):
        start, end = seconds(clock.get("from")), seconds(clock.get("to"))
    elif isinstance(pair := record.get("timestamp"), list) and len(pair) == 2:
        start, end = map(seconds, pair)
    elif (begin := first(record, *_STARTS)) is None and (begin := first(record, "start_ms", "startMs")) is not None:
        start, end = seconds(begin, 0.001), seconds(first(record, "end_ms", "endMs"), 0.001)
    else:
        start, end = seconds(begin), seconds(first(record, *_ENDS))
        end = start + seconds(record.get("duration")) if math.isnan(end) else end
    return Word(fields.string(record, "word", "text"), start, end, fields.confidence(first(record, *_CONFIDENCES)))


def _segments(document: Record) -> list[Record]:
    if not any(isinstance(document.get(key), list) for key in _SEGMENTS):
        has_speakers = fields.lists(document, "paragraphs", "speaker") and fields.lists(document, "words", *_STARTS)
        return _shared_out(records(document, "words"), records(document, "paragraphs")) if has_speakers else [document]
    # insanely-fast-whisper lists its chunks again, each with its speaker.
    segments = records(document, *["speakers"] * fields.lists(document, "speakers", "text"), *_SEGMENTS[:-1])
    # WhisperX lists its words both in the segments and after them; OpenAI's API, only after them.
    if not any(segment.get("words") for segment in segments) and (words := records(document, "word_segments", "words")):
        return _shared_out(words, segments)
    if "chunks" in document or not any(
        _words(segment) or first(segment, *_SPEAKERS) is not None for segment in segments
    ):
        segments = _unwound(segments)
    return segments or [{"text": document.get("text") or ""}]


def _shared_out(words: list[Record], segments: list[Record]) -> list[Record]:
    """Each segment with the words that lie in it."""
    starts = [timed_word({"text": ""} | segment).start for segment in segments[1:]]
    shared: list[list[Record]] = [[]]
    for record in words:
        word = timed_word(record)
        while len(shared) <= len(starts) and (word.start + word.end) / 2 >= starts[len(shared) - 1]:
            shared.append([])
        shared[-1].append(record)
    return [segment | {"words": own} for segment, own in zip(segments or [{}], shared, strict=False) if own]


def _unwound(chunks: list[Record]) -> list[Record]:
    """Some releases of Transformers count from 0 again in each window, which begins where the last chunk ended."""
    unwound, offset, reached = [], 0.0, 0.0
    words = [timed_word({"text": ""} | chunk) for chunk in chunks]
    if any(max(word.start, word.end) > _WINDOW + 1 for word in words):
        return chunks
    for chunk, word, before in zip(chunks, words, [Word(""), *words], strict=False):
        start, end = word.start, word.end
        # A remark that lies inside the chunk before it is no new window.
        goes_back = start <= before.start + 0.1 and start < max(before.start, before.end) - 2
        if goes_back and not before.end < before.start and reached - offset > _WINDOW / 3:
            offset = reached
        elif end < start - 2:
            # This chunk starts in one window and ends in the next.
            unwound.append(chunk | {"timestamp": [offset + start, offset + _WINDOW + end]})
            offset, reached = offset + _WINDOW, offset + _WINDOW + end
            continue
        reached = max(reached, offset + start, offset + end)
        unwound.append(chunk | {"timestamp": [offset + start, offset + end]} if offset else chunk)
    return unwound


def _words(segment: Record) -> list[Record]:
    """Tokens may be bare ids, which are of no use. faster-whisper's words were tuples, which JSON writes as lists."""
    words, tokens = segment.get("words"), segment.get("tokens")
    if isinstance(words, list) and words and all(isinstance(word, list) and len(word) == 4 for word in words):
        return [dict(zip(("start", "end", "word", "probability"), word, strict=True)) for word in words]
    if (
        isinstance(tokens, list)
        and isinstance(starts := segment.get("timestamps"), list)
        and len(starts) == len(tokens)
    ):
        # sherpa-onnx lists tokens and their starts apart.
        return [{"text": token, "start": start} for token, start in zip(tokens, starts, strict=True)]
    has_tokens = isinstance(tokens, list) and all(isinstance(token, dict) for token in tokens)
    return records(segment, "words", *["tokens"] * has_tokens)


def _turns(segments: list[Record], text: str) -> list[Turn]:
    wholes = [timed_word({"text": ""} | {k: v for k, v in segment.items() if v is not None}) for segment in segments]
    listed = [[r for r in _words(segment) if not str(r.get("text")).startswith(("[_", "<|"))] for segment in segments]
    pieces = [[timed_word(record) for record in own] for own in listed]
    pieces = [own if _are_of_use(own, whole) else [] for own, whole in zip(pieces, wholes, strict=True)]
    _check_seconds([piece for own in pieces for piece in own], wholes)
    are_tokens = any("offsets" in s or "timestamps" in s or fields.lists(s, "words", "t_dtw") for s in segments)
    speakers = [fields.speaker(first(segment, *_SPEAKERS)) for segment in segments]
    doubts = [_is_invented(segment) for segment in segments]
    is_shown = all(segment.keys() == {"text", "start", "duration"} for segment in segments)
    if len(segments) > 1 and not is_shown and not any(doubts) and all(map(_is_one_token, wholes, pieces)):
        # whisper.cpp's --max-len 1, and lists of words alone, make each token a segment.
        tokens = [_in_segment(own, whole)[0] if own else whole for whole, own in zip(wholes, pieces, strict=True)]
        return _by_speaker(tokens, speakers, Word(text), are_tokens)
    if not any(pieces) and not any(doubts) and all(whole.start <= whole.end for whole in wholes):
        return _as_captions(wholes, speakers, is_shown)
    turns = []
    for whole, own, words, name, doubt in zip(wholes, pieces, listed, speakers, doubts, strict=True):
        names = [fields.speaker(first(word, *_SPEAKERS)) for word in words]
        names[:1] = [names[0] or name] if names else []
        alone = Turn([whole._replace(text=whole_characters(whole.text))], name, whole.start, whole.end)
        spoken = _by_speaker(_in_segment(own, whole) if are_tokens else own, names, whole, are_tokens)
        turns += [turn._replace(doubtful=doubt) for turn in spoken or [alone]]
    return turns


def _as_captions(lines: list[Word], speakers: list[str], is_shown: bool) -> list[Turn]:
    """A duration may be how long a line `is_shown`, as in YouTube's lists, whose text also keeps HTML's escapes."""
    cues = []
    for line, speaker, following in zip(lines, speakers, [*lines[1:], Word("")], strict=True):
        text = whole_characters(html.unescape(line.text) if is_shown else line.text).strip()
        end = following.start if is_shown and line.start < following.start < line.end else line.end
        cues.append(Cue(line.start, end, [Line([Word(text, confidence=line.confidence)], speaker)]))
    return turns_of_cues(cues)


def _are_of_use(pieces: list[Word], whole: Word) -> bool:
    """They are not if they have no times, or if they were cut inside characters and lost those bytes."""
    is_whole = "\ufffd" in whole.text or not whole.text or not any("\ufffd" in piece.text for piece in pieces)
    return is_whole and not all(math.isnan(piece.start) for piece in pieces)


def _is_one_token(whole: Word, pieces: list[Word]) -> bool:
    return len(whole.text.split()) <= 1 and len(pieces) <= 1


def _by_speaker(pieces: list[Word], speakers: list[str], whole: Word, are_tokens: bool) -> list[Turn]:
    """Joining changes the list of pieces, so each one's speaker is found again by its times."""
    by_times = {(piece.start, piece.end): name for piece, name in zip(pieces, speakers, strict=False)}
    by_start = {start: name for (start, _), name in reversed(by_times.items())}
    words = attach(pieces, whole.text, are_tokens)
    turns = fields.turns_of(
        (by_times.get((word.start, word.end), by_start.get(word.start, "")), word) for word in words
    )
    if turns:
        turns[0] = turns[0]._replace(speaker=turns[0].speaker or speakers[0], start=whole.start)
        turns[-1] = turns[-1]._replace(end=whole.end)
    return turns


def _in_segment(tokens: list[Word], segment: Word) -> list[Word]:
    """With --vad, whisper.cpp gives segments the recording's times, but tokens those of the audio without silences."""
    if not tokens or not tokens[0].start < segment.start - 0.2:
        return tokens
    shift = segment.start - tokens[0].start
    return [token._replace(start=token.start + shift, end=token.end + shift) for token in tokens]


def _is_invented(segment: Record) -> bool:
    try:
        return is_invented(float(segment["no_speech_prob"]), float(segment["avg_logprob"]))
    except (KeyError, TypeError, ValueError, OverflowError):
        return False


def _check_seconds(words: list[Word], segments: list[Word]) -> None:
    """Milliseconds would otherwise be misread in silence."""
    lengths = [
        (w.end - w.start) / max(len(w.text.split()), len(w.text) / 6) for w in words or segments if w.text.strip()
    ]
    usual = median([length for length in lengths if not math.isnan(length)] or [0])
    if usual > (20 if words else 40):
        raise InputError(f"its words last about {usual:g} seconds. Times must be in seconds.")

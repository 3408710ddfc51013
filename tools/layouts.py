"""One talk in every layout of transcript that kwsfst reads. Tests, the fuzzer and the benchmark share these.

A talk is a list of `Turn`s, each of a `Said` for every word. Speakers are numbered from 0.
"""

import io
import json
import random
import zipfile
from collections.abc import Callable, Sequence
from html import escape
from typing import Any, NamedTuple


class Said(NamedTuple):
    """A word as written, with its times in milliseconds."""

    text: str
    start: int
    end: int

    @property
    def bare(self) -> str:
        return self.text.rstrip(".,?")

    @property
    def mark(self) -> str:
        return self.text.removeprefix(self.bare)

    def seconds(self, start: str = "start", end: str = "end") -> dict[str, float]:
        return {start: self.start / 1000, end: self.end / 1000}


class Turn(NamedTuple):
    speaker: int
    words: Sequence[Said]

    @property
    def whole(self) -> Said:
        return Said(" ".join(word.text for word in self.words), self.words[0].start, self.words[-1].end)

    @property
    def name(self) -> str:
        return NAMES[self.speaker]


Talk = Sequence[Turn]
NAMES = ("Ann", "Bo", "Cy")
WORDS = "harbour budget roof ferry barley credit card green tea café Zürich isn't well-known sold farm rain".split()


def random_talk(seed: int, turns: int = 8, murmurs: bool = False) -> list[Turn]:
    """A word lasts as long as its letters say, so that captions, which share time by letters, can hold the talk."""
    rng, talk, now = random.Random(seed), [], 500

    def turn(speaker: int, texts: Sequence[str], start: int) -> Turn:
        words = []
        for text in texts:
            words.append(Said(text, start, start := start + 60 * (len(text.rstrip(".,?")) + 1)))
        return Turn(speaker, words)

    for _ in range(turns):
        texts = [word + rng.choice(["", "", "", ","]) for word in rng.sample(WORDS, rng.randint(3, 7))]
        texts[-1] = texts[-1].rstrip(",") + rng.choice([".", "?", ""])
        talk.append(spoken := turn(rng.randrange(2), texts, now))
        if murmurs and rng.random() < 0.5:
            talk.append(turn(2, ["Yeah."], now + 100))
        now = spoken.whole.end + rng.choice([0, 200, 3000])
    return talk


def _clock(milliseconds: int, point: str = ".") -> str:
    seconds = milliseconds // 1000
    return f"{seconds // 3600:02d}:{seconds // 60 % 60:02d}:{seconds % 60:02d}{point}{milliseconds % 1000:03d}"


def _times(said: Said, point: str = ".") -> str:
    return f"{_clock(said.start, point)} --> {_clock(said.end, point)}"


def _in_order(talk: Talk) -> list[tuple[Turn, Said]]:
    return sorted(((turn, word) for turn in talk for word in turn.words), key=lambda pair: pair[1].start)


def _with_marks(talk: Talk, word: Callable[[Turn, Said], Any], mark: Callable[[Turn, Said], Any]) -> list[Any]:
    return [make(turn, said) for turn, said in _in_order(talk) for make in [word, mark][: 1 + bool(said.mark)]]


def srt(talk: Talk) -> str:
    return "".join(f"{n}\n{_times(t.whole, ',')}\n[{t.name}]: {t.whole.text}\n\n" for n, t in enumerate(talk, 1))


def vtt(talk: Talk) -> str:
    return "WEBVTT\n\n" + "".join(f"{_times(t.whole)}\n<v {t.name}>{escape(t.whole.text)}</v>\n\n" for t in talk)


def zoom(talk: Talk) -> str:
    return "WEBVTT\n\n" + "".join(f"{n}\n{_times(t.whole)}\n{t.name}: {t.whole.text}\n\n" for n, t in enumerate(talk))


def ttml(talk: Talk) -> str:
    lines = "".join(
        f'<p begin="{t.whole.start}ms" end="{_clock(t.whole.end)}" ttm:agent="{t.name}">{escape(t.whole.text)}</p>\n'
        for t in talk
    )
    spaces = 'xmlns="http://www.w3.org/ns/ttml" xmlns:ttm="http://www.w3.org/ns/ttml#metadata"'
    return f'<?xml version="1.0"?>\n<tt {spaces} xml:lang="en"><body><div>\n{lines}</div></body></tt>\n'


def eaf(talk: Talk) -> str:
    times = sorted({time for turn in talk for time in turn.whole[1:]})
    slots = "".join(f'<TIME_SLOT TIME_SLOT_ID="t{time}" TIME_VALUE="{time}"/>\n' for time in times)
    tiers = "".join(
        f'<TIER TIER_ID="tx@{name}" PARTICIPANT="{name}" LINGUISTIC_TYPE_REF="said">\n'
        + "".join(
            f'<ANNOTATION><ALIGNABLE_ANNOTATION ANNOTATION_ID="a{n}" TIME_SLOT_REF1="t{t.whole.start}" '
            f'TIME_SLOT_REF2="t{t.whole.end}"><ANNOTATION_VALUE>{escape(t.whole.text)}</ANNOTATION_VALUE>'
            "</ALIGNABLE_ANNOTATION></ANNOTATION>\n"
            for n, t in enumerate(talk)
            if t.name == name
        )
        + "</TIER>\n"
        for name in NAMES
    )
    return f"<ANNOTATION_DOCUMENT>\n<TIME_ORDER>\n{slots}</TIME_ORDER>\n{tiers}</ANNOTATION_DOCUMENT>\n"


def textgrid(talk: Talk) -> str:
    """Praat's short format."""
    end = max(turn.whole.end for turn in talk) / 1000
    text = f'File type = "ooTextFile"\nObject class = "TextGrid"\n\n0\n{end}\n<exists>\n{len(NAMES)}\n'
    for name in NAMES:
        words = [word for turn in talk if turn.name == name for word in turn.words]
        text += f'"IntervalTier"\n"{name} - words"\n0\n{end}\n{len(words)}\n'
        text += "".join(f'{word.start / 1000}\n{word.end / 1000}\n"{word.text}"\n' for word in words)
    return text


def ctm(talk: Talk) -> str:
    rows = ((w.start / 1000, (w.end - w.start) / 1000, w.text, turn.name) for turn, w in _in_order(talk))
    return "".join("talk 1 {:.3f} {:.3f} {} 1.0 lex {}\n".format(*row) for row in rows)


def whisperx(talk: Talk) -> Any:
    def segment(turn: Turn) -> Any:
        words = [{"word": word.text, **word.seconds(), "score": 1.0, "speaker": turn.name} for word in turn.words]
        return {**turn.whole.seconds(), "text": f" {turn.whole.text}", "words": words, "speaker": turn.name}

    return {"segments": list(map(segment, talk)), "language": "en"}


def whisper_cpp(talk: Talk) -> Any:
    """Each word is cut into two tokens."""

    def token(text: str, start: int, end: int) -> Any:
        return {"text": text, "offsets": {"from": start, "to": end}}

    def tokens(word: Said) -> list[Any]:
        return [
            token(f" {word.text[:2]}", word.start, word.start + 60),
            token(word.text[2:], word.start + 60, word.end),
        ]

    listed = [
        token(f" {t.whole.text}", *t.whole[1:]) | {"speaker": t.name, "tokens": sum(map(tokens, t.words), [])}
        for t in talk
    ]
    return {"result": {"language": "en"}, "transcription": listed}


def podcast(talk: Talk) -> Any:
    segments = [{"speaker": t.name, **w.seconds("startTime", "endTime"), "body": w.text} for t, w in _in_order(talk)]
    return {"version": "1.0.0", "segments": segments}


def amazon(talk: Talk) -> Any:
    def word(turn: Turn, said: Said) -> Any:
        times = {key: str(time) for key, time in said.seconds("start_time", "end_time").items()}
        heard = [{"confidence": "1.0", "content": said.bare}]
        return {"type": "pronunciation", "alternatives": heard, **times, "speaker_label": turn.name}

    def mark(turn: Turn, said: Said) -> Any:
        return {"type": "punctuation", "alternatives": [{"confidence": "0.0", "content": said.mark}]}

    return {"jobName": "talk", "results": {"transcripts": [{"transcript": ""}], "items": _with_marks(talk, word, mark)}}


def assemblyai(talk: Talk) -> Any:
    words = [{**word._asdict(), "confidence": 1.0, "speaker": turn.name} for turn, word in _in_order(talk)]
    return {"id": "1", "status": "completed", "language_code": "en_us", "words": words, "utterances": None}


def azure(talk: Talk) -> Any:
    def ticks(said: Said) -> Any:
        return {"offsetInTicks": said.start * 1e4, "durationInTicks": (said.end - said.start) * 1e4}

    def phrase(turn: Turn) -> Any:
        words = [{"word": word.bare.lower(), **ticks(word)} for word in turn.words]
        best = {"confidence": 1.0, "display": turn.whole.text, "words": words}
        return {"channel": 0, "speaker": turn.name, **ticks(turn.whole), "nBest": [best]}

    return {"source": "talk.wav", "recognizedPhrases": list(map(phrase, talk))}


def deepgram(talk: Talk) -> Any:
    words = [
        {"word": word.bare.lower(), **word.seconds(), "speaker": turn.name, "punctuated_word": word.text}
        for turn, word in _in_order(talk)
    ]
    return {"metadata": {}, "results": {"channels": [{"alternatives": [{"transcript": "", "words": words}]}]}}


def elevenlabs(talk: Talk) -> Any:
    words = [
        {"text": text, **word.seconds(), "type": kind, "speaker_id": turn.name, "logprob": 0.0}
        for turn, word in _in_order(talk)
        for text, kind in ((word.text, "word"), (" ", "spacing"))
    ]
    return {"language_code": "eng", "text": "", "words": words}


def google(talk: Talk) -> Any:
    def word(said: Said) -> Any:
        return {"startTime": f"{said.start / 1000}s", "endTime": f"{said.end / 1000}s", "word": said.text}

    results = [{"alternatives": [{"transcript": t.whole.text, "words": list(map(word, t.words))}]} for t in talk]
    diarised = [word(said) | {"speakerLabel": turn.name} for turn, said in _in_order(talk)]
    return {"results": [*results, {"alternatives": [{"words": diarised}]}]}


def nemo(talk: Talk) -> Any:
    def line(turn: Turn) -> Any:
        offset = turn.whole.start
        words = [{"word": w.text, **Said("", w.start - offset, w.end - offset).seconds()} for w in turn.words]
        return {"audio_filepath": "audio/talk.wav", "offset": offset / 1000, "speaker": turn.name, "word": words}

    return "".join(json.dumps(line(turn)) + "\n" for turn in talk)


def rev(talk: Talk) -> Any:
    def elements(word: Said) -> list[Any]:
        marks = [{"type": "punct", "value": mark} for mark in f"{word.mark} "]
        return [{"type": "text", "value": word.bare, **word.seconds("ts", "end_ts"), "confidence": 1.0}, *marks]

    return {"monologues": [{"speaker": t.name, "elements": sum(map(elements, t.words), [])} for t in talk]}


def speechmatics(talk: Talk) -> Any:
    def result(kind: str, text: str, turn: Turn, said: Said) -> Any:
        heard = [{"confidence": 1.0, "content": text, "language": "en", "speaker": turn.name}]
        return {"type": kind, "alternatives": heard, **said.seconds("start_time", "end_time")}

    results = _with_marks(
        talk,
        lambda turn, said: result("word", said.bare, turn, said),
        lambda turn, said: result("punctuation", said.mark, turn, said._replace(start=said.end)),
    )
    return {"format": "2.9", "results": results}


def vosk_transcriber(talk: Talk) -> Any:
    def monologue(turn: Turn) -> Any:
        terms = [{"confidence": 1.0, **word.seconds(), "text": word.text, "type": "WORD"} for word in turn.words]
        return {"speaker": {"id": "unknown", "name": turn.name}, **turn.whole.seconds(), "terms": terms}

    return {"schemaVersion": "2.0", "monologues": list(map(monologue, talk))}


def json3(talk: Talk) -> Any:
    def event(turn: Turn) -> Any:
        text, start, end = turn.whole
        return {"tStartMs": start, "dDurationMs": end - start, "segs": [{"utf8": f"{turn.name}: {text}"}]}

    return {"wireMagic": "pb3", "events": list(map(event, talk))}


LAYOUTS: dict[str, Callable[[Talk], Any]] = {
    layout.__name__: layout
    for layout in (
        *(srt, vtt, zoom, ttml, json3, podcast, eaf, textgrid, ctm, whisperx, whisper_cpp, amazon, assemblyai),
        *(azure, deepgram, elevenlabs, google, nemo, rev, speechmatics, vosk_transcriber),
    )
}


def word_document(paragraphs: list[str]) -> bytes:
    """A .docx file, in which a paragraph's lines are parted by breaks."""
    lines = (escape(text).replace("\n", '</w:t><w:br/><w:t xml:space="preserve">') for text in paragraphs)
    body = "".join(f"<w:p><w:r><w:t>{line}</w:t></w:r></w:p>" for line in lines)
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo("word/document.xml"), f"<w:document><w:body>{body}</w:body></w:document>")
    return file.getvalue()


def written(layout: str, talk: Talk) -> str:
    content = LAYOUTS[layout](talk)
    return content if isinstance(content, str) else json.dumps(content, ensure_ascii=False)

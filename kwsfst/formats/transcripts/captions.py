"""Turns from captions: what a rolling display shows again counts once, and a speaker's label is not speech."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from kwsfst.formats.transcripts.labels import Label, heading_names, label_of, names_in
from kwsfst.runtime.arrays import Seconds
from kwsfst.values.transcript import ENDS_A_SENTENCE, UNTIMED, Turn, Word, text_of

_TOUCHING: Seconds = 0.05
# A caption's lines are joined up to this many characters, so that a huge one is still read in linear time.
_LONGEST_TEXT = 2000
# Where this share of a file's captions go on from the one before, the others are taken to roll too.
_ROLLING_SHARE = 0.25


class Line(NamedTuple):
    """A line of a caption. Its words have several times where the caption marks them."""

    words: Sequence[Word]
    speaker: str = ""


class Cue(NamedTuple):
    start: Seconds
    end: Seconds
    lines: Sequence[Line]


def lines_of(parts: Sequence[Word]) -> list[Line]:
    """Lines from a caption's text, in parts that have their own spaces and line ends, and perhaps their times."""
    lines: list[list[Word]] = [[]]
    before, start, end = " ", UNTIMED, UNTIMED
    for part in parts:
        start, end = (start, end) if math.isnan(part.start) else (part.start, part.end)
        for number, text in enumerate(part.text.split("\n")):
            lines += [[]] if number else []
            if text.strip():
                attached = bool(lines[-1]) and not (before[-1].isspace() or text[0].isspace())
                lines[-1].append(Word(text.strip(), start, end, attached=attached))
                start = end = UNTIMED
            before = text or before
    return [Line(words) for words in lines if words]


def turns_of_cues(cues: Sequence[Cue], may_roll: bool = True) -> list[Turn]:
    """A word of a line that has no start of its own goes on from the text before it."""
    cues = _with_headings(cues)
    cues = _unrolled(cues) if may_roll else cues
    names = names_in([[text_of(line.words) for line in cue.lines if not line.speaker] for cue in cues])
    turns: list[Turn] = []
    speaker, labelled, ended = "", False, True
    for cue in cues:
        # A label holds until the next. A voice holds only for its caption, and for the rest of its sentence.
        speaker = speaker if labelled or not ended else ""
        lines = []
        for line in cue.lines:
            label, words = _unlabelled(line, names)
            if line.speaker or label.changes_speaker:
                speaker, labelled = line.speaker or label.name, bool(label.name) and not line.speaker
            if words:
                lines.append(Line(words, speaker))
                ended = words[-1].text.rstrip().endswith(ENDS_A_SENTENCE)
        turns += _timed(cue._replace(lines=lines))
    return turns


def _with_headings(cues: Sequence[Cue]) -> Sequence[Cue]:
    """Teams' documents and Google Meet's captions give the speaker a line of their own."""
    if 2 * sum(len(cue.lines) > 1 and not cue.lines[0].speaker for cue in cues) < len(cues):
        return cues
    texts = [[text_of(line.words) for line in cue.lines[:2]] for cue in cues if cue.lines]
    if not (names := heading_names(texts)):
        return cues
    speakers = [names.get(text_of(cue.lines[0].words)) if cue.lines else None for cue in cues]
    return [
        cue._replace(lines=[line._replace(speaker=name) for line in cue.lines[1:]]) if name is not None else cue
        for cue, name in zip(cues, speakers, strict=True)
    ]


def _unrolled(cues: Sequence[Cue]) -> list[Cue]:
    """Rolling captions show their last lines again above a new one, and live ones grow word by word."""
    texts = [[text_of(line.words) for line in cue.lines] for cue in cues]
    touch = [
        i > 0 and cue.start - cues[i - 1].end < _TOUCHING and cue.start >= cues[i - 1].start
        for i, cue in enumerate(cues)
    ]
    shown = [_shown_before(texts[i - 1], own) if touch[i] else (0, 0) for i, own in enumerate(texts)]
    moves = sum(0 < lines < len(own) or letters > 0 for (lines, letters), own in zip(shown, texts, strict=True))
    changes = sum(own != texts[i - 1] for i, own in enumerate(texts) if i and own)
    marks_words = any(len(line.words) > 1 for cue in cues for line in cue.lines)
    rolling = moves > 0 and marks_words or moves >= max(_ROLLING_SHARE * changes, 2)
    unrolled = []
    for before, cue, (count, letters) in zip([*cues[:1], *cues], cues, shown, strict=False):
        is_new = count == len(cue.lines) and any(len(line.words) > 1 for line in cue.lines)
        brief = cue.end - cue.start < _TOUCHING
        repeats = not is_new and (rolling or brief or (not letters and count < len(cue.lines)))
        lines = list(cue.lines[count:] if repeats else cue.lines)
        if rolling and letters:
            lines[0] = lines[0]._replace(words=_without(lines[0].words, letters))
            # A caption that grows may keep its first start.
            cue = cue._replace(start=before.end) if cue.start == before.start and before.end < cue.end else cue
        unrolled.append(cue._replace(lines=lines))
    return unrolled


def _shown_before(before: list[str], lines: list[str]) -> tuple[int, int]:
    """How many of these lines ended the caption before, and how many characters of the next line did."""
    for count in range(min(len(before), len(lines), 8), 0, -1):
        old, last = before[-count:], lines[count - 1]
        if old == lines[:count]:
            return count, 0
        if old[:-1] == lines[: count - 1] and last.startswith(old[-1] + " "):
            return count - 1, len(old[-1])
    return 0, 0


def _without(words: Sequence[Word], count: int) -> list[Word]:
    """The words, less the first `count` characters of their text."""
    kept = []
    for position, word in enumerate(words):
        count -= position > 0 and not word.attached
        if rest := word.text[max(count, 0) :].strip():
            kept.append(word._replace(text=rest))
        count -= len(word.text)
    return kept


def _unlabelled(line: Line, names: set[str]) -> tuple[Label, Sequence[Word]]:
    label = label_of(text_of(line.words), names, line.speaker)
    words = _without(line.words, label.length) if label.length else line.words
    return label, [words[0]._replace(start=line.words[0].start), *words[1:]] if label.length and words else words


def _timed(cue: Cue) -> list[Turn]:
    """A turn for each of the cue's speakers. Text shares the time between two marks by its length."""
    spans: list[list[tuple[str, Word]]] = []
    for line in cue.lines:
        for word in line.words:
            if not math.isnan(word.start) or not spans:
                spans.append([])
            if spans[-1] and spans[-1][-1][0] == line.speaker and len(spans[-1][-1][1].text) < _LONGEST_TEXT:
                last = spans[-1].pop()[1]
                word = last._replace(text=text_of([last, word]))
            spans[-1].append((line.speaker, word))
    starts = [cue.start if math.isnan(span[0][1].start) else span[0][1].start for span in spans]
    turns: list[Turn] = []
    for span, start, limit in zip(spans, starts, [*starts[1:], cue.end], strict=False):
        end = limit if math.isnan(span[0][1].end) else span[0][1].end
        letter = (end - start) / sum(len(word.text) + 1 for _, word in span)
        for position, (speaker, word) in enumerate(span, 1):
            stop = end if position == len(span) else start + letter * (len(word.text) + 1)
            if not turns or turns[-1].speaker != speaker:
                turns.append(Turn(items := [], speaker, cue.start, cue.end))
            items.append(Word(word.text, start, stop, word.confidence, word.attached))
            start = stop
    return turns

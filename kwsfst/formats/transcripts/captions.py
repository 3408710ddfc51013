"""Turns from captions: what a rolling display shows again counts once, and a speaker's label is not speech."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from kwsfst.runtime.arrays import Seconds
from kwsfst.values.transcript import ENDS_A_SENTENCE, UNTIMED, Turn, Word, text_of

# A dash or ">>" says that someone else speaks.
_CHANGE = re.compile(r"\s*(?:>>+|[-–—](?!\d))\s*")
_CERTAIN_LABEL = re.compile(
    r"\[([^\[\]]{1,60})\]\s*:|\((speaker[ _]?[\w?]{1,3})\):?|\[(speaker[ _]?\w{1,3})\]|(speaker[ _]?\w{1,3}) ?:(?!\d)",
    re.IGNORECASE,
)
_LABEL = re.compile(r"([^\s:：][^:：]{0,59}?) ?(?::(?:\s|$)|：)")
_NOT_IN_A_NAME = re.compile(r'[!?"。、，]|\w{5}\. ')
_PARTICLES = frozenset("al bin da de del della den der di dos du el la le ten ter van von y and of the".split())
_HEADINGS = frozenset(
    "note notes warning caution important remember tip hint example step chapter part rule question answer update "
    "reminder first second third finally next now look listen quote problem solution result reason fact summary nb ps "
    "edit today one two three number lesson option plan so well yes no okay breaking spoiler disclaimer source "
    "achtung hinweis beispiel frage attention remarque exemple nota ejemplo atención attenzione внимание пример "
    "注意 例如 比如".split()
)
_TOUCHING: Seconds = 0.05
# Where this share of a file's captions show a habit, the others are read by it too.
_HABIT = 0.5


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
    cues = _unrolled(cues) if may_roll else cues
    labels = _labels([line for cue in cues for line in cue.lines], [cue.lines[0] for cue in cues if cue.lines])
    turns: list[Turn] = []
    speaker, labelled, ended = "", False, True
    for cue in cues:
        # A label holds until the next. A voice holds only for its caption, and for the rest of its sentence.
        speaker = speaker if labelled or not ended else ""
        lines = []
        for line in cue.lines:
            label, words, changes = _split_label(line, labels)
            if line.speaker or label or changes:
                speaker, labelled = line.speaker or label, bool(label) and not line.speaker
            if words:
                lines.append(Line(words, speaker))
                ended = words[-1].text.rstrip().endswith(ENDS_A_SENTENCE)
        turns += _timed(cue._replace(lines=lines))
    return turns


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
    rolling = moves > 0 and marks_words or moves >= max(_HABIT * changes / 2, 2)
    unrolled = []
    for cue, (count, letters) in zip(cues, shown, strict=True):
        is_new = count == len(cue.lines) and any(len(line.words) > 1 for line in cue.lines)
        brief = cue.end - cue.start < _TOUCHING
        repeats = not is_new and (rolling or brief or (not letters and count < len(cue.lines)))
        lines = list(cue.lines[count:] if repeats else cue.lines)
        if rolling and letters:
            lines[0] = lines[0]._replace(words=_without(lines[0].words, letters))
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


def _candidate(line: Line) -> str:
    text = text_of(line.words[:12])
    found = _LABEL.match(text, change.end() if (change := _CHANGE.match(text)) else 0)
    return found[1] if found and len(found[1].split()) <= 6 and any(map(str.isalpha, found[1])) else ""


def _labels(lines: Sequence[Line], openers: Sequence[Line]) -> set[str]:
    """The texts before a colon that name speakers in this file. One alone may be the start of a sentence."""
    counts = Counter(filter(None, (_candidate(line) for line in lines if not line.speaker)))
    opening = Counter(filter(None, (_candidate(line) for line in openers if not line.speaker)))
    possible = [label for label in counts if not _NOT_IN_A_NAME.search(label) and not _is_heading(label)]
    names = {label for label in possible if _is_name(label)}
    # Zoom labels every caption, with whatever name people typed.
    if len(openers) > 1 and sum(opening[label] for label in possible) > (1 + _HABIT) / 2 * len(openers):
        return names | {label for label in possible if opening[label] > (len(openers) < 4 and not names)}
    if len(names) > 1 or any(counts[name] > 1 or name.isupper() or _candidate(lines[0]) == name for name in names):
        return {name for name in names if counts[name] > 1 or name != name.lower() or len(name) <= 4}
    return set()


def _is_heading(label: str) -> bool:
    words = re.findall(r"\w+", label.lower())
    return all(word in _HEADINGS or word.isdigit() for word in words) or words[-1] in ("note", "tip", "warning", "news")


def _is_name(label: str) -> bool:
    """Each word has a capital, where its script has any. What is in parentheses may be anything."""
    words = [word for word in re.sub(r"\(.*\)", "", label).split() if word not in _PARTICLES]
    return 0 < len(words) <= 4 and len(words[0]) <= 30 and not any(word[0].islower() for word in words)


def _split_label(line: Line, labels: set[str]) -> tuple[str, Sequence[Word], bool]:
    """The line's label if it has one, its words, and whether it says that the speaker changes."""
    text = text_of(line.words[:12])
    change = _CHANGE.match(text)
    at = change.end() if change else 0
    found = _CERTAIN_LABEL.match(text, at)
    if not found and (plain := _LABEL.match(text, at)) and (plain[1] in labels or plain[1] == line.speaker):
        found = plain
    label = next(filter(None, found.groups())).strip() if found else ""
    # A dash is part of the text as written, but ">>" is not.
    cut = found.end() if found else at if text.startswith(">>") else 0
    if not cut:
        return label, line.words, bool(change)
    words = _without(line.words, cut)
    return label, [words[0]._replace(start=line.words[0].start), *words[1:]] if words else [], bool(change)


def _timed(cue: Cue) -> list[Turn]:
    """A turn for each of the cue's speakers. Text shares the time between two marks by its length."""
    spans: list[list[tuple[str, Word]]] = []
    for line in cue.lines:
        for word in line.words:
            if not math.isnan(word.start) or not spans:
                spans.append([])
            if spans[-1] and spans[-1][-1][0] == line.speaker:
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

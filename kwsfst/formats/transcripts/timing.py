"""Times for the words and turns that lack them."""

import math
import re
from collections import deque
from collections.abc import Sequence
from itertools import accumulate, groupby, islice, pairwise

from kwsfst.errors import InputError
from kwsfst.formats.transcripts.pieces import are_marked, attach, whole_words
from kwsfst.runtime.arrays import Seconds
from kwsfst.values.transcript import UNTIMED, Choice, Turn, Word

# How long a word lasts when nothing bounds it.
USUAL_WORD: Seconds = 0.4
# Nobody speaks faster than the first, and a caption that stays longer than the second has outlasted its speech.
_SHORTEST_LETTER: Seconds = 0.02
_LONGEST_LETTER: Seconds = 0.3
_GOES_BACK: Seconds = 10.0
# Kana, Han and Hangul, which each take as long to say as three letters.
_SYLLABLE = re.compile("[\u3040-\u30ff\u3400-\u9fff\uac00-\ud7a3]")


def timed_turns(turns: Sequence[Turn]) -> list[Turn]:
    """The turns that hold text, in order of time, with whole words that all have times."""
    timed: list[Turn] = []
    turns = [part for turn in _unmarked(turns) for part in _at_restarts(turn)]
    for turn, following in zip(turns, [*turns[1:], Turn([])], strict=False):
        start = timed[-1].end if math.isnan(turn.start) and timed else turn.start
        if items := _filled(whole_words(turn.items), start, turn.end, following.start):
            timed.append(Turn(items, turn.speaker, items[0].start, items[-1].end, turn.doubtful, turn.channel))
    return _one_at_a_time(timed)


def _unmarked(turns: Sequence[Turn]) -> Sequence[Turn]:
    """Any layout may list a model's marked word pieces as its words, as Google's does for some languages."""
    firsts = islice((item.text for turn in turns for item in turn.items if isinstance(item, Word)), 200)
    if not are_marked([text for text in firsts if " " not in text and "Ġ" not in text]):
        return turns
    return [turn._replace(items=attach(turn.words)) if turn.words == turn.items else turn for turn in turns]


def _at_restarts(turn: Turn) -> list[Turn]:
    """A turn, cut wherever two words in a row start long before the last. Else they would all be held to its time."""
    if len(turn.items) < 3:
        return [turn]
    starts = [item.start for item in turn.items]
    cuts = [i for i in range(1, len(starts) - 1) if starts[i] < starts[i - 1] - _GOES_BACK > starts[i + 1]]
    if not cuts:
        return [turn]
    bounds = pairwise([0, *cuts, len(starts)])
    return [turn._replace(items=turn.items[a:b], start=UNTIMED, end=UNTIMED) for a, b in bounds]


def _filled(items: list[Word | Choice], start: Seconds, end: Seconds, following: Seconds) -> list[Word | Choice]:
    """A turn's words, in their own order. `following` is when the next turn starts."""
    started = _with_starts(items, start, end) if any(math.isnan(item.start) for item in items) else items
    filled: list[Word | Choice] = []
    for position, item in enumerate(started):
        begin, finish = max(item.start, filled[-1].start) if filled else item.start, item.end
        limit = started[position + 1].start if position + 1 < len(started) else UNTIMED
        if isinstance(item, Word) and math.isnan(finish):
            finish = likely_end(item.text, begin, limit if limit >= begin else end if end >= begin else following)
        finish = max(limit if limit < finish and limit > begin else finish, begin)
        filled.append(item if (begin, finish) == (item.start, item.end) else item._replace(start=begin, end=finish))
    return filled


def likely_end(text: str, start: Seconds, limit: Seconds) -> Seconds:
    """Text that has only a start runs on to `limit`, unless that is so far that there must be a pause."""
    syllables = 0 if text.isascii() else len(_SYLLABLE.findall(text))
    usual = max(USUAL_WORD * len(text.split()), 0.06 * (len(text) + 2 * syllables))
    return limit if start < limit < start + 2 * usual + 0.5 else start + usual


def spread(line: Word) -> list[Word]:
    """A line's words, which share its time by their lengths."""
    texts = line.text.split()
    letter = (line.end - line.start) / max(sum(map(len, texts)) + len(texts), 1)
    times = list(accumulate((letter * (len(text) + 1) for text in texts), initial=line.start))
    return [Word(text, *span, line.confidence) for text, span in zip(texts, pairwise(times), strict=True)]


def _with_starts(items: list[Word | Choice], start: Seconds, end: Seconds) -> list[Word | Choice]:
    """Words that have no start share the gap between their neighbours."""
    runs = [list(run) for _, run in groupby(items, lambda item: math.isnan(item.start))]
    started: list[Word | Choice] = []
    for position, run in enumerate(runs):
        if math.isnan(run[0].start):
            limit = runs[position + 1][0].start if position + 1 < len(runs) else end
            begin = start if not started else started[-1].start if math.isnan(started[-1].end) else started[-1].end
            usual = USUAL_WORD * sum(len(item.text.split()) for item in run if isinstance(item, Word))
            if math.isnan(begin) and math.isnan(limit):
                raise InputError("the text has no times, so its words cannot be placed. Ask for timestamps.")
            begin = max(limit - usual, 0) if math.isnan(begin) else begin
            step = (usual if math.isnan(limit) else max(limit - begin, 0)) / len(run)
            run = [item._replace(start=begin + i * step, end=begin + (i + 1) * step) for i, item in enumerate(run)]
        started += run
    return started


def _one_at_a_time(turns: list[Turn]) -> list[Turn]:
    """The turns in order of time. A caption may still be shown when the next comes, but its speech has ended by then.

    That holds for one speaker, and not across a place where the file's times go back.
    """
    rounds = accumulate(b.start < a.start - _GOES_BACK for a, b in zip(turns[:1] + turns, turns, strict=False))
    kept: list[Turn] = []
    latest: dict[tuple[str, str, bool, int], int] = {}
    recent: deque[Turn] = deque(maxlen=8)
    for turn, number in sorted(zip(turns, rounds, strict=True), key=lambda pair: pair[0].start):
        # A turn that is listed twice has the same times twice. One that is said twice does not.
        if turn.start < turn.end and any(turn.start == other.start and turn == other for other in recent):
            continue
        recent.append(turn)
        voice = turn.speaker, turn.channel, turn.doubtful, number
        before = kept[latest[voice]] if voice in latest else None
        if before and turn.start < before.end and isinstance(last := before.items[-1], Word):
            if (turn.start, turn.end) == (last.start, last.end) and len(turn.items) == 1 and len(last.text) < 1000:
                both = last._replace(text=f"{last.text} {turn.text}")
                kept[latest[voice]] = before._replace(items=[*before.items[:-1], both])
                continue
            if _gives_way(last, turn):
                kept[latest[voice]] = before._replace(items=[*before.items[:-1], last._replace(end=turn.start)])
        latest[voice] = len(kept)
        kept.append(turn)
    return kept


def _gives_way(line: Word, turn: Turn) -> bool:
    """It does not to a turn that lies inside it, or that would leave it no time: someone is talking over it."""
    lingers = line.end - line.start > _LONGEST_LETTER * len(line.text) + 5
    return turn.start - line.start >= _SHORTEST_LETTER * len(line.text) and (turn.end >= line.end - 0.05 or lingers)

"""Text whose passages have only a start, as Zoom saves captions and as Teams, Word and Otter export transcripts."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from statistics import median
from typing import NamedTuple

from kwsfst.formats.input_file import InputFile
from kwsfst.formats.transcripts import fields
from kwsfst.formats.transcripts.captions import Cue, Line, turns_of_cues
from kwsfst.formats.transcripts.labels import may_be_name
from kwsfst.formats.transcripts.timing import likely_end
from kwsfst.runtime.arrays import Seconds
from kwsfst.values.transcript import UNTIMED, Transcript, Word

_TIME = r"[\[(]?(?P<time>[0-9]{1,3}:[0-5][0-9](?::[0-5][0-9])?(?:[.,][0-9]{1,3})?)[\])]?"
_AFTER_A_NAME = re.compile(rf"\[?(?P<name>[^\[\]]{{1,80}}?)\]?:?\s+(?:[-|]\s)?{_TIME}:?(?P<text>)")
_BEFORE_TEXT = re.compile(rf"(?P<name>){_TIME}(?::?\s+(?:- )?|:?$|(?<=\]))(?P<text>.*)")
_BETWEEN = re.compile(rf"(?P<name>[^\[\]()]{{1,80}}?):?\s+(?=[\[(]){_TIME}(?<=[\])]):?\s*(?P<text>.*)")
_LAYOUTS = (_AFTER_A_NAME, _BEFORE_TEXT, _BETWEEN)
_TEAMS_NOTICE = re.compile(r".{1,80} (?:started|stopped) transcription")
_LOG_OR_CHAT = re.compile(r"\W*(?:INFO|DEBUG|WARN(?:ING)?|ERROR|TRACE)\b|From .{1,80} ?:|[^\t]{1,80}:\t|[\d\W]{12}")
# Letters a second. A list of chapters or an agenda has fewer than speech, and a program's log has more.
_SLOWEST, _FASTEST = 2, 30
_SHORTEST_LETTER: Seconds = 0.04
_HOUR: Seconds = 3600
_DAY = 24 * _HOUR


class _Passage(NamedTuple):
    start: Seconds
    speaker: str
    lines: list[str]

    @property
    def text(self) -> str:
        return " ".join(self.lines)


def recognises(file: InputFile) -> bool:
    """Much else has a time on each line, so the text must also go by at the pace of speech."""
    passages = [] if file.is_json else _passages(file.lines[:200])
    if len(passages) < 2 or 2 * sum(bool(_LOG_OR_CHAT.match(one.text)) for one in passages) >= len(passages):
        return False
    paces = [sum(map(str.isalpha, a.text)) / max((b.start - a.start) % _DAY, 0.5) for a, b in pairwise(passages)]
    return _SLOWEST <= median(paces) <= _FASTEST


def read(file: InputFile) -> Iterator[Transcript]:
    passages = _passages([line.strip() for line in file.text().split("\n") if line.strip()])
    if passages and (origin := passages[0].start) >= _HOUR:
        passages = [passage._replace(start=(passage.start - origin + _HOUR) % _DAY - _HOUR) for passage in passages]
        file.faults.append(
            f"its times are taken as times of day, so hits count from its first line, at {origin // _HOUR:02.0f}:"
            f"{origin % _HOUR // 60:02.0f}:{origin % 60:02.0f}. A recording may have begun earlier or later."
        )
    yield Transcript(turns_of_cues(_cues(passages), may_roll=False))


def _passages(lines: Sequence[str]) -> list[_Passage]:
    """In the layout that fits most lines. What comes before the first time is a title."""
    layout = max(_LAYOUTS, key=lambda layout: sum(bool(_stamp(layout, line)) for line in lines[:200]))
    title: list[str] = []
    passages: list[_Passage] = []
    for line in lines:
        if stamp := _stamp(layout, line):
            passages.append(_Passage(fields.seconds(stamp["time"]), stamp["name"], list(filter(None, [stamp["text"]]))))
        elif not _TEAMS_NOTICE.fullmatch(line):
            (passages[-1].lines if passages else title).append(line)
    if layout is _BEFORE_TEXT:
        _take_names_from_above(passages, title)
    same_second = groupby((passage for passage in passages if passage.lines), lambda one: (one.start, one.speaker))
    return [_Passage(*when, [line for one in run for line in one.lines]) for when, run in same_second]


def _stamp(layout: re.Pattern[str], line: str) -> re.Match[str] | None:
    """A sentence may end in a time too, as "We meet at 10:30" does."""
    found = layout.fullmatch(line) if ":" in line[:100] else None
    if not found or not found["name"] or line.startswith("[") or "  " in line[: found.start("time")]:
        return found
    return found if may_be_name(found["name"]) else None


def _take_names_from_above(passages: list[_Passage], title: list[str]) -> None:
    """A speaker's name may stand on the line above each time. Then the last passage is not followed by one."""
    above = [title, *(passage.lines for passage in passages[:-1])]
    if title and all(len(lines) > 1 for lines in above[1:]):
        names = [lines[-1] for lines in above]
        if 4 * sum(map(may_be_name, names)) >= 3 * len(names):
            passages[:] = [one._replace(speaker=lines.pop()) for one, lines in zip(passages, above, strict=True)]


def _cues(passages: Sequence[_Passage]) -> list[Cue]:
    """A passage lasts until the next; or, if it cannot be said so soon, until its own speaker's next."""
    cues, following, own_next = [], UNTIMED, dict[str, Seconds]()
    for passage in reversed(passages):
        start, text = max(passage.start, 0), passage.text
        is_talked_over = following - start < _SHORTEST_LETTER * len(text) - 1 or following == start
        end = likely_end(text, start, UNTIMED if is_talked_over else following)
        if start < (limit := own_next.get(passage.speaker, math.inf)) < end:
            end = limit
        cues.append(Cue(start, end, [Line([Word(line)], passage.speaker) for line in passage.lines]))
        following = own_next[passage.speaker] = start
    return cues[::-1]

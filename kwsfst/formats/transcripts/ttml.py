"""W3C's Timed Text (TTML), and its profiles DFXP, IMSC and EBU-TT."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple
from xml.etree.ElementTree import Element

from kwsfst.errors import InputError
from kwsfst.formats.input_file import InputFile
from kwsfst.formats.rows import number
from kwsfst.formats.transcripts import fields
from kwsfst.formats.transcripts.captions import Cue, Line, lines_of, turns_of_cues
from kwsfst.formats.transcripts.timing import likely_end
from kwsfst.formats.transcripts.xml_tree import read_tree, root_of
from kwsfst.runtime.arrays import Seconds
from kwsfst.values.transcript import UNTIMED, Transcript, Word, text_of

_OFFSET = re.compile(r"([0-9]{1,18}(?:\.[0-9]*)?)(h|ms|m|s|f|t)")
_FRAMES = re.compile(r"([0-9]+:[0-9]+:[0-9]+)[:;]([0-9]{1,4})(?:\.[0-9]+)?")
_CONTENT = ("body", "div", "p", "span")
_NOT_SPOKEN = {"x-translation", "x-roman", "description", "title", "sound", "music"}
_DEEPEST = 100


class _Active(NamedTuple):
    """An element, when it is shown, and who speaks it. It `is_timed` if it or an ancestor says when."""

    element: Element
    start: Seconds = 0.0
    end: Seconds = math.inf
    speaker: str = ""
    is_timed: bool = False
    depth: int = 0


def recognises(file: InputFile) -> bool:
    return root_of(file) == "tt"


def read(file: InputFile) -> Iterator[Transcript]:
    root = read_tree(file)
    cues = sorted(_Document.of(root).cues(_Active(root)), key=lambda cue: cue.start)
    for position, cue in enumerate(cues):
        if math.isinf(cue.end):
            following = cues[position + 1].start if position + 1 < len(cues) else UNTIMED
            words = [word for line in cue.lines for word in line.words]
            last = max(time for word in words for time in (cue.start, word.start) if not math.isnan(time))
            cues[position] = cue._replace(end=likely_end(text_of(words), last, following))
    yield Transcript(turns_of_cues(cues), language=fields.language(root.get("lang")))


@dataclass
class _Document:
    """The seconds in each unit of time, and the name of each agent."""

    units: dict[str, Seconds]
    names: dict[str, str]

    @classmethod
    def of(cls, root: Element) -> "_Document":
        def rate(text: str) -> float:
            if not 0 < (value := number(text, "a rate")) < 1e12:
                raise InputError(f"{text[:20]} is not a rate of frames or ticks.")
            return value

        over, _, under = root.get("frameRateMultiplier", "1 1").replace(":", " ").partition(" ")
        frames = rate(root.get("frameRate", "30")) * rate(over) / rate(under.strip() or "1")
        ticks = frames * rate(root.get("subFrameRate", "1")) if "frameRate" in root.attrib else 1
        ticks = rate(root.attrib["tickRate"]) if "tickRate" in root.attrib else ticks
        names = {agent.get("id", ""): agent.findtext("name", "").strip() for agent in root.iter("agent")}
        return cls({"h": 3600, "m": 60, "s": 1, "ms": 0.001, "f": 1 / frames, "t": 1 / ticks}, names)

    def time(self, element: Element, attribute: str) -> Seconds:
        text = element.get(attribute, "").strip()
        if offset := _OFFSET.fullmatch(text):
            return fields.seconds(float(offset[1]) * self.units[offset[2]])
        if clock := _FRAMES.fullmatch(text):
            return fields.seconds(clock[1]) + int(clock[2]) * self.units["f"]
        return fields.seconds(text)

    def children(self, parent: _Active) -> Iterator[_Active]:
        """A child's times count from its parent's start; or, in a sequence, from the end of the child before it."""
        if parent.depth > _DEEPEST:
            raise InputError("its elements are nested too deeply.")
        base = 0.0 if self._has_absolute_times(parent) else parent.start
        for element in parent.element:
            begin, end, length = (self.time(element, name) for name in ("begin", "end", "dur"))
            start = max(base + (0 if math.isnan(begin) else begin), parent.start)
            ends = [time for time in (base + end, start + length) if not math.isnan(time)]
            agent = "".join(element.get("agent", "").split()[:1])
            speaker = self.names.get(agent) or agent or parent.speaker
            if ends and min(ends) < start:
                raise InputError(f"the caption at {start:.1f} s ends before it starts.")
            is_timed = parent.is_timed or bool(ends) or not math.isnan(begin)
            # What would begin after its parent's end is never shown, but it was said.
            end = min([*ends, parent.end]) if start < parent.end else min(ends, default=math.inf)
            yield _Active(element, start, end, speaker, is_timed, parent.depth + 1)
            base = min(ends) if ends and parent.element.get("timeContainer") == "seq" else base

    def _has_absolute_times(self, parent: _Active) -> bool:
        """Many writers count from the start of the media. Counted from the parent, such times run past its end."""
        times = [t for child in parent.element for name in ("begin", "end") if (t := self.time(child, name)) == t]
        inside = times and parent.start - 0.01 <= min(times) and max(times) <= parent.end + 0.01
        return bool(inside) and parent.start + max(times) > parent.end + 0.01

    def cues(self, parent: _Active) -> Iterator[Cue]:
        for child in self.children(parent):
            if child.element.tag == "p" and _is_spoken(child.element):
                parts = list(self._parts(child, UNTIMED, UNTIMED))
                runs = fields.turns_of(parts)
                lines = [Line(line.words, run.speaker) for run in runs for line in lines_of(run.words)]
                timed = [word for _, word in parts if not math.isnan(word.start)]
                if lines and not (child.is_timed or timed):
                    raise InputError("a paragraph has no times, so its words cannot be placed.")
                if lines:
                    yield Cue(child.start if child.is_timed else timed[0].start, child.end, lines)
            elif child.element.tag in _CONTENT and _is_spoken(child.element):
                yield from self.cues(child)

    def _parts(self, parent: _Active, start: Seconds, end: Seconds) -> Iterator[tuple[str, Word]]:
        """A paragraph's text. A span with times of its own gives them to its first text."""
        yield parent.speaker, Word(_collapsed(parent.element.text), start, end)
        for child in self.children(parent):
            if child.element.tag == "br":
                yield child.speaker, Word("\n")
            elif child.element.tag == "span" and _is_spoken(child.element):
                is_timed = not {"begin", "end", "dur"}.isdisjoint(child.element.attrib)
                own_end = child.end if child.end < parent.end else UNTIMED
                yield from self._parts(child, *((child.start, own_end) if is_timed else (UNTIMED, UNTIMED)))
            yield parent.speaker, Word(_collapsed(child.element.tail))


def _collapsed(text: str | None) -> str:
    return re.sub(r"[ \t\n]+", " ", text or "")


def _is_spoken(element: Element) -> bool:
    """Ruby is a reading printed above a word."""
    is_ruby = element.get("ruby") in ("text", "textContainer", "delimiter")
    return not is_ruby and _NOT_SPOKEN.isdisjoint(element.get("role", "").split())

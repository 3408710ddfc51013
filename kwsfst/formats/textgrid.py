"""Praat's TextGrid, in its full text format."""

from typing import TextIO

from kwsfst.formats.audacity import in_one_recording, label_of, one_line
from kwsfst.runtime.arrays import Seconds
from kwsfst.values.hits import Hits

# Praat drops an interval that has no length.
_SHORTEST: Seconds = 0.001

_Interval = tuple[Seconds, Seconds, str]


def write_textgrid(hits: Hits, stream: TextIO, duration: Seconds = 0.0) -> None:
    """The hits of one recording, in a tier for each term and channel. Hits that overlap go to further tiers."""
    ordered = in_one_recording(hits)
    several = len({hit.channel for hit in ordered}) > 1
    layers: dict[str, list[list[_Interval]]] = {}
    for hit in ordered:
        start = round(hit.start, 3)
        end = round(max(hit.end, start + _SHORTEST), 3)
        tiers = layers.setdefault((hit.term or hit.kwid) + (f" channel {hit.channel}" if several else ""), [])
        free = next((tier for tier in tiers if tier[-1][1] <= start), None)
        if free is None:
            tiers.append(free := [])
        free.append((start, end, label_of(hit)))
        duration = max(duration, end)
    duration = round(max(duration, _SHORTEST), 3)
    named = [
        (f"{name} {number}" if number > 1 else name, tier)
        for name, tiers in layers.items()
        for number, tier in enumerate(tiers, 1)
    ] or [("hits", [])]

    stream.write(f'File type = "ooTextFile"\nObject class = "TextGrid"\n\n{_span(0, duration, 0)}')
    stream.write(f"tiers? <exists>\nsize = {len(named)}\nitem []:\n")
    for number, (name, tier) in enumerate(named, 1):
        intervals = _with_gaps(tier, duration)
        stream.write(f'    item [{number}]:\n        class = "IntervalTier"\n        name = {_quoted(name)}\n')
        stream.write(f"{_span(0, duration, 8)}        intervals: size = {len(intervals)}\n")
        for position, (start, end, text) in enumerate(intervals, 1):
            stream.write(f"        intervals [{position}]:\n{_span(start, end, 12)}")
            stream.write(f"            text = {_quoted(text)}\n")


def _with_gaps(tier: list[_Interval], duration: Seconds) -> list[_Interval]:
    """A tier's intervals must cover the whole recording."""
    filled, reached = [], 0.0
    for start, end, text in [*tier, (duration, duration, "")]:
        filled += [(reached, start, ""), (start, end, text)]
        reached = end
    return [interval for interval in filled if interval[1] > interval[0]]


def _span(start: Seconds, end: Seconds, indent: int) -> str:
    return f"{' ' * indent}xmin = {start:.10g}\n{' ' * indent}xmax = {end:.10g}\n"


def _quoted(text: str) -> str:
    return '"' + one_line(text).replace('"', '""') + '"'

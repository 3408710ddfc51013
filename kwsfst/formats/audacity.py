"""Audacity's label tracks: a start, an end and a text on each line, between tabs."""

from typing import TextIO

from kwsfst.errors import InputError
from kwsfst.values.hits import Hit, Hits


def write_labels(hits: Hits, stream: TextIO) -> None:
    """The hits of one recording, in order of time."""
    ordered = in_one_recording(hits)
    several = len({hit.channel for hit in ordered}) > 1
    for hit in ordered:
        channel = f" channel {hit.channel}" if several else ""
        stream.write(f"{hit.start:.6f}\t{hit.end:.6f}\t{one_line(label_of(hit) + channel)}\n")


def in_one_recording(hits: Hits) -> list[Hit]:
    """The hits in order of time. A label file does not name its recording, so it can hold only one."""
    ordered = sorted(hits, key=lambda hit: (hit.start, hit.end))
    if (count := len({hit.recording for hit in ordered})) > 1:
        raise InputError(f"a label file holds one recording, and these hits are in {count}. Write a file for each.")
    return ordered


def label_of(hit: Hit) -> str:
    return f"{hit.term or hit.kwid} ({hit.score:.2f})"


def one_line(text: str) -> str:
    return " ".join(text.replace("\0", " ").split())

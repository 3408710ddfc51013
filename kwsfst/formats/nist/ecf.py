"""NIST's experiment control file: the stretches of speech that are scored (KWSEval-ecf.xsd)."""

import math
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, TextIO

from kwsfst.errors import InputError
from kwsfst.formats.columns import channel_number
from kwsfst.formats.rows import number
from kwsfst.formats.safe_xml import Attributes, escape, parse_xml, read_xml_text
from kwsfst.formats.text import File
from kwsfst.runtime.arrays import Seconds


class Excerpt(NamedTuple):
    """A scored stretch of one channel. `audio` is the recording's name, or its file's."""

    audio: str
    channel: str
    start: Seconds
    end: Seconds
    source_type: str = "bnews"

    def recording(self, known: Container[str] = ()) -> str:
        """The file's name without folder or extension, unless a longer form is the one that is `known`."""
        name = self.audio.replace("\\", "/").rpartition("/")[2]
        stem = name.rpartition(".")[0] or name
        return next((form for form in (self.audio, name) if form in known), stem)


@dataclass(frozen=True)
class Ecf:
    excerpts: tuple[Excerpt, ...]

    @classmethod
    def from_durations(cls, durations: Mapping[str, Seconds], channel: str = "1") -> "Ecf":
        """Whole recordings, by name."""
        return cls(tuple(Excerpt(name, channel, 0.0, duration) for name, duration in durations.items()))

    @property
    def duration(self) -> Seconds:
        """As KWSEval: time that a file's excerpts share counts once, even across channels, and `splitcts` by half."""
        files: dict[str, list[Excerpt]] = {}
        for excerpt in self.excerpts:
            files.setdefault(excerpt.audio, []).append(excerpt)
        lengths = []
        for excerpts in files.values():
            excerpts.sort(key=lambda excerpt: (excerpt.start, excerpt.end))
            for excerpt, following in pairwise([*excerpts, Excerpt("", "", math.inf, math.inf)]):
                length = min(excerpt.end, following.start) - excerpt.start
                lengths.append(length / 2 if excerpt.source_type == "splitcts" else length)
        return math.fsum(lengths)


def read_ecf(path: File, encoding: str | None = None) -> Ecf:
    excerpts = []

    def start(name: str, attributes: Attributes, line: int) -> None:
        if name != "excerpt":
            raise InputError(f"an ECF has no <{name}>. It holds only <excerpt> elements.")
        for needed in ("audio_filename", "channel", "tbeg", "dur"):
            if not attributes.get(needed, "").strip():
                raise InputError(f"this <excerpt> lacks {needed}. It needs audio_filename, channel, tbeg and dur.")
        begin, length = number(attributes["tbeg"], "tbeg"), number(attributes["dur"], "dur")
        if begin < 0 or length < 0:
            raise InputError("tbeg and dur are seconds, and cannot be negative.")
        audio, channel = attributes["audio_filename"].strip(), channel_number(attributes["channel"])
        source_type = attributes.get("source_type", "bnews").strip().lower()
        excerpts.append(Excerpt(audio, channel, begin, round(begin + length, 4), source_type))

    parse_xml(read_xml_text(path, encoding), path, "ecf", start)
    if not excerpts:
        raise InputError("the ECF has no excerpts, so nothing would be scored. List the recordings in it.", path)
    return Ecf(tuple(excerpts))


def write_ecf(excerpts: Iterable[Excerpt], stream: TextIO, language: str = "") -> None:
    """The stream must encode UTF-8."""
    ecf = Ecf(tuple(excerpts))
    stream.write(f'<ecf source_signal_duration="{ecf.duration:.3f}" language="{escape(language)}" version="1">\n')
    for audio, channel, start, end, source_type in ecf.excerpts:
        stream.write(
            f'  <excerpt audio_filename="{escape(audio)}" channel="{escape(channel_number(channel))}" '
            f'tbeg="{start:.3f}" dur="{end - start:.3f}" source_type="{escape(source_type)}"/>\n'
        )
    stream.write("</ecf>\n")

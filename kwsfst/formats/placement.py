"""What is done to every lattice, whatever its format: pruning, and placing it in its recording."""

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kwsfst.errors import InputError
from kwsfst.formats import data_files
from kwsfst.formats.source import ReadOptions
from kwsfst.lattice.origin import Origin
from kwsfst.lattice.transcribed import within_of

if TYPE_CHECKING:
    from kwsfst.lattice.lattice import Lattice

log = logging.getLogger(__name__)

_LENGTHS_COMPARED = 20
_UNSAID = Origin()


@lru_cache(maxsize=8)
def _cached(read: Callable[..., dict[str, Any]], path: Path, encoding: str | None, stamp: object) -> dict[str, Any]:
    return read(path, encoding)


def _table(read: Callable[..., dict[str, Any]], path: Path | None, encoding: str | None) -> dict[str, Any]:
    """Each process reads a table once, so that parts stay small when they are sent to workers."""
    if path is None:
        return {}
    status = path.stat() if path.exists() else None
    return _cached(read, path, encoding, status and (status.st_ino, status.st_size, status.st_mtime_ns))


class Placement:
    """The data files named in the options."""

    def __init__(self, options: ReadOptions) -> None:
        self.options, encoding = options, options.encoding
        self.segments: dict[str, data_files.Segment] = _table(data_files.read_segments, options.segments, encoding)
        self.files = _table(data_files.read_reco2file_and_channel, options.reco2file_and_channel, encoding)
        self.durations = _table(data_files.read_utt2dur, options.utt2dur, encoding)
        self.speakers = _table(data_files.read_utt2spk, options.utt2spk, encoding)

    @cached_property
    def channels(self) -> dict[str, str]:
        return _table(data_files.read_segment_channels, self.options.segments, self.options.encoding)

    def duration(self, utterance: str) -> float | None:
        segment = self.segments.get(utterance)
        if segment and segment.end is not None:
            return round(segment.end - segment.start, 5)
        return self.durations.get(utterance)

    def apply(self, lattice: "Lattice", origin: Origin) -> "Lattice":
        name, options = within_of(lattice) or lattice.utterance, self.options
        fields: dict[str, Any] = {"origin": origin._replace(language=options.language) if options.language else origin}
        if segment := self.segments.get(name):
            fields.update(recording=segment.recording, offset=segment.start)
            if channel := self.channels.get(name):
                fields["channel"] = channel
        elif self.segments and lattice.recording is None:
            cause = f"it is not in {options.segments}. Pass the segments of the data that was decoded."
            raise InputError(cause, utterance=name)
        recording = fields.get("recording") or lattice.recording or name
        if recording in self.files:
            fields["recording"], fields["channel"] = self.files[recording]
        elif self.files and (segment or lattice.recording is None):
            raise InputError(f"its recording {recording} is not in {options.reco2file_and_channel}.", utterance=name)
        if (duration := self.duration(name)) is not None:
            fields["duration"] = duration
        # A segment that is too long for its recogniser is decoded in numbered parts.
        whole = name if segment or (stem := name.rpartition("-")[0]) not in self.segments else stem
        if speaker := self.speakers.get(whole) or self.speakers.get(recording):
            fields["speaker"] = speaker
        if options.unit != "word" and lattice.unit == "word":
            fields["unit"] = options.unit
        lattice = lattice.replace(**fields)
        lattice = lattice if options.beam is None else lattice.prune(options.beam)
        if lattice.unit == "word" and lattice.vocabulary.has_pieces:
            # Only sub-word decodes need this, and it loads the compiled kernels.
            from kwsfst.lattice.word_pieces import joined_words

            return joined_words(lattice)
        return lattice


@dataclass(frozen=True)
class Placed:
    """A part's reader, followed by placement. `check_lengths` is for formats that count time in frames."""

    read: Callable[[], Iterable["Lattice | InputError"]]
    options: ReadOptions
    name: str
    check_lengths: bool = False
    origin: Origin = Origin()

    def __call__(self) -> Iterator["Lattice | InputError"]:
        placement = Placement(self.options)
        ratios: list[float] = []
        try:
            for lattice in self.read():
                if isinstance(lattice, InputError):
                    yield lattice.at(self.name)
                    continue
                if self.check_lengths and len(ratios) < _LENGTHS_COMPARED and lattice.time[-1] > 0:
                    if duration := placement.duration(lattice.utterance):
                        ratios.append(duration / float(lattice.time[-1]))
                        if len(ratios) == _LENGTHS_COMPARED:
                            self._compare(ratios)
                try:
                    lattice = placement.apply(lattice, self._origin_of(lattice))
                except InputError as error:
                    lattice = error.at(self.name)
                yield lattice
        except InputError as error:
            yield error.at(self.name)
        if 0 < len(ratios) < _LENGTHS_COMPARED:
            self._compare(ratios)

    def _origin_of(self, lattice: "Lattice") -> Origin:
        """What the reader said of this lattice, and for the rest what is known of its file."""
        said = lattice.origin
        if said == _UNSAID:
            return self.origin
        return Origin._make(own or of_file for own, of_file in zip(said, self.origin, strict=True))

    def _compare(self, ratios: list[float]) -> None:
        ratio = sorted(ratios)[len(ratios) // 2]
        if 0.8 < ratio < 1.3:
            return
        shift = self.options.frame_shift
        likely = (shift or 0.01) * ratio
        likely = round(likely, 2) if abs(round(likely, 2) - likely) < 0.1 * likely else round(likely, 4)
        log.warning(
            "%s: %s says the utterances are %.2g times as long as their lattices, so hits will have wrong times. "
            "If the lattices were read at %g s a frame, the likely cure is --frame-shift %g.",
            *(self.name, self.options.segments or self.options.utt2dur, ratio, shift or 0.01, likely),
        )

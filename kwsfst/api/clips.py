"""Hits as clips of audio or video, with a table that lists them and a timeline for video editors."""

import logging
import math
import os
from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TextIO

from kwsfst.audio.cutting import Span, cut
from kwsfst.audio.media import Media, probe
from kwsfst.errors import InputError, require
from kwsfst.formats.hit_lists import csv_text
from kwsfst.formats.label_files import file_name
from kwsfst.index.snapshot import Snapshot
from kwsfst.runtime.arrays import Seconds
from kwsfst.runtime.output import replacing_text
from kwsfst.runtime.progress import Advance, progress
from kwsfst.search.context import contexts
from kwsfst.text.terminal import printable
from kwsfst.values.hits import Hits

log = logging.getLogger(__name__)

TABLE, TIMELINE, JOINED = "clips.csv", "timeline.otio", "joined"
_FRAME_RATE = 25.0


@dataclass(frozen=True, kw_only=True)
class Clip:
    """A hit from `start` to `end`, and the sound from `clip_start` to `clip_end` around it, in recording seconds.

    Once it is saved, the hit is `offset` seconds into `file`. A clip with no file has a `problem` that says why.
    """

    file: str = ""
    term: str
    recording: str
    channel: str
    speaker: str = ""
    start: Seconds
    end: Seconds
    probability: float
    clip_start: Seconds
    clip_end: Seconds
    offset: Seconds | None = None
    text: str = ""
    source: str = ""
    problem: str = ""


def plan_clips(snapshot: Snapshot, hits: Hits, context: Seconds = 2.0) -> list[Clip]:
    """A clip for each hit, by recording and time, with `context` seconds on each side."""
    if not 0 <= context <= 3600:
        raise InputError(f"the context is the seconds on each side of a hit, from 0 to 3600, not {context}.")
    clips = [
        Clip(
            term=hit.term,
            recording=hit.recording,
            channel=hit.channel,
            speaker=hit.speaker,
            start=round(hit.start, 3),
            end=round(hit.end, 3),
            probability=round(hit.probability, 4),
            clip_start=round(max(0.0, hit.start - context), 3),
            clip_end=round(hit.end + context, 3),
            text=" ".join([*words.before, *words.during, *words.after]),
            source=snapshot.audio.get(hit.recording, ""),
        )
        for hit, words in zip(hits, contexts(snapshot, hits), strict=True)
    ]
    return sorted(clips, key=lambda clip: (clip.recording, clip.start))


def save_clips(
    clips: Sequence[Clip],
    folder: str | os.PathLike[str],
    join: bool = False,
    video: bool = True,
    allow_commands: bool = False,
) -> list[Clip]:
    """Writes a file for each clip, or one for all, with the table and the timeline. Returns the clips as saved.

    A clip that cannot be cut is listed with its problem, and the rest go on. It is an error if none can be.
    """
    clips = [_checked(clip, allow_commands) for clip in clips]
    _refuse_if_all_failed(clips)
    saver = _Saver(Path(folder).expanduser(), video, allow_commands, {clip.source for clip in clips})
    if saver.folder.exists() and not saver.folder.is_dir():
        raise InputError("this is a file. Name a folder for the clips.", folder)
    saver.folder.mkdir(parents=True, exist_ok=True)
    rows = [row for row, clip in enumerate(clips) if not clip.problem]
    digits = max(3, len(str(len(rows))))
    with progress("Cutting", len(rows)) as advance:
        if join and rows:
            for row, clip in zip(rows, saver.save([clips[row] for row in rows], JOINED, advance), strict=True):
                clips[row] = clip
        for number, row in enumerate([] if join else rows, 1):
            try:
                (clips[row],) = saver.save([clips[row]], f"{number:0{digits}d}_{_label(clips[row])}", advance)
            except InputError as error:
                clips[row] = replace(clips[row], problem=str(error))
    _refuse_if_all_failed(clips)
    for problem in dict.fromkeys(clip.problem for clip in clips if clip.problem):
        log.warning("no clip: %s", problem)
    saver.describe(clips)
    return clips


def _checked(clip: Clip, allow_commands: bool) -> Clip:
    """The clip held to its recording's end, or with its problem."""
    if not clip.source:
        return replace(
            clip,
            problem=f"{clip.recording} was indexed without audio. Add it with: kwsfst index --audio FOLDER -o INDEX",
        )
    try:
        length = probe(clip.source, allow_commands).duration
    except InputError as error:
        return replace(clip, problem=str(error))
    if clip.start >= length:
        return replace(clip, problem=f"{clip.source}: the sound ends at {length:.1f} s, before this hit.")
    # A hit may have no length, where a transcript gives a word one time.
    return replace(clip, clip_end=round(min(max(clip.clip_end, clip.clip_start + 0.1), length), 3))


def _refuse_if_all_failed(clips: Sequence[Clip]) -> None:
    if clips and all(clip.problem for clip in clips):
        raise InputError(f"no clip can be saved. {clips[0].problem}")


def _label(clip: Clip) -> str:
    minutes, seconds = divmod(int(clip.start), 60)
    term, recording = (file_name(text).encode()[:60].decode(errors="ignore") for text in (clip.term, clip.recording))
    return f"{term}_{recording}_{minutes}m{seconds:02d}s"


def _scenes(clips: Sequence[Clip]) -> list[tuple[Span, list[Clip]]]:
    """Clips that overlap as one span, so that nothing is heard twice."""
    scenes: list[tuple[Span, list[Clip]]] = []
    for clip in clips:
        span, members = scenes[-1] if scenes else (None, [])
        if span and span.entry == clip.source and span.start <= clip.clip_start <= span.end:
            scenes[-1] = span._replace(end=max(span.end, clip.clip_end)), [*members, clip]
        else:
            scenes.append((Span(clip.source, clip.clip_start, clip.clip_end), [clip]))
    return scenes


@dataclass(frozen=True)
class _Saver:
    folder: Path
    video: bool
    allow_commands: bool
    sources: set[str]

    def save(self, clips: Sequence[Clip], stem: str, advance: Advance) -> list[Clip]:
        """The clips as one file."""
        scenes = _scenes(clips)
        spans = [span for span, _ in scenes]
        video = self.video and any(probe(span.entry, self.allow_commands).video_codec for span in spans)
        name = stem + (".mp4" if video else ".wav")
        share = len(clips) / len(spans)
        starts = cut(spans, self._path(name), video, None, self.allow_commands, lambda _: advance(share))
        return [
            replace(clip, file=name, offset=round(at + clip.start - span.start, 3))
            for (span, members), at in zip(scenes, starts, strict=True)
            for clip in members
        ]

    def describe(self, clips: Sequence[Clip]) -> None:
        with replacing_text(self._path(TABLE)) as file:
            write_table(clips, file)
        if not find_spec("opentimelineio"):
            log.info("No timeline is written, because that needs the extra `clips`.")
            return
        with replacing_text(self._path(TIMELINE)) as file:
            write_timeline(clips, file, self.video, self.allow_commands)

    def _path(self, name: str) -> Path:
        path = self.folder / name
        # A link of that name would lead the file out of the folder.
        if path.is_symlink():
            path.unlink()
        if path.exists() and any(os.path.isfile(source) and path.samefile(source) for source in self.sources):
            raise InputError("this is one of the recordings. Name another folder for the clips.", path)
        return path


def write_table(clips: Sequence[Clip], stream: TextIO) -> None:
    """The clips as CSV, with a column for each of their fields."""
    for row in [[field.name for field in fields(Clip)], *map(astuple, clips)]:
        cells = (csv_text(cell) if isinstance(cell, str) else "" if cell is None else str(cell) for cell in row)
        stream.write(",".join(cells) + "\n")


def write_timeline(clips: Sequence[Clip], stream: TextIO, video: bool = True, allow_commands: bool = False) -> None:
    """An OpenTimelineIO timeline. It refers to the recordings themselves, so an editor can lengthen any cut."""
    otio = require("opentimelineio", "clips")
    scenes = _scenes([clip for clip in (_checked(clip, allow_commands) for clip in clips) if not clip.problem])
    sources = {span.entry: probe(span.entry, allow_commands) for span, _ in scenes}
    rate = next((media.frame_rate for media in sources.values() if media.frame_rate), _FRAME_RATE)
    title = printable(", ".join(dict.fromkeys(clip.term for clip in clips))[:100])
    timeline = otio.schema.Timeline(title, global_start_time=otio.opentime.RationalTime(0, rate))
    pictures, sounds = otio.schema.Track("Video", kind="Video"), otio.schema.Track("Audio", kind="Audio")
    for span, members in scenes:
        media = sources[span.entry]
        item = _item(otio, span, members, media, media.frame_rate or rate)
        pictures.append(item.clone() if media.video_codec else otio.schema.Gap(duration=item.duration()))
        sounds.append(item)
    has_video = video and any(media.video_codec for media in sources.values())
    timeline.tracks.extend([pictures, sounds] if has_video else [sounds])
    stream.write(timeline.to_json_string() + "\n")


def _item(otio: Any, span: Span, clips: Sequence[Clip], media: Media, rate: float) -> Any:
    """A scene on the timeline, with a marker on each hit."""

    def frames(start: Seconds, end: Seconds) -> Any:
        first, last = math.floor(start * rate + 1e-6), math.ceil(min(end, media.duration) * rate - 1e-6)
        return otio.opentime.TimeRange(*(otio.opentime.RationalTime(count, rate) for count in (first, last - first)))

    reference = otio.schema.MissingReference()
    if os.path.isfile(span.entry):
        reference = otio.schema.ExternalReference(Path(span.entry).as_uri(), frames(0, media.duration))
    item = otio.schema.Clip(printable(clips[0].recording), reference, frames(span.start, span.end))
    for clip in clips:
        notes = {"kwsfst": {"probability": clip.probability, "text": printable(clip.text)}}
        item.markers.append(otio.schema.Marker(printable(clip.term), frames(clip.start, clip.end), metadata=notes))
    return item

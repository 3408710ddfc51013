"""The routes that give sound and pictures. They find media by recording id, and never by path."""

import io
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query, Request, Response

from kwsfst.audio.cutting import Span, cut
from kwsfst.audio.media import Media, is_command, probe, read_audio
from kwsfst.errors import InputError
from kwsfst.formats.label_files import file_name
from kwsfst.index.snapshot import Snapshot
from kwsfst.runtime.arrays import Seconds
from kwsfst.web import ranges, schemas
from kwsfst.web.catalogue import check_recording
from kwsfst.web.clips import FileToSave
from kwsfst.web.finder import Finder
from kwsfst.web.lanes import Lanes
from kwsfst.web.limits import over_limit
from kwsfst.web.wire import gives

log = logging.getLogger(__name__)

_RATE = 16000
_PICTURE_HEIGHT = 480
# The containers in which browsers seek exactly, with the sound that they can decode there. MP3 is not among them:
# unless its bit rate is constant, a browser only guesses where a time lies, and can be out by many seconds.
_PLAYABLE = {
    "mov": ("video/mp4", {"aac", "mp3", "opus", "flac"}),
    "matroska": ("video/webm", {"aac", "mp3", "opus", "vorbis", "flac"}),
    "ogg": ("audio/ogg", {"opus", "vorbis"}),
    "flac": ("audio/flac", {"flac"}),
}


@contextmanager
def without_paths() -> Iterator[None]:
    """Only the log names the file that could not be read."""
    try:
        yield
    except InputError as error:
        log.warning("%s", error)
        raise HTTPException(404, error.cause) from None


def entry_of(snapshot: Snapshot, recording: str) -> str:
    check_recording(snapshot, recording)
    if recording not in snapshot.audio:
        raise HTTPException(
            404, "this recording was indexed without audio. Add it with: kwsfst index --audio FOLDER -o INDEX"
        )
    return snapshot.audio[recording]


def _is_whole_file(entry: str) -> bool:
    return not is_command(entry) and os.path.isfile(entry)


def browser_type(entry: str, media: Media) -> str | None:
    """The file's media type, if a browser is likely to play it as it is."""
    kind, codecs = _PLAYABLE.get(media.container, (None, ()))
    return kind if media.audio_codec in codecs and not media.joined and _is_whole_file(entry) else None


def description(snapshot: Snapshot, recording: str, allow_commands: bool) -> dict[str, Any]:
    """What a player needs to know of a recording."""
    with without_paths():
        media = probe(entry := entry_of(snapshot, recording), allow_commands)
    return {
        "type": browser_type(entry, media),
        "video": media.video_codec is not None,
        "duration": media.duration,
        "origin": media.origin if media.container in ("mov", "matroska") else 0.0,
    }


def _end_of(clip: schemas.Passage, longest: int) -> Seconds:
    end = clip.start + longest if clip.end is None else clip.end
    if end <= clip.start:
        raise HTTPException(422, "the clip must end after it starts.")
    if end - clip.start > longest + 1e-6:
        raise over_limit(f"the clip lasts {end - clip.start:,.0f} seconds", longest)
    return end


def add_routes(router: APIRouter, finder: Finder, lanes: Lanes, allow_commands: bool) -> None:
    limits = finder.limits

    def span_of(clip: schemas.Passage, longest: int) -> tuple[Span, Media]:
        end = _end_of(clip, longest)
        media = probe(entry := entry_of(finder.snapshot(), clip.recording), allow_commands)
        if clip.start >= media.duration:
            raise HTTPException(404, "the audio ends before this time.")
        return Span(entry, clip.start, min(end, media.duration)), media

    @router.get("/audio", **gives("audio/wav"))
    async def audio(clip: Annotated[schemas.Clip, Query()]) -> Response:
        """A stretch of one channel of a recording, as 16 kHz WAV."""
        end = _end_of(clip, limits.clip_seconds)

        def read() -> bytes:
            entry = entry_of(finder.snapshot(), clip.recording)
            if not len(samples := read_audio(entry, clip.channel, _RATE, clip.start, end, allow_commands)):
                raise HTTPException(404, "the audio ends before this time.")
            return ranges.wav_header(len(samples), _RATE) + ranges.pcm(samples)

        with without_paths():
            return Response(await lanes.sound.run(read), media_type="audio/wav")

    @router.get("/media", **gives("video/mp4", "video/webm", "audio/ogg", "audio/flac", "audio/wav"))
    async def media(asked: Annotated[schemas.MediaQuery, Query()], client: Request) -> Response:
        """A whole recording, or the bytes of it that a Range header asks for."""

        def content() -> ranges.Content:
            # Probed first, so that an index cannot pass some other file off as a recording.
            found = probe(entry := entry_of(finder.snapshot(), asked.recording), allow_commands)
            if asked.wav or not _is_whole_file(entry):
                return ranges.as_wav(entry, found, allow_commands)
            usual = {"wav": "audio/wav", "mp3": "audio/mpeg"}.get(found.container, "application/octet-stream")
            return ranges.of_file(entry, browser_type(entry, found) or usual)

        with without_paths():
            return ranges.ranged(client, await lanes.sound.run(content))

    @router.get("/picture", **gives("video/mp4"))
    async def picture(clip: Annotated[schemas.Passage, Query()], client: Request) -> Response:
        """A stretch of a video as a small MP4, for a browser that cannot play the file itself."""

        def convert() -> bytes:
            (span, found), file = span_of(clip, limits.clip_seconds), io.BytesIO()
            if found.video_codec is None:
                raise HTTPException(404, "this recording has no picture.")
            cut([span], file, video=True, height=min(found.height, _PICTURE_HEIGHT), allow_commands=allow_commands)
            return file.getvalue()

        with without_paths():
            return Response(await lanes.pictures.run(convert, client), media_type="video/mp4")

    @router.get("/clip", **gives("video/mp4", "audio/wav"))
    async def clip(clip: Annotated[schemas.Passage, Query()], client: Request) -> Response:
        """A stretch of a recording as a file to keep: MP4 if it has a picture, and otherwise WAV."""

        def save() -> Response:
            span, found = span_of(clip, limits.saved_seconds)
            video, (minutes, seconds) = found.video_codec is not None, divmod(int(span.start), 60)
            saved = FileToSave(f"{file_name(clip.recording)}-{minutes}m{seconds:02}s.{'mp4' if video else 'wav'}")
            cut([span], saved.file, video=video, allow_commands=allow_commands)
            return saved.response()

        with without_paths():
            return await lanes.downloads.run(save, client)

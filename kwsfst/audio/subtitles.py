"""The subtitles inside a media file."""

from contextlib import suppress
from typing import Any, NamedTuple

from kwsfst.audio.media import naming_errors, tracks_in
from kwsfst.audio.tracks import opened, packets, sound_of
from kwsfst.errors import InputError, require
from kwsfst.formats.transcripts.captions import Cue, lines_of, turns_of_cues
from kwsfst.text.language import language_code
from kwsfst.values.transcript import Transcript, Word

# The others, as on DVDs and Blu-ray discs, are pictures.
_TEXT = ("subrip", "srt", "ass", "ssa", "webvtt", "mov_text", "text")


class SubtitleTrack(NamedTuple):
    """A stream's position in its file, and its language's code or ""."""

    stream: int
    language: str


def spoken_track(path: str, language: str | None = None) -> SubtitleTrack | None:
    """The text track in the language that is spoken: the one given, or else the one that the sound is tagged with."""
    tracks = tracks_in(path)
    if len(tracks) > 1 or tracks[0].plain:
        return None
    with naming_errors(path), opened(tracks[0].piece) as media:
        language = language or _language_of(sound_of(media))
        # A forced track has only the lines that are in a foreign language.
        streams = [
            stream
            for stream in media.streams.subtitles
            if stream.codec_context
            and stream.codec_context.codec.canonical_name in _TEXT
            and not stream.disposition & stream.disposition.forced
            and (not language or _language_of(stream) in ("", language))
        ]
        best = max(
            streams,
            key=lambda stream: (
                _language_of(stream) == language,
                bool(stream.disposition & stream.disposition.default),
            ),
            default=None,
        )
        return SubtitleTrack(best.index, _language_of(best) or language) if best else None


def _language_of(stream: Any) -> str:
    with suppress(InputError):
        return "" if stream.language in (None, "und") else language_code(stream.language)
    return ""


def read_subtitles(path: str, track: SubtitleTrack) -> Transcript:
    """The track's cues, on the recording's clock."""
    av, sound, cues = require("av", "audio"), tracks_in(path)[0], []
    with naming_errors(path), opened(sound.piece) as media:
        for packet in packets(media, media.streams[track.stream]):
            if packet.pts is None:
                continue
            start = float(packet.pts * packet.time_base) - sound.origin
            end = start + float((packet.duration or 0) * packet.time_base)
            try:
                text = b"\n".join(part.dialogue for part in packet.decode()).decode(errors="replace")
            except av.InvalidDataError:
                cause = f"the subtitle at {start:.1f} s is damaged, or is not UTF-8. Leave out --subtitles."
                raise InputError(cause) from None
            if lines := lines_of([Word(text)]):
                cues.append(Cue(max(0.0, start), max(0.0, end), lines))
    return Transcript(turns_of_cues(cues), language=track.language, duration=sound.duration)

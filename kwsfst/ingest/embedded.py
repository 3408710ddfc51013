"""Media that is indexed from the subtitles inside it, in place of a decode."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

from kwsfst.audio.subtitles import SubtitleTrack, read_subtitles, spoken_track
from kwsfst.errors import InputError
from kwsfst.formats.source import Part, ReadOptions, Source
from kwsfst.formats.transcripts.lattices import lattices_of
from kwsfst.lattice.lattice import Lattice

log = logging.getLogger(__name__)

# A film's subtitles are about as large as this, however large the film.
_SIZE = 100_000


def subtitled(media: Mapping[str, Path], options: ReadOptions) -> Source:
    """A part for each recording that has subtitles in its own language. Its `audio` lists those recordings."""
    source = Source()
    for name, file in media.items():
        path = str(file.absolute())
        # A broken file is left for decoding to report.
        with suppress(InputError):
            if track := spoken_track(path, options.language):
                source.parts.append(Part(path, _SIZE, partial(_lattices, name, path, track), recording=name))
                source.audio[name] = path
    log.info("Recordings that are indexed from their own subtitles: %d of %d.", len(source.audio), len(media))
    return source


def _lattices(name: str, path: str, track: SubtitleTrack) -> list[Lattice]:
    transcript = read_subtitles(path, track)
    if not transcript.turns:
        raise InputError("its subtitle track is empty. Leave out --subtitles to decode it.", path)
    return lattices_of(transcript, Path(path), utterance=name)

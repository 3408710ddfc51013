"""Recordings as a source to index: cut at pauses, and decoded stretch by stretch."""

import logging
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from kwsfst.audio.media import SUFFIXES, read_audio
from kwsfst.errors import InputError, require
from kwsfst.formats.data_files import read_segments
from kwsfst.formats.source import Part, ReadOptions, Source, refusal
from kwsfst.ingest.decode_cache import cache_folder, cached, is_writable
from kwsfst.ingest.recognisers import sphinx
from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.origin import Origin
from kwsfst.runtime.arrays import Seconds
from kwsfst.runtime.progress import progress
from kwsfst.runtime.workers import running

log = logging.getLogger(__name__)

# A cut falls at the quietest moment within _SLACK of each multiple of STRETCH. So no worker waits for another's cut.
STRETCH: Seconds = 20.0
_SLACK: Seconds = 7.0
_PAUSE: Seconds = 0.3
# A second of speech is weighed as this much gzipped archive. Then 20 s gets a worker, and 8 minutes a segment.
_BYTES_A_SECOND = 1e5


@dataclass(frozen=True)
class _Stretch:
    """Seconds `start` to `end` of a channel (None mixes them). An end that is `loose` moves to a pause."""

    name: str
    recording: str
    path: str
    channel: str | None
    start: Seconds
    end: Seconds
    loose: tuple[bool, bool] = (False, False)


def parts(paths: Sequence[Path], options: ReadOptions) -> Source:
    """A part for each stretch of the recordings, which yields its word lattice and its phones."""
    require("pocketsphinx", "decode")
    if options.unit != "word":
        raise InputError("audio is decoded into both words and phones. Leave out --unit.", paths[0])
    source = Source(lexicon=sphinx.dictionary(), recogniser="pocketsphinx")
    seconds, narrow = 0.0, 0
    for name, path in _recordings(paths).items():
        try:
            stretches, rate = _plan(name, path, options)
        except InputError as error:
            source.parts.append(refusal(error.at(path)))
            continue
        source.audio[name] = path
        narrow += rate < 11_000
        for stretch in stretches:
            length = stretch.end - stretch.start
            seconds += length
            size = max(1, round(length * 2 * sphinx.RATE))
            read = partial(_decode, stretch, options)
            source.parts.append(Part(path, size, read, work=_BYTES_A_SECOND / (2 * sphinx.RATE)))
    if narrow:
        log.warning(
            "%d recordings are of telephone quality. The embedded model is wideband, and will miss more.", narrow
        )
    if seconds:
        log.info(
            "Decoding %.1f minutes of audio as US English. A rerun resumes from the decodes kept in %s.",
            *(seconds / 60, cache_folder()),
        )
    return source


def decode_ahead(source: Source, jobs: int | None = None, skip_bad: bool = False) -> None:
    """Fills the cache stretch by stretch, with progress. A build reports progress only as it ends each segment."""
    files = set(source.audio.values())
    # Files that were refused come first, so that a build that will fail does so at once.
    stretches = [part for part in source.parts if part.refused]
    stretches += [part for part in source.parts if part.name in files]
    if not is_writable():
        return
    total = sum(part.size for part in stretches)
    with running(_first_error, stretches, jobs) as errors, progress("Decoding", total) as advance:
        for part, error in zip(stretches, errors, strict=True):
            if error and not skip_bad:
                raise error
            advance(part.size)


def _first_error(part: Part) -> InputError | None:
    return next((item for item in part.read() if isinstance(item, InputError)), None)


def _recordings(paths: Sequence[Path]) -> dict[str, str]:
    """Files by recording. Of one recording's copies in several formats, the lossless one is taken."""
    found: dict[str, Path] = {}
    order = {suffix: rank for rank, suffix in enumerate(SUFFIXES)}
    for path in sorted((path.absolute() for path in paths), key=lambda path: order.get(path.suffix.lower(), 99)):
        first = found.setdefault(unicodedata.normalize("NFC", path.stem), path)
        if not first.parent.samefile(path.parent):
            raise InputError(f"{first} is also recording {path.stem}. Rename one of them.", path)
    return {name: str(found[name]) for name in sorted(found)}


def _plan(name: str, path: str, options: ReadOptions) -> tuple[list[_Stretch], int]:
    read_audio(path, None, end=0.01)
    header = require("soundfile", "audio").info(path)
    if not 0 < header.duration < 2e6:
        raise InputError("the recording is empty, or its header is damaged.")
    if options.segments:
        segments = read_segments(options.segments, options.encoding).items()
        own = [
            _Stretch(utterance, name, path, None, start, header.duration if end is None else end)
            for utterance, (recording, start, end) in segments
            if recording == name
        ]
        if not own:
            raise InputError(f"recording {name} is not in {options.segments}.")
        return own, header.samplerate
    count = max(1, int((header.duration - _SLACK - 3) // STRETCH) + 1)
    channels = _channels(path, header.channels, header.duration)
    stretches = [
        _Stretch(
            name + (f"-{channel}" if channel else "") + (f"-{k:04d}" if count > 1 else ""),
            *(name, path, channel, k * STRETCH, header.duration if k == count - 1 else (k + 1) * STRETCH),
            loose=(k > 0, k < count - 1),
        )
        for channel in channels
        for k in range(count)
    ]
    return stretches, header.samplerate


def _channels(path: str, count: int, duration: Seconds) -> Sequence[str | None]:
    """The two sides of a call are decoded apart. Other channels hear the same speech, and are mixed."""
    if count != 2:
        return [None]
    places = np.linspace(0, duration, min(12, int(duration // 5) + 1), endpoint=False).tolist()
    left, right = (np.concatenate([read_audio(path, side, 8000, at, at + 5) for at in places]) for side in "12")
    loudness = np.abs(np.stack([left, right])[:, : len(left) // 400 * 400]).reshape(2, -1, 400).mean(axis=2)
    if loudness.shape[1] < 2 or loudness.std(axis=1).min() < 1e-5:
        return [None]
    return [None] if np.corrcoef(loudness)[0, 1] > 0.7 else ["1", "2"]


def _pause_near(moment: Seconds, stretch: _Stretch) -> Seconds:
    samples = read_audio(stretch.path, stretch.channel, sphinx.RATE, moment - _SLACK, moment + _SLACK)
    hop, width = sphinx.RATE // 100, round(_PAUSE * 100)
    if len(samples) <= hop * width:
        return moment
    # Differences ignore hum and an offset.
    power = np.square(np.diff(samples, prepend=samples[0])[: len(samples) // hop * hop]).reshape(-1, hop).mean(axis=1)
    quiet = np.convolve(np.sqrt(power), np.hanning(width + 2)[1:-1], "valid")
    return round(moment - _SLACK + (int(quiet.argmin()) + width // 2) / 100, 2)


def _decode(stretch: _Stretch, options: ReadOptions) -> Iterator[Lattice]:
    start = _pause_near(stretch.start, stretch) if stretch.loose[0] else stretch.start
    end = _pause_near(stretch.end, stretch) if stretch.loose[1] else stretch.end
    samples = read_audio(stretch.path, stretch.channel, sphinx.RATE, start, end)
    pcm = sphinx.to_pcm(samples)
    place = {"utterance": stretch.name, "recording": stretch.recording, "channel": stretch.channel or "1"}
    origin = Origin("lattice", "pocketsphinx", "en", stretch.path)
    where = place | {"offset": start, "duration": len(samples) / sphinx.RATE, "origin": origin}
    words = cached("words", pcm, lambda: sphinx.decode_words(pcm))
    scales = {name: getattr(options, name) for name in ("acoustic_scale", "lm_scale", "word_penalty")}
    yield sphinx.with_full_vocabulary(words).replace(**where, **{k: v for k, v in scales.items() if v is not None})
    kind = "phone loop" if options.phone_loop else "phones"
    yield cached(kind, pcm, lambda: sphinx.decode_phones(pcm, options.phone_loop)).replace(**where, unit="phone")

"""Recordings as a source to index: cut at pauses, and decoded stretch by stretch."""

import logging
import unicodedata
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from kwsfst.audio.media import SUFFIXES
from kwsfst.audio.stretches import Excerpt, Stretch, plan
from kwsfst.errors import InputError, require
from kwsfst.formats.source import Part, ReadOptions, Source, refusal
from kwsfst.ingest.decode_cache import cache_folder, cached, is_writable
from kwsfst.ingest.recognisers import sphinx
from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.origin import Origin
from kwsfst.runtime.progress import progress
from kwsfst.runtime.workers import running

log = logging.getLogger(__name__)

# A second of speech is weighed as this much gzipped archive. Then 20 s gets a worker, and 8 minutes a segment.
_BYTES_A_SECOND = 1e5


def parts(paths: Sequence[Path], options: ReadOptions) -> Source:
    """A part for each stretch of the recordings, which yields its word lattice and its phones."""
    require("pocketsphinx", "decode")
    if options.unit != "word":
        raise InputError("audio is decoded into both words and phones. Leave out --unit.", paths[0])
    source = Source(lexicon=sphinx.dictionary(), recogniser="pocketsphinx")
    seconds, narrow = 0.0, 0
    for name, path in _recordings(paths).items():
        try:
            stretches, rate = plan(name, path, options)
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


def _decode(stretch: Stretch, options: ReadOptions) -> Iterator[Lattice]:
    for excerpt in stretch.read():
        yield from _decode_excerpt(stretch, excerpt, options)


def _decode_excerpt(stretch: Stretch, excerpt: Excerpt, options: ReadOptions) -> Iterator[Lattice]:
    utterance, start, samples = excerpt
    pcm = sphinx.to_pcm(samples)
    place = {"utterance": utterance, "recording": stretch.recording, "channel": stretch.channel or "1"}
    origin = Origin("lattice", "pocketsphinx", "en", stretch.path)
    where = place | {"offset": start, "duration": len(samples) / sphinx.RATE, "origin": origin}
    words = cached("words", pcm, lambda: sphinx.decode_words(pcm))
    scales = {name: getattr(options, name) for name in ("acoustic_scale", "lm_scale", "word_penalty")}
    yield sphinx.with_full_vocabulary(words).replace(**where, **{k: v for k, v in scales.items() if v is not None})
    kind = "phone loop" if options.phone_loop else "phones"
    yield cached(kind, pcm, lambda: sphinx.decode_phones(pcm, options.phone_loop)).replace(**where, unit="phone")

"""Recordings as a source to index: choosing their recognisers, and decoding them on all cores."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from kwsfst.audio.stretches import RATE, Stretch, plan
from kwsfst.errors import InputError
from kwsfst.formats.placement import Placed
from kwsfst.formats.source import Part, ReadOptions, Source, refusal
from kwsfst.ingest.decode_cache import Clip, cache_folder, is_writable
from kwsfst.ingest.decoder import Decoder, Sound
from kwsfst.ingest.held import Held, HeldFile
from kwsfst.ingest.recognisers.loaded import unload
from kwsfst.ingest.recognisers.protocol import Hardware
from kwsfst.ingest.recognisers.registry import BEST, default_name, recognisers_named
from kwsfst.lattice.lattice import Lattice
from kwsfst.runtime.arrays import Seconds
from kwsfst.runtime.cluster import Scheduler
from kwsfst.runtime.progress import progress
from kwsfst.runtime.workers import core_count, running

log = logging.getLogger(__name__)

Task = TypeVar("Task")
Result = TypeVar("Result")

# A second of speech is weighed as this much gzipped archive. Then 20 s gets a worker, and 8 minutes a segment.
_BYTES_A_SECOND = 1e5
# Short files are decoded together, up to this much speech at once.
_BATCH: Seconds = 100.0
# The language of most recordings is told from this many short ones, and a long one's from this many stretches.
_RECORDINGS_SAMPLED, _STRETCHES_SAMPLED = 9, 3
_TELEPHONE_RATE = 11_000


@dataclass(frozen=True)
class _Reader:
    """One stretch's lattices. `language` is its recording's, where that is known."""

    decoder: Decoder
    stretch: Stretch
    narrowband: bool
    language: str = ""

    def __call__(self) -> Iterator[Lattice]:
        return self.decoder.lattices(Sound.read(self.stretch, self.language))

    @property
    def seconds(self) -> Seconds:
        return self.stretch.end - self.stretch.start

    @property
    def part(self) -> Part:
        size = max(1, round(self.seconds * 2 * RATE))
        return Part(self.stretch.path, size, self, work=_BYTES_A_SECOND / (2 * RATE), recording=self.stretch.recording)


class Workers(NamedTuple):
    jobs: int | None = None
    scheduler: "Scheduler | None" = None


def parts(recordings: Mapping[str, Path], options: ReadOptions) -> Source:
    """A part for each stretch of the recordings. No model is fetched until one is read."""
    paths = {name: str(path.absolute()) for name, path in recordings.items()}
    if options.unit != "word":
        cause = "audio is decoded into words, and their sub-words are derived. Leave out --unit."
        raise InputError(cause, min(paths.values()))
    named = [name for name in options.recogniser if name != BEST]
    return _planned(paths, _decoder(named or [default_name(bool(options.recogniser), options.language)], options))


def _decoder(names: Sequence[str], options: ReadOptions) -> Decoder:
    if not re.fullmatch(r"cpu|auto|cuda(:\d+)?", options.device):
        raise InputError(f"there is no device {options.device!r}. Choose cpu, cuda, cuda:N or auto.")
    recognisers = recognisers_named(names, options)
    for each in recognisers:
        if options.language and each.language not in ("", options.language):
            cause = f"{each.name} knows only the language {each.language}, not {options.language}."
            raise InputError(f"{cause} Use --recogniser whisper.")
    return Decoder(recognisers, options, Hardware(options.device))


def _planned(recordings: Mapping[str, str], decoder: Decoder) -> Source:
    source = Source(lexicon=decoder.recognisers[0].lexicon, recogniser=decoder.names[0])
    for name, path in recordings.items():
        try:
            stretches, rate = plan(name, path, decoder.options, decoder.longest)
        except InputError as error:
            source.parts.append(refusal(error.at(path)))
            continue
        source.audio[name] = path
        for stretch in stretches:
            reader = _Reader(decoder, stretch, rate < _TELEPHONE_RATE)
            source.parts.append(refusal(InputError(stretch.fault, path)) if stretch.fault else reader.part)
    return source


def _reader_of(part: Part) -> _Reader | None:
    read = part.read.read if isinstance(part.read, Placed) else part.read
    return read if isinstance(read, _Reader) else None


def _readers_of(source: Source) -> list[_Reader]:
    return [reader for part in source.parts if (reader := _reader_of(part))]


def decoded(source: Source, held: Held, workers: Workers, skip_bad: bool = False) -> Source:
    """The source with its recordings decoded into the cache, so that reading it is quick."""
    source = _without_held_files(_with_recognisers(source, held.recognisers), held.files)
    if not (readers := _readers_of(source)):
        return source
    decoder, others = readers[0].decoder, [part for part in source.parts if not _reader_of(part)]
    # A build that is bound to fail should do so before hours of decoding.
    for error in (error for part in others if part.refused and not skip_bad for error in part.read()):
        if isinstance(error, InputError):
            raise error
    for recogniser in decoder.recognisers:
        recogniser.prepare(decoder.options.language or "")
    _announce(readers, advise=not decoder.options.recogniser)
    try:
        readers = _decode_all(readers, workers, skip_bad)
    finally:
        unload()
    placed = [replace(each.part, read=Placed(each, decoder.options, each.stretch.path)) for each in readers]
    return replace(source, parts=others + placed)


def _with_recognisers(source: Source, names: Sequence[str]) -> Source:
    """An index's own recognisers decode, unless the source names others."""
    readers = _readers_of(source)
    if not (readers and names) or set(readers[0].decoder.options.recogniser) - {BEST}:
        return source
    if (chosen := readers[0].decoder).names == tuple(names):
        return source
    again = _planned({each.stretch.recording: each.stretch.path for each in readers}, _decoder(names, chosen.options))
    # What was refused is refused already.
    parts = [part for part in source.parts if not _reader_of(part)] + [part for part in again.parts if not part.refused]
    lexicon = again.lexicon if source.lexicon == chosen.recognisers[0].lexicon else source.lexicon
    return replace(source, parts=parts, lexicon=lexicon, recogniser=again.recogniser)


def _without_held_files(source: Source, files: Mapping[str, HeldFile]) -> Source:
    readers, seconds = _readers_of(source), defaultdict[str, Seconds](float)
    for reader in readers:
        # A list of segments may name others than before.
        seconds[reader.stretch.path] += np.inf if reader.decoder.options.segments else reader.seconds
    done = {path for path in seconds if path in files and files[path].serves(readers[0].decoder.names, seconds[path])}
    return replace(
        source,
        parts=[part for part in source.parts if part.name not in done or not _reader_of(part)],
        audio={name: path for name, path in source.audio.items() if path not in done},
        lexicon=source.lexicon if done != seconds.keys() or not done else readers[0].decoder.options.lexicon,
        present=sum(files[path].lattices for path in done),
    )


def _announce(readers: Sequence[_Reader], advise: bool) -> None:
    names, minutes = readers[0].decoder.names, sum(reader.seconds for reader in readers) / 60
    log.info(
        "Decoding %.1f minutes of audio with %s. A rerun resumes from the decodes kept in %s.",
        *(minutes, " and ".join(names), cache_folder()),
    )
    if names[0] == "pocketsphinx":
        if advise:
            log.info(
                "--recogniser whisper finds far more, in less time and in any language. It needs the whisper extra."
            )
        if narrow := {reader.stretch.path for reader in readers if reader.narrowband}:
            log.warning(
                "%d recordings are of telephone quality. PocketSphinx is wideband, and will miss more.", len(narrow)
            )


def _decode_all(readers: Sequence[_Reader], workers: Workers, skip_bad: bool) -> list[_Reader]:
    """Fills the cache. The readers that are returned know their languages."""
    decoder, cores = readers[0].decoder, core_count(workers.jobs)
    batches = _batches(readers, cores)
    if workers.scheduler is None:
        # With too little to share out, the cores work on each clip together.
        decoder = replace(decoder, hardware=decoder.hardware._replace(threads=max(cores // len(batches), 1)))
    languages: Mapping[str, str] = {}
    if decoder.detects_language:
        decoder, languages = _with_languages(decoder, readers, workers)
    readers = [replace(each, decoder=decoder, language=languages.get(each.stretch.path, "")) for each in readers]
    if is_writable():
        tasks = [readers[batch] for batch in batches]
        seconds = [sum(reader.seconds for reader in task) for task in tasks]
        silent = {reader.stretch.path for reader in readers}
        for errors, with_speech in _run("Decoding", _decode_batch, tasks, seconds, decoder, workers):
            if errors and not skip_bad:
                raise errors[0]
            silent -= with_speech | {error.file for error in errors}
        for path in sorted(silent):
            log.warning("%s: no speech was found. --voice-detector none decodes all of it.", path)
    return readers


def _batches(readers: Sequence[_Reader], cores: int) -> list[slice]:
    """Runs of about equal length. They shrink towards the end, so that all cores finish together."""
    shared = all(recogniser.releases_gil for recogniser in readers[0].decoder.recognisers)
    elapsed = np.cumsum([0.0] + [reader.seconds for reader in readers])
    batches, begin = [], 0
    while begin < len(readers):
        length = min(_BATCH, (elapsed[-1] - elapsed[begin]) / (2 * cores - 1)) if shared else 0
        end = max(int(np.searchsorted(elapsed, elapsed[begin] + length + 1e-6)) - 1, begin + 1)
        batches.append(slice(begin, end))
        begin = end
    return batches


def _run(
    description: str,
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    sizes: Sequence[float],
    decoder: Decoder,
    workers: Workers,
) -> Iterator[Result]:
    in_threads = all(recogniser.releases_gil for recogniser in decoder.recognisers) or decoder.hardware.device != "cpu"
    with running(function, tasks, *workers, in_threads) as results, progress(description, sum(sizes)) as advance:
        for size, result in zip(sizes, results, strict=True):
            yield result
            advance(size)


def _decode_batch(readers: Sequence[_Reader]) -> tuple[list[InputError], set[str]]:
    """Returns the errors, and the files in which there was speech."""
    decoder, errors, clips = readers[0].decoder, [], dict[str, list[Clip]]()
    for reader in readers:
        try:
            sound = Sound.read(reader.stretch, reader.language)
        except InputError as error:
            errors.append(error.at(reader.stretch.path))
            continue
        sound = decoder.with_language(sound)
        clips.setdefault(sound.language, []).extend(sound.clips)
    for language, spoken in clips.items():
        decoder.decode(spoken, language)
    return errors, {clip.source for spoken in clips.values() for clip in spoken}


def _with_languages(decoder: Decoder, readers: Sequence[_Reader], workers: Workers) -> tuple[Decoder, dict[str, str]]:
    """A decoder that knows the language of most files; and the language of each file that has several stretches.

    Any other file's language is told when it is decoded.
    """
    by_file: dict[str, list[Stretch]] = {}
    for reader in readers:
        by_file.setdefault(reader.stretch.path, []).append(reader.stretch)
    short = [path for path, stretches in by_file.items() if len(stretches) == 1]
    heard = [path for path, stretches in by_file.items() if len(stretches) > 1] + _spread(short, _RECORDINGS_SAMPLED)
    tasks = [stretch for path in heard for stretch in _spread(by_file[path], _STRETCHES_SAMPLED)]
    results = _run("Telling languages", partial(_chances, decoder), tasks, [1] * len(tasks), decoder, workers)
    chances = {path: Counter[str]() for path in heard}
    for stretch, found in zip(tasks, results, strict=True):
        chances[stretch.path] += found
    decoder = replace(decoder, usual_language=decoder.likeliest_language(sum(chances.values(), Counter())))
    return decoder, {path: decoder.likeliest_language(own) for path, own in chances.items()}


def _chances(decoder: Decoder, stretch: Stretch) -> Counter[str]:
    try:
        clips = Sound.read(stretch).clips
    except InputError:
        # Decoding reports it.
        return Counter()
    return decoder.chances_of_languages(clips)


def _spread(items: Sequence[Task], count: int) -> list[Task]:
    """So many of the items, from the middles of equal shares of them."""
    count = min(count, len(items))
    return [items[(2 * share + 1) * len(items) // (2 * count)] for share in range(count)]

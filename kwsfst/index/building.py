"""Building an index: the recogniser's output, the lexicon and the audio, in one commit."""

import json
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from kwsfst.errors import InputError
from kwsfst.formats.lexicon import read_lexicon
from kwsfst.formats.source import Part, Source
from kwsfst.index import mismatches, names
from kwsfst.index.fields import describing
from kwsfst.index.manifest import MANIFEST, Manifest, SegmentInfo
from kwsfst.index.recognisers import held_in, without_stale_tiers
from kwsfst.index.snapshot import LatestVersion, Snapshot
from kwsfst.index.sources import recordings_in
from kwsfst.index.transaction import Transaction, writing
from kwsfst.index.verify import check_holders
from kwsfst.index.writer import BuildReport, Job, add_segments, attached, present_keys, write_segments
from kwsfst.ingest.held import Held
from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.lexicon import Lexicon
from kwsfst.lattice.transcribed import with_text, within_of, written_of
from kwsfst.lattice.units import Morphs
from kwsfst.query import english
from kwsfst.query.g2p import G2P
from kwsfst.query.spellers import ATTACHMENTS, DERIVED, Spellers, check_tiers, takes_english_phones
from kwsfst.runtime.cluster import Scheduler
from kwsfst.runtime.memory import in_batches
from kwsfst.text.language import ENGLISH

log = logging.getLogger(__name__)

# Morphs are learned from the vocabularies of this many lattices.
_MORPH_SAMPLE = 200


@dataclass(frozen=True)
class Options:
    """The keywords of `Index.build`. `to_sausage` is the model's way to make a sausage, if a model was given."""

    tiers: Sequence[str] | None = None
    lexicon: str | PathLike[str] | Lexicon | None = None
    audio: str | PathLike[str] | Mapping[str, str] | None = None
    to_sausage: Callable[[Lattice], Lattice] | None = None
    skip_bad: bool = False
    replace: bool = False
    jobs: int | None = None
    scheduler: "Scheduler | None" = None


def build(folder: Path, lattices: Source | Iterable[Lattice], options: Options) -> BuildReport:
    source = decoded(folder, _as_source(lattices), options)
    with writing(folder, create=True) as transaction:
        before = transaction.manifest
        manifest, report = add(transaction, before, source, options)
        if not (report.added or report.present) and (report.skipped or not before.generation):
            if report.skipped and isinstance(report.skipped[0], names.NameTaken):
                raise report.skipped[0]
            why = f": every lattice was bad. The first was {report.skipped[0]}" if report.skipped else "."
            raise InputError(f"there is nothing to index{why}")
        if manifest != before:
            transaction.commit(manifest)
    return report


def decoded(folder: Path, source: Source, options: Options) -> Source:
    """The source with its recordings decoded, by the index's own recognisers unless it names others.

    This may take hours, so it comes before the index is locked.
    """
    if not source.recogniser:
        return source
    # Its recognisers are slow to import.
    from kwsfst.ingest import decoding

    paths = set() if options.replace else set(source.audio.values())
    held = held_in(LatestVersion(folder).open(), paths) if (folder / MANIFEST).is_file() else Held()
    return decoding.decoded(source, held, decoding.Workers(options.jobs, options.scheduler), options.skip_bad)


@in_batches()
def add(transaction: Transaction, manifest: Manifest, source: Source, options: Options) -> tuple[Manifest, BuildReport]:
    """`manifest` with the source's speech. Its files are written, and it is for the caller to commit."""
    folder, before = transaction.folder, Snapshot(transaction.folder, manifest)
    if options.tiers is not None:
        check_tiers(options.tiers, ("word", "sausage", *DERIVED))
    given_audio = _find_audio(options.audio)
    source = names.fitted_to(before, source, options.replace)
    attachments = {name: data for name in ATTACHMENTS if (data := before.attachment(name))}
    lexicon = _add_lexicon(attachments, options.lexicon or source.lexicon, source.encoding)
    if lexicon is not None and "lexicon" not in manifest.attachments:
        manifest = _without_other_phones(manifest, lexicon)
    tiers = list(dict.fromkeys(options.tiers or _usual_tiers(before, "lexicon" in attachments)))
    derived = [tier for tier in DERIVED if tier in tiers]
    if {"phone", "toneless"} & set(derived):
        _add_g2p(attachments)
    if "morph" in derived and "morphs" not in attachments:
        source = _add_morphs(attachments, source)
    present = {} if options.replace else present_keys(before)
    convert = _sausages(options.to_sausage, tiers != ["sausage"]) if "sausage" in tiers else None
    spellers, phones = Spellers(dict(attachments)), options.tiers is None and _adds_english_phones(manifest, derived)
    job = Job(transaction.staging, derived, spellers, convert, present, options.skip_bad, phones)
    segments, report = write_segments(job, source.parts, options.jobs, options.scheduler)
    transaction.adopt(segments)
    check_holders(before, report.present_keys)
    manifest, repeats = add_segments(folder, manifest, segments, options.replace)
    if options.replace and source.recogniser:
        manifest = without_stale_tiers(Snapshot(folder, manifest, before), segments, set(source.audio.values()))
    report.added = sum(info.utterances for info in segments) - repeats
    report.present += repeats + source.present
    if recordings := names.audio_of(source, given_audio, report.skipped):
        attachments["audio"] = json.dumps({**before.audio, **recordings}, sort_keys=True).encode()
    if report.present or any(info.unit in ("word", "sausage") for info in segments):
        manifest = replace(manifest, tiers=tiers)
    manifest = attached(before, manifest, {"g2p": None, **attachments})
    manifest, report.recordings = _described(Snapshot(folder, manifest, before), segments)
    if repeats:
        mismatches.warn_of_repeats(folder, segments)
    _warn_of_mismatches(folder, manifest, segments, given_audio and recordings, lexicon)
    _warn_of_missing_tiers(manifest.segments, derived, report)
    return manifest, report


def _described(after: Snapshot, new: list[SegmentInfo]) -> tuple[Manifest, list[str]]:
    """The manifest with the titles and dates that are found beside the `new` segments' recordings; and their names."""
    files = {info.file for info in new}
    is_new = np.repeat([segment.info.file in files for segment in after.segments], np.diff(after.first_rows))
    first_rows = recordings_in(after, np.flatnonzero(np.logical_and(is_new, after.live)))
    # A research corpus has no titles, and would pay for looking.
    if all(info.origin.kind == "lattice" and not info.origin.recogniser for info in new):
        return after.manifest, list(first_rows)
    return describing(after, first_rows), list(first_rows)


def _usual_tiers(snapshot: Snapshot, has_lexicon: bool) -> list[str]:
    """What the index has so far, with phones as soon as a lexicon allows them."""
    tiers = snapshot.manifest.tiers or ["word", "grapheme"]
    gained = has_lexicon and "lexicon" not in snapshot.manifest.attachments and "grapheme" in tiers
    return [*tiers, "phone"] if gained else tiers


def _adds_english_phones(manifest: Manifest, derived: list[str]) -> bool:
    """English needs no lexicon for its phones. It gets them unless the index's English was built without."""
    earlier = [info for info in manifest.segments if info.unit == "word" and info.origin.language == ENGLISH]
    return "grapheme" in derived and "phone" not in derived and all("phone" in info.tiers for info in earlier)


def _without_other_phones(manifest: Manifest, first_lexicon: Lexicon) -> Manifest:
    """Speech that has the package's English phones loses them to a lexicon with another set, until compaction."""
    spelled = [info.unit == "word" and info.origin.language == ENGLISH for info in manifest.segments]
    if not any(spelled) or english.has_phones(first_lexicon.phones):
        return manifest
    segments = [
        replace(info, tiers=[tier for tier in info.tiers if tier != "phone"]) if stale else info
        for info, stale in zip(manifest.segments, spelled, strict=True)
    ]
    return replace(manifest, segments=segments)


def _warn_of_mismatches(
    folder: Path, manifest: Manifest, new: list[SegmentInfo], audio: Mapping[str, str], lexicon: Lexicon | None
) -> None:
    """`lexicon` is the one given with the `new` segments."""
    subwords = {info.unit for info in new} - {"word", "sausage"}
    if subwords or audio:
        after = Snapshot(folder, manifest)
        mismatches.warn_of_lone_subwords(after, subwords)
        if audio:
            mismatches.warn_of_unused_audio(after, audio)
    spelled = [info for info in new if info.unit == "word" and {"phone", "toneless"} & set(info.tiers)]
    if any(info.origin.language == ENGLISH for info in spelled) and (not lexicon or english.has_phones(lexicon.phones)):
        spelled = [info for info in spelled if not takes_english_phones(info.origin, "lexicon" in manifest.attachments)]
    if spelled and (lexicon or "lexicon" not in manifest.attachments):
        mismatches.warn_of_unspoken_words(folder, spelled[0], lexicon)


def _warn_of_missing_tiers(segments: Sequence[SegmentInfo], derived: list[str], report: BuildReport) -> None:
    lacking = [tier for tier in derived if any(info.unit == "word" and tier not in info.tiers for info in segments)]
    if lacking and (report.added or report.present):
        names = " and ".join(lacking)
        log.warning("utterances indexed earlier have no %s tier. Run kwsfst compact to add it.", names)


def _add_lexicon(
    attachments: dict[str, bytes], given: str | PathLike[str] | Lexicon | None, encoding: str | None
) -> Lexicon | None:
    """Returns the lexicon that results, if one is given."""
    if given is None:
        return None
    lexicon = given if isinstance(given, Lexicon) else read_lexicon(given, encoding)
    if "lexicon" in attachments:
        held = Lexicon.from_bytes(attachments["lexicon"])
        if held == lexicon or {row[:2] for row in lexicon.rows()} <= {row[:2] for row in held.rows()}:
            return held
        lexicon = held.merged(lexicon)
    attachments["lexicon"] = lexicon.to_bytes()
    attachments.pop("g2p", None)
    return lexicon


def _add_g2p(attachments: dict[str, bytes]) -> None:
    if "lexicon" in attachments and "g2p" not in attachments:
        attachments["g2p"] = G2P.train(Lexicon.from_bytes(attachments["lexicon"])).to_bytes()


def _add_morphs(attachments: dict[str, bytes], source: Source) -> Source:
    """Learn morphs from the first lattices. The source that is returned still yields them all."""
    counts: dict[str, float] = {}
    parts, sample = [], list[Any]()
    for part in source.parts:
        if len(sample) < _MORPH_SAMPLE:
            stream = iter(part.read())
            first = list(islice(stream, _MORPH_SAMPLE - len(sample)))
            sample += first
            part = replace(part, read=partial(chain, first, stream)) if part.local else part
        parts.append(part)
    lattices = [lattice for lattice in sample if isinstance(lattice, Lattice) and lattice.unit == "word"]
    for vocabulary in {id(lattice.vocabulary): lattice.vocabulary for lattice in lattices}.values():
        counts |= dict.fromkeys(filter(None, vocabulary.words[1:]), 1.0)
    for lattice in lattices:
        for word, _, _ in lattice.best_words():
            counts[word] += 1
    if counts:
        attachments["morphs"] = Morphs.train(counts).to_bytes()
    return replace(source, parts=parts)


def _sausages(make: Callable[[Lattice], Lattice] | None, keep_lattice: bool) -> Callable[[Lattice], list[Lattice]]:
    from kwsfst.lattice.sausage import sausage_lattice

    return partial(_with_sausage, make or sausage_lattice, keep_lattice)


def _with_sausage(make: Callable[[Lattice], Lattice], keep_lattice: bool, lattice: Lattice) -> list[Lattice]:
    if lattice.unit != "word":
        return [lattice]
    sausage = make(lattice).replace(unit="sausage", origin=lattice.origin)
    return [lattice] * keep_lattice + [
        with_text(sausage, None if keep_lattice else written_of(lattice), within_of(lattice))
    ]


def _as_source(lattices: Source | Iterable[Lattice]) -> Source:
    if isinstance(lattices, Source):
        return lattices
    if isinstance(lattices, str | PathLike):
        raise TypeError("an index is built from lattices: pass kwsfst.read_lattices(path)")
    given = [lattices] if isinstance(lattices, Lattice) else lattices
    return Source([Part("", 0, lambda: given, local=True)])


def _find_audio(audio: str | PathLike[str] | Mapping[str, str] | None) -> Mapping[str, str]:
    if audio is None or isinstance(audio, Mapping):
        return {recording: str(entry) for recording, entry in (audio or {}).items()}
    from kwsfst.audio.media import find_audio

    return find_audio(audio)

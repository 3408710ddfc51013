"""Keeping an index: removing recordings, merging, compacting and repairing. Each is one commit."""

import json
import logging
import shutil
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kwsfst.audio.media import is_command
from kwsfst.errors import DamagedIndexError, InputError
from kwsfst.index import segment as segments
from kwsfst.index.grams import MOST_TICKS, TICK
from kwsfst.index.manifest import (
    MANIFEST,
    SPARE,
    Manifest,
    SegmentInfo,
    new_name,
    read_manifest,
    replace_file,
    write_attachment,
)
from kwsfst.index.segment import Segment, key_of
from kwsfst.index.snapshot import LatestVersion, Snapshot
from kwsfst.index.spellers import spellers_of
from kwsfst.index.transaction import Transaction, locked, writing
from kwsfst.index.verify import Damage, check_holders, read_spare, recordings_of, verify
from kwsfst.index.writer import BuildReport, SegmentWriter, add_segments, attached, remove_rows
from kwsfst.lattice.lexicon import Lexicon
from kwsfst.query.g2p import G2P
from kwsfst.query.spellers import DERIVED, Spellers
from kwsfst.runtime.progress import progress
from kwsfst.runtime.workers import core_count, running

log = logging.getLogger(__name__)

# In the cache folder, this says that it may hold the features of removed recordings.
_STALE = "stale"
# A worker is given about this many segments' worth at a time, and leaves at most one small segment.
_SEGMENTS_A_TASK = 8
_FULL_SECONDS = MOST_TICKS // 8 * TICK / 1000
# The attachment from which each tier is derived.
_NEEDS = {"phone": "lexicon", "toneless": "lexicon", "morph": "morphs"}


def remove(folder: Path, recordings: Sequence[str]) -> int:
    """Remove the recordings' utterances in every unit, and their audio entries. Returns how many utterances went."""
    with writing(folder) as transaction:
        snapshot = Snapshot(folder, transaction.manifest)
        asked = np.array([key_of(name) for name in recordings], np.int64)
        recording, key = snapshot.column("recording_key"), snapshot.column("key")
        named = np.isin(recording, asked) & snapshot.live
        if unknown := [recordings[i] for i in np.flatnonzero(~np.isin(asked, recording[named])).tolist()]:
            raise _no_such_recordings(snapshot, unknown)
        # A decode in another unit may have been indexed without its place in the recording.
        utterances = np.unique(key[named])
        manifest = remove_rows(snapshot, np.isin(key, utterances))
        gone = set(recordings)
        audio = {name: entry for name, entry in snapshot.audio.items() if name not in gone}
        if len(utterances):
            with suppress(OSError):
                (snapshot.cache / _STALE).touch()
            transaction.commit(attached(snapshot, manifest, {"audio": _audio_bytes(audio)}))
    return len(utterances)


def _no_such_recordings(snapshot: Snapshot, names: Sequence[str]) -> InputError:
    listed = ", ".join(map(repr, names[:10])) + (f" and {len(names) - 10:,} more" if len(names) > 10 else "")
    hint = "A hit gives its recording's name."
    with suppress(InputError):
        recording = snapshot.utterances[snapshot.row_of(names[0])].recording
        hint = f"{names[0]!r} is an utterance of the recording {recording!r}."
    return InputError(f"the index has no recording {listed}, so nothing was removed. {hint}", snapshot.path)


def _audio_bytes(audio: Mapping[str, str]) -> bytes | None:
    return json.dumps(audio, sort_keys=True).encode() if audio else None


def merge(folder: Path, sources: Sequence[Path], replacing: bool = False) -> BuildReport:
    """Copy the sources' segments in, in order. An utterance keeps its first lattice; when `replacing`, its last."""
    if not sources:
        raise InputError("there is nothing to merge: name at least one index.")
    size = sum(info.file.size for source in sources for info in read_manifest(source).segments)
    for source in sources:
        if folder.exists() and source.samefile(folder):
            raise InputError("an index cannot be merged into itself. Name only the others: it is added to.", source)
    report = BuildReport()
    with writing(folder, create=True) as transaction, progress("Merging", size) as advance:
        manifest = transaction.manifest
        for source in sources:
            before, other = Snapshot(folder, manifest), LatestVersion(source).open()
            if not replacing:
                check_holders(before, other.column("key")[other.live])
            manifest = _united(before, other, replacing)
            spellers, copies = _spellers(folder, manifest), []
            other_morphs = spellers.attachments.get("morphs") != other.attachment("morphs")
            for segment in other.segments:
                info, keys = segment.info, segment.container.read("key")[segment.live]
                if not replacing and (before.find_rows(keys, info.unit) >= 0).all():
                    report.present += len(keys)
                elif other_morphs and info.unit == "word" and "morph" in info.tiers:
                    copies += _rewrite_segments([segment], SegmentWriter(folder, spellers), [])
                else:
                    copies.append(_copied(segment, folder))
                advance(info.file.size)
            manifest, repeats = add_segments(folder, manifest, copies, replacing)
            report.added += sum(info.live for info in copies) - repeats
            report.present += repeats
        if manifest != transaction.manifest or not manifest.generation:
            transaction.commit(manifest)
    wanted = _derivable(manifest)
    if lacking := {tier for info in manifest.segments for tier in _tiers_of(info, wanted) if tier not in info.tiers}:
        log.warning("some utterances lack the tiers %s. To add them: kwsfst compact %s", sorted(lacking), folder)
    return report


def _spellers(folder: Path, manifest: Manifest) -> Spellers:
    return spellers_of(Snapshot(folder, replace(manifest, segments=[])))


def _copied(segment: Segment, folder: Path) -> SegmentInfo:
    """A copy and not a link, which would share any later damage with its source."""
    name = new_name(segment.info.unit, "segment")
    segment.container.copy_to(folder / name)
    return replace(segment.info, file=replace(segment.info.file, name=name), recordings=None)


def _united(ours: Snapshot, theirs: Snapshot, replacing: bool) -> Manifest:
    """Our manifest, with the lexicon, the audio, the tiers and the settings of both."""
    manifest = ours.manifest

    def both(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
        return {**old, **new} if replacing else {**new, **old}

    attachments = {name: ours.attachment(name) or theirs.attachment(name) for name in theirs.manifest.attachments}
    attachments["audio"] = _audio_bytes(both(ours.audio, theirs.audio))
    if ours.lexicon is not None and theirs.lexicon is not None and _adds_to(ours.lexicon, theirs.lexicon):
        lexicon = ours.lexicon.merged(theirs.lexicon)
        attachments["lexicon"] = lexicon.to_bytes()
        if "g2p" in ours.manifest.attachments or "g2p" in attachments:
            attachments["g2p"] = _g2p_bytes(lexicon)
    tiers = list(dict.fromkeys(manifest.tiers + theirs.manifest.tiers))
    settings = both(manifest.settings, theirs.manifest.settings)
    return attached(ours, replace(manifest, tiers=tiers, settings=settings), attachments)


def _g2p_bytes(lexicon: Lexicon) -> bytes:
    return G2P.train(lexicon).to_bytes()


def _adds_to(ours: Lexicon, theirs: Lexicon) -> bool:
    return ours != theirs and not {row[:2] for row in theirs.rows()} <= {row[:2] for row in ours.rows()}


def compact(folder: Path, jobs: int | None = None) -> None:
    """Rewrite the segments that are small, hold removed utterances or lack a tier, and leave the others alone."""
    with writing(folder) as transaction:
        infos = transaction.manifest.segments
        while tasks := _plan(infos, _derivable(transaction.manifest), core_count(jobs)):
            taken = {info.file for task in tasks for info in task}
            written = _rewritten(transaction, tasks, jobs)
            infos = [info for info in infos if info.file not in taken] + written
            # Each task leaves one small segment, and one worker then joins those.
            if core_count(jobs) == 1:
                break
            jobs = 1
        if infos != transaction.manifest.segments:
            transaction.commit(replace(transaction.manifest, segments=infos))
        _clear_cache(folder, transaction.manifest)


def _derivable(manifest: Manifest) -> list[str]:
    """The index's tiers that can be added to words that lack them."""
    return [t for t in manifest.tiers if t in DERIVED and (t not in _NEEDS or _NEEDS[t] in manifest.attachments)]


def _tiers_of(info: SegmentInfo, wanted: Sequence[str]) -> list[str]:
    return [tier for tier in DERIVED if tier in info.tiers or tier in wanted] if info.unit == "word" else info.tiers


def _fullness(info: SegmentInfo) -> float:
    """The share of a segment that the remaining utterances fill: at least half of `SegmentBuilder`'s count."""
    by_size = (info.file.size / info.utterances + 3000) * info.live / segments.SEGMENT_BYTES
    return max(by_size, info.seconds / _FULL_SECONDS) if info.tiers else by_size


def _plan(infos: Sequence[SegmentInfo], wanted: Sequence[str], workers: int) -> list[list[SegmentInfo]]:
    """Tasks, each of segments of one kind that are rewritten together."""

    def outdated(info: SegmentInfo) -> bool:
        return bool(info.removed) or _tiers_of(info, wanted) != info.tiers

    kinds: dict[tuple[str, ...], list[SegmentInfo]] = {}
    for info in infos:
        if outdated(info) or _fullness(info) < 0.5:
            kinds.setdefault((info.unit, *info.origin, *_tiers_of(info, wanted)), []).append(info)
    tasks = []
    for chosen in kinds.values():
        if len(chosen) > 1 or outdated(chosen[0]):
            weight = np.cumsum([_fullness(info) for info in chosen])
            share = np.clip(weight[-1] / workers, 2, _SEGMENTS_A_TASK) if workers > 1 else np.inf
            task = np.ceil(weight / share)
            tasks += [[chosen[i] for i in np.flatnonzero(task == number)] for number in np.unique(task)]
    return tasks


def _rewritten(transaction: Transaction, tasks: list[list[SegmentInfo]], jobs: int | None) -> list[SegmentInfo]:
    folder, manifest, written = transaction.folder, transaction.manifest, []
    work = partial(_rewrite, folder, transaction.staging, _spellers(folder, manifest), _derivable(manifest))
    with (
        running(work, tasks, jobs) as results,
        progress("Compacting", sum(info.live for task in tasks for info in task)) as advance,
    ):
        for result in results:
            written += result
            advance(sum(info.live for info in result))
    transaction.adopt(written)
    return written


def _rewrite(
    folder: Path, staging: Path, spellers: Spellers, wanted: Sequence[str], infos: Iterable[SegmentInfo]
) -> list[SegmentInfo]:
    vocabularies: dict[str, Any] = {}
    opened = (Segment(folder, info, vocabularies) for info in infos)
    return _rewrite_segments(opened, SegmentWriter(staging, spellers), wanted)


def _rewrite_segments(opened: Iterable[Segment], writer: SegmentWriter, wanted: Sequence[str]) -> list[SegmentInfo]:
    for segment in opened:
        tiers = _tiers_of(segment.info, wanted)
        for u in np.flatnonzero(segment.live).tolist():
            writer.add(segment.record(u), segment.info.unit, tiers)
    return writer.finish()


def _clear_cache(folder: Path, manifest: Manifest) -> None:
    """Features of removed recordings go with all the others, which searches compute again as they need them."""
    if (folder / "cache" / _STALE).exists():
        snapshot = Snapshot(folder, replace(manifest, segments=[]))
        if any(map(is_command, snapshot.audio.values())):
            log.info("%s is kept: it holds audio from wav.scp commands, which a search cannot run.", snapshot.cache)
        else:
            shutil.rmtree(snapshot.cache, ignore_errors=True)


class Repair(NamedTuple):
    """The damage that was found, the recordings that lost utterances to it, and the attachments that were dropped."""

    damage: list[Damage]
    recordings: list[str]
    attachments: list[str]


def repair(folder: Path, jobs: int | None = None) -> Repair:
    """Make a damaged index whole, keeping every utterance that can still be read. The rest can be indexed again."""
    damage = _restore_manifest(folder, jobs)
    if not damage:
        return Repair([], [], [])
    with writing(folder) as transaction:
        before, broken = transaction.manifest, {found.file.name for found in damage}
        manifest = _without_attachments(folder, before, broken)
        spellers, kept, lost = _spellers(folder, manifest), [], set[str]()
        for info in manifest.segments:
            if info.file.name in broken:
                saved, unread = _salvage(folder, info, spellers)
                kept += saved
                lost.update(name for u, name in recordings_of(folder, info).items() if u in unread)
            elif info.recordings and info.recordings.name in broken:
                kept.append(replace(info, recordings=None))
            else:
                kept.append(info)
        transaction.commit(replace(manifest, segments=kept))
    return Repair(damage, sorted(lost), sorted(before.attachments.keys() - manifest.attachments.keys() - {"g2p"}))


def _without_attachments(folder: Path, manifest: Manifest, broken: set[str]) -> Manifest:
    """The manifest without these files, and without the tiers that cannot be searched for lack of them."""
    lost = {name for name, file in manifest.attachments.items() if file.name in broken}
    whole = {name: file for name, file in manifest.attachments.items() if name not in lost}
    if "lexicon" in lost:
        whole.pop("g2p", None)
    elif "g2p" in lost and (lexicon := Snapshot(folder, Manifest(attachments=whole)).lexicon):
        whole["g2p"] = write_attachment(folder, "g2p", _g2p_bytes(lexicon))

    def usable(tiers: list[str]) -> list[str]:
        return [tier for tier in tiers if _NEEDS.get(tier) not in lost]

    infos = [replace(info, tiers=usable(info.tiers)) if info.unit == "word" else info for info in manifest.segments]
    return replace(manifest, segments=infos, tiers=usable(manifest.tiers), attachments=whole)


def _restore_manifest(folder: Path, jobs: int | None) -> list[Damage]:
    """All the damage, with the manifest restored if it was part of it."""
    damage = verify(folder, jobs)
    if any(found.file.name == MANIFEST for found in damage):
        with locked(folder):
            if read_spare(folder) is None:
                cause = f"{MANIFEST} and its spare are both lost. Restore one from a copy, or index into a new folder."
                raise DamagedIndexError(f"{folder}: {cause}")
            replace_file(folder / MANIFEST, (folder / SPARE).read_bytes())
    return damage


def _salvage(folder: Path, info: SegmentInfo, spellers: Spellers) -> tuple[list[SegmentInfo], set[int]]:
    """New segments of the records whose blocks are all whole, and the positions of the others."""
    try:
        segment = Segment(folder, info)
        # Read through first: an error of the disk ends a process that meets it in a mapped file.
        with open(segment.container.path, "rb") as file:
            while file.read(1 << 20):
                pass
    except (DamagedIndexError, OSError):
        return [], set(range(info.utterances))
    writer, unread = SegmentWriter(folder, spellers), set()
    for u in np.flatnonzero(segment.live).tolist():
        try:
            writer.add(segment.record(u), info.unit, info.tiers)
        except DamagedIndexError:
            unread.add(u)
    return writer.finish(), unread

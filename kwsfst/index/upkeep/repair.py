"""Making a damaged index whole."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kwsfst.errors import DamagedIndexError
from kwsfst.index.manifest import (
    MANIFEST,
    SPARE,
    Manifest,
    SegmentInfo,
    replace_file,
    write_attachment,
)
from kwsfst.index.segment import Segment
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.transaction import locked, writing
from kwsfst.index.upkeep.rewriting import NEEDS, g2p_bytes, stored_spellers
from kwsfst.index.verify import Damage, read_spare, recordings_of, verify
from kwsfst.index.writer import SegmentWriter
from kwsfst.query.spellers import Spellers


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
        spellers, kept, lost = stored_spellers(folder, manifest), [], set[str]()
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
        whole["g2p"] = write_attachment(folder, "g2p", g2p_bytes(lexicon))

    def usable(tiers: list[str]) -> list[str]:
        return [tier for tier in tiers if NEEDS.get(tier) not in lost]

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

"""Merging indices."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from kwsfst.errors import InputError
from kwsfst.index.fields import StoredFields
from kwsfst.index.manifest import (
    Manifest,
    SegmentInfo,
    new_name,
    read_manifest,
)
from kwsfst.index.segment import Segment
from kwsfst.index.snapshot import LatestVersion, Snapshot
from kwsfst.index.transaction import writing
from kwsfst.index.upkeep.rewriting import (
    audio_bytes,
    derivable,
    g2p_bytes,
    rewrite_segments,
    stored_spellers,
    tiers_of,
)
from kwsfst.index.verify import check_holders
from kwsfst.index.writer import BuildReport, SegmentWriter, add_segments, attached
from kwsfst.lattice.lexicon import Lexicon
from kwsfst.runtime.progress import progress

log = logging.getLogger(__name__)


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
            spellers, copies = stored_spellers(folder, manifest), []
            other_morphs = spellers.attachments.get("morphs") != other.attachment("morphs")
            for segment in other.segments:
                info, keys = segment.info, segment.container.read("key")[segment.live]
                if not replacing and (before.find_rows(keys, info.unit) >= 0).all():
                    report.present += len(keys)
                elif other_morphs and info.unit == "word" and "morph" in info.tiers:
                    copies += rewrite_segments([segment], SegmentWriter(folder, spellers), [])
                else:
                    copies.append(_copied(segment, folder))
                advance(info.file.size)
            manifest, repeats = add_segments(folder, manifest, copies, replacing)
            report.added += sum(info.live for info in copies) - repeats
            report.present += repeats
        if manifest != transaction.manifest or not manifest.generation:
            transaction.commit(manifest)
    wanted = derivable(manifest)
    if lacking := {tier for info in manifest.segments for tier in tiers_of(info, wanted) if tier not in info.tiers}:
        log.warning("some utterances lack the tiers %s. To add them: kwsfst compact %s", sorted(lacking), folder)
    return report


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
    attachments["audio"] = audio_bytes(both(ours.audio, theirs.audio))
    our_fields, their_fields = StoredFields.of(ours), StoredFields.of(theirs)
    attachments["fields"] = (their_fields.over(our_fields) if replacing else our_fields.over(their_fields)).to_bytes()
    if ours.lexicon is not None and theirs.lexicon is not None and _adds_to(ours.lexicon, theirs.lexicon):
        lexicon = ours.lexicon.merged(theirs.lexicon)
        attachments["lexicon"] = lexicon.to_bytes()
        if "g2p" in ours.manifest.attachments or "g2p" in attachments:
            attachments["g2p"] = g2p_bytes(lexicon)
    tiers = list(dict.fromkeys(manifest.tiers + theirs.manifest.tiers))
    settings = both(manifest.settings, theirs.manifest.settings)
    return attached(ours, replace(manifest, tiers=tiers, settings=settings), attachments)


def _adds_to(ours: Lexicon, theirs: Lexicon) -> bool:
    return ours != theirs and not {row[:2] for row in theirs.rows()} <= {row[:2] for row in ours.rows()}

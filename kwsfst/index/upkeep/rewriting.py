"""What it takes to write stored utterances and attachments again."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from kwsfst.index.manifest import (
    Manifest,
    SegmentInfo,
)
from kwsfst.index.segment import Segment
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.spellers import spellers_of
from kwsfst.index.writer import SegmentWriter
from kwsfst.lattice.lexicon import Lexicon
from kwsfst.query.g2p import G2P
from kwsfst.query.spellers import DERIVED, Spellers

# The attachment from which each tier is derived.
NEEDS = {"phone": "lexicon", "toneless": "lexicon", "morph": "morphs"}


def derivable(manifest: Manifest) -> list[str]:
    """The index's tiers that can be added to words that lack them."""
    return [t for t in manifest.tiers if t in DERIVED and (t not in NEEDS or NEEDS[t] in manifest.attachments)]


def tiers_of(info: SegmentInfo, wanted: Sequence[str]) -> list[str]:
    return [tier for tier in DERIVED if tier in info.tiers or tier in wanted] if info.unit == "word" else info.tiers


def stored_spellers(folder: Path, manifest: Manifest) -> Spellers:
    return spellers_of(Snapshot(folder, replace(manifest, segments=[])))


def rewrite_segments(opened: Iterable[Segment], writer: SegmentWriter, wanted: Sequence[str]) -> list[SegmentInfo]:
    for segment in opened:
        tiers = tiers_of(segment.info, wanted)
        for u in np.flatnonzero(segment.live).tolist():
            writer.add(segment.record(u), segment.info.unit, tiers)
    return writer.finish()


def audio_bytes(audio: Mapping[str, str]) -> bytes | None:
    return json.dumps(audio, sort_keys=True).encode() if audio else None


def g2p_bytes(lexicon: Lexicon) -> bytes:
    return G2P.train(lexicon).to_bytes()

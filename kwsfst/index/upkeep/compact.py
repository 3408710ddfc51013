"""Joining small segments, and freeing removed data."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kwsfst.index import segment as segments
from kwsfst.index.builder import FULL_TICKS
from kwsfst.index.grams import TICK
from kwsfst.index.manifest import (
    Manifest,
    SegmentInfo,
)
from kwsfst.index.segment import Segment
from kwsfst.index.transaction import Transaction, writing
from kwsfst.index.upkeep.rewriting import derivable, rewrite_segments, stored_spellers, tiers_of
from kwsfst.index.writer import SegmentWriter
from kwsfst.query.spellers import Spellers
from kwsfst.runtime.progress import progress
from kwsfst.runtime.workers import core_count, running

# A worker is given about this many segments' worth at a time, and leaves at most one small segment.
_SEGMENTS_A_TASK = 8
_SMALL_SEGMENTS = 12
_FULL_SECONDS = FULL_TICKS * TICK / 1000


def compact(folder: Path, jobs: int | None = None) -> None:
    """Rewrite the segments that are small, hold removed utterances or lack a tier, and leave the others alone."""
    with writing(folder) as transaction:
        if (manifest := compacted(transaction, jobs)) != transaction.manifest:
            transaction.commit(manifest)


def compacted(transaction: Transaction, jobs: int | None) -> Manifest:
    infos = transaction.manifest.segments
    while tasks := _plan(infos, derivable(transaction.manifest), core_count(jobs)):
        taken = {info.file for task in tasks for info in task}
        written = _rewritten(transaction, tasks, jobs)
        infos = [info for info in infos if info.file not in taken] + written
        # Each task leaves one small segment, and one worker then joins those.
        if core_count(jobs) == 1:
            break
        jobs = 1
    return replace(transaction.manifest, segments=infos)


def is_scattered(manifest: Manifest) -> bool:
    """Whether so many segments are small that joining them is worth its time."""
    small = Counter((info.unit, info.origin, *info.tiers) for info in manifest.segments if _fullness(info) < 0.5)
    return max(small.values(), default=0) > _SMALL_SEGMENTS


def _fullness(info: SegmentInfo) -> float:
    """The share of a segment that the remaining utterances fill: at least half of `SegmentBuilder`'s count."""
    weight = max(segments.weight_of(info.utterances, info.states, info.arcs), info.file.size + 3000 * info.utterances)
    by_size = weight / info.utterances * info.live / segments.SEGMENT_BYTES
    return max(by_size, info.seconds / _FULL_SECONDS) if info.tiers else by_size


def _plan(infos: Sequence[SegmentInfo], wanted: Sequence[str], workers: int) -> list[list[SegmentInfo]]:
    """Tasks, each of segments of one kind that are rewritten together."""

    def outdated(info: SegmentInfo) -> bool:
        return bool(info.removed) or tiers_of(info, wanted) != info.tiers

    kinds: dict[tuple[str, ...], list[SegmentInfo]] = {}
    for info in infos:
        if outdated(info) or _fullness(info) < 0.5:
            kinds.setdefault((info.unit, *info.origin, *tiers_of(info, wanted)), []).append(info)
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
    work = partial(_rewrite, folder, transaction.staging, stored_spellers(folder, manifest), derivable(manifest))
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
    return rewrite_segments(opened, SegmentWriter(staging, spellers), wanted)

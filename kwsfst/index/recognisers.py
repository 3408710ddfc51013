"""What kwsfst has decoded into an index: with which recognisers, and of which files."""

from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np

from kwsfst.index.manifest import Manifest, SegmentInfo
from kwsfst.index.removal import remove_rows
from kwsfst.index.segment import key_of
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.writer import SUBWORD_UNITS
from kwsfst.ingest.held import Held, HeldFile
from kwsfst.lattice.origin import AND
from kwsfst.runtime.arrays import Array


def held_in(snapshot: Snapshot, paths: Collection[str]) -> Held:
    """The index's recognisers, and its decodes of the files at these `paths`."""
    files: dict[str, HeldFile] = {}
    for row in _rows_of(snapshot, paths).tolist():
        origin, file = snapshot.origin(row), HeldFile()
        if origin.source in paths:
            file = files.setdefault(origin.source, file)
            file.lattices += 1
            file.recognisers |= dict.fromkeys(origin.recogniser.split(AND))
            file.seconds += snapshot.utterances[row].duration * (snapshot.primary[row] == row)
    return Held(_recognisers(snapshot), files)


def _rows_of(snapshot: Snapshot, paths: Collection[str]) -> Array:
    keys = [key_of(recording) for recording, path in snapshot.audio.items() if path in paths]
    return np.flatnonzero(np.isin(snapshot.column("recording_key"), keys) & snapshot.live)


def _recognisers(snapshot: Snapshot) -> list[str]:
    """The one that gave most of the words, and then those that gave letters. Output that was read does not count."""
    recordings = set(snapshot.audio.values())
    seconds = {unit: Counter[str]() for unit in ("word", "sausage", "grapheme")}
    for segment in snapshot.segments:
        info = segment.info
        if info.unit in seconds and (name := info.origin.recogniser):
            if name == "pocketsphinx" or segment.origin(int(segment.live.argmax())).source in recordings:
                seconds[info.unit][name] += round(info.seconds) + 1
    words, letters = seconds["word"] or seconds["sausage"], seconds["grapheme"]
    return [name for counts in (words, letters) for names, _ in counts.most_common(1) for name in names.split(AND)]


def without_stale_tiers(after: Snapshot, new: Sequence[SegmentInfo], paths: Collection[str]) -> Manifest:
    """Where a file's words were decoded again, the letters and phones of its earlier decode go with the old words."""
    files, gone = {info.file for info in new}, np.zeros(len(after.utterances), bool)
    for row in _rows_of(after, paths).tolist():
        own, words = (after.utterances.locate(each)[0].info for each in (row, int(after.primary[row])))
        orphaned = words.unit in SUBWORD_UNITS or words.file in files
        gone[row] = own.file not in files and orphaned and after.origin(row).source in paths
    return remove_rows(after, gone)

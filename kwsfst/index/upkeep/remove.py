"""Removing recordings."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from kwsfst.errors import InputError
from kwsfst.index.caches import forget_features
from kwsfst.index.segment import key_of
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.transaction import writing
from kwsfst.index.upkeep.rewriting import audio_bytes
from kwsfst.index.writer import attached, remove_rows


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
            forget_features(snapshot, gone)
            transaction.commit(attached(snapshot, manifest, {"audio": audio_bytes(audio)}))
    return len(utterances)


def _no_such_recordings(snapshot: Snapshot, names: Sequence[str]) -> InputError:
    listed = ", ".join(map(repr, names[:10])) + (f" and {len(names) - 10:,} more" if len(names) > 10 else "")
    hint = "A hit gives its recording's name."
    with suppress(InputError):
        recording = snapshot.utterances[snapshot.row_of(names[0])].recording
        hint = f"{names[0]!r} is an utterance of the recording {recording!r}."
    return InputError(f"the index has no recording {listed}, so nothing was removed. {hint}", snapshot.path)

"""Removing recordings."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from kwsfst.errors import InputError
from kwsfst.index.caches import forget_features
from kwsfst.index.fields import StoredFields
from kwsfst.index.manifest import Manifest
from kwsfst.index.removal import remove_rows
from kwsfst.index.segment import key_of
from kwsfst.index.snapshot import Snapshot
from kwsfst.index.transaction import writing
from kwsfst.index.upkeep.rewriting import audio_bytes
from kwsfst.index.writer import attached
from kwsfst.ingest import decode_cache


def remove(folder: Path, recordings: Sequence[str]) -> int:
    """Remove the recordings' utterances in every unit, and all else that is kept of them. Returns how many went."""
    with writing(folder) as transaction:
        snapshot = Snapshot(folder, transaction.manifest)
        asked = np.array([key_of(name) for name in recordings], np.int64)
        recording, key = snapshot.column("recording_key"), snapshot.column("key")
        named = np.isin(recording, asked) & snapshot.live
        if unknown := [recordings[i] for i in np.flatnonzero(~np.isin(asked, recording[named])).tolist()]:
            raise _no_such_recordings(snapshot, unknown)
        # A decode in another unit may have been indexed without its place in the recording.
        utterances = np.unique(key[named])
        if len(utterances):
            gone = np.isin(key, utterances) & snapshot.live
            sources = {snapshot.origin(row).source for row in np.flatnonzero(gone).tolist()}
            transaction.commit(forgetting(snapshot, remove_rows(snapshot, gone), recordings, sources))
    return len(utterances)


def forgetting(
    before: Snapshot,
    manifest: Manifest,
    recordings: Collection[str],
    sources: Collection[str] = (),
    renamed: Mapping[str, str] | None = None,
) -> Manifest:
    """`manifest` without the audio entries and fields of those `recordings` that have no speech left in it.

    Fields follow a recording that is `renamed`. The recordings' cached features, and the cached decodes of the files
    `sources`, are deleted now: no later run would know of them if this one were killed after its commit.
    """
    for source in filter(None, sources):
        decode_cache.forget(source)
    if not recordings:
        return manifest
    after = Snapshot(before.path, manifest, before)
    left = np.isin([key_of(name) for name in recordings], after.column("recording_key")[after.live])
    gone = {name for name, has_speech in zip(recordings, left, strict=True) if not has_speech}
    forget_features(before, recordings)
    # Audio may have been decoded before it had a transcript.
    for name in gone & before.audio.keys():
        decode_cache.forget(before.audio[name])
    audio = {name: entry for name, entry in after.audio.items() if name not in gone}
    fields = StoredFields.of(after).renamed({**dict.fromkeys(gone), **(renamed or {})})
    return attached(after, manifest, {"audio": audio_bytes(audio), "fields": fields.to_bytes()})


def _no_such_recordings(snapshot: Snapshot, names: Sequence[str]) -> InputError:
    listed = ", ".join(map(repr, names[:10])) + (f" and {len(names) - 10:,} more" if len(names) > 10 else "")
    hint = "A hit gives its recording's name."
    with suppress(InputError):
        recording = snapshot.utterances[snapshot.row_of(names[0])].recording
        hint = f"{names[0]!r} is an utterance of the recording {recording!r}."
    return InputError(f"the index has no recording {listed}, so nothing was removed. {hint}", snapshot.path)

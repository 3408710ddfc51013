"""What an index's folder keeps of each recording's sound. It goes when the recording does."""

import shutil
from collections.abc import Collection
from pathlib import Path

from kwsfst.audio.media import is_command
from kwsfst.index.segment import key_of
from kwsfst.index.snapshot import Snapshot


def cache_of(snapshot: Snapshot, recording: str) -> Path:
    """A folder for what is derived from one recording. It may not exist yet."""
    return snapshot.cache / "recordings" / f"{key_of(recording) % 2**64:016x}"


def unsorted_cache(snapshot: Snapshot) -> Path:
    """Where the first release kept the features of all recordings together."""
    return snapshot.cache / "features"


def forget_features(snapshot: Snapshot, recordings: Collection[str]) -> None:
    for recording in recordings:
        shutil.rmtree(cache_of(snapshot, recording), ignore_errors=True)
    if recordings and unsorted_cache(snapshot).exists():
        # A search cannot run a wav.scp command, so it could not compute that recording's features again.
        if not any(is_command(entry) for name, entry in snapshot.audio.items() if name not in recordings):
            shutil.rmtree(unsorted_cache(snapshot), ignore_errors=True)

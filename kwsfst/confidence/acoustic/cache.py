"""Features of an index's utterances, computed once and kept in its folder."""

import hashlib
import logging
import os
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from kwsfst.audio import media as audio
from kwsfst.audio.filterbank import RATE, log_mel
from kwsfst.errors import InputError
from kwsfst.index.caches import cache_of, unsorted_cache
from kwsfst.index.snapshot import Snapshot
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.progress import progress
from kwsfst.runtime.workers import map_in_threads
from kwsfst.values.utterance import Utterance

log = logging.getLogger(__name__)

# Part of every key. Change it when `log_mel` changes.
_FILTERBANK = "log mel 1"


class FeatureCache:
    """One `.npy` file for each utterance and kind of feature, named by a hash of all that it depends on.

    Files appear by an atomic rename, so any number of processes may share the folder. A file that cannot be read
    is computed again, and where the folder cannot be written, nothing is kept.
    """

    def __init__(self, snapshot: Snapshot, allow_commands: bool = False) -> None:
        self.snapshot, self._allow_commands = snapshot, allow_commands

    def filterbank(self, utterance: Utterance) -> Array:
        """The utterance's log mel energies. Every other feature starts from these, so audio is decoded once."""

        def compute() -> Array:
            entry, end = self._entry(utterance), utterance.offset + utterance.duration
            samples = audio.read_audio(entry, utterance.channel, RATE, utterance.offset, end, self._allow_commands)
            return log_mel(samples)

        return self._kept(self.path(_FILTERBANK, utterance), compute)

    def derived(self, digest: str, utterance: Utterance, derive: Callable[[Array], Array]) -> Array:
        """`derive` of the utterance's filterbank. `digest` must differ between functions that differ."""
        path = self.path(f"{_FILTERBANK}, {digest}", utterance)
        return self._kept(path, lambda: derive(self.filterbank(utterance)))

    def path(self, digest: str, utterance: Utterance) -> Path:
        entry, version = self._entry(utterance), None
        if not audio.is_command(entry):
            try:
                status = os.stat(audio.file_of(entry))
            except OSError as error:
                raise InputError(f"cannot read the audio ({error.strerror}).", entry) from error
            version = status.st_size, status.st_mtime_ns
        span = round(float(utterance.offset), 3), round(float(utterance.duration), 3)
        key = hashlib.sha256(ascii((digest, entry, version, utterance.channel, span)).encode()).hexdigest()
        earlier = unsorted_cache(self.snapshot) / key[:2] / f"{key[2:32]}.npy"
        return earlier if os.path.exists(earlier) else cache_of(self.snapshot, utterance.recording) / f"{key[:32]}.npy"

    def _entry(self, utterance: Utterance) -> str:
        if utterance.recording not in self.snapshot.audio:
            raise InputError(f"the index has no audio for recording {utterance.recording}.")
        return self.snapshot.audio[utterance.recording]

    def _kept(self, path: Path, compute: Callable[[], Array]) -> Array:
        with suppress(Exception):  # NumPy raises many kinds for a damaged header
            stored = np.lib.format.open_memmap(path, "r")
            if stored.ndim == 2 and stored.dtype == np.float16:
                return np.asarray(stored)
        # Rounded before use, so that the first search scores as the later ones do.
        matrix = np.ascontiguousarray(compute(), np.float16)
        pending = path.with_name(f"{uuid.uuid4().hex}.tmp")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with open(pending, "wb") as file:
                np.lib.format.write_array(file, matrix, allow_pickle=False)
            os.replace(pending, path)
        except OSError as error:
            self.snapshot.memo("unwritable cache", partial(_say_unwritable, self.snapshot.cache, error))
        finally:
            with suppress(OSError):
                pending.unlink()
        return matrix


def _say_unwritable(folder: Path, error: OSError) -> None:
    log.info("Cannot keep features in %s (%s), so every search computes them again.", folder, error.strerror)


def run_audio_commands(snapshot: Snapshot) -> None:
    """Keep the filterbank of each utterance whose audio is a `wav.scp` command. Searches never run commands."""
    recordings = {name for name, entry in snapshot.audio.items() if audio.is_command(entry)}
    if not recordings:
        return
    places = (snapshot.utterances[row] for row in np.unique(snapshot.primary[snapshot.live]).tolist())
    wanted, cache = [place for place in places if place.recording in recordings], FeatureCache(snapshot, True)
    failures: list[InputError] = []
    with progress("Reading audio", len(wanted)) as advance:

        def keep(place: Utterance) -> None:
            try:
                cache.filterbank(place)
            except InputError as error:
                failures.append(error)
            advance(1)

        map_in_threads(keep, wanted)
    if failures:
        log.warning("The audio of %d utterances could not be read. The first: %s", len(failures), failures[0])

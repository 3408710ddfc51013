"""Features of an index's utterances, computed once and kept in its folder."""

import hashlib
import logging
import os
import re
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
_HEADER = re.compile(rb"\x93NUMPY\x01\0v\0\{'descr': '(.f[24])', 'fortran_order': False, 'shape': \((\d+), (\d+)\)")
_HEADER_BYTES = 128
# A mapped file holds a descriptor, so only the few large ones are mapped.
_MAPPED_BYTES = 1 << 20


class FeatureCache:
    """One `.npy` file for each utterance and kind of feature, named by a hash of all that it depends on.

    Files appear by an atomic rename, so any number of processes may share the folder. A file that cannot be read
    is computed again, and where the folder cannot be written, nothing is kept.
    """

    def __init__(self, snapshot: Snapshot, allow_commands: bool = False) -> None:
        self.snapshot, self._allow_commands = snapshot, allow_commands
        self._unsorted = folder if os.path.isdir(folder := unsorted_cache(snapshot)) else None

    def samples(self, utterance: Utterance) -> Array:
        entry, end = self._entry(utterance), utterance.offset + utterance.duration
        return audio.read_audio(entry, utterance.channel, RATE, utterance.offset, end, self._allow_commands)

    def filterbank(self, utterance: Utterance) -> Array:
        """The utterance's log mel energies. Most features start from these, so audio is decoded once."""
        return self.kept(_FILTERBANK, utterance, lambda: log_mel(self.samples(utterance)))

    def derived(self, digest: str, utterance: Utterance, derive: Callable[[Array], Array]) -> Array:
        """`derive` of the utterance's filterbank."""
        return self.kept(f"{_FILTERBANK}, {digest}", utterance, lambda: derive(self.filterbank(utterance)))

    def kept(self, digest: str, utterance: Utterance, compute: Callable[[], Array]) -> Array:
        """What `compute` gives, now or earlier. `digest` must differ between functions that differ."""
        path = self.path(digest, utterance)
        if (matrix := read_matrix(path)) is None:
            # Rounded before use, so that the first search scores as the later ones do.
            self.write(path, matrix := np.ascontiguousarray(compute(), np.float16))
        return matrix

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
        if self._unsorted and os.path.exists(earlier := self._unsorted / key[:2] / f"{key[2:32]}.npy"):
            return earlier
        return cache_of(self.snapshot, utterance.recording) / f"{key[:32]}.npy"

    def _entry(self, utterance: Utterance) -> str:
        if utterance.recording not in self.snapshot.audio:
            raise InputError(f"the index has no audio for recording {utterance.recording}.")
        return self.snapshot.audio[utterance.recording]

    def write(self, path: Path, matrix: Array) -> None:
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


def read_matrix(path: Path) -> Array | None:
    """None if it is missing or damaged. A search opens hundreds, and NumPy's own reader takes four times as long."""
    with suppress(OSError, ValueError), open(path, "rb") as file:
        if header := _HEADER.match(file.read(_HEADER_BYTES)):
            kind, shape = np.dtype(header[1].decode()), (int(header[2]), int(header[3]))
            if shape[0] * shape[1] * kind.itemsize < _MAPPED_BYTES:
                return np.frombuffer(file.read(), kind).reshape(shape)
            return np.asarray(np.memmap(file, kind, "r", _HEADER_BYTES, shape))
    return None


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

"""The sound of each hit alone. A transcript's utterance may last hours, so only a moment around the hit is decoded."""

import os
from functools import lru_cache

import numpy as np

from kwsfst.audio.filterbank import FRAME_SHIFT, RATE, STEP, log_mel
from kwsfst.audio.media import file_of, is_command, read_audio
from kwsfst.confidence.acoustic.cache import FeatureCache
from kwsfst.confidence.acoustic.extractors import Cepstra
from kwsfst.confidence.acoustic.passages import thinned
from kwsfst.errors import InputError, MissingExtraError
from kwsfst.index.snapshot import Snapshot
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.runtime.workers import map_in_threads
from kwsfst.values.hits import Hits

# With this much on either side, simulated marks re-rank as well as they do with cepstra normalised by utterance.
_MARGIN: Seconds = 0.25
_NOTHING = np.empty((0, Cepstra.WIDTH), np.float16)


def excerpts(snapshot: Snapshot, hits: Hits, faults: list[str]) -> list[Array]:
    """Each hit's cepstra. A hit that cannot be heard has none, and a reason in `faults`."""

    def listen(at: int) -> Array:
        utterance, start, end = hits.utterances[int(hits.utterance[at])], float(hits.start[at]), float(hits.end[at])
        entry = snapshot.audio.get(utterance.recording)
        try:
            if entry is None or is_command(entry):
                # Searches run no commands, but indexing has kept what they gave.
                low, high = (
                    round((time - utterance.offset) / FRAME_SHIFT) for time in (start - _MARGIN, end + _MARGIN)
                )
                energies = FeatureCache(snapshot).filterbank(utterance)[max(low, 0) : high]
                return _cepstra(energies, min(_MARGIN, start - utterance.offset), end - start)
            status = os.stat(file_of(entry))
            return _from_file(entry, (status.st_size, status.st_mtime_ns), utterance.channel, start, end)
        except (InputError, MissingExtraError, OSError) as error:
            faults.append(str(error))
            return _NOTHING

    return map_in_threads(listen, range(len(hits)))


@lru_cache(maxsize=4096)
def _from_file(entry: str, version: object, channel: str, start: Seconds, end: Seconds) -> Array:
    """Kept, since each new mark compares the same hits again."""
    lead = min(_MARGIN, start)
    return _cepstra(log_mel(read_audio(entry, channel, RATE, start - lead, end + _MARGIN)), lead, end - start)


def _cepstra(energies: Array, lead: Seconds, length: Seconds) -> Array:
    first = max(round(lead / STEP), 0)
    frames = Cepstra().of_filterbank(energies)[first : max(round((lead + length) / STEP), first + 1)]
    if not len(frames):
        raise InputError("a hit lies beyond the end of its recording.")
    return thinned(frames).astype(np.float16)

"""The sound of each hit alone. A transcript's utterance may last hours, so only a moment around the hit is decoded."""

import os
from functools import lru_cache

import numpy as np

from kwsfst.audio.filterbank import FRAME_SHIFT, RATE, STEP, log_mel
from kwsfst.audio.media import file_of, is_command, read_audio
from kwsfst.confidence.acoustic.cache import FeatureCache
from kwsfst.confidence.acoustic.extractors import Cepstra, Extractor
from kwsfst.confidence.acoustic.passages import passages, thinned
from kwsfst.confidence.acoustic.phone_model import PhoneModel
from kwsfst.errors import InputError, MissingExtraError
from kwsfst.index.snapshot import Snapshot
from kwsfst.runtime.arrays import Array, Seconds
from kwsfst.runtime.workers import core_count, map_in_threads
from kwsfst.values.hits import Hits

# With this much on either side, simulated marks re-rank as well as they do with cepstra normalised by utterance.
_CEPSTRAL_MARGIN: Seconds = 0.25
# The network was trained on speech that was normalised over several seconds.
_NETWORK_MARGIN: Seconds = 2.1
_LONGEST_HEARD_WHOLE: Seconds = 60.0
_NOTHING = np.empty((0, 0), np.float16)
_CEPSTRA = Cepstra()
# Someone waits for the answer, and a short read spends much of its time waiting for the disk or for Python's lock.
_READERS = 8


def sounds_of(snapshot: Snapshot, hits: Hits, extractor: Extractor, faults: list[str]) -> list[Array]:
    """Each hit's points. A hit that cannot be heard has none, and a reason in `faults`."""
    if isinstance(extractor, Cepstra):
        return _excerpts(snapshot, hits, _CEPSTRA, faults)
    sounds, is_long = [_NOTHING] * len(hits), np.zeros(len(hits), bool)
    if type(extractor) is PhoneModel:
        is_long = snapshot.column("duration")[hits.utterance] > _LONGEST_HEARD_WHOLE
        for at, sound in zip(
            np.flatnonzero(is_long), _excerpts(snapshot, hits[is_long], extractor, faults), strict=True
        ):
            sounds[at] = sound
    rest = np.flatnonzero(~is_long)
    for passage in passages(snapshot, extractor, hits[rest], faults):
        points = extractor.points(passage.frames).astype(np.float16)
        for at, start, end in zip(rest[passage.hits], passage.stretches.start, passage.stretches.end, strict=True):
            sounds[at] = thinned(points[start:end])
    return sounds


def _excerpts(snapshot: Snapshot, hits: Hits, extractor: Cepstra | PhoneModel, faults: list[str]) -> list[Array]:
    def listen(at: int) -> Array:
        utterance, start, end = hits.utterances[int(hits.utterance[at])], float(hits.start[at]), float(hits.end[at])
        entry, margin = snapshot.audio.get(utterance.recording), _margin(extractor)
        try:
            if entry is None or is_command(entry):
                # Searches run no commands, but indexing has kept what they gave.
                low, high = (round((time - utterance.offset) / FRAME_SHIFT) for time in (start - margin, end + margin))
                energies = FeatureCache(snapshot).filterbank(utterance)[max(low, 0) : high]
                return _points(extractor, energies, min(margin, start - utterance.offset), end - start)
            status = os.stat(file_of(entry))
            return _from_file(extractor, entry, (status.st_size, status.st_mtime_ns), utterance.channel, start, end)
        except (InputError, MissingExtraError, OSError) as error:
            faults.append(str(error))
            return _NOTHING

    return map_in_threads(listen, range(len(hits)), max(core_count(), _READERS))


def _margin(extractor: Cepstra | PhoneModel) -> Seconds:
    return _CEPSTRAL_MARGIN if isinstance(extractor, Cepstra) else _NETWORK_MARGIN


@lru_cache(maxsize=4096)
def _from_file(
    extractor: Cepstra | PhoneModel, entry: str, version: object, channel: str, start: Seconds, end: Seconds
) -> Array:
    """Kept, since each new mark compares the same hits again."""
    margin = _margin(extractor)
    lead = min(margin, start)
    return _points(extractor, log_mel(read_audio(entry, channel, RATE, start - lead, end + margin)), lead, end - start)


def _points(extractor: Cepstra | PhoneModel, energies: Array, lead: Seconds, length: Seconds) -> Array:
    first = max(round(lead / STEP), 0)
    frames = extractor.of_filterbank(energies)[first : max(round((lead + length) / STEP), first + 1)]
    if not len(frames):
        raise InputError("a hit lies beyond the end of its recording.")
    return extractor.points(thinned(frames)).astype(np.float16)

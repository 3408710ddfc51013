"""A neural recogniser's hidden layer as acoustic features. It stands for the bottleneck features of Pham et al."""

import os
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kwsfst.audio.dtw import unit_rows
from kwsfst.audio.filterbank import RATE, STEP
from kwsfst.confidence.acoustic.cache import FeatureCache
from kwsfst.confidence.acoustic.extractors import in_steps
from kwsfst.errors import InputError
from kwsfst.runtime.arrays import Array
from kwsfst.values.utterance import Utterance

if TYPE_CHECKING:
    from kwsfst.ingest.recognisers.ctc import Ctc
    from kwsfst.ingest.recognisers.whisper import Whisper

# Part of the cache's keys. Raise it when the results change.
_VERSION = 1
# In steps: speech is heard 24 s at a time, with a second more on each side. Whisper takes 30 s at most.
_PIECE, _CONTEXT = 800, 34
_SAMPLES_A_STEP = round(RATE * STEP)
_MATRIX_SUFFIXES = (".ark", ".scp", ".npy", ".npz", ".gz", ".txt")


@dataclass(frozen=True)
class HiddenLayer:
    """The last layer of Whisper's encoder, or a middle one of a CTC model. `name` is the recogniser's."""

    name: str
    logarithmic = False

    @classmethod
    def named(cls, name: str) -> "HiddenLayer | None":
        """Of the recogniser that `name` stands for, which is fetched if need be. None if it is a path to matrices."""
        path = Path(name).expanduser()
        if path.exists():
            is_model = (path / "config.json").is_file()
        elif len(path.parts) == 1:
            is_model = name.startswith(("whisper", "wav2vec2")) and not path.suffix
        else:
            is_model = len(path.parts) == 2 and not os.path.isdir(path.parts[0]) and ":" not in name
        if not is_model or path.suffix in _MATRIX_SUFFIXES:
            return None
        return cls(cls(name).recogniser.name)

    @cached_property
    def recogniser(self) -> "Whisper | Ctc":
        # The recognisers are slow to import.
        from kwsfst.formats.source import ReadOptions
        from kwsfst.ingest.recognisers import ctc, whisper

        if recogniser := whisper.named(self.name, ReadOptions()) or ctc.named(self.name, ReadOptions()):
            return recogniser
        raise InputError("only Whisper, and wav2vec 2.0 or HuBERT with a CTC head, give a hidden layer.", self.name)

    @cached_property
    def digest(self) -> str:
        return f"hidden layer {_VERSION}, {self.recogniser.files.fingerprint()}"

    def __getstate__(self) -> dict[str, Any]:
        return {"name": self.name}

    def frames(self, cache: FeatureCache, utterance: Utterance) -> Array:
        return cache.kept(self.digest, utterance, lambda: self.of_samples(cache.samples(utterance)))

    def of_samples(self, samples: Array) -> Array:
        steps = len(samples) // _SAMPLES_A_STEP
        if not steps:
            raise InputError("the audio is empty there, or ends before it.")
        edges = np.linspace(0, steps, -(-steps // _PIECE) + 1).astype(int).tolist()
        return np.concatenate([self._piece(samples, start, end) for start, end in pairwise(edges)])

    def _piece(self, samples: Array, start: int, end: int) -> Array:
        # An even step begins where one of the recogniser's frames does.
        low = max(start - _CONTEXT, 0) // 2 * 2
        frames, shift = self._hear(samples[low * _SAMPLES_A_STEP : (end + _CONTEXT) * _SAMPLES_A_STEP])
        stepped = in_steps(frames, shift)
        return stepped[np.minimum(np.arange(start - low, end - low), len(stepped) - 1)].astype(np.float16)

    def _hear(self, clip: Array) -> tuple[Array, float]:
        """The layer's frames, and the seconds between them."""
        from kwsfst.ingest.recognisers.ctc import Ctc
        from kwsfst.ingest.recognisers.protocol import Hardware
        from kwsfst.ingest.recognisers.whisper_model import FRAME

        if isinstance(self.recogniser, Ctc):
            return self.recogniser.hidden_layer(clip, Hardware()), self.recogniser.frame_shift
        return self.recogniser.model(Hardware()).encode(clip), FRAME / RATE

    def points(self, frames: Array) -> Array:
        return unit_rows(frames)

"""Where there is speech, so that a recogniser spends no time on silence and music, and invents nothing there."""

import os
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kwsfst.audio import voice_network
from kwsfst.audio.filterbank import RATE
from kwsfst.errors import InputError, require
from kwsfst.runtime.arrays import Array

FRAME = 512

# Speech that is skipped can never be found, while noise that is kept only costs time. Silero's makers suggest 0.5.
_THRESHOLD = 0.25
_SHORTEST = 3
_LONGEST_PAUSE = round(4.0 * RATE / FRAME)
_MARGIN = round(1.0 * RATE / FRAME)
_SILERO_CONTEXT = 64
_SILERO_ON_HUB = ("onnx-community/silero-vad", "onnx/model.onnx")


@cache
def choose_detector(asked: str | None = None) -> str:
    """One of "builtin", "silero" and "none", or the path of a Silero model, once it is known to work."""
    if asked is None:
        return "silero" if find_spec("onnxruntime") and _installed_silero() else "builtin"
    if asked in ("builtin", "none"):
        return asked
    detector = asked if asked == "silero" else os.path.abspath(os.path.expanduser(asked))
    speech_probability(np.zeros(FRAME, np.float32), detector)
    return detector


def speech_spans(samples: Array, detector: str) -> list[tuple[int, int]]:
    """The bounds of each span of speech, in samples, with a margin. Pauses of a few seconds stay in."""
    if detector == "none" or len(samples) < FRAME:
        return [(0, len(samples))] if len(samples) else []
    is_speech = speech_probability(samples, detector) > _THRESHOLD
    edges = np.flatnonzero(np.diff(is_speech, prepend=False, append=False)).reshape(-1, 2)
    starts, ends = edges[edges[:, 1] - edges[:, 0] >= _SHORTEST].T
    if not len(starts):
        return []
    pauses = np.append(starts, len(is_speech)) - np.append(0, ends) > _LONGEST_PAUSE
    starts = np.append([] if pauses[0] else [0], starts[pauses[:-1]] - _MARGIN)
    ends = np.append(ends[pauses[1:]] + _MARGIN, [] if pauses[-1] else [len(is_speech)])
    return [(int(a) * FRAME, min(int(b) * FRAME, len(samples))) for a, b in zip(starts, ends, strict=True)]


def speech_probability(samples: Array, detector: str) -> Array:
    """The chance that each frame holds speech."""
    frames = np.pad(samples.astype(np.float32), (0, -len(samples) % FRAME)).reshape(-1, FRAME)
    if detector != "builtin":
        return _silero(frames, _silero_file() if detector == "silero" else detector)
    middles = (np.arange(len(frames)) + 0.5) * FRAME / RATE
    return voice_network.speech_probability(frames.ravel())[(middles / voice_network.STEP).astype(int)]


def _silero(frames: Array, path: str) -> Array:
    # Quiet passages are raised, so that a distant speaker is not taken for silence.
    peaks = sliding_window_view(np.pad(np.ptp(frames, axis=1) / 2, 64), 129).max(axis=1)
    frames = frames * np.clip(0.1 / (peaks + 1e-9), 1, 30)[:, None]
    session = _session(path)
    frames = np.hstack([np.pad(frames[:-1, -_SILERO_CONTEXT:], ((1, 0), (0, 0))), frames])
    if "state" not in (port.name for port in session.get_inputs()):
        blank = np.zeros((1, 1, 128), np.float32)
        return np.ravel(session.run(None, {"input": frames, "h": blank, "c": blank})[0])
    # This form of the model takes one frame a call, so runs of 8 s go through it side by side.
    length = min(256, len(frames))
    runs = np.pad(frames, ((0, -len(frames) % length), (0, 0))).reshape(-1, length, frames.shape[1])
    state, found = np.zeros((2, len(runs), 128), np.float32), np.empty(runs.shape[:2], np.float32)
    for at in range(length):
        found[:, at, None], state = session.run(None, {"input": runs[:, at], "state": state, "sr": np.array(RATE)})
    return found.ravel()[: len(frames)]


@cache
def _session(path: str) -> Any:
    runtime = require("onnxruntime", "ctc")
    file = Path(path, "silero_vad.onnx") if os.path.isdir(path) else Path(path)
    if not file.is_file():
        raise InputError("no such voice detector. Give builtin, silero, none, or Silero's ONNX file.", file)
    settings = runtime.SessionOptions()
    settings.inter_op_num_threads = settings.intra_op_num_threads = 1
    try:
        session = runtime.InferenceSession(file.read_bytes(), settings, ["CPUExecutionProvider"])
    except Exception as error:  # onnxruntime's errors share no class.
        raise InputError("this is not an ONNX model. Give Silero's silero_vad.onnx.", file) from error
    if {port.name for port in session.get_inputs()} not in ({"input", "state", "sr"}, {"input", "h", "c"}):
        raise InputError("this model is not the Silero voice detector, version 5 or 6.", file)
    return session


def _installed_silero() -> str | None:
    """The model in its makers' package, which is not imported because that needs PyTorch."""
    package = find_spec("silero_vad")
    file = Path(package.origin).with_name("data") / "silero_vad.onnx" if package and package.origin else None
    return str(file) if file and file.is_file() else None


@cache
def _silero_file() -> str:
    if installed := _installed_silero():
        return installed
    hub = require("huggingface_hub", "ctc")
    if isinstance(kept := hub.try_to_load_from_cache(*_SILERO_ON_HUB), str):
        return kept
    try:
        # The download itself would go on retrying where there is no network.
        hub.get_hf_file_metadata(hub.hf_hub_url(*_SILERO_ON_HUB), timeout=5)
        return str(hub.hf_hub_download(*_SILERO_ON_HUB))
    except Exception as error:  # The hub's client raises its own errors, and those of its HTTP library.
        cause = "the Silero voice detector cannot be downloaded. Run: pip install --no-deps silero-vad"
        raise InputError(cause) from error

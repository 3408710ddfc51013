"""A CTC model as a recogniser. It writes letters, and so needs no vocabulary."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kwsfst.audio.stretches import RATE
from kwsfst.errors import InputError, require
from kwsfst.formats import ctc
from kwsfst.formats.source import ReadOptions
from kwsfst.ingest.recognisers import wav2vec2
from kwsfst.ingest.recognisers.loaded import loaded
from kwsfst.ingest.recognisers.model_files import ModelFiles, find_model, is_model_name
from kwsfst.ingest.recognisers.protocol import Decode, Hardware, Recogniser
from kwsfst.lattice.lattice import Lattice
from kwsfst.lattice.origin import Kind
from kwsfst.runtime.arrays import Array, Seconds

ENGLISH_MODEL = "facebook/wav2vec2-base-960h"
# Raise this when the network's results change.
_VERSION = 1
# The network needs a few frames.
_SHORTEST = RATE // 10
# Of a large alphabet, only each frame's likeliest tokens are kept.
_TOKENS_KEPT = 32


def named(name: str, options: ReadOptions) -> "Ctc | None":
    if name in ("wav2vec2", ENGLISH_MODEL):
        return Ctc(ENGLISH_MODEL, language="en")
    if not is_model_name(name):
        return None
    files = find_model(name, with_weights=False)
    config = files.json("config.json")
    has_head = any(str(kind).endswith("ForCTC") for kind in config.get("architectures") or ())
    return Ctc(files.name) if has_head and config.get("model_type") in wav2vec2.FAMILY else None


@dataclass
class Ctc(Recogniser):
    name: str
    language: str = ""
    kind: Kind = "ctc"
    releases_gil: bool = True

    @property
    def files(self) -> ModelFiles:
        return loaded(("files", self.name), lambda: find_model(self.name))

    @property
    def version(self) -> str:
        return loaded(("version", self.name), lambda: f"{_VERSION} {self.files.fingerprint()}")

    @property
    def tokens(self) -> list[str]:
        """The token of each column."""
        return loaded(("tokens", self.name), self._read_tokens)

    def _read_tokens(self) -> list[str]:
        config, ids = self.files.json("config.json"), self.files.json("vocab.json")
        by_id = {number: token for token, number in ids.items() if isinstance(number, int)}
        by_id |= {number: token for token, number in self.files.json("added_tokens.json", required=False).items()}
        by_id[config.get("pad_token_id", 0)] = "<blank>"
        return [by_id.get(number, "<unk>") for number in range(config["vocab_size"])]

    @property
    def frame_shift(self) -> Seconds:
        return loaded(("shift", self.name), lambda: math.prod(self.files.json("config.json")["conv_stride"]) / RATE)

    def prepare(self, language: str) -> None:
        require("onnxruntime", "ctc")
        self.files.converted("onnx", wav2vec2.convert)
        self.files.json("vocab.json")

    def _load(self, hardware: Hardware, hidden: bool) -> Any:
        runtime = require("onnxruntime", "ctc")
        device, _, number = hardware.device.partition(":")
        providers: list[Any] = ["CPUExecutionProvider"]
        if device != "cpu" and "CUDAExecutionProvider" in runtime.get_available_providers():
            providers.insert(0, ("CUDAExecutionProvider", {"device_id": int(number or 0)}))
        elif device == "cuda":
            raise InputError("to run it on a GPU, install onnxruntime-gpu in place of onnxruntime.", self.name)
        settings = runtime.SessionOptions()
        settings.intra_op_num_threads = hardware.threads
        path = (
            self.files.converted("onnx" + "-hidden" * hidden, partial(wav2vec2.convert, hidden=hidden)) / "model.onnx"
        )
        normalises = self.files.json("preprocessor_config.json", required=False).get("do_normalize", True)
        return runtime.InferenceSession(path, settings, providers), normalises

    def log_probabilities(self, clip: Array, hardware: Hardware) -> Array:
        """Frames by tokens."""
        return self._run(clip, hardware, hidden=False)

    def hidden_layer(self, clip: Array, hardware: Hardware) -> Array:
        """Frames by the values of a middle layer."""
        return self._run(clip, hardware, hidden=True)

    def _run(self, clip: Array, hardware: Hardware, hidden: bool) -> Array:
        session, normalises = loaded((self.name, hardware, hidden), lambda: self._load(hardware, hidden))
        clip = np.pad(clip, (0, max(_SHORTEST - len(clip), 0)))
        clip = (clip - clip.mean()) / np.sqrt(clip.var() + 1e-7) if normalises else clip
        matrix: Array = session.run(None, {"samples": clip.astype(np.float32)})[0]
        return matrix

    def decode(self, clips: Sequence[Array], language: str, hardware: Hardware) -> list[Decode]:
        return [likeliest(self.log_probabilities(clip, hardware)) for clip in clips]

    def lattices(self, decode: Decode, seconds: Seconds) -> list[Lattice]:
        options = ReadOptions(frame_shift=self.frame_shift)
        return [ctc.lattice(self.matrix(decode), self.tokens, "", Path(self.name), options)]

    def matrix(self, decode: Decode) -> Array:
        """The log probabilities again. A token that was not kept gets less than any that was."""
        values = decode["values"].astype(np.float32)
        matrix = np.repeat(values.min(axis=1, keepdims=True) - 1, len(self.tokens), axis=1)
        np.put_along_axis(matrix, decode["columns"], values, axis=1)
        return matrix


def likeliest(matrix: Array) -> Decode:
    count = min(_TOKENS_KEPT, matrix.shape[1])
    columns = np.sort(np.argpartition(matrix, -count, axis=1)[:, -count:], axis=1).astype(np.int32)
    return {"columns": columns, "values": np.take_along_axis(matrix, columns, axis=1).astype(np.float16)}

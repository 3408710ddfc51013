"""A neural model's files: found in a folder or fetched from Hugging Face, and converted once for its runtime.

Only JSON and safetensors are read, so loading a model never runs its code or a pickle.
"""

import hashlib
import json
import logging
import os
import re
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kwsfst.errors import InputError, require
from kwsfst.runtime.arrays import Array

log = logging.getLogger(__name__)

_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")
# model.bin is CTranslate2's own format: arrays only. PyTorch's pickle is pytorch_model.bin.
_WEIGHTS = ("model.safetensors", "model-*.safetensors", "model.bin")
_FLOATS = {"F32": "<f4", "F16": "<f2", "BF16": "<u2", "F64": "<f8"}


class ModelFiles(NamedTuple):
    """`name` is what an index stores: the model's name on Hugging Face, or its folder's absolute path."""

    name: str
    folder: Path

    def json(self, file: str, required: bool = True) -> dict[str, Any]:
        path = self.folder / file
        if not path.is_file():
            if required:
                raise InputError(f"this is not a whole speech model: it has no {file}.", self.name)
            return {}
        try:
            content = json.loads(path.read_bytes())
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read the model's {file}: {error}", self.name) from None
        if not isinstance(content, dict):
            raise InputError(f"the model's {file} is not a JSON object.", self.name)
        return content

    def weight_files(self) -> list[Path]:
        for pattern in _WEIGHTS:
            if files := sorted(self.folder.glob(pattern)):
                return files
        cause = "the model has no model.safetensors. Pickled weights can run code, so they are never loaded."
        raise InputError(f"{cause} Save the model as safetensors.", self.name)

    def fingerprint(self) -> str:
        """It changes with the weights, and costs little however large they are."""
        digest = hashlib.sha256((self.folder / "config.json").read_bytes())
        for path in self.weight_files():
            with open(path, "rb") as file:
                for position in np.linspace(0, path.stat().st_size, 256, endpoint=False, dtype=int).tolist():
                    file.seek(position)
                    digest.update(file.read(4096))
        return digest.hexdigest()[:20]

    def weights(self, extra: str) -> dict[str, Array]:
        safetensors, weights = require("safetensors", extra), dict[str, Array]()
        for path in self.weight_files():
            try:
                tensors = safetensors.deserialize(path.read_bytes())
            except safetensors.SafetensorError as error:
                raise InputError(f"the model's weights are cut short or damaged ({error}).", path) from None
            weights |= {name: _floats(**tensor) for name, tensor in tensors if tensor["dtype"] in _FLOATS}
        return weights

    def converted(self, runtime: str, convert: Callable[["ModelFiles", Path], None]) -> Path:
        """The folder that `convert` has filled, now or in an earlier run."""
        target = models_folder() / f"{Path(self.name).name}-{runtime}-{self.fingerprint()}"
        if target.is_dir():
            return target
        log.info("Converting %s, once, into %s.", self.name, target)
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            staging = Path(tempfile.mkdtemp(".part", dir=target.parent))
        except OSError as error:
            cause = f"cannot keep the converted model ({error.strerror}). Set KWSFST_MODELS to another folder."
            raise InputError(cause, target.parent) from None
        try:
            convert(self, staging)
            staging.rename(target)
        except KeyError as error:
            raise InputError(f"this is not a whole speech model: it lacks {error}.", self.name) from None
        except OSError:
            # Another process may have finished first.
            if not target.is_dir():
                raise
        finally:
            shutil.rmtree(staging, ignore_errors=True)
        return target


def _floats(dtype: str, shape: list[int], data: bytes) -> Array:
    values = np.frombuffer(data, _FLOATS[dtype]).reshape(shape)
    # NumPy has no bfloat16, which is the upper half of a float32.
    return (values.astype(np.uint32) << 16).view(np.float32) if dtype == "BF16" else values


def models_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("KWSFST_MODELS") or Path(home, "kwsfst", "models"))


def is_model_name(name: str) -> bool:
    return os.path.isdir(os.path.expanduser(name)) or bool(_HUB_NAME.fullmatch(name))


def find_model(name: str, with_weights: bool = True) -> ModelFiles:
    """A folder, or else a model on Hugging Face. One that was fetched before needs no network."""
    if os.path.isdir(folder := os.path.expanduser(name)):
        return ModelFiles(os.path.abspath(folder), Path(folder).absolute())
    hub = require("huggingface_hub", "whisper")
    held = hub.try_to_load_from_cache(name, "config.json")
    if isinstance(held, str) and (not with_weights or _has_weights(Path(held).parent)):
        return ModelFiles(name, Path(held).parent)
    try:
        # The small files come first, so that a model with weights is whole.
        fetched = hub.snapshot_download(name, allow_patterns=["*.json", "vocabulary.txt"])
        if with_weights:
            log.info("Downloading %s from Hugging Face, once.", name)
            fetched = hub.snapshot_download(name, allow_patterns=list(_WEIGHTS))
    except Exception as error:  # The hub's client raises its own errors, and those of its HTTP library.
        why = (str(error).strip().splitlines() or [type(error).__name__])[0][:200]
        remedy = "Check the name and the network, or pass the model's folder."
        raise InputError(
            f"this is no folder, and cannot be downloaded from Hugging Face ({why}). {remedy}", name
        ) from None
    return ModelFiles(name, Path(fetched))


def _has_weights(folder: Path) -> bool:
    shards = list(folder.glob("model-*-of-*.safetensors"))
    if shards:
        return len(shards) == int(shards[0].stem.rpartition("-")[2])
    return any(any(folder.glob(pattern)) for pattern in _WEIGHTS)

"""The models that this process has in memory. Its threads share them."""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Model = TypeVar("Model")

_models: dict[tuple[int, Hashable], Any] = {}
_loading = threading.RLock()


def loaded(key: Hashable, load: Callable[[], Model]) -> Model:
    # A forked worker has its parent's models without their threads, so it must load its own.
    own = os.getpid(), key
    with _loading:
        if own not in _models:
            _models[own] = load()
        model: Model = _models[own]
        return model


def unload() -> None:
    with _loading:
        for key in [key for key in _models if key[0] == os.getpid()]:
            del _models[key]
    # glibc keeps freed memory for itself, and each worker that is forked next would start with all of it.
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)

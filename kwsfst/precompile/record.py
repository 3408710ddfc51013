"""Which kernels each command calls, and with what types. `python -m tools.record_kernels` writes the file.

It only lets kernels be compiled early and side by side. One that it lacks is still compiled when it is first called.
"""

import json
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numba import typeof, types
from numba.np.numpy_support import as_dtype

RECORD = Path(__file__).with_name("record.jsonl")


class Call(NamedTuple):
    """`work` is the size of a kernel with all its steps, which foretells the time to compile it."""

    kernel: str
    commands: list[str]
    work: int
    arguments: list[Any]

    def signature(self) -> tuple[Any, ...]:
        return tuple(typeof(_example(argument)) for argument in self.arguments)


def calls_of(command: str) -> list[Call]:
    """In the order in which the command first makes them."""
    calls = (Call(**json.loads(line)) for line in RECORD.read_text().splitlines())
    return [call for call in calls if command in call.commands]


def name_of(defined: Any) -> str:
    return f"{defined.__module__}:{defined.__qualname__}"


def named(name: str) -> Any:
    module, _, attribute = name.partition(":")
    return getattr(import_module(module), attribute)


def described(kind: Any) -> Any:
    """One of Numba's types as JSON values, which mean the same to each of its releases."""
    if isinstance(kind, types.Array):
        element = np.lib.format.dtype_to_descr(as_dtype(kind.dtype))
        return {"array": element, "axes": kind.ndim, "layout": kind.layout, "writable": kind.mutable}
    if isinstance(kind, types.BaseNamedTuple):
        return {"class": name_of(kind.instance_class), "fields": [described(field) for field in kind]}
    if isinstance(kind, types.BaseTuple):
        return [described(field) for field in kind]
    return None if kind == types.none else as_dtype(kind).name


def _example(description: Any) -> Any:
    """A value of the type that was described."""
    if description is None or isinstance(description, str):
        return description and np.dtype(description).type(0)
    if isinstance(description, list):
        return tuple(map(_example, description))
    if "class" in description:
        return named(description["class"])(*map(_example, description["fields"]))
    layout = description["layout"]
    array = np.zeros((4,) * description["axes"], np.lib.format.descr_to_dtype(description["array"]))
    array = array[..., ::2] if layout == "A" else np.asarray(array, order=layout)
    array.flags.writeable = description["writable"]
    return array

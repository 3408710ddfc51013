"""A rescorer's weights on disk: a JSON header and plain arrays, in one checksummed file."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from isal import igzip

from kwsfst.errors import InputError
from kwsfst.formats.text import read_bytes
from kwsfst.lattice.lexicon import pack, unpack
from kwsfst.runtime.arrays import Array


def _place(folder: Path, name: str) -> tuple[Path, str]:
    return Path(folder) / f"{name}.weights.gz", f"the {name} rescorer of format 1"


def write_weights(folder: Path, name: str, header: Mapping[str, Any], arrays: Sequence[Array] = ()) -> None:
    path, kind = _place(folder, name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(igzip.compress(pack(kind, header, arrays), mtime=0))


@contextmanager
def read_weights(folder: Path, name: str) -> Iterator[tuple[dict[str, Any], list[Array]]]:
    """The header and arrays. Whatever the block finds wrong with them is reported as damage to the file."""
    path, kind = _place(folder, name)
    if not path.is_file():
        raise InputError(f"the model's {name} rescorer is missing. Copy the whole model, or train it again.", path)
    try:
        yield unpack(kind, read_bytes(path))
    except InputError as error:
        raise error.at(path) from None
    except (ValueError, KeyError, TypeError, IndexError, AttributeError) as error:
        raise InputError(f"the {name} rescorer is damaged ({error}). Train the model again.", path) from None


def finite(values: Any, *shape: int) -> Array:
    """The values as an array of this shape, or a ValueError."""
    array = np.array(values, np.float64).reshape(shape)
    if not (np.abs(array) < 1e9).all():
        raise ValueError("a weight is not a number of a sound size")
    return array

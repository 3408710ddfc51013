"""Names for the array types that flow through the project, and the indexing of ragged arrays."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Seconds: TypeAlias = float


def ranges(first: Array, last: Array) -> tuple[Array, Array]:
    """Every position from `first` up to `last`, with the number of its range."""
    counts = last - first
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (last - np.cumsum(counts))[owner]

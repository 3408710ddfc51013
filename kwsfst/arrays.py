"""Names for the array types that flow through the project."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Seconds: TypeAlias = float

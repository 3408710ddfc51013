"""Sixteen 32-bit floats as one value in a kernel. The compiler will not vectorise loops as short as a query."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import intrinsic

WIDTH = 16
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)


class _Floats(types.Type):
    def __init__(self) -> None:
        super().__init__("floats")


_floats = _Floats()


@register_model(_Floats)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def empty_rows(count: int) -> Array:
    """Room for so many values, each within one line of the cache. One that straddles two is slow to read back."""
    floats = np.empty((count + 1) * WIDTH, np.float32)
    first = -floats.ctypes.data // floats.itemsize % WIDTH
    return floats[first : first + count * WIDTH].reshape(count, WIDTH)


def _is_rows(array: Any) -> bool:
    return isinstance(array, types.Array) and (array.dtype, array.ndim, array.layout) == (types.float32, 2, "C")


def _row(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    rows = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, builder.mul(row, row.type(WIDTH)), rows.nitems)
    return builder.gep(builder.bitcast(rows.data, _VECTOR.as_pointer()), [row])


def shuffled(builder: Any, left: Any, right: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(left, right, ir.VectorType(ir.IntType(32), len(lanes))(list(lanes)))


@intrinsic
def load(typer: Any, array: Any, row: Any) -> Any:
    """A row of an array with WIDTH columns."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row(context, builder, array, *values), align=4)

    return (_floats(array, types.int64), generate) if _is_rows(array) else None


@intrinsic
def store(typer: Any, array: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _row(context, builder, array, *values[:2]), align=4)

    return (types.void(array, types.int64, _floats), generate) if _is_rows(array) else None


@intrinsic
def spread(typer: Any, number: Any) -> Any:
    """A number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), values[0], ir.IntType(32)(0))
        return shuffled(builder, first, first, [0] * WIDTH)

    return _floats(types.float32), generate


@intrinsic
def shifted(typer: Any, before: Any, value: Any) -> Any:
    """The value moved on by one lane, and by two. The last lanes of `before` fill the first."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        moved = [shuffled(builder, values[0], values[1], range(WIDTH - by, 2 * WIDTH - by)) for by in (1, 2)]
        return context.make_tuple(builder, signature.return_type, moved)

    return types.UniTuple(_floats, 2)(_floats, _floats), generate


def _plus(builder: Any, left: Any, right: Any, tropical: Any) -> Any:
    greater = builder.select(builder.fcmp_ordered(">", left, right), left, right)
    return builder.select(tropical, greater, builder.fadd(left, right, flags=("contract",)))


@intrinsic
def plus(typer: Any, left: Any, right: Any, tropical: Any) -> Any:
    """A semiring's sum, lane by lane: in the `tropical` one it is the greater. That should be known when compiling."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _plus(builder, *values)

    return _floats(_floats, _floats, types.boolean), generate


@intrinsic
def total(typer: Any, value: Any, tropical: Any) -> Any:
    """The semiring's sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = values[0]
        while half := lanes.type.count // 2:
            halves = (shuffled(builder, lanes, lanes, range(first, first + half)) for first in (0, half))
            lanes = _plus(builder, next(halves), next(halves), values[1])
        return builder.extract_element(lanes, ir.IntType(32)(0))

    return types.float32(_floats, types.boolean), generate


@intrinsic
def _times(typer: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fmul(*values, flags=("contract",))

    return _floats(_floats, _floats), generate


@overload(operator.mul)
def _multiply(left: Any, right: Any) -> Any:
    def implementation(left: Any, right: Any) -> Any:
        return _times(left, right)

    return implementation if left == right == _floats else None

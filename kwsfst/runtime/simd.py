"""Four 32-bit floats as one value in a kernel. The compiler will not vectorise loops as short as a query."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from kwsfst.runtime.compiled import intrinsic

WIDTH = 4
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)


class _Floats(types.Type):
    def __init__(self) -> None:
        super().__init__("floats")


_floats = _Floats()


@register_model(_Floats)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _is_rows(array: Any) -> bool:
    return isinstance(array, types.Array) and (array.dtype, array.ndim, array.layout) == (types.float32, 2, "C")


def _row(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    rows = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        cgutils.do_boundscheck(
            context, builder, builder.add(builder.mul(row, row.type(WIDTH)), row.type(3)), rows.nitems
        )
    return builder.gep(builder.bitcast(rows.data, _VECTOR.as_pointer()), [row])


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
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)([0] * WIDTH))

    return _floats(types.float32), generate


@intrinsic
def total(typer: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, c, d = (builder.extract_element(values[0], ir.IntType(32)(lane)) for lane in range(WIDTH))
        return builder.fadd(builder.fadd(a, b), builder.fadd(c, d))

    return types.float32(_floats), generate


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    @intrinsic
    def apply(typer: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return getattr(builder, instruction)(*values, flags=("contract",))

        return _floats(_floats, _floats), generate

    @overload(operation)
    def choose(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if left == right == _floats else None


_define(operator.add, "fadd")
_define(operator.mul, "fmul")

"""Columns whose width, from 0 to 4 bytes, is known only when they are opened.

To a kernel, a column has `column[i]`, `len(column)` and `column[a:b]`. A value is one load and a mask, so the same
machine code reads every width, and every format of the index. A column of width 0 holds one value for all its rows.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_builtin
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import models, register_model

from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import intrinsic

_WORD, _LONG = ir.IntType(32), ir.IntType(64)
_MEMBERS = ("address", "count", "stride", "mask", "extra")


class _Column(types.Type):
    """`kind` says what is done with a value's bits, and with the column's `extra` number."""

    def __init__(self, kind: str) -> None:
        self.kind = kind
        super().__init__(f"column of {kind}")


@register_model(_Column)
class _Model(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, [(name, types.int64) for name in _MEMBERS])


def _maker(kind: str) -> Any:
    def column(typer: Any, address: Any, count: Any, stride: Any, mask: Any, extra: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return cgutils.make_anonymous_struct(builder, values)

        return _Column(kind)(*[types.int64] * len(_MEMBERS)), generate

    return intrinsic(column)


# Whole numbers, which have no use for `extra`.
numbers = _maker("numbers")
# Rising positions, from each of which its own row, up to `extra`, was taken. A chain's are then all 0.
positions = _maker("positions")
# The high bits of 32-bit floats, which are moved up by `extra` bits.
floats = _maker("floats")


@infer_global(len)
class _Length(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        return types.int64(*arguments) if isinstance(arguments[0], _Column) else None


@infer_global(operator.getitem)
class _Item(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        column, index = arguments
        if isinstance(column, _Column) and isinstance(index, types.Integer):
            return (types.float32 if column.kind == "floats" else types.int64)(column, types.int64)
        if isinstance(column, _Column) and column.kind != "positions" and index == types.slice2_type:
            return column(column, index)
        return None


def _lesser(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.icmp_signed("<", left, right), left, right)


@lower_builtin(len, _Column)
def _length(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return context.make_helper(builder, signature.args[0], values[0]).count


@lower_builtin(operator.getitem, _Column, types.Integer)
def _item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, column, row = signature.args[0].kind, context.make_helper(builder, signature.args[0], values[0]), values[1]
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, row, column.count)
    address = builder.inttoptr(builder.add(column.address, builder.mul(row, column.stride)), _WORD.as_pointer())
    bits = builder.and_(builder.load(address, align=1), builder.trunc(column.mask, _WORD))
    if kind == "floats":
        return builder.bitcast(builder.shl(bits, builder.trunc(column.extra, _WORD)), ir.FloatType())
    value = builder.zext(bits, _LONG)
    return builder.add(value, _lesser(builder, row, column.extra)) if kind == "positions" else value


@lower_builtin(operator.getitem, _Column, types.SliceType)
def _part(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Neither end may count from the back."""
    column, wanted = (context.make_helper(builder, *pair) for pair in zip(signature.args, values, strict=True))
    stop = _lesser(builder, wanted.stop, column.count)
    start = _lesser(builder, wanted.start, stop)
    column.address = builder.add(column.address, builder.mul(start, column.stride))
    column.count = builder.sub(stop, start)
    return column._getvalue()


@intrinsic
def put(typer: Any, address: Any, value: Any) -> Any:
    """Store 32 bits at any address. A narrower column's next value overwrites the spare bytes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(builder.trunc(values[1], _WORD), builder.inttoptr(values[0], _WORD.as_pointer()), align=1)

    return types.void(types.int64, types.int64), generate


def mask_of(width: Any) -> Any:
    return (1 << 8 * width) - 1


def unpacked(data: Array, offset: int, count: int, stride: int, width: int) -> Array:
    """A column of these bytes, as 32-bit numbers. Three more bytes must follow it."""
    if not count:
        return np.empty(0, np.int32)
    return (np.ndarray(count, "<u4", data, offset, (stride,)) & np.uint32(mask_of(width))).view(np.int32)

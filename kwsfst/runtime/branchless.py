"""Work on whole numbers that must not branch. The compiler would guess each outcome, and no guess would be good."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from kwsfst.runtime.compiled import intrinsic
from kwsfst.runtime.simd import shuffled

# How many 16-bit numbers `reaching` compares, and how many `lift` changes.
COMPARED, LIFTED = 32, 4
_SHORTS, _SHORT = types.uint16[::1], ir.IntType(16)


def _address(context: Any, builder: Any, array: Any, first: Any, count: int) -> Any:
    numbers = context.make_array(_SHORTS)(context, builder, array)
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, builder.add(first, first.type(count - 1)), numbers.nitems)
    return builder.bitcast(builder.gep(numbers.data, [first]), ir.VectorType(_SHORT, count).as_pointer())


def _repeated(builder: Any, number: Any, count: int) -> Any:
    first = builder.insert_element(ir.VectorType(_SHORT, count)(None), builder.trunc(number, _SHORT), number.type(0))
    return shuffled(builder, first, first, [0] * count)


def _greater(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.icmp_unsigned(">", left, right), left, right)


@intrinsic
def only_if(typer: Any, holds: Any, number: Any) -> Any:
    """The number, or 0."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        chosen = builder.select(values[0], values[1], values[1].type(0))
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return types.int64(types.boolean, types.int64), generate


@intrinsic
def reaching(typer: Any, array: Any, first: Any, least: Any) -> Any:
    """A bit for each of the array's numbers from the `first`, which says whether it is at least `least`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        numbers = builder.load(_address(context, builder, values[0], values[1], COMPARED), align=2)
        reached = builder.icmp_unsigned(">=", numbers, _repeated(builder, values[2], COMPARED))
        return builder.zext(builder.bitcast(reached, ir.IntType(COMPARED)), values[1].type)

    return types.int64(_SHORTS, types.int64, types.int64), generate


@intrinsic
def lowest_bit(typer: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(0))

    return types.int64(types.int64), generate


@intrinsic
def lift(typer: Any, heights: Any, sums: Any, first: Any, floor: Any, levels: Any) -> Any:
    """Raise the `heights` from the `first` to at least these `levels` above a `floor`.

    Their `sums` gain as much as they rose above the floor. The levels are 16-bit numbers, viewed as one of 64 bits.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        height, summed = (_address(context, builder, array, values[2], LIFTED) for array in values[:2])
        low = _repeated(builder, values[3], LIFTED)
        before = _greater(builder, builder.load(height, align=2), low)
        after = _greater(builder, before, builder.add(low, builder.bitcast(values[4], low.type)))
        builder.store(after, height, align=2)
        builder.store(builder.add(builder.load(summed, align=2), builder.sub(after, before)), summed, align=2)

    return types.void(_SHORTS, _SHORTS, types.int64, types.int64, types.int64), generate

"""A hint to the processor, for kernels whose reads it cannot foresee."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from kwsfst.runtime.compiled import intrinsic


@intrinsic
def prefetch(typer: Any, address: Any) -> Any:
    """Start to fetch memory that will soon be read, so that many misses of the cache overlap. Any address is safe."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        number, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # To be read, kept in every level of the cache, and data.
        builder.call(function, [builder.inttoptr(values[0], pointer), number(0), number(3), number(1)])

    return types.void(types.int64), generate

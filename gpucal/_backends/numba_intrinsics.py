"""Two machine instructions that Numba has no name for, each on a row of a float64 matrix."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _row_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    matrix, row = signature.args[:2]
    array = context.make_array(matrix)(context, builder, arguments[0])
    index = [context.cast(builder, arguments[1], row, types.intp), cgutils.intp_t(0)]
    return cgutils.get_item_pointer(context, builder, matrix, array, index)


def _prefetch(typing_context: Any, matrix: Any, row: Any) -> Any:
    """Start loading the row into the cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _row_address(context, builder, signature, arguments)
        hints = [cgutils.int32_t(hint) for hint in (0, 3, 1)]  # read, keep, data
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *(hint.type for hint in hints)])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), *hints])

    return types.void(matrix, row), generate


def _add_two(typing_context: Any, matrix: Any, row: Any, first: Any, second: Any) -> Any:
    """matrix[row, :2] += first, second, with one load and one store."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kind = ir.VectorType(ir.DoubleType(), 2)
        address = _row_address(context, builder, signature, arguments)
        address, values = builder.bitcast(address, kind.as_pointer()), kind(ir.Undefined)
        for lane, value in enumerate(arguments[2:]):
            values = builder.insert_element(values, value, cgutils.int32_t(lane))
        builder.store(builder.fadd(builder.load(address, align=8), values), address, align=8)

    return types.void(matrix, row, types.float64, types.float64), generate


prefetch, add_two = intrinsic(_prefetch), intrinsic(_add_two)

"""Eight complex numbers that a kernel treats as one, in the processor's vector registers.

The compiler vectorises a loop only where it can tell that its rows do not overlap, and a butterfly has too many rows.
Lanes add, subtract, and multiply by a real number. They are read from pairs of reals that lie side by side.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

# Lanes hold so many real numbers, and are transposed in square tiles with this side.
REALS = 16
TILE = 8
# Each step of a transposition says how far apart the rows of each pair are, and what its two new rows take from it.
# They are the shuffles that processors have, which mostly stay within each half of a register.
_TRANSPOSITION = (
    (1, (0, 8, 2, 10, 4, 12, 6, 14), (1, 9, 3, 11, 5, 13, 7, 15)),
    (2, (0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15)),
    (4, (0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15)),
)


class _Lanes(types.Type):
    def __init__(self, real: Any) -> None:
        self.real = real
        super().__init__(f"Lanes({real})")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.real).get_value_type(), REALS))


def _address(
    context: Any, builder: Any, signature: Any, arguments: Any, at: int = 0, down: int = 0, count: int = REALS
) -> Any:
    """Of `count` reals. Three arguments from `at` on are an array, a row and a column; `down` is added to the row."""
    kind = signature.args[at]
    array = context.make_array(kind)(context, builder, arguments[at])
    row, column = (context.cast(builder, arguments[k], signature.args[k], types.intp) for k in (at + 1, at + 2))
    first = cgutils.get_item_pointer(context, builder, kind, array, [builder.add(row, row.type(down)), column])
    return builder.bitcast(first, ir.VectorType(context.get_value_type(kind.dtype), count).as_pointer())


def _shuffled(builder: Any, first: Any, second: Any, places: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(places)), places))


@intrinsic
def transpose_tile(_: Any, source: Any, row: Any, column: Any, target: Any, to_row: Any, to_column: Any) -> Any:
    """Copy a square of `TILE` reals a side, with its rows as columns."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = partial(_address, context, builder, signature, arguments, count=TILE)
        rows = [builder.load(address(0, k), align=4) for k in range(TILE)]
        for apart, *picks in _TRANSPOSITION:
            rows = [_shuffled(builder, rows[k & ~apart], rows[k | apart], picks[bool(k & apart)]) for k in range(TILE)]
        for k, values in enumerate(rows):
            builder.store(values, address(3, k), align=4)

    return types.void(source, row, column, target, to_row, to_column), emit


@intrinsic
def load(_: Any, array: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _Lanes(array.dtype)(array, row, column), emit


@intrinsic
def store(_: Any, array: Any, row: Any, column: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[3], _address(context, builder, signature, arguments), align=4)

    return types.void(array, row, column, lanes), emit


@intrinsic
def times_i(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = arguments[0]
        swapped = _shuffled(builder, value, value, [k ^ 1 for k in range(REALS)])
        return builder.fmul(swapped, ir.Constant(value.type, [-1.0, 1.0] * (REALS // 2)), flags=("fast",))

    return lanes(lanes), emit


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            first, second = arguments
            if not isinstance(right, _Lanes):
                number = context.cast(builder, second, right, left.real)
                second = builder.insert_element(first, number, ir.IntType(32)(0))
                second = _shuffled(builder, second, second, [0] * REALS)
            return getattr(builder, instruction)(first, second, flags=("fast",))

        return left(left, right), emit

    @overload(operation, strict=False)
    def choose(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if isinstance(left, _Lanes) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")

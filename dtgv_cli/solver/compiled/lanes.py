"""Sixteen real numbers that a kernel treats as one, in the processor's vector registers.

The compiler vectorises a loop only where it can tell that its rows do not overlap, and a butterfly or a sweep has too
many rows for that. So those kernels compute with lanes, which have the arithmetic of numbers, and mix with numbers.
The FFT takes each pair of lanes for a complex number.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Lanes = Any
"""They exist only inside compiled code."""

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
_CACHE_LINE_BYTES = 64
_INT32 = ir.IntType(32)


def chunks(width: int) -> int:
    """How many lanes hold a row of this width."""
    return -(-width // REALS)


def aligned_zeros(shape: tuple[int, ...], real: np.dtype) -> np.ndarray:
    """It begins a line of the cache, so that no lanes in it straddle two."""
    size = int(np.prod(shape))
    memory = np.zeros(size + REALS, real)
    return memory[-memory.ctypes.data % _CACHE_LINE_BYTES // memory.itemsize :][:size].reshape(shape)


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
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT32, len(places)), places))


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
    """The lanes that begin at this place. All of them must lie in the array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _Lanes(array.dtype)(array, row, column), emit


@intrinsic
def store(_: Any, array: Any, row: Any, column: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[3], _address(context, builder, signature, arguments), align=4)

    return types.void(array, row, column, lanes), emit


@intrinsic
def prefetch(_: Any, array: Any, row: Any, column: Any) -> Any:
    """Ask the processor to bring this place into its cache. It may lie past the end of the array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, arguments), cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, _INT32(0), _INT32(2), _INT32(1)])

    return types.void(array, row, column), emit


def _rearrangement(source_of: Callable[[int], int]) -> Any:
    @intrinsic
    def rearranged(_: Any, lanes: Any) -> Any:
        places = [source_of(k) for k in range(REALS)]
        return lanes(lanes), lambda _, builder, __, arguments: _shuffled(builder, arguments[0], arguments[0], places)

    return rearranged


real_part = _rearrangement(lambda k: k & ~1)
"""In both lanes of each complex number, and likewise `imaginary_part`."""
imaginary_part = _rearrangement(lambda k: k | 1)


@intrinsic
def times_i(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, signs = arguments[0], ir.Constant(arguments[0].type, [-1.0, 1.0] * (REALS // 2))
        return builder.fmul(_shuffled(builder, value, value, [k ^ 1 for k in range(REALS)]), signs, flags=("fast",))

    return lanes(lanes), emit


def _spread(context: Any, builder: Any, value: Any, kind: Any, lanes: _Lanes) -> Any:
    """A number goes into every lane."""
    if isinstance(kind, _Lanes):
        return value
    empty = ir.Constant(context.get_value_type(lanes), None)
    first = builder.insert_element(empty, context.cast(builder, value, kind, lanes.real), _INT32(0))
    return _shuffled(builder, first, first, [0] * REALS)


def _call(builder: Any, name: str, result: Any, arguments: Sequence[Any], flags: Sequence[str] = ()) -> Any:
    signature = ir.FunctionType(result, [one.type for one in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments, fastmath=flags)


def _suffix(lanes: _Lanes) -> str:
    return f"v{REALS}f{lanes.real.bitwidth}"


def _first(builder: Any, count: Any) -> Any:
    """The mask of the first `count` lanes."""
    places = ir.Constant(ir.VectorType(_INT32, REALS), list(range(REALS)))
    bound = builder.insert_element(places, builder.trunc(count, _INT32), _INT32(0))
    return builder.icmp_signed("<", places, _shuffled(builder, bound, bound, [0] * REALS))


def _in_row(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any]:
    """The address of a place in a row, and how many reals lie from there on."""
    kind, column = signature.args[0], context.cast(builder, arguments[1], signature.args[1], types.intp)
    row = context.make_array(kind)(context, builder, arguments[0])
    vector = context.get_value_type(_Lanes(kind.dtype))
    address = builder.bitcast(builder.gep(row.data, [column]), vector.as_pointer())
    return address, builder.sub(builder.extract_value(row.shape, 0), column)


@intrinsic
def read(_: Any, row: Any, column: Any) -> Any:
    """The lanes that begin at this place in a contiguous row. Past its end they are 0."""
    lanes = _Lanes(row.dtype)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, left = _in_row(context, builder, signature, arguments)
        vector = context.get_value_type(lanes)
        result = cgutils.alloca_once(builder, vector)
        # Some processors have no quick masked access, so only the end of a row gets one.
        with builder.if_else(builder.icmp_signed(">=", left, left.type(REALS)), likely=True) as (whole, last):
            with whole:
                builder.store(builder.load(address, align=4), result)
            with last:
                masked = address, _INT32(4), _first(builder, left), ir.Constant(vector, None)
                builder.store(_call(builder, f"llvm.masked.load.{_suffix(lanes)}.p0", vector, masked), result)
        return builder.load(result)

    return lanes(row, column), emit


@intrinsic
def write(_: Any, row: Any, column: Any, lanes: Any) -> Any:
    """Into a contiguous row, as far as that goes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, left = _in_row(context, builder, signature, arguments)
        with builder.if_else(builder.icmp_signed(">=", left, left.type(REALS)), likely=True) as (whole, last):
            with whole:
                builder.store(arguments[2], address, align=4)
            with last:
                masked = arguments[2], address, _INT32(4), _first(builder, left)
                _call(builder, f"llvm.masked.store.{_suffix(lanes)}.p0", ir.VoidType(), masked)

    return types.void(row, column, lanes), emit


def _lanewise(build: Callable[..., Any], *kinds: Any) -> tuple[Any, Callable[..., Any]]:
    """The signature and the code of an operation on lanes. Any but one of its arguments may be a number."""
    lanes = next(kind for kind in kinds if isinstance(kind, _Lanes))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return build(builder, lanes, *(_spread(context, builder, value, kind, lanes) for value, kind in pairs))

    return lanes(*kinds), emit


def _chosen(builder: Any, left: Any, comparison: str, right: Any, if_so: Any, if_not: Any) -> Any:
    return builder.select(builder.fcmp_ordered(comparison, left, right), if_so, if_not)


@intrinsic
def maximum(_: Any, left: Any, right: Any) -> Any:
    return _lanewise(lambda builder, _, a, b: _chosen(builder, a, ">", b, a, b), left, right)


@intrinsic
def where_positive(_: Any, condition: Any, if_so: Any, if_not: Any) -> Any:
    def build(builder: Any, _: _Lanes, sign: Any, a: Any, b: Any) -> Any:
        return _chosen(builder, sign, ">", ir.Constant(sign.type, None), a, b)

    return _lanewise(build, condition, if_so, if_not)


@intrinsic
def where_first(_: Any, count: Any, if_so: Any, if_not: Any) -> Any:
    """`if_so` in the first `count` lanes. That count may be negative, or more than there are."""
    signature, choose = _lanewise(lambda _, __, a, b: (a, b), if_so, if_not)

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.select(_first(builder, arguments[0]), *choose(context, builder, signature, arguments[1:]))

    return signature.return_type(types.intp, if_so, if_not), emit


def _builtin(name: str, builder: Any, lanes: _Lanes, value: Any) -> Any:
    return _call(builder, f"llvm.{name}.{_suffix(lanes)}", value.type, [value], ("fast",))


@intrinsic
def sqrt(_: Any, lanes: Any) -> Any:
    return _lanewise(partial(_builtin, "sqrt"), lanes)


@intrinsic
def magnitude(_: Any, lanes: Any) -> Any:
    return _lanewise(partial(_builtin, "fabs"), lanes)


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """The sum over the lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real = context.get_value_type(lanes.real)
        return _call(builder, f"llvm.vector.reduce.fadd.{_suffix(lanes)}", real, [real(0), arguments[0]], ("fast",))

    return lanes.real(lanes), emit


@intrinsic
def zero_for(_: Any, array: Any) -> Any:
    """Lanes of 0, in the precision of this array."""
    lanes = _Lanes(array.dtype)
    return lanes(array), lambda context, *_: ir.Constant(context.get_value_type(lanes), None)


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    def result(left: Any, right: Any) -> _Lanes | None:
        return next((kind for kind in (left, right) if isinstance(kind, _Lanes)), None)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        left, right = (_spread(context, builder, value, kind, signature.return_type) for value, kind in pairs)
        return getattr(builder, instruction)(left, right, flags=("fast",))

    type_callable(operation)(lambda _: result)
    for kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
        lower_builtin(operation, *kinds)(emit)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")

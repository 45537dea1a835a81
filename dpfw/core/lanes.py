"""Explicit vectors for kernels, as LLVM's portable vector type.

numba vectorises only long, plain loops. A min-plus pass needs short loops over shifts that keep a
block of nodes in registers, and a spot is only a few pixels wide. Nothing here checks bounds:
arrays are C-contiguous, indexed flat, and padded by the caller.

A vector has the precision of the array that it came from. In an operation on vectors, a plain
number stands for itself in every lane.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.extending import models, register_model

TILE = 8
LANES = 32
SPOT_LANES = 16  # about the width of a spot, in pixels
intrinsic: Any = extending.intrinsic  # its annotations miss that callers leave out the first argument
_FAST = ("nnan", "ninf", "nsz")


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """Return float32 zeros that begin on a cache line, or every vector would straddle two."""
    memory = np.zeros(math.prod(shape) + 16, np.float32)
    return memory[-memory.ctypes.data % 64 // 4 :][: math.prod(shape)].reshape(shape)


class _Lanes(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Lanes({dtype}, {count})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _address(context: Any, builder: Any, array: Any, arguments: Any, lanes: _Lanes) -> Any:
    data = context.make_array(array)(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), context.get_value_type(lanes).as_pointer())


def _shuffle(builder: Any, vector: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), len(picks))(picks))


def _halved(builder: Any, vector: Any, count: int) -> Any:
    """Add a vector's halves until `count` lanes are left."""
    while (half := vector.type.count // 2) >= count:
        vector = builder.fadd(*(_shuffle(builder, vector, [*range(k, k + half)]) for k in (0, half)))
    return vector


def _widen(context: Any, builder: Any, value: Any, given: Any, lanes: _Lanes) -> Any:
    """Return a vector as it is, or a number in every lane."""
    if given == lanes:
        return value
    number, empty = (
        context.cast(builder, value, given, lanes.dtype),
        context.get_value_type(lanes)(ir.Undefined),
    )
    return _shuffle(builder, builder.insert_element(empty, number, ir.IntType(32)(0)), [0] * lanes.count)


def _call(builder: Any, name: str, result: Any, *vectors: Any, flags: tuple[str, ...] = ()) -> Any:
    """Call one of LLVM's intrinsics on vectors of one type."""
    vector = vectors[0].type
    shape = ir.FunctionType(result, [vector] * len(vectors))
    name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), vectors, fastmath=flags)


def _loader(count: int) -> Any:
    def typed(_: Any, array: Any, start: Any) -> Any:
        lanes = _Lanes(array.dtype, count)

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(_address(context, builder, array, arguments, lanes), align=4)

        return lanes(array, types.int64), emit

    return intrinsic(typed)


load = _loader(LANES)
"""load(array, start) returns array.flat[start : start + LANES]."""

load_tile = _loader(TILE)
"""Like `load`, for TILE numbers."""

load_spot = _loader(SPOT_LANES)
"""Like `load`, for SPOT_LANES numbers."""


@intrinsic
def store(_: Any, array: Any, start: Any, values: Any) -> Any:
    """Write a vector to array.flat[start:]."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, array, arguments, values), align=4)

    return types.void(array, types.int64, _Lanes(array.dtype, values.count)), emit


def _masked(builder: Any, name: str, vector: Any, result: Any, address: Any, count: Any, *others: Any) -> Any:
    """Load or store the first `count` lanes."""
    indices, word = ir.VectorType(ir.IntType(32), vector.count), ir.IntType(32)
    limit = builder.insert_element(indices(ir.Undefined), builder.trunc(count, word), word(0))
    mask = builder.icmp_signed(
        "<", indices([*range(vector.count)]), _shuffle(builder, limit, [0] * vector.count)
    )
    operands = [address, word(4), mask, vector(None)] if name == "load" else [*others, address, word(4), mask]
    shape = ir.FunctionType(result, [each.type for each in operands])
    name = f"llvm.masked.{name}.v{vector.count}{vector.element.intrinsic_name}.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), operands)


@intrinsic
def load_some(_: Any, array: Any, start: Any, count: Any) -> Any:
    """Like `load_spot`, but it reads at most `count` numbers and leaves the other lanes 0."""
    lanes = _Lanes(array.dtype, SPOT_LANES)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, address = context.get_value_type(lanes), _address(context, builder, array, arguments, lanes)
        return _masked(builder, "load", vector, vector, address, arguments[2])

    return lanes(array, types.int64, types.int64), emit


@intrinsic
def store_some(_: Any, array: Any, start: Any, count: Any, values: Any) -> Any:
    """Like `store`, but it writes at most `count` numbers."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, array, arguments, values)
        _masked(builder, "store", arguments[3].type, ir.VoidType(), address, *arguments[2:])

    return types.void(array, types.int64, types.int64, _Lanes(array.dtype, values.count)), emit


@intrinsic
def prefetch(_: Any, array: Any, start: Any) -> Any:
    """Ask for array.flat[start] to be brought near. An index out of bounds does no harm."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        address = builder.bitcast(_address(context, builder, array, arguments, _Lanes(array.dtype, 1)), byte)
        shape = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(2), word(1)])  # data to read, into the second cache

    return types.void(array, types.int64), emit


@intrinsic
def transpose_tile(
    _: Any, source: Any, start: Any, pitch: Any, target: Any, at: Any, target_pitch: Any
) -> Any:
    """Copy TILE rows of TILE numbers, `pitch` apart from source.flat[start], to the target as columns."""
    lanes = _Lanes(source.dtype, TILE)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def row(place: Any, index: int) -> Any:
            array, first, step = place
            offset = builder.add(first, builder.mul(step, step.type(index)))
            return _address(context, builder, source, (array, offset), lanes)

        rows, half = [builder.load(row(arguments[:3], k), align=4) for k in range(TILE)], TILE // 2
        zips = [[side * half + k // 2 + k % 2 * TILE for k in range(TILE)] for side in (0, 1)]
        for _ in range(TILE.bit_length() - 1):  # that many perfect shuffles transpose a square
            rows = [
                builder.shuffle_vector(rows[k], rows[k + half], ir.VectorType(ir.IntType(32), TILE)(picks))
                for k in range(half)
                for picks in zips
            ]
        for k, values in enumerate(rows):
            builder.store(values, row(arguments[3:], k), align=4)

    return types.void(source, types.int64, types.int64, source, types.int64, types.int64), emit


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """Return LANES of float32, with this number in every one."""
    lanes = _Lanes(types.float32, LANES)
    return lanes(types.float32), lambda context, builder, signature, arguments: _widen(
        context, builder, arguments[0], types.float32, lanes
    )


@intrinsic
def spot_zeros(_: Any, array: Any) -> Any:
    """Return SPOT_LANES zeros with the array's precision."""
    lanes = _Lanes(array.dtype, SPOT_LANES)
    return lanes(array), lambda context, *_: context.get_value_type(lanes)(None)


@intrinsic
def ramp(_: Any) -> Any:
    """Return SPOT_LANES of float32 that count 0, 1, 2, ..."""
    lanes = _Lanes(types.float32, SPOT_LANES)
    return lanes(), lambda context, *_: context.get_value_type(lanes)(list(map(float, range(SPOT_LANES))))


@intrinsic
def zipped(_: Any, first: Any, second: Any) -> Any:
    """Return twice as many lanes, taken from two vectors in turn."""
    count = first.count
    picks = ir.VectorType(ir.IntType(32), 2 * count)([k // 2 + k % 2 * count for k in range(2 * count)])
    return _Lanes(first.dtype, 2 * count)(
        first, first
    ), lambda context, builder, signature, arguments: builder.shuffle_vector(*arguments, picks)


@intrinsic
def mirrored(_: Any, values: Any) -> Any:
    """Return the lanes in reverse order."""
    picks = [*range(values.count)][::-1]
    return values(values), lambda context, builder, signature, arguments: _shuffle(
        builder, arguments[0], picks
    )


def _converter(dtype: Any, instruction: str) -> Any:
    def typed(_: Any, values: Any) -> Any:
        lanes = _Lanes(dtype, values.count)
        return lanes(values), lambda context, builder, signature, arguments: getattr(builder, instruction)(
            *arguments, context.get_value_type(lanes)
        )

    return intrinsic(typed)


narrowed, widened = _converter(types.float32, "fptrunc"), _converter(types.float64, "fpext")


def _typed_lanewise(operation: Callable[..., Any], *operands: Any) -> Any:
    lanes = next(operand for operand in operands if isinstance(operand, _Lanes))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return operation(builder, *(_widen(context, builder, value, given, lanes) for value, given in pairs))

    return lanes(*operands), emit


def _lanewise(operation: Callable[[Any, Any, Any], Any]) -> Any:
    """Return an operation on vectors that also takes two numbers of one type, so a formula serves both."""

    def typed(_: Any, first: Any, second: Any) -> Any:
        if isinstance(first, types.Float) and first == second:
            return first(first, first), lambda context, builder, signature, pair: operation(builder, *pair)
        return _typed_lanewise(operation, first, second)

    return intrinsic(typed)


@intrinsic
def fma(_: Any, first: Any, second: Any, third: Any) -> Any:
    """Return first × second + third, in one rounding where the processor can."""
    return _typed_lanewise(
        lambda builder, *vectors: _call(builder, "fmuladd", vectors[0].type, *vectors), first, second, third
    )


def _select(builder: Any, first: Any, second: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", first, second), then, otherwise)


@intrinsic
def if_less(_: Any, first: Any, second: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in the lanes where first < second, and `otherwise` in the rest."""
    return _typed_lanewise(_select, first, second, then, otherwise)


@intrinsic
def total(_: Any, values: Any) -> Any:
    """Return the sum of the lanes as a float64, added pairwise in a fixed order."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = builder.extract_element(_halved(builder, arguments[0], 1), ir.IntType(32)(0))
        return context.cast(builder, number, values.dtype, types.float64)

    return types.float64(values), emit


@intrinsic
def totals(_: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """Return the sums of four vectors as four lanes, in far fewer steps than `total` takes for each."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def folded(one: Any, other: Any, run: int) -> Any:
            """Return the sums of each vector's halves, interleaved in runs."""
            count = one.type.count
            low = [k // (2 * run) * run + k % run + k // run % 2 * count for k in range(count)]
            picks = ir.VectorType(ir.IntType(32), count)
            halves = (picks([k + shift for k in low]) for shift in (0, count // 2))
            return builder.fadd(*(builder.shuffle_vector(one, other, half) for half in halves))

        a, b, c, d = (_halved(builder, each, TILE) for each in arguments)
        return _halved(builder, folded(folded(a, b, 1), folded(c, d, 1), 2), 4)

    return _Lanes(first.dtype, 4)(first, first, first, first), emit


@intrinsic
def turned(_: Any, values: Any) -> Any:
    """Return −i times the complex numbers that pairs of lanes hold."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        swapped = _shuffle(builder, arguments[0], [k ^ 1 for k in range(values.count)])
        return builder.fmul(swapped, swapped.type([1.0, -1.0] * (values.count // 2)))

    return values(values), emit


@intrinsic
def split_exponent(_: Any, values: Any) -> Any:
    """Return m in [√½, √2) and the whole number e, for which positive float32 lanes are m × 2^e."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole, real = ir.VectorType(ir.IntType(32), values.count), arguments[0].type
        bits, places = builder.bitcast(arguments[0], whole), whole([23] * values.count)
        exponent = builder.ashr(builder.sub(bits, whole([0x3F3504F3] * values.count)), places)  # √½
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, places)), real)
        return context.make_tuple(builder, signature.return_type, [mantissa, builder.sitofp(exponent, real)])

    return types.UniTuple(values, 2)(values), emit


def _across(name: str) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, f"vector.reduce.{name}", arguments[0].type.element, *arguments, flags=_FAST)

    return intrinsic(lambda _, values: (values.dtype(values), emit))


def _of_each(name: str) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, name, arguments[0].type, *arguments)

    return intrinsic(lambda _, values: (values(values), emit))


nearest, root_of = _of_each("rint"), _of_each("sqrt")  # a whole number, and a square root
plus = _lanewise(lambda builder, a, b: builder.fadd(a, b, flags=("contract",)))
minus = _lanewise(lambda builder, a, b: builder.fsub(a, b, flags=("contract",)))
times = _lanewise(lambda builder, a, b: builder.fmul(a, b, flags=("contract",)))
over = _lanewise(lambda builder, a, b: builder.fdiv(a, b))
lesser = _lanewise(lambda builder, a, b: _select(builder, a, b, a, b))
greater = _lanewise(lambda builder, a, b: _select(builder, b, a, a, b))
least, greatest = _across("fmin"), _across("fmax")

"""Vectors of 16 numbers for kernels, which LLVM maps to whatever registers the processor has.

A spot is about 16 pixels wide. The loop vectoriser leaves loops that short to its scalar
remainder, and cannot keep sums in registers from one row to the next. Nothing here checks bounds:
arrays are C-contiguous, indexed flat, and padded by the caller.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

LANES = 16
_FAST = ("fast",)


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), LANES))


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(
        vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    )


def _widen(context: Any, builder: Any, value: Any, given: Any, vector: _Vector) -> Any:
    """Return a vector as it is, or a number in every lane."""
    if given == vector:
        return value
    number = context.cast(builder, value, given, vector.dtype)
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, number, ir.IntType(32)(0)), [0] * LANES)


def _address(context: Any, builder: Any, array: Any, arguments: Any) -> Any:
    data = context.make_array(array)(context, builder, arguments[0]).data
    vector = context.get_value_type(_Vector(array.dtype))
    return builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer())


def _lesser(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", first, second, flags=_FAST), first, second)


def _lanewise(operation: Any, *operands: Any) -> Any:
    """Type and emit an operation on vectors, any but one of which may be a plain number."""
    vector = next(operand for operand in operands if isinstance(operand, _Vector))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return operation(builder, *(_widen(context, builder, value, given, vector) for value, given in pairs))

    return vector(*operands), emit


def _folded(operation: Any, vector: _Vector) -> Any:
    """Type and emit an operation that combines all lanes into one float64."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, width = arguments[0], LANES
        while width := width // 2:
            halves = (_shuffle(builder, value, list(range(start, start + width))) for start in (0, width))
            value = operation(builder, *halves)
        number = builder.extract_element(value, ir.IntType(32)(0))
        return context.cast(builder, number, vector.dtype, types.float64)

    return types.float64(vector), emit


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Return array.flat[index : index + LANES]."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, arguments), align=1)

    return _Vector(array.dtype)(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Set array.flat[index : index + LANES]."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, array, arguments), align=1)
        return context.get_dummy_value()

    return types.none(array, types.intp, _Vector(array.dtype)), emit


@intrinsic
def zeros(typing: Any, array: Any) -> Any:
    """Return a vector of zeros with the array's precision."""
    vector = _Vector(array.dtype)
    return vector(array), lambda context, *_: ir.Constant(context.get_value_type(vector), None)


@intrinsic
def add(typing: Any, first: Any, second: Any) -> Any:
    return _lanewise(lambda builder, a, b: builder.fadd(a, b, flags=_FAST), first, second)


@intrinsic
def times(typing: Any, first: Any, second: Any) -> Any:
    return _lanewise(lambda builder, a, b: builder.fmul(a, b, flags=_FAST), first, second)


@intrinsic
def over(typing: Any, first: Any, second: Any) -> Any:
    return _lanewise(lambda builder, a, b: builder.fdiv(a, b), first, second)


@intrinsic
def fma(typing: Any, first: Any, second: Any, third: Any) -> Any:
    """Return first × second + third."""
    return _lanewise(
        lambda builder, a, b, c: builder.fadd(builder.fmul(a, b, flags=_FAST), c, flags=_FAST),
        *(first, second, third),
    )


@intrinsic
def lesser(typing: Any, first: Any, second: Any) -> Any:
    return _lanewise(_lesser, first, second)


@intrinsic
def greater(typing: Any, first: Any, second: Any) -> Any:
    return _lanewise(
        lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b, flags=_FAST), a, b),
        first,
        second,
    )


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    return _folded(lambda builder, a, b: builder.fadd(a, b), vector)


@intrinsic
def least(typing: Any, vector: Any) -> Any:
    return _folded(_lesser, vector)

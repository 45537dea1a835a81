"""Explicit vectors of float32 for kernels, as LLVM's portable vector type.

numba vectorises only long, plain loops. A min-plus pass needs short loops over shifts that keep a
block of nodes in registers. Nothing here checks bounds.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model

LANES = 32
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_FAST = ("nnan", "ninf", "nsz")


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_lanes = _Lanes()


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """Return array[start:start + LANES] of a flat float32 array."""
    return _lanes(array, types.int64), lambda *call: call[1].load(_address(*call), align=4)


@intrinsic
def store(_: Any, array: Any, start: Any, values: Any) -> Any:
    """Set array[start:start + LANES] of a flat float32 array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return types.void(array, types.int64, _lanes), emit


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """Return a vector with this number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _lanes(types.float32), emit


def _lanewise(emit: Callable[[Any, Any, Any], Any]) -> Any:
    def typed(_: Any, first: Any, second: Any) -> Any:
        return _lanes(_lanes, _lanes), lambda context, builder, signature, arguments: emit(
            builder, *arguments
        )

    return intrinsic(typed)


def _across(name: str) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shape = ir.FunctionType(ir.FloatType(), [_VECTOR])
        function = cgutils.get_or_insert_function(
            builder.module, shape, f"llvm.vector.reduce.{name}.v{LANES}f32"
        )
        return builder.call(function, arguments, fastmath=_FAST)

    return intrinsic(lambda _, values: (types.float32(_lanes), emit))


plus = _lanewise(lambda builder, a, b: builder.fadd(a, b, flags=("contract",)))
minus = _lanewise(lambda builder, a, b: builder.fsub(a, b, flags=("contract",)))
times = _lanewise(lambda builder, a, b: builder.fmul(a, b, flags=("contract",)))
over = _lanewise(lambda builder, a, b: builder.fdiv(a, b))
lesser = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
least, greatest = _across("fmin"), _across("fmax")

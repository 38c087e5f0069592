"""Sixteen float32 values as one numba type, so that a kernel states its vector arithmetic.

LLVM does not vectorise a maximum or an arg-minimum of floats without `fastmath`. With this type it
need not: it only lowers each operation to the machine's registers, whatever their width. Every
lane gets the IEEE result of the scalar operation, so the width cannot change a result.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16
Lanes = Any  # in annotations; the type exists only inside kernels

_INT = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_BITS = ir.IntType(WIDTH)
_INTS = ir.VectorType(_INT, WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="float32x16")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def empty_aligned(shape: tuple[int, ...]) -> np.ndarray:
    """An empty float32 array that starts on a cache line, so that no load of 16 spans two."""
    size = math.prod(shape)
    buffer = np.empty(size + WIDTH, np.float32)
    return buffer[-buffer.ctypes.data // 4 % WIDTH :][:size].reshape(shape)


def aligned(values: np.ndarray) -> np.ndarray:
    copy = empty_aligned(values.shape)
    copy[:] = values
    return copy


def _pointer(
    context: Any, builder: Any, kind: Any, array: Any, offset: Any, vector: Any = _FLOATS
) -> Any:
    if kind.layout != "C" or kind.dtype != types.float32:
        raise TypeError("lanes need a contiguous float32 array")
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


def _call(builder: Any, name: str, result: Any, argument: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type])
    return builder.call(builder.module.declare_intrinsic(name, fnty=signature), [argument])


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """Sixteen values from `offset` in the flattened array. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, array, *args), align=4)

    return _LANES(array, types.int64), generate


@intrinsic
def store(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, array, *args[:2]), align=4)

    return types.void(array, types.int64, _LANES), generate


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start to fetch the cache line at `offset` in the flattened array. Any offset is harmless."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        builder.call(function, [address, _INT(0), _INT(3), _INT(1)])  # to read, to keep, as data

    return types.void(array, types.int64), generate


def rearranger(indices: Sequence[int]) -> Any:
    """Make an intrinsic (source, start, target, to): target[to + i] = source[start + indices[i]].

    The order is a constant, so LLVM makes it a few shuffles in registers.
    """
    read = ir.VectorType(ir.FloatType(), max(indices) + 1)
    written = ir.VectorType(ir.FloatType(), len(indices))
    order = ir.VectorType(_INT, len(indices))(list(indices))

    @intrinsic
    def rearrange(_: Any, source: Any, start: Any, target: Any, to: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            values = builder.load(
                _pointer(context, builder, source, args[0], args[1], read), align=4
            )
            address = _pointer(context, builder, target, args[2], args[3], written)
            builder.store(builder.shuffle_vector(values, values, order), address, align=4)

        return types.void(source, types.int64, target, types.int64), generate

    return rearrange


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """Put one value in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_FLOATS(ir.Undefined), args[0], _INT(0))
        return builder.shuffle_vector(first, first, _INTS([0] * WIDTH))

    return _LANES(types.float32), generate


def _operation(result: Any, arity: int, build: Callable[..., Any]) -> Any:
    """An intrinsic on `arity` vectors, whose instructions `build(builder, *vectors)` emits."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return build(builder, *args)

    typed = result(*[_LANES] * arity), generate
    by_arity = {1: lambda _, a: typed, 2: lambda _, a, b: typed, 4: lambda _, a, b, c, d: typed}
    return intrinsic(by_arity[arity])


def _where_less(builder: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), yes, no)


def _reduce(builder: Any, name: str, lanes: Any) -> Any:
    # Floats that are not negative order as their bits do, and integer reductions are plain.
    bits = _call(builder, f"llvm.vector.reduce.{name}.v16i32", _INT, builder.bitcast(lanes, _INTS))
    return builder.bitcast(bits, ir.FloatType())


def _mask(builder: Any, test: str, a: Any, b: Any) -> Any:
    return builder.zext(builder.bitcast(builder.fcmp_ordered(test, a, b), _BITS), ir.IntType(64))


@intrinsic
def least_lane(_: Any, lanes: Any, mask: Any) -> Any:
    """The smallest lane among those in `mask`, comparing all but the last four bits of each."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        chosen = builder.bitcast(builder.trunc(args[1], _BITS), ir.VectorType(ir.IntType(1), WIDTH))
        high = builder.and_(builder.bitcast(args[0], _INTS), _INTS([-WIDTH] * WIDTH))
        numbered = builder.select(
            chosen, builder.or_(high, _INTS(list(range(WIDTH)))), _INTS([2**31 - 1] * WIDTH)
        )
        least = _call(builder, "llvm.vector.reduce.smin.v16i32", _INT, numbered)
        return builder.zext(builder.and_(least, _INT(WIDTH - 1)), ir.IntType(64))

    return types.int64(_LANES, types.int64), generate


@intrinsic
def first_lane(_: Any, mask: Any) -> Any:
    """The lowest bit that is set."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(types.int64), generate


def _shifted(builder: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(lanes, _FLOATS([0.0] * WIDTH), _INTS([WIDTH, *range(WIDTH - 1)]))


where_less = _operation(_LANES, 4, _where_less)  # `yes` where a < b, else `no`
maximum = _operation(_LANES, 2, lambda builder, a, b: _where_less(builder, b, a, a, b))
minimum = _operation(_LANES, 2, lambda builder, a, b: _where_less(builder, a, b, a, b))
root = _operation(_LANES, 1, lambda builder, a: _call(builder, "llvm.sqrt.v16f32", _FLOATS, a))
# Each lane takes the value of the one before it, and the first takes 0.
shifted = _operation(_LANES, 1, _shifted)
# The largest and the smallest lane, of lanes that are not negative.
largest = _operation(types.float32, 1, lambda builder, a: _reduce(builder, "smax", a))
smallest = _operation(types.float32, 1, lambda builder, a: _reduce(builder, "smin", a))
# A bit for each lane in which a <= b.
at_most = _operation(types.int64, 2, lambda builder, a, b: _mask(builder, "<=", a, b))


def _define(symbol: Any, build: Callable[..., Any]) -> None:
    @type_callable(symbol)
    def typed(_: Any) -> Any:
        return lambda a, b: _LANES if a == _LANES and b == _LANES else None

    @lower_builtin(symbol, _LanesType, _LanesType)
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return build(builder, *args)


_define(operator.add, lambda builder, a, b: builder.fadd(a, b))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b))

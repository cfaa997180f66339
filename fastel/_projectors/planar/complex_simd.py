"""Short runs of complex values as vectors, with real and imaginary parts in turn."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba.extending import intrinsic

from fastel._runtime.simd import Vector

_INT32 = ir.IntType(32)


def _pick(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT32, len(lanes))(lanes))


def run_of(count: int) -> Any:
    """Make ``run(array)``: ``count`` zeros of the array's type, to give `load_like` a length."""

    def run(_: Any, array: Any) -> Any:
        kind = Vector(array.dtype, count)
        return kind(array), lambda context, *_: context.get_value_type(kind)(None)

    return intrinsic(run)


@intrinsic
def pair(_: Any, array: Any, real: Any, imaginary: Any) -> Any:
    """One complex value of the array's precision, as a vector of two lanes."""
    kind = Vector(array.dtype, 2)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = context.get_value_type(kind)(None)
        for lane in range(2):
            value = builder.insert_element(value, args[1 + lane], _INT32(lane))
        return value

    return kind(array, array.dtype, array.dtype), emit


@intrinsic
def doubled(_: Any, vector: Any) -> Any:
    """Each lane twice, so that real weights can scale complex values."""
    lanes = [lane // 2 for lane in range(2 * vector.count)]
    signature = Vector(vector.dtype, len(lanes))(vector)
    return signature, lambda _, builder, __, args: _pick(builder, args[0], lanes)


@intrinsic
def repeated(_: Any, value: Any, like: Any) -> Any:
    """One complex value in every place of a vector as long as ``like``."""
    lanes = [lane % 2 for lane in range(like.count)]
    return like(value, like), lambda _, builder, __, args: _pick(builder, args[0], lanes)


@intrinsic
def complex_total(_: Any, vector: Any) -> Any:
    """The sum of an even number of complex values, as a vector of two lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = _pick(builder, args[0], [0, 1, 2, 3])
        for start in range(4, vector.count, 4):
            total = builder.fadd(total, _pick(builder, args[0], list(range(start, start + 4))))
        return builder.fadd(_pick(builder, total, [0, 1]), _pick(builder, total, [2, 3]))

    return Vector(vector.dtype, 2)(vector), emit

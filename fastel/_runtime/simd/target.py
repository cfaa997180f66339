"""The target CPU's vectors, and the pieces of IR that all operations share."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import models, register_model
from numpy.typing import DTypeLike, NDArray


def _features() -> set[str]:
    features = numba.config.CPU_FEATURES
    if features is None:
        try:
            features = llvmlite.binding.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot read them on every platform
            features = ""
    return set(features.split(","))


_FEATURES = _features()
REGISTER_BYTES = 64 if "+avx512f" in _FEATURES else 32 if _FEATURES & {"+avx", "+avx2"} else 16
BLOCK_REGISTERS = 4
INT32 = ir.IntType(32)


def lanes(dtype: DTypeLike) -> int:
    """The number of values in a vector."""
    return REGISTER_BYTES // np.dtype(dtype).itemsize


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Zeros that start on a cache line, so that whole vectors never straddle two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def odd_lines(count: int, dtype: DTypeLike) -> int:
    """Round up to an odd number of cache lines, so that rows fall into different cache sets."""
    line = 64 // np.dtype(dtype).itemsize
    return (-(-count // line) | 1) * line


class Vector(types.Type):
    """The Numba type of ``count`` floats in registers."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Vector({dtype}, {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def vector_of(array: Any, registers: int) -> Vector:
    return Vector(array.dtype, registers * REGISTER_BYTES * 8 // array.dtype.bitwidth)


def spread(context: Any, builder: Any, value: Any, source: Any, kind: Vector) -> Any:
    """``value`` as a vector of ``kind``: itself, or a scalar in every lane."""
    if isinstance(source, Vector):
        return value
    blank = ir.Constant(context.get_value_type(kind), ir.Undefined)
    first = builder.insert_element(
        blank, context.cast(builder, value, source, kind.dtype), INT32(0)
    )
    return builder.shuffle_vector(first, blank, ir.VectorType(INT32, kind.count)(None))


def address_of(context: Any, builder: Any, kind: Any, array: Any, index: Any, count: int) -> Any:
    view = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        for offset in (0, count - 1):
            cgutils.do_boundscheck(
                context, builder, builder.add(index, index.type(offset)), view.nitems
            )
    return builder.gep(view.data, [index], inbounds=True)


def llvm(name: str) -> Callable[..., Any]:
    def call(builder: Any, *values: Any) -> Any:
        kind = values[0].type
        suffix = f"v{kind.count}f{32 if isinstance(kind.element, ir.FloatType) else 64}"
        return call_llvm(builder, f"llvm.{name}.{suffix}", kind, *values)

    return call


def shuffle(builder: Any, a: Any, b: Any, picks: Iterable[int]) -> Any:
    picks = list(picks)
    return builder.shuffle_vector(a, b, ir.VectorType(INT32, len(picks))(picks))


def call_llvm(builder: Any, name: str, result: Any, *values: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def is_avx512(kind: Vector) -> bool:
    return "+avx512dq" in _FEATURES and kind.count * kind.dtype.bitwidth == 512

"""Vector values for kernels, written as portable LLVM IR.

A vector fills one register of the target CPU and a block fills four, which hides the latency of
sums. Both support ``+ - * /`` with each other and with scalars. LLVM picks the instructions, so the
same source serves AVX-512, AVX2, NEON and a generic CPU. Loads and stores address a C-contiguous
array by flat index, need no alignment, and obey ``NUMBA_BOUNDSCHECK``.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike, NDArray

from fastel._runtime.internals import address_of, cgutils, cpu_features, first_element

_FEATURES = cpu_features()
REGISTER_BYTES = 64 if "+avx512f" in _FEATURES else 32 if _FEATURES & {"+avx", "+avx2"} else 16
BLOCK_REGISTERS = 4
INT32 = ir.IntType(32)
_EIGHT_FLOATS = ir.VectorType(ir.FloatType(), 8)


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


# Loads, stores and constants.


def _loader(kind_of: Callable[[Any], Vector]) -> Any:
    def read(_: Any, array: Any, index: Any) -> Any:
        kind = kind_of(array)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            address = address_of(context, builder, array, args[0], args[1], kind.count)
            pointer = builder.bitcast(address, context.get_value_type(kind).as_pointer())
            return builder.load(pointer, align=array.dtype.bitwidth // 8)

        return (kind(array, types.intp), emit) if array.layout == "C" else None

    return intrinsic(read)


def _constant(registers: int, value: Callable[[int], float]) -> Any:
    def make(_: Any, array: Any) -> Any:
        kind = vector_of(array, registers)
        values = [value(lane) for lane in range(kind.count)]
        return kind(array), lambda context, *_: context.get_value_type(kind)(values)

    return intrinsic(make)


load = _loader(lambda array: vector_of(array, 1))
load_pair = _loader(lambda array: vector_of(array, 2))
load_block = _loader(lambda array: vector_of(array, BLOCK_REGISTERS))
load4 = _loader(lambda array: Vector(array.dtype, 4))
"""``load(array, index)``: the values from a flat index on."""
zeros, zeros_block = _constant(1, lambda _: 0.0), _constant(BLOCK_REGISTERS, lambda _: 0.0)
"""``zeros(array)``: zeros of the array's type."""
iota = _constant(1, float)
"""``iota(array)``: 0, 1, 2 ... in the array's type."""


@intrinsic
def load_like(_: Any, array: Any, index: Any, like: Any) -> Any:
    """As many values as ``like`` holds, so that one formula serves vectors and scalars."""
    count = like.count if isinstance(like, Vector) else 1

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = address_of(context, builder, array, args[0], args[1], count)
        pointer = builder.bitcast(address, args[2].type.as_pointer())
        return builder.load(pointer, align=array.dtype.bitwidth // 8)

    fits = array.layout == "C" and array.dtype == getattr(like, "dtype", like)
    return (like(array, types.intp, like), emit) if fits else None


@intrinsic
def width(_: Any, array: Any) -> Any:
    """The number of the array's values in a vector."""
    count = vector_of(array, 1).count
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector or block from a flat index on. An int32 array takes its whole parts,
    and a float32 array rounds float64 values.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = address_of(context, builder, array, args[0], args[1], value.count)
        data = args[2]
        if array.dtype == types.int32:
            data = builder.fptosi(data, ir.VectorType(INT32, value.count))
        elif array.dtype != value.dtype:
            data = builder.fptrunc(data, ir.VectorType(ir.FloatType(), value.count))
        pointer = builder.bitcast(address, data.type.as_pointer())
        builder.store(data, pointer, align=array.dtype.bitwidth // 8)
        return context.get_dummy_value()

    fits = array.layout == "C" and array.dtype in (value.dtype, types.int32, types.float32)
    return (types.none(array, types.intp, value), emit) if fits else None


def _prefetcher(registers: int) -> Any:
    def ask(_: Any, array: Any, index: Any) -> Any:
        count, line = vector_of(array, registers).count, 512 // array.dtype.bitwidth

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            data = first_element(context, builder, array, args[0])
            for offset in range(0, count, line):
                address = builder.gep(data, [builder.add(args[1], args[1].type(offset))])
                pointer = builder.bitcast(address, cgutils.voidptr_t)
                hints = INT32(0), INT32(3), INT32(1)  # to read, into the first cache, as data
                call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, *hints)
            return context.get_dummy_value()

        return (types.none(array, types.intp), emit) if array.layout == "C" else None

    return intrinsic(ask)


prefetch, prefetch_block = _prefetcher(1), _prefetcher(BLOCK_REGISTERS)
"""``prefetch(array, index)``: ask the cache for what will be loaded soon. Any index is harmless."""


@intrinsic
def gather(_: Any, array: Any, base: Any, offsets: Any) -> Any:
    """The values at flat indices ``base + int(offsets)``; the offsets must fit 32 bits."""
    kind = Vector(array.dtype, offsets.count)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = builder.fptosi(args[2], ir.VectorType(INT32, kind.count))
        result = ir.Constant(context.get_value_type(kind), ir.Undefined)
        for lane in map(INT32, range(kind.count)):
            offset = builder.sext(builder.extract_element(whole, lane), args[1].type)
            address = address_of(context, builder, array, args[0], builder.add(args[1], offset), 1)
            result = builder.insert_element(result, builder.load(address), lane)
        return result

    return (kind(array, types.intp, offsets), emit) if array.layout == "C" else None


def _first_lanes(
    context: Any, builder: Any, array: Any, args: Any, kind: Vector
) -> tuple[Any, Any, Any]:
    """For ``args`` of array, index and count: a pointer, the mask, and whether that is full."""
    full = builder.icmp_signed(">=", args[2], args[2].type(kind.count))
    count = builder.select(full, args[2].type(kind.count), args[2])
    address_of(
        context,
        builder,
        array,
        args[0],
        builder.add(args[1], builder.add(count, count.type(-1))),
        1,
    )
    address = address_of(context, builder, array, args[0], args[1], 1)
    limit = spread(context, builder, count, types.intp, Vector(types.int32, kind.count))
    mask = builder.icmp_signed("<", limit.type(list(range(kind.count))), limit)
    return builder.bitcast(address, context.get_value_type(kind).as_pointer()), mask, full


@intrinsic
def load_some(_: Any, array: Any, index: Any, count: Any) -> Any:
    """`load` of at most ``count`` values, one or more. The other lanes are zero."""
    kind = vector_of(array, 1)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, mask, full = _first_lanes(context, builder, array, args, kind)
        blank = context.get_value_type(kind)(None)
        result = cgutils.alloca_once(builder, blank.type)
        with builder.if_else(full, likely=True) as (whole, part):  # masks are slow on some CPUs
            with whole:
                builder.store(builder.load(pointer, align=4), result)
            with part:
                name = f"llvm.masked.load.v{kind.count}f{kind.dtype.bitwidth}.p0"
                value = call_llvm(builder, name, blank.type, pointer, INT32(4), mask, blank)
                builder.store(value, result)
        return builder.load(result)

    return (kind(array, types.intp, types.intp), emit) if array.layout == "C" else None


@intrinsic
def store_some(_: Any, array: Any, index: Any, value: Any, count: Any) -> Any:
    """`store` of at most the first ``count`` lanes, one or more."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, mask, full = _first_lanes(context, builder, array, (*args[:2], args[3]), value)
        with builder.if_else(full, likely=True) as (whole, part):
            with whole:
                builder.store(args[2], pointer, align=4)
            with part:
                name = f"llvm.masked.store.v{value.count}f{value.dtype.bitwidth}.p0"
                call_llvm(builder, name, ir.VoidType(), args[2], pointer, INT32(4), mask)
        return context.get_dummy_value()

    fits = array.layout == "C" and array.dtype == value.dtype
    return (types.none(array, types.intp, value, types.intp), emit) if fits else None


# Operations lane by lane, and reductions over the lanes.


@intrinsic
def fraction(_: Any, vector: Any) -> Any:
    """``vector - floor(vector)``, in one instruction where the CPU has it. Exact if positive."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (value,) = args
        if not is_avx512(vector):
            return builder.fsub(value, llvm("floor")(builder, value))
        name = f"llvm.x86.avx512.mask.reduce.p{'s' if vector.dtype.bitwidth == 32 else 'd'}.512"
        down, every, as_set = INT32(9), ir.IntType(vector.count)(-1), INT32(4)
        return call_llvm(builder, name, value.type, value, down, value, every, as_set)

    return vector(vector), emit


def _reduction(operation: Callable[..., Any]) -> Any:
    def reduce(_: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value, count = args[0], vector.count
            while count > 1:
                count //= 2
                halves = (shuffle(builder, value, value, range(k, k + count)) for k in (0, count))
                value = operation(builder, *halves)
            return builder.extract_element(value, INT32(0))

        return vector.dtype(vector), emit

    return intrinsic(reduce)


# A comparison and a choice become one instruction, which LLVM's NaN-aware minimum does not.
def _lesser(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _greater(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


total = _reduction(lambda builder, a, b: builder.fadd(a, b))
"""``total(vector)``: the sum of the lanes."""
lowest, highest = _reduction(_lesser), _reduction(_greater)


def _typed(operation: Callable[..., Any], *operands: Any) -> Any:
    """Signature and code of a lane-wise operation, with scalars spread over the lanes."""
    kinds = {kind for kind in operands if isinstance(kind, Vector)}
    if len(kinds) != 1:
        return None
    (kind,) = kinds

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return operation(builder, *(spread(context, builder, *pair, kind) for pair in pairs))

    return kind(*operands), emit


def _unary(operation: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a: _typed(operation, a))


def _binary(operation: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b: _typed(operation, a, b))


def _ternary(operation: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b, c: _typed(operation, a, b, c))


def _by_sign(builder: Any, sign: Any, negative: Any, positive: Any) -> Any:
    width = 32 if isinstance(sign.type.element, ir.FloatType) else 64
    bits = builder.bitcast(sign, ir.VectorType(ir.IntType(width), sign.type.count))
    return builder.select(builder.icmp_signed("<", bits, bits.type(None)), negative, positive)


def _between(builder: Any, before: Any, after: Any) -> Any:
    # Each lane comes from its own 128 bits, which makes this one instruction on x86.
    group, count = 4 if isinstance(before.type.element, ir.FloatType) else 2, before.type.count
    picks = [i + 1 if i % group < group // 2 else count + i - 1 for i in range(count)]
    return shuffle(builder, before, after, picks)


between = _binary(_between)
"""``between(load(a, i - 1), load(a, i + 1))`` is ``load(a, i)``, without an unaligned load."""


def _inverse_sqrt(builder: Any, value: Any) -> Any:
    # These flags let LLVM refine the CPU's estimate in float32, which is far quicker than dividing.
    root = llvm("sqrt")(builder, value)
    root.fastmath.add("fast")
    return builder.fdiv(value.type([1.0] * value.type.count), root, flags=["fast"])


def _saturate(builder: Any, value: Any) -> Any:
    zero, one = value.type(None), value.type([1.0] * value.type.count)
    if REGISTER_BYTES != 32 or not isinstance(value.type.element, ir.FloatType):
        return _lesser(builder, _greater(builder, value, zero), one)
    # Floats from zero up sort as their bits do, and integer units are idle beside multiplications.
    bits = ir.VectorType(INT32, value.type.count)
    low, high, result = (builder.bitcast(each, bits) for each in (zero, one, value))
    for name, limit in ("smax", low), ("smin", high):
        result = call_llvm(builder, f"llvm.{name}.v{bits.count}i32", bits, result, limit)
    return builder.bitcast(result, value.type)


saturate = _unary(_saturate)
"""``saturate(x)``: the nearest value from zero to one."""
inverse_sqrt = _unary(_inverse_sqrt)
"""``inverse_sqrt(x)`` of positive, finite values, to two units in the last place."""
absolute, floor, sqrt = (_unary(llvm(name)) for name in ("fabs", "floor", "sqrt"))
minimum, maximum = _binary(_lesser), _binary(_greater)
copysign = _binary(llvm("copysign"))
fma = _ternary(llvm("fmuladd"))
"""``fma(a, b, c)``: ``a * b + c``, in one instruction where the CPU has it."""
by_sign = _ternary(_by_sign)
"""``by_sign(sign, negative, positive)``: one or the other by the sign bit, lane by lane."""


def _define(symbols: tuple[Any, ...], instruction: str) -> None:
    """Give vectors an operator. Lowering it directly compiles far sooner than ``overload``."""

    def operation(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, instruction)(a, b)

    def typer(a: Any, b: Any) -> Any:
        typed = _typed(operation, a, b)
        return typed and typed[0].return_type

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _typed(operation, *signature.args)[1](context, builder, signature, args)

    for symbol in symbols:
        type_callable(symbol)(lambda _: typer)
        for pair in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(symbol, *pair)(emit)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv, operator.itruediv), "fdiv")


# Operations that move values between lanes.


def _pick(builder: Any, source: Any, index: Any) -> Any:
    """``source[index]``, wrapped round. LLVM makes one permute of this where the CPU has one."""
    if "+avx2" in _FEATURES and index.type.count == 8 and source.type == _EIGHT_FLOATS:
        # It would go through memory for an index that a loop does not change.
        return call_llvm(builder, "llvm.x86.avx2.permps", source.type, source, index)
    index = builder.and_(index, index.type([source.type.count - 1] * index.type.count))
    result = ir.Constant(ir.VectorType(source.type.element, index.type.count), ir.Undefined)
    for lane in map(INT32, range(index.type.count)):
        value = builder.extract_element(source, builder.extract_element(index, lane))
        result = builder.insert_element(result, value, lane)
    return result


@intrinsic
def permute(_: Any, window: Any, base: Any, offsets: Any) -> Any:
    """The lanes ``base + int(offsets)`` of a vector or a pair: a `gather` from registers.

    Indices wrap round at the window's length.
    """
    count, bits = offsets.count, offsets.dtype.bitwidth

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = ir.VectorType(ir.IntType(bits if is_avx512(offsets) else 32), count)
        shift = Vector(types.Integer.from_bitwidth(whole.element.width), count)
        index = builder.fptosi(args[2], whole)
        index = builder.add(index, spread(context, builder, args[1], types.intp, shift))
        if window.count == count or count * bits == 128:
            return _pick(builder, args[0], index)
        low, high = (shuffle(builder, args[0], args[0], range(k, k + count)) for k in (0, count))
        if is_avx512(offsets):  # LLVM does not find the permute of two registers by itself
            name = f"llvm.x86.avx512.vpermi2var.p{'s' if bits == 32 else 'd'}.512"
            return call_llvm(builder, name, low.type, low, index, high)
        upper = builder.icmp_signed("!=", builder.and_(index, whole([count] * count)), whole(None))
        return builder.select(upper, _pick(builder, high, index), _pick(builder, low, index))

    fits = window.dtype == offsets.dtype and window.count in (count, 2 * count)
    return (offsets(window, types.intp, offsets), emit) if fits else None


_fence = llvm("arithmetic.fence")  # keeps LLVM from merging shuffles into slower ones


def _quads(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """For ``args`` of array, indices and start: a pointer to four values for each lane."""
    array, indices = signature.args[:2]
    count = vector_of(array, 1).count
    first = address_of(context, builder, indices, args[1], args[2], count)
    quad, pointers = context.get_value_type(Vector(array.dtype, 4)).as_pointer(), []
    for lane in range(count):
        index = builder.zext(builder.load(builder.gep(first, [INT32(lane)])), args[2].type)
        pointers.append(
            builder.bitcast(address_of(context, builder, array, args[0], index, 4), quad)
        )
    return pointers


def _groups(count: int) -> list[range]:
    """A vector's lanes by fours. Shuffles within those are the quickest."""
    return [range(first, min(first + 4, count)) for first in range(0, count, 4)]


@intrinsic
def gather_quads(_: Any, array: Any, indices: Any, start: Any) -> Any:
    """Four vectors of the adjacent values at the int32 ``indices`` from ``start`` on."""
    kind = types.UniTuple(vector_of(array, 1), 4)
    count = kind.dtype.count

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [builder.load(quad, align=4) for quad in _quads(context, builder, signature, args)]
        parts = [parts[lane] for k in range(4) for lane in range(k, count, 4)]
        while len(parts) > 1:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [shuffle(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
        parts = [
            shuffle(builder, parts[0], parts[0], range(k * count, (k + 1) * count))
            for k in range(4)
        ]
        evens, odds = (
            [lane + side for group in _groups(count) for side in (0, count) for lane in group[k::2]]
            for k in (0, 1)
        )
        for _ in range(2):
            parts = [_fence(builder, part) for part in parts]
            parts = [
                shuffle(builder, parts[k], parts[k + 1], picks)
                for picks in (evens, odds)
                for k in (0, 2)
            ]
        return context.make_tuple(builder, kind, parts)

    fits = array.layout == "C" and indices.dtype == types.int32
    return (kind(array, indices, types.intp), emit) if fits else None


@intrinsic
def add_quads(_: Any, array: Any, indices: Any, start: Any, values: Any) -> Any:
    """The transpose of `gather_quads`: add four vectors there, lane after lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, args[3])
        count = values.dtype.count
        size = min(count, 4)
        halves = [
            [lane + side for group in _groups(count) for lane in group[half] for side in (0, count)]
            for half in (slice(size // 2), slice(size // 2, None))
        ]
        for _ in range(2):
            parts = [
                shuffle(builder, parts[k], parts[k + 2], picks) for k in (0, 1) for picks in halves
            ]
            parts = [_fence(builder, part) for part in parts]
        for lane, quad in enumerate(_quads(context, builder, signature, args)):
            part, first = 4 * (lane % size) // size, lane - lane % size
            value = shuffle(builder, parts[part], parts[min(part + 1, 3)], range(first, first + 4))
            builder.store(builder.fadd(builder.load(quad, align=4), value), quad, align=4)
        return context.get_dummy_value()

    fits = array.layout == "C" and indices.dtype == types.int32
    return (types.none(array, indices, types.intp, values), emit) if fits else None


# Short runs of complex values as vectors, with real and imaginary parts in turn.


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
            value = builder.insert_element(value, args[1 + lane], INT32(lane))
        return value

    return kind(array, array.dtype, array.dtype), emit


@intrinsic
def doubled(_: Any, vector: Any) -> Any:
    """Each lane twice, so that real weights can scale complex values."""
    lanes = [lane // 2 for lane in range(2 * vector.count)]
    signature = Vector(vector.dtype, len(lanes))(vector)
    return signature, lambda _, builder, __, args: shuffle(builder, args[0], args[0], lanes)


@intrinsic
def repeated(_: Any, value: Any, like: Any) -> Any:
    """One complex value in every place of a vector as long as ``like``."""
    lanes = [lane % 2 for lane in range(like.count)]
    return like(value, like), lambda _, builder, __, args: shuffle(builder, args[0], args[0], lanes)


@intrinsic
def complex_total(_: Any, vector: Any) -> Any:
    """The sum of an even number of complex values, as a vector of two lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        summed = shuffle(builder, args[0], args[0], [0, 1, 2, 3])
        for start in range(4, vector.count, 4):
            summed = builder.fadd(
                summed, shuffle(builder, args[0], args[0], range(start, start + 4))
            )
        return builder.fadd(*(shuffle(builder, summed, summed, [k, k + 1]) for k in (0, 2)))

    return Vector(vector.dtype, 2)(vector), emit

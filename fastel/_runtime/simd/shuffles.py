"""Operations that move values between lanes."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.containers import UniTuple
from numba.extending import intrinsic

from fastel._runtime.simd.target import (
    INT32,
    Vector,
    address_of,
    call_llvm,
    is_avx512,
    llvm,
    shuffle,
    spread,
    vector_of,
)


def _pick(builder: Any, source: Any, index: Any) -> Any:
    """``source[index]``, wrapped round. LLVM makes one permute of this where the CPU has one."""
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


@intrinsic
def gather_quads(_: Any, array: Any, indices: Any, start: Any) -> Any:
    """Four vectors of the adjacent values at the int32 ``indices`` from ``start`` on."""
    kind = UniTuple(vector_of(array, 1), 4)
    count = kind.dtype.count

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [builder.load(quad, align=4) for quad in _quads(context, builder, signature, args)]
        while len(parts) > 1:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [shuffle(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
        parts = [
            shuffle(builder, parts[0], parts[0], range(k * count, (k + 1) * count))
            for k in range(4)
        ]
        for _ in range(2):
            parts = [_fence(builder, part) for part in parts]
            evens, odds = (range(k, 2 * count, 2) for k in (0, 1))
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
        zipped = [lane + side for lane in range(count) for side in (0, count)]
        for _ in range(2):
            halves = zipped[:count], zipped[count:]
            parts = [
                shuffle(builder, parts[k], parts[k + 2], picks) for k in (0, 1) for picks in halves
            ]
            parts = [_fence(builder, part) for part in parts]
        for lane, quad in enumerate(_quads(context, builder, signature, args)):
            part, first = divmod(4 * lane, count)
            value = shuffle(builder, parts[part], parts[min(part + 1, 3)], range(first, first + 4))
            builder.store(builder.fadd(builder.load(quad, align=4), value), quad, align=4)
        return context.get_dummy_value()

    fits = array.layout == "C" and indices.dtype == types.int32
    return (types.none(array, indices, types.intp, values), emit) if fits else None

"""Loads, stores and constants."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from fastel._runtime.simd.target import (
    BLOCK_REGISTERS,
    INT32,
    Vector,
    address_of,
    call_llvm,
    spread,
    vector_of,
)


def _loader(registers: int) -> Any:
    def read(_: Any, array: Any, index: Any) -> Any:
        kind = vector_of(array, registers)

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


load, load_pair, load_block = _loader(1), _loader(2), _loader(BLOCK_REGISTERS)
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
            data = context.make_array(array)(context, builder, args[0]).data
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

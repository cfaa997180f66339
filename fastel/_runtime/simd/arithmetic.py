"""Operations lane by lane, and reductions over the lanes."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic, lower_builtin, type_callable

from fastel._runtime.simd.target import (
    INT32,
    REGISTER_BYTES,
    Vector,
    call_llvm,
    is_avx512,
    llvm,
    shuffle,
    spread,
)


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

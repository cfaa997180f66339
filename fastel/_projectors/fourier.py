"""Fast Fourier transforms of eight signals at once, one in each lane of a vector.

A complex value is eight real parts and then eight imaginary ones, so a butterfly needs no shuffle.
The transforms work in place and never sort (Gentleman and Sande, AFIPS 29, 563, 1966): a spectrum
stays in digit-reversed order. A library's transform would need its own copy between every two of a
kernel's steps.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from fastel._checks import Array
from fastel._runtime import simd as v
from fastel._runtime.jit import inline

LANES = 8
CELL = 2 * LANES
"""The numbers in a complex value."""

_CACHED = 256  # complex values that stay in the first cache for all their remaining passes
_SINE_3 = math.sin(2 * math.pi / 3)
_COSINES_5 = math.cos(2 * math.pi / 5), math.cos(4 * math.pi / 5)
_SINES_5 = math.sin(2 * math.pi / 5), math.sin(4 * math.pi / 5)

Complex = tuple[v.Vector, v.Vector]
zeros = v.run_of(LANES)


class Plan(NamedTuple):
    """How to transform one length."""

    passes: Array
    """Rows of: the first value, the end, the radix, the stride, and the first twiddle."""
    twiddles: Array
    places: Array
    """The flat index at which each frequency lies."""


@functools.lru_cache(maxsize=8)
def plan(length: int, dtype: np.dtype[np.floating]) -> Plan:
    """For a length whose prime factors are 2, 3 and 5."""
    levels, twiddles, places, size = [], [np.zeros(0, complex)], np.zeros(1, np.int64), length
    while size > 1:
        radix = next(r for r in (5, 3, 4, 2) if size % r == 0)
        stride = size // radix
        levels.append((size, radix, stride, 2 * sum(map(len, twiddles))))
        turns = np.outer(np.arange(stride), np.arange(1, radix)).ravel() / size
        twiddles.append(np.exp(-2j * np.pi * turns))
        places, size = np.add.outer(np.arange(radix) * stride, places).ravel(), stride

    def depth_first(first: int, level: int) -> list[tuple[int, ...]]:
        size, _, stride, _ = levels[level]
        if size <= _CACHED:
            return [(first, first + size, *rest) for _, *rest in levels[level:]]
        parts = (depth_first(at, level + 1) for at in range(first, first + size, stride))
        return [(first, first + size, *levels[level][1:]), *(row for one in parts for row in one)]

    table = np.concatenate(twiddles).view(np.float64).astype(dtype)
    return Plan(np.array(depth_first(0, 0), np.int64), table, places * CELL)


@inline
def load(values: Array, at: int) -> Complex:
    return v.load_like(values, at, zeros(values)), v.load_like(values, at + LANES, zeros(values))


@inline
def store(values: Array, at: int, z: Complex) -> None:
    v.store(values, at, z[0])
    v.store(values, at + LANES, z[1])


@inline
def times(z: Complex, real: float, imaginary: float) -> Complex:
    return v.fma(z[0], real, z[1] * -imaginary), v.fma(z[0], imaginary, z[1] * real)


@inline
def scaled(z: Complex, factor: Any) -> Complex:
    return z[0] * factor, z[1] * factor


@inline
def added(z: Complex, factor: float, to: Complex) -> Complex:
    """``z * factor + to``."""
    return v.fma(z[0], factor, to[0]), v.fma(z[1], factor, to[1])


@inline
def _both(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    """``a + b`` and ``a - b``."""
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inline
def _turned(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    """``a - ib`` and ``a + ib``."""
    return (a[0] + b[1], a[1] - b[0]), (a[0] - b[1], a[1] + b[0])


Butterfly = tuple[Array, int, int, Array, int, bool]
"""Values, the first index and the step; twiddles and the first index; whether those apply."""


@inline
def _twiddled(fly: Butterfly, leg: int, z: Complex) -> Complex:
    at = fly[4] + 2 * leg - 2
    return times(z, fly[3][np.uint64(at)], fly[3][np.uint64(at + 1)]) if fly[5] and leg else z


@inline
def _take(fly: Butterfly, leg: int) -> Complex:
    return _twiddled(fly, leg, load(fly[0], fly[1] + leg * fly[2]))


@inline
def _put(fly: Butterfly, leg: int, z: Complex) -> None:
    store(fly[0], fly[1] + leg * fly[2], _twiddled(fly, leg, z))


@inline
def _put_two(fly: Butterfly, one: int, other: int, values: tuple[Complex, Complex]) -> None:
    _put(fly, one, values[0])
    _put(fly, other, values[1])


@inline
def _butterfly(radix: int, source: Butterfly, target: Butterfly) -> None:
    first = _take(source, 0)
    if radix == 2:
        _put_two(target, 0, 1, _both(first, _take(source, 1)))
    elif radix == 3:
        total, gap = _both(_take(source, 1), _take(source, 2))
        _put(target, 0, _both(first, total)[0])
        _put_two(target, 1, 2, _turned(added(total, -0.5, first), scaled(gap, _SINE_3)))
    elif radix == 4:
        even, odd = _both(first, _take(source, 2)), _both(_take(source, 1), _take(source, 3))
        _put_two(target, 0, 2, _both(even[0], odd[0]))
        _put_two(target, 1, 3, _turned(even[1], odd[1]))
    else:
        a, b = _both(_take(source, 1), _take(source, 4)), _both(_take(source, 2), _take(source, 3))
        _put(target, 0, _both(first, _both(a[0], b[0])[0])[0])
        level = added(a[0], _COSINES_5[0], added(b[0], _COSINES_5[1], first))
        _put_two(target, 1, 4, _turned(level, added(a[1], _SINES_5[0], scaled(b[1], _SINES_5[1]))))
        level = added(a[0], _COSINES_5[1], added(b[0], _COSINES_5[0], first))
        _put_two(target, 2, 3, _turned(level, added(a[1], _SINES_5[1], scaled(b[1], -_SINES_5[0]))))


@inline
def _sweep(values: Array, how: Plan, index: int, radix: int, before: bool, after: bool) -> None:
    row = how.passes[index]
    step, twiddles = row[3] * CELL, how.twiddles
    for block in range(row[0] * CELL, row[1] * CELL, radix * step):
        turn = row[4]
        for at in range(block, block + step, CELL):
            source = values, at, step, twiddles, turn, before
            _butterfly(radix, source, (values, at, step, twiddles, turn, after))
            turn += 2 * radix - 2


@inline
def transform(values: Array, how: Plan, from_places: bool) -> None:
    """The forward transform, from natural order to the plan's places, or else from those."""
    for count in range(len(how.passes)):
        index = len(how.passes) - 1 - count if from_places else count
        radix = how.passes[index, 2]
        if radix == 4 and how.passes[index, 3] == 1:  # each case is a loop of its own
            _sweep(values, how, index, 4, False, False)
        elif radix == 4:
            _sweep(values, how, index, 4, from_places, not from_places)
        elif radix == 2:  # always the last, so its twiddles are ones
            _sweep(values, how, index, 2, False, False)
        elif radix == 3:
            _sweep(values, how, index, 3, from_places, not from_places)
        else:
            _sweep(values, how, index, 5, from_places, not from_places)

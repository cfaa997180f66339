"""Neumann stencils and their weights, fused row by row on (slices, rows, columns) arrays.

A Neumann end repeats the last pixel, so every formula holds with its indices clamped. Arrays come
flat. Weights hold one stack for each axis: x, y and, if slices are coupled, z. An empty array
switches its term off.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from fastel._checks import Array
from fastel._runtime import simd as v
from fastel._runtime.jit import Worker, inline, parallel, split


@inline
def _around(index: int, count: int) -> tuple[int, int]:
    return max(index - 1, 0), min(index + 1, count - 1)


@inline
def _reach(index: int, count: int, stride: int) -> tuple[int, int, int, int]:
    """The offsets of the two pixels before and the two after, mirrored at the ends."""
    before, after = _around(index, count)
    far_before = _around(before, count)[0] if index else after
    far_after = _around(after, count)[1] if index < count - 1 else before
    return (
        (far_before - index) * stride,
        (before - index) * stride,
        (after - index) * stride,
        (far_after - index) * stride,
    )


@inline
def _along(
    u: Array, first: Array, second: Array, at: int, plane: int, reach: Any, total: Any
) -> Any:
    """Add ``D* P D u + L* Q L u`` along one axis, whose weights start at ``plane``."""
    centre = v.load_like(u, at, total)
    before, after = v.load_like(u, at + reach[1], total), v.load_like(u, at + reach[2], total)
    fall, rise, weight = centre - before, after - centre, plane + at
    if plane < len(first):
        total += v.load_like(first, weight + reach[1], total) * fall
        total -= v.load_like(first, weight, total) * rise
    if plane < len(second):
        own = v.load_like(second, weight, total) * (rise - fall)
        low = fall - (before - v.load_like(u, at + reach[0], total))
        high = (v.load_like(u, at + reach[3], total) - after) - rise
        total += v.load_like(second, weight + reach[1], total) * low - own
        total += v.load_like(second, weight + reach[2], total) * high - own
    return total


@inline
def _stencil(
    u: Array, first: Array, second: Array, at: int, x: Any, y: Any, z: Any, zero: Any
) -> Any:
    """``R u`` at one pixel, or at a vector of them if ``zero`` is one."""
    along_x = _along(u, first, second, at, np.intp(0), x, zero)
    total = _along(u, first, second, at, len(u), y, along_x)
    if 2 * len(u) < max(len(first), len(second)):
        total = _along(u, first, second, at, 2 * len(u), z, total)
    return total


@parallel(balance=True)
def apply(
    worker: Worker,
    u: Array,
    first: Array,
    second: Array,
    shape: tuple[int, int, int],
    own: float,
    alpha: float,
    out: Array,
) -> None:
    """``out = own * u + alpha * R u``."""
    slices, rows, columns = shape
    lanes, cast = v.width(u), u.dtype.type
    one = np.intp(1)  # as a literal, it would have each helper compiled once more
    inner = columns - 4 if columns - 4 >= lanes else 0
    for line in split(worker, slices * rows):
        y, z = _reach(line % rows, rows, columns), _reach(line // rows, slices, rows * columns)
        for step in range(0, inner, lanes):
            at = line * columns + 2 + min(step, inner - lanes)  # the last vector overlaps
            total = _stencil(u, first, second, at, (-2 * one, -one, one, 2 * one), y, z, v.zeros(u))
            v.store(out, at, v.load(u, at) * own + total * alpha)
        for end in range(columns - inner):
            column = end if end < 2 else end + inner
            at, x = line * columns + column, _reach(column, columns, one)
            out[at] = cast(own) * u[at] + cast(alpha) * _stencil(
                u, first, second, at, x, y, z, cast(0)
            )


@inline
def _neighbours(line: int, shape: tuple[int, int, int], axis: int) -> tuple[int, int]:
    """Where the rows before and after this one start, along y (axis 1) or z (axis 2)."""
    slices, rows, columns = shape
    index, count, stride = (line % rows, rows, 1) if axis == 1 else (line // rows, slices, rows)
    before, after = _around(index, count)
    return (line + (before - index) * stride) * columns, (line + (after - index) * stride) * columns


@inline
def _edge_weight(difference: Any, one: Any, squared: bool) -> Any:
    weight = one / (one + difference * difference)
    return weight * weight if squared else weight


@parallel(balance=True)
def edge_weights(
    worker: Worker,
    u: Array,
    shape: tuple[int, int, int],
    gains: Array,
    strengths: Array,
    squared: bool,
    out: Array,
) -> None:
    """``strength / (1 + (gain * centred difference)^2)``, or its square, for each axis."""
    slices, rows, columns = shape
    one = u.dtype.type(1)
    for line in split(worker, slices * rows):
        at, gain = line * columns, gains[line // rows, 0]
        for c in range(columns - 2):
            step = u[np.uint64(at + c + 2)] - u[np.uint64(at + c)]
            out[np.uint64(at + c + 1)] = _edge_weight(gain * step, one, squared)
        for c in (0, columns - 1):
            left, right = _around(c, columns)
            out[at + c] = _edge_weight(gain * (u[at + right] - u[at + left]), one, squared)
        for axis in range(1, len(strengths)):
            a, b = _neighbours(line, shape, axis)
            gain, strength, start = gains[line // rows, axis], strengths[axis], axis * len(u) + at
            for c in range(columns):
                step = u[np.uint64(b + c)] - u[np.uint64(a + c)]
                out[np.uint64(start + c)] = strength * _edge_weight(gain * step, one, squared)


@parallel(balance=True)
def gradient_weights(
    worker: Worker,
    u: Array,
    shape: tuple[int, int, int],
    scales: Array,
    strengths: Array,
    smooth: float,
    least: float,
    slope: Array,
    curvature: Array,
    first: Array,
    second: Array,
) -> None:
    """Weights from forward differences ``g``, taken in units of each slice's scale.

    ``first`` is ``slope / sqrt(max(g^2 + smooth, least))``, and ``second``, if it has room,
    is ``curvature / (g^2 + 1)^1.5``.
    """
    slices, rows, columns = shape
    cast = u.dtype.type
    for line in split(worker, slices * rows):
        at, unit = line * columns, cast(1 / scales[line // rows])
        for c in range(columns - 1):
            step = unit * (u[np.uint64(at + c + 1)] - u[np.uint64(at + c)])
            first[np.uint64(at + c)] = step * step
        first[at + columns - 1] = 0
        for axis in range(1, len(strengths)):
            after, strength = _neighbours(line, shape, axis)[1], strengths[axis]
            for c in range(columns):
                step = unit * (u[np.uint64(after + c)] - u[np.uint64(at + c)])
                first[np.uint64(at + c)] += strength * step * step
        if len(second):
            factor = cast(curvature[line // rows])
            for c in range(columns):
                square = first[np.uint64(at + c)] + cast(1)
                weight = factor / (square * np.sqrt(square))
                second[np.uint64(at + c)] = second[np.uint64(len(u) + at + c)] = weight
        factor = cast(slope[line // rows])
        for c in range(columns):
            square = max(first[np.uint64(at + c)] + cast(smooth), cast(least))
            first[np.uint64(at + c)] = factor / np.sqrt(square)
        for axis in range(1, len(strengths)):
            strength, start = strengths[axis], axis * len(u) + at
            for c in range(columns):
                first[np.uint64(start + c)] = strength * first[np.uint64(at + c)]


@parallel(balance=True)
def diagonal(
    worker: Worker, first: Array, second: Array, shape: tuple[int, int, int], out: Array
) -> None:
    """The diagonal of ``R``, for preconditioning: it is a little too large along the border."""
    slices, rows, columns = shape
    size, four = len(out), out.dtype.type(4)
    for line in split(worker, slices * rows):
        at = line * columns
        for c in range(columns):
            out[np.uint64(at + c)] = 0
        for axis in range(max(len(first), len(second)) // size):
            a, b = _neighbours(line, shape, axis)
            if axis == 0:  # a row's ends borrow from the next row, and the array's from their own
                a, b = max(at - 1, 0), min(at + 1, size - columns)
            plane = axis * size
            if plane < len(second):
                for c in range(columns):
                    sides = second[np.uint64(plane + a + c)] + second[np.uint64(plane + b + c)]
                    out[np.uint64(at + c)] += sides + four * second[np.uint64(plane + at + c)]
            if plane < len(first):
                for c in range(columns):
                    sides = first[np.uint64(plane + a + c)] + first[np.uint64(plane + at + c)]
                    out[np.uint64(at + c)] += sides

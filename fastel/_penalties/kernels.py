"""Neumann stencils and their weights, fused row by row on (slices, rows, columns) arrays.

A Neumann end repeats the last pixel, so every formula holds with its indices clamped. Arrays come
flat. Weights hold one stack for each axis: x, y and, if slices are coupled, z. An empty array
switches its term off.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from fastel._checks import Array
from fastel._jit import Worker, inline, parallel, split

_BAND = 8


@inline
def _around(index: int, count: int) -> tuple[int, int]:
    return max(index - 1, 0), min(index + 1, count - 1)


@inline
def _bend(u: Array, at: int, before: int, after: int) -> Any:
    centre = u[np.uint64(at)]
    return (u[np.uint64(before)] - centre) + (u[np.uint64(after)] - centre)


@inline
def _second_across(
    u: Array, q: Array, at: int, plane: int, index: int, count: int, stride: int, total: Array
) -> None:
    """Add ``L* Q L u`` along an axis other than x to the row that starts at ``at``."""
    before, after = _around(index, count)
    a, b = at + (before - index) * stride, at + (after - index) * stride
    aa = at + (_around(before, count)[0] - index) * stride
    bb = at + (_around(after, count)[1] - index) * stride
    # At an end, the flux on the outer side is the row's own.
    ab, ba = (at if before < index else b), (at if after > index else a)
    for c in range(len(total)):
        own = q[np.uint64(plane + at + c)] * _bend(u, at + c, a + c, b + c)
        low = q[np.uint64(plane + a + c)] * _bend(u, a + c, aa + c, ab + c)
        high = q[np.uint64(plane + b + c)] * _bend(u, b + c, ba + c, bb + c)
        total[c] += (low - own) + (high - own)


@inline
def _first_across(
    u: Array, p: Array, at: int, plane: int, index: int, count: int, stride: int, total: Array
) -> None:
    """Add ``D* P D u`` along an axis other than x."""
    before, after = _around(index, count)
    a, b = at + (before - index) * stride, at + (after - index) * stride
    for c in range(len(total)):
        centre = u[np.uint64(at + c)]
        low = p[np.uint64(plane + a + c)] * (centre - u[np.uint64(a + c)])
        total[c] += low + p[np.uint64(plane + at + c)] * (centre - u[np.uint64(b + c)])


@parallel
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
    """``out = own * u + alpha * R u`` on flat arrays."""
    slices, rows, columns = shape
    size, cast = len(u), u.dtype.type
    for band in split(worker, (slices * rows + _BAND - 1) // _BAND):
        scratch = np.zeros((3, columns + 2), u.dtype)
        total, row, flux = scratch[0, :columns], scratch[1], scratch[2]
        for line in range(band * _BAND, min((band + 1) * _BAND, slices * rows)):
            z, y, at = line // rows, line % rows, line * columns
            for c in range(columns):
                row[c + 1], total[c] = u[np.uint64(at + c)], 0
            row[0], row[columns + 1] = row[1], row[columns]
            if len(second):
                for c in range(columns):
                    flux[c + 1] = second[np.uint64(at + c)] * _bend(row, c + 1, c, c + 2)
                flux[0], flux[columns + 1] = flux[1], flux[columns]
                for c in range(columns):
                    total[c] = _bend(flux, c + 1, c, c + 2)
            if len(first):
                flux[0] = 0
                for c in range(columns):
                    flux[c + 1] = first[np.uint64(at + c)] * (row[c + 2] - row[c + 1])
                for c in range(columns):
                    total[c] += flux[c] - flux[c + 1]
            for axis in range(1, 3):
                index, count, stride = (
                    (y, rows, columns) if axis == 1 else (z, slices, rows * columns)
                )
                if axis * size < len(second):
                    _second_across(u, second, at, axis * size, index, count, stride, total)
                if axis * size < len(first):
                    _first_across(u, first, at, axis * size, index, count, stride, total)
            for c in range(columns):
                out[np.uint64(at + c)] = cast(own) * row[c + 1] + cast(alpha) * total[c]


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


@parallel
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
    for task in split(worker, slices * rows):
        line = task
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


@parallel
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
    for task in split(worker, slices * rows):
        line = task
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


@parallel
def diagonal(
    worker: Worker, first: Array, second: Array, shape: tuple[int, int, int], out: Array
) -> None:
    """The diagonal of ``R``, for preconditioning: it is a little too large along the border."""
    slices, rows, columns = shape
    size, four = len(out), out.dtype.type(4)
    for task in split(worker, slices * rows):
        line = task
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

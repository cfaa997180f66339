"""The weight of a pixel in a ray of any direction, as in `reference`, for a vector of rows.

A ray is a row of a table: where its left edge meets row 0, that edge's slope, the same two for its
right edge, and its source. Thin rays have a left edge only.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from fastel._checks import Array
from fastel._projectors.grid import LINEAR, MIN_SPREAD, STRIP
from fastel._runtime import simd as v
from fastel._runtime.jit import inline


@inline
def span(kernel: int, rays: Array, ray: int, top: int, count: int) -> tuple[float, float]:
    """The lowest and highest column position that a ray covers in ``count`` rows from ``top``."""
    start, run = rays[ray, 0] + rays[ray, 1] * top, rays[ray, 1] * (count - 1)
    low, high = start + min(run, 0.0), start + max(run, 0.0)
    if kernel == STRIP:
        start, run = rays[ray, 2] + rays[ray, 3] * top, rays[ray, 3] * (count - 1)
        spread = 0.5 * max(abs(rays[ray, 1]), abs(rays[ray, 3])) - 0.5
        low = min(low, start + min(run, 0.0)) - spread
        high = max(high, start + max(run, 0.0)) + spread
    return low, high


@inline
def spreads(kernel: int, rays: Array, ray: int, like: Array) -> Any:
    """How many columns each edge covers in one row, and the inverses."""
    cast = like.dtype.type
    left = right = cast(max(abs(rays[ray, 1]), MIN_SPREAD))
    if kernel == STRIP:
        right = cast(max(abs(rays[ray, 3]), MIN_SPREAD))
    return left, cast(1) / left, right, cast(1) / right


@inline
def locate(kernel: int, rays: Array, ray: int, top: int, column: int, like: Array) -> Any:
    """The ray in the rows from ``top``, relative to a nearby column so that float32 suffices."""
    rows = v.iota(like)
    left = v.fma(rows, rays[ray, 1], rays[ray, 0] + rays[ray, 1] * top - column)
    right = source = height = left
    if kernel == STRIP:
        right = v.fma(rows, rays[ray, 3], rays[ray, 2] + rays[ray, 3] * top - column)
        source = v.zeros(like) + (rays[ray, 4] - column)
        height = rows + (top - rays[ray, 5])
    return left, right, source, v.maximum(height * height, 0.01)


@inline
def thin_weight(kernel: int, x: Any, inverse_spread: Any) -> Any:
    """The weight of a pixel whose centre is ``x`` from a thin ray."""
    if kernel == LINEAR:
        return v.maximum(1.0 - v.absolute(x), 0.0)
    return v.saturate(v.fma(0.5 - v.absolute(x), inverse_spread, 0.5))


@inline
def corners(located: Any, spread: Any, border: Any) -> Any:
    """Twice the area that a strip's slanted edges carry leftwards over a border between pixels."""
    left = v.maximum(spread[0] * np.float32(0.5) - v.absolute(located[0] - border), 0.0)
    right = v.maximum(spread[2] * np.float32(0.5) - v.absolute(located[1] - border), 0.0)
    return right * right * spread[3] - left * left * spread[1]


@inline
def strip_weight(fan: bool, located: Any, border: Any, carried: Any) -> Any:
    """The weight of the pixel right of ``border``: an upright strip's, plus the net `corners`."""
    left = v.saturate(located[0] - border)
    right = v.saturate(located[1] - border)
    area = v.absolute(v.fma(carried, 0.5, right - left))
    if not fan:
        return area
    across = located[2] - 0.5 - border  # a wedge widens with the distance from its source
    return area / v.sqrt(v.fma(across, across, located[3]))


@inline
def weight(kernel: int, fan: bool, place: Any, offset: Any) -> Any:
    """The weights of the pixels ``offset`` columns from where `taps` placed the ray."""
    located, spread = place
    if kernel != STRIP:
        return thin_weight(kernel, located[0] - offset, spread[1])
    carried = corners(located, spread, offset - 0.5) - corners(located, spread, offset + 0.5)
    return strip_weight(fan, located, offset - 0.5, carried)


@inline
def taps(kernel: int, rays: Array, ray: int, top: int, count: int, like: Array) -> Any:
    """Row by row: a base column, the ray there, its first pixel from the base, and how many."""
    low, _ = span(kernel, rays, ray, top, count)
    base = np.int64(low)
    located = locate(kernel, rays, ray, top, base, like)
    place = located, spreads(kernel, rays, ray, like)
    if kernel != STRIP:
        return base, place, v.floor(located[0]), 2
    spread = max(abs(rays[ray, 1]), abs(rays[ray, 3]))
    gap, growth = rays[ray, 2] - rays[ray, 0], rays[ray, 3] - rays[ray, 1]
    widest = max(abs(gap + growth * top), abs(gap + growth * (top + count - 1)))
    first = v.floor(v.minimum(located[0], located[1]) + (0.5 - 0.5 * spread))
    return base, place, first, np.int64(widest + spread) + 2

"""The weight of a pixel in a ray of any direction, for a vector of rows at once.

A ray is a row of a table: where its left edge meets row 0, that edge's slope, the same two for its
right edge, and its source. Thin rays have a left edge only.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from fastel import _simd as v
from fastel._checks import Array
from fastel._jit import inline
from fastel._projectors.lines import LINEAR, MIN_SPREAD, SIDDON, STRIP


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
def locate(kernel: int, rays: Array, ray: int, top: int, column: int, like: Array) -> Any:
    """The ray in the rows from ``top``, relative to a nearby column so that float32 suffices."""
    rows, cast = v.iota(like), like.dtype.type
    left = v.fma(rows, rays[ray, 1], rays[ray, 0] + rays[ray, 1] * top - column)
    left_spread = right_spread = cast(max(abs(rays[ray, 1]), MIN_SPREAD))
    right = source = height = left
    if kernel == STRIP:
        right = v.fma(rows, rays[ray, 3], rays[ray, 2] + rays[ray, 3] * top - column)
        right_spread = cast(max(abs(rays[ray, 3]), MIN_SPREAD))
        source = v.zeros(like) + (rays[ray, 4] - column)
        height = rows + (top - rays[ray, 5])
    one = cast(1)
    return (
        left,
        left_spread,
        one / left_spread,
        right,
        right_spread,
        one / right_spread,
        source,
        height,
    )


@inline
def _ramp(x: Any, spread: Any, inverse: Any) -> Any:
    """``max(x, 0)`` averaged over ``spread``."""
    part = v.minimum(v.maximum(v.fma(x, inverse, 0.5), 0.0), 1.0)
    return part * v.fma(0.5 - 0.5 * part, spread, x)


@inline
def _area_before(x: Any, spread: Any, inverse: Any) -> Any:
    """The part of a pixel that lies left of an edge at ``x`` from its centre."""
    near = 0.5 - v.absolute(x)
    smaller = _ramp(near, spread, inverse) - _ramp(near - 1.0, spread, inverse)
    return v.by_sign(x, smaller, 1.0 - smaller)


@inline
def weight(kernel: int, fan: bool, located: Any, offset: Any) -> Any:
    """The weights of the pixels ``offset`` columns from where the ray was located."""
    left, left_spread, left_inverse, right, right_spread, right_inverse, source, height = located
    if kernel == LINEAR:
        return v.maximum(1.0 - v.absolute(left - offset), 0.0)
    if kernel == SIDDON:
        inside = v.fma(0.5 - v.absolute(left - offset), left_inverse, 0.5)
        return v.minimum(v.maximum(inside, 0.0), 1.0)
    area = v.absolute(
        _area_before(right - offset, right_spread, right_inverse)
        - _area_before(left - offset, left_spread, left_inverse)
    )
    if not fan:
        return area
    across = source - offset  # a wedge widens with the distance from its source
    return area / v.sqrt(v.maximum(v.fma(across, across, height * height), 0.25))


@inline
def taps(kernel: int, rays: Array, ray: int, top: int, count: int, like: Array) -> Any:
    """Row by row: a base column, the ray there, its first pixel from the base, and how many."""
    low, _ = span(kernel, rays, ray, top, count)
    base = np.int64(low)
    located = locate(kernel, rays, ray, top, base, like)
    if kernel != STRIP:
        return base, located, v.floor(located[0]), 2
    spread = max(abs(rays[ray, 1]), abs(rays[ray, 3]))
    gap, growth = rays[ray, 2] - rays[ray, 0], rays[ray, 3] - rays[ray, 1]
    widest = max(abs(gap + growth * top), abs(gap + growth * (top + count - 1)))
    first = v.floor(v.minimum(located[0], located[3]) + (0.5 - 0.5 * spread))
    return base, located, first, np.int64(widest + spread) + 2

"""Rays worked out as they are needed, and walked over an image cut into 4 x 4 tiles.

A thin ray meets at most two tiles in each row or column of tiles that it steps through. Rays of
every direction so share one layout, which lets a view be projected without any preparation.
"""

from __future__ import annotations

import math

import numpy as np

from fastel import _simd as v
from fastel._checks import Array
from fastel._jit import inline
from fastel._projectors.footprints import span, spreads, weight
from fastel._projectors.lines import STRIP
from fastel._projectors.ray_tables import line

SIDE = 4
AREA = SIDE * SIDE
_ONE = 1 << 40  # a pixel: positions step as integers, which keeps the vector units free

# The columns of a ray after the six that `footprints` reads.
SCALE, TRANSPOSED, HALF_WIDTH, COLUMNS = 6, 7, 8, 9


@inline
def aim(
    kernel: int,
    fan: bool,
    views: Array,
    view: int,
    along: float,
    longest: int,
    pixel: float,
    ray: Array,
) -> None:
    """Describe the ray ``along`` bins from the middle. ``views`` are as `in_pixels` gives them."""
    axis = 1 if abs(line(fan, views, view, along, 0)[1]) > 1 else 0
    position, slope = line(fan, views, view, along, axis)
    stretch = math.sqrt(1 + slope * slope)
    ray[0], ray[1], ray[2], ray[3] = position, slope, position, slope
    ray[SCALE], ray[TRANSPOSED], ray[HALF_WIDTH] = pixel * stretch, axis, 1.0
    if kernel == STRIP:
        ray[0], ray[1] = line(fan, views, view, along - 0.5, axis)
        ray[2], ray[3] = line(fan, views, view, along + 0.5, axis)
        ray[4], ray[5] = views[view, axis], views[view, 1 - axis]
        gap, growth = ray[2] - ray[0], ray[3] - ray[1]
        width = math.atan2(growth, 1 + ray[1] * ray[3]) if fan else gap / stretch
        ray[SCALE] = pixel / abs(width)
        ray[HALF_WIDTH] += 0.5 * max(abs(gap), abs(gap + growth * longest)) + abs(growth)


@inline
def rows_met(
    rays: Array, ray: int, shift: float, low: int, high: int, rows: int
) -> tuple[int, int]:
    """The rows from which and until which a ray is near the columns ``low`` to ``high``."""
    slope, half = 0.5 * (rays[ray, 1] + rays[ray, 3]), rays[ray, HALF_WIDTH]
    start = 0.5 * (rays[ray, 0] + rays[ray, 2]) + slope * shift
    inverse = 1 / (slope if slope else 1e-20)
    one, other = (low - half - start) * inverse, (high + half - start) * inverse
    return int(min(max(min(one, other), 0), rows)), int(min(max(max(one, other) + 1, 0), rows))


@inline
def walk(
    kernel: int,
    fan: bool,
    tiles: Array,
    top: int,
    rays: Array,
    ray: int,
    values: tuple[float, ...] | None,
) -> float:
    """Follow a ray over ``tiles``, which start ``top`` tiles down the image. No scale applies.

    With ``values`` None, return its sum. Otherwise each tile has a plane for each of them, to which
    that value is added.
    """
    transposed, depth = rays[ray, TRANSPOSED] != 0, tiles.shape[2]
    down = tiles.shape[0], tiles.shape[1] * depth, top * SIDE
    right = tiles.shape[1], depth, 0
    (steps, step_stride, start), (count, stride, origin) = (
        (right, down) if transposed else (down, right)
    )
    first, last = rows_met(rays, ray, start, origin, origin + count * SIDE, steps * SIDE)
    if first >= last:
        return 0.0
    begin, end = first // SIDE, (last + SIDE - 1) // SIDE
    spread, total = spreads(kernel, rays, ray, tiles), v.zeros(tiles)
    for part in range(0, AREA, v.width(tiles)):
        rows = v.floor((v.iota(tiles) + part) * (1 / SIDE))
        columns = v.iota(tiles) + part - rows * SIDE
        along, across = (columns, rows) if transposed else (rows, columns)
        lefts, rights = along * rays[ray, 1] - across, along * rays[ray, 3] - across
        start_at = rays[ray, 0] + rays[ray, 1] * (start + begin * SIDE) - origin
        position, advance = int(start_at * _ONE), int(rays[ray, 1] * SIDE * _ONE)
        back = int(min(rays[ray, 1] * (SIDE - 1), 0.0) * _ONE)
        for step in range(begin, end):
            row = start + step * SIDE
            if kernel == STRIP:
                low, high = span(kernel, rays, ray, row, SIDE)
                tile = max(int(low - origin) // SIDE, 0)
                number = min(int(high + 1 - origin) // SIDE + 1, count) - tile
            else:
                tile, number = min(max((position + back) // (SIDE * _ONE), 0), count - 2), 2
            here = v.zeros(tiles) + (position - tile * (SIDE * _ONE))
            left = edge = source = height = v.fma(here, 1 / _ONE, lefts)
            position += advance
            if kernel == STRIP:
                column = origin + tile * SIDE
                edge = rights + (rays[ray, 2] + rays[ray, 3] * row - column)
                source, height = (rays[ray, 4] - column) - across, along + (row - rays[ray, 5])
            place = (left, edge, source, v.maximum(height * height, 0.01)), spread
            at = step * step_stride + tile * stride + part
            for index in range(number):
                share = weight(kernel, fan, place, np.float32(index * SIDE))
                if values is None:
                    total = v.fma(share, v.load(tiles, at), total)
                else:
                    for plane in range(len(values)):
                        to = at + plane * AREA
                        v.store(tiles, to, v.fma(share, values[plane], v.load(tiles, to)))
                at += stride
    return v.total(total)

"""Rays worked out as they are needed, and walked over an image cut into 4 x 4 tiles.

A thin ray meets at most two tiles in each row or column of tiles that it steps through. Rays of
every direction so share one layout, which lets a view be projected without any preparation.
"""

from __future__ import annotations

import math

from fastel._checks import Array
from fastel._projectors.planar.footprints import span, spreads, weight
from fastel._projectors.planar.lines import STRIP
from fastel._projectors.planar.ray_tables import line
from fastel._runtime import simd as v
from fastel._runtime.jit import inline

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
def _ramp(t: v.Vector, spread: float) -> v.Vector:
    """The integral up to ``t`` of a ramp that rises from 0 at 0 to ``spread`` at ``spread``."""
    risen = v.minimum(v.maximum(t, 0.0), spread)
    return risen * v.fma(risen, -0.5, t)


@inline
def _even_strip(x: v.Vector, reach: float, gap: float, spread: tuple[float, ...]) -> v.Vector:
    """A pixel's area in a strip ``gap`` wide and ``x`` away. Symmetry halves `weight`'s work."""
    t = reach - v.absolute(x)
    return (_ramp(t, spread[0]) - _ramp(t - 1.0, spread[0]) - _ramp(t - gap, spread[0])) * spread[1]


@inline
def walk(
    kernel: int,
    fan: bool,
    tiles: Array,
    top: int,
    rays: Array,
    ray: int,
    values: tuple[float, ...] | None,
    mask: Array | None,
) -> tuple[float, float]:
    """Follow a ray over ``tiles``, which start ``top`` tiles down the image. No scale applies.

    With ``values`` None, return its sum, and that over the like tiles of ``mask``. Otherwise each
    tile has a plane for each of the values, to which that one is added.
    """
    transposed, depth = rays[ray, TRANSPOSED] != 0, tiles.shape[2]
    down, right = (tiles.shape[0], tiles.shape[1] * depth, top * SIDE), (tiles.shape[1], depth, 0)
    steps, step_stride, start = right if transposed else down
    count, stride, origin = down if transposed else right
    first, last = rows_met(rays, ray, start, origin, origin + count * SIDE, steps * SIDE)
    if first >= last:
        return 0.0, 0.0
    begin, end = first // SIDE, (last + SIDE - 1) // SIDE
    slope, spread = rays[ray, 1], spreads(kernel, rays, ray, tiles)
    total = length = v.zeros(tiles)
    wedge, even = kernel == STRIP and fan, kernel == STRIP and not fan
    # Pixels within `reach` of the line have weight: of a strip's middle, or of a wedge's left edge.
    centre, gap, reach, number = rays[ray, 0], abs(rays[ray, 2] - rays[ray, 0]), 1.0, 2
    if even:
        centre, reach = (centre + rays[ray, 2]) / 2, (gap + spread[0] + 1) / 2
        number = min((int((SIDE - 1) * abs(slope) + 2 * reach) + SIDE - 1) // SIDE + 1, count)
    back = int((min(slope * (SIDE - 1), 0.0) + 1 - reach) * _ONE)
    for part in range(0, AREA, v.width(tiles)):
        rows = v.floor((v.iota(tiles) + part) * (1 / SIDE))
        columns = v.iota(tiles) + part - rows * SIDE
        along, across = (columns, rows) if transposed else (rows, columns)
        lefts, rights = along * slope - across, along * rays[ray, 3] - across
        position = int((centre + slope * (start + begin * SIDE) - origin) * _ONE)
        for step in range(begin, end):
            row = start + step * SIDE
            if wedge:
                low, high = span(kernel, rays, ray, row, SIDE)
                tile = max(int(low - origin) // SIDE, 0)
                number = min(int(high + 1 - origin) // SIDE + 1, count) - tile
            else:
                tile = min(max((position + back) // (SIDE * _ONE), 0), count - number)
            here = v.zeros(tiles) + (position - tile * (SIDE * _ONE))
            x = edge = source = height = v.fma(here, 1 / _ONE, lefts)
            position += int(slope * SIDE * _ONE)
            if wedge:
                column = origin + tile * SIDE
                edge = rights + (rays[ray, 2] + rays[ray, 3] * row - column)
                source, height = (rays[ray, 4] - column) - across, along + (row - rays[ray, 5])
            place = (x, edge, source, v.maximum(height * height, 0.01)), spread
            at, offset = step * step_stride + tile * stride + part, v.zeros(tiles)
            for _ in range(number):
                if even:
                    share = _even_strip(x - offset, reach, gap, spread)
                else:
                    share = weight(kernel, fan, place, offset)
                if mask is not None:
                    length = v.fma(share, v.load(mask, at), length)
                if values is None:
                    total = v.fma(share, v.load(tiles, at), total)
                else:
                    for plane in range(len(values)):
                        to = at + plane * AREA
                        v.store(tiles, to, v.fma(share, values[plane], v.load(tiles, to)))
                at, offset = at + stride, offset + SIDE
    return float(v.total(total)), 0.0 if mask is None else float(v.total(length))

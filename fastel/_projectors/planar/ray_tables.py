"""A scan as tables of rays, grouped by the axis that they step along and by their slope."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import Geometry
from fastel._projectors.planar.lines import LEAST_SLOPE, STRIP, Grid, in_pixels
from fastel._runtime import simd
from fastel._runtime.jit import Kernel, Worker, inline, parallel, split

_WIDEST_WEDGE = math.radians(40)  # beyond it, an edge of a bin may run along the rows


@dataclass(frozen=True)
class Family:
    """The rays that step along one axis and meet the image.

    They come in ``lanes + 1`` groups, whose slopes are nearest to ``2 * group / lanes - 1``.
    """

    transposed: bool
    shape: tuple[int, int]
    groups: Array  # where each starts, and where the last ends
    rays: Array  # see `footprints`
    reach: Array  # the first band that a ray meets, and one past the last
    scale: Array
    index: Array  # its place in the flat sinogram
    room: int  # the most pixels that a ray covers in a row
    bend: float  # the most that the slope of an edge differs from its ray's


@inline
def line(fan: bool, vectors: Array, view: int, along: float, axis: int) -> tuple[float, float]:
    """A ray's column in row 0 and its slope, where columns count along x or along y."""
    x = vectors[view, 2 + axis] + along * vectors[view, 4 + axis]
    y = vectors[view, 3 - axis] + along * vectors[view, 5 - axis]
    slope = (vectors[view, axis] - fan * x) / (vectors[view, 1 - axis] - fan * y)
    if abs(slope) < LEAST_SLOPE:
        slope = 0.0
    return x - slope * y, slope


@inline
def _rows_met(
    start: float, slope: float, margin: float, rows: int, columns: int
) -> tuple[int, int]:
    """The first row in which a line is within ``margin`` of the image, and one past the last."""
    inverse = 1 / (slope if slope else 1e-20)
    left, right = (-margin - start) * inverse, (columns + margin - start) * inverse
    first, last = min(left, right), max(left, right) + 1
    return int(min(max(first, 0.0), float(rows))), int(min(max(last, 0.0), float(rows)))


@functools.cache
def _tabulate(strip: bool, fan: bool, lanes: int) -> Kernel:
    """The kernel that lists each ray at its view's and group's cursor. With no room it counts."""

    @parallel
    def tabulate(
        worker: Worker,
        vectors: Array,
        shape: Array,
        bins: int,
        pixel_size: float,
        cursors: Array,
        widest: Array,
        rays: Array,
        reach: Array,
        scale: Array,
        index: Array,
    ) -> None:
        for view in split(worker, len(vectors)):
            for k in range(bins):
                along = k - (bins - 1) / 2
                axis = np.intp(abs(line(fan, vectors, view, along, np.intp(0))[1]) > 1)
                rows, columns = shape[axis], shape[1 - axis]
                start, slope = line(fan, vectors, view, along, axis)
                left, right, room = (start, slope), (start, slope), abs(slope)
                factor = math.sqrt(1 + slope * slope)
                if strip:
                    left = line(fan, vectors, view, along - 0.5, axis)
                    right = line(fan, vectors, view, along + 0.5, axis)
                    gap, growth = right[0] - left[0], right[1] - left[1]
                    room = max(abs(gap), abs(gap + growth * (rows + lanes)))
                    room += max(abs(left[1]), abs(right[1]))
                    width = abs(math.atan2(growth, 1 + left[1] * right[1]) if fan else gap / factor)
                    factor, widest[view, 1] = 1 / width, max(widest[view, 1], width)
                    widest[view, 2] = max(widest[view, 2], abs(growth))
                first, last = _rows_met(start, slope, 2 + room, rows, columns)
                if first == last:
                    continue
                widest[view, 0] = max(widest[view, 0], room)
                group = axis * (lanes + 1) + int((slope + 1) * (lanes / 2) + 0.5)
                ray = cursors[view, group]
                cursors[view, group] += 1
                if len(rays):
                    rays[ray, 0], rays[ray, 1] = left
                    if strip:
                        rays[ray, 2], rays[ray, 3] = right
                        rays[ray, 4], rays[ray, 5] = vectors[view, axis], vectors[view, 1 - axis]
                    reach[ray, 0], reach[ray, 1] = first // lanes, (last + lanes - 1) // lanes
                    scale[ray], index[ray] = pixel_size * factor, view * bins + k

    return tabulate


def families(
    geometry: Geometry, grid: Grid, kernel: int, dtype: np.dtype[np.floating]
) -> list[Family]:
    """Those of the upright and the transposed family that have rays."""
    lanes, strip, vectors = simd.lanes(dtype), kernel == STRIP, in_pixels(geometry, grid)
    widest = np.zeros((len(vectors), 3))

    def tabulate(cursors: Array, count: int) -> tuple[Array, ...]:
        rays, reach = np.empty((count, 6 if strip else 2)), np.empty((count, 2), np.int32)
        tables = rays, reach, np.empty(count, dtype), np.empty(count, np.intp)
        _tabulate(strip, geometry._divergent, lanes)(
            vectors, np.array(grid.shape), geometry.n_detectors, grid.pixel_size, cursors, widest,
            *tables,
        )  # fmt: skip
        return tables

    counts = np.zeros((len(vectors), 2 * (lanes + 1)), np.intp)
    tabulate(counts, 0)
    room, wedge, bend = widest.max(axis=0)
    if geometry._divergent and wedge > _WIDEST_WEDGE:
        raise ValueError("the strip kernel needs bins that subtend under 40 degrees")
    starts = np.concatenate([[0], np.cumsum(counts.T)])
    tables = tabulate(starts[:-1].reshape(counts.T.shape).T.copy(), starts[-1])
    found = []
    for axis, shape in enumerate((grid.shape, grid.shape[::-1])):
        groups = starts[:: len(vectors)][axis * (lanes + 1) :][: lanes + 2]
        rays, reach, scale, index = (table[groups[0] : groups[-1]] for table in tables)
        if len(rays):
            most = int(room) + 3 if strip else 2
            found.append(
                Family(bool(axis), shape, groups - groups[0], rays, reach, scale, index, most, bend)
            )
    return found

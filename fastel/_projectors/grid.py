"""A 2D scan on its grid of pixels: the rays as lines, the field of view, and tiles."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import Geometry, ParallelVectors, cross

LINEAR, SIDDON, STRIP = range(3)
KERNELS = {"linear": LINEAR, "siddon": SIDDON, "strip": STRIP}

MIN_SPREAD = 1e-6
"""The least width, in pixels, that a ray covers in a row. One on an edge is split evenly."""
LEAST_SLOPE = 1e-14
"""A smaller slope is zero, as cos(pi / 2) is not quite."""
POINT = 46
"""The binary point of positions, which step from band to band as integers."""
ONE = 1 << POINT


@dataclass(frozen=True)
class Grid:
    """Square pixels, centred on the rotation axis."""

    shape: tuple[int, int]
    pixel_size: float


def in_pixels(geometry: Geometry, grid: Grid) -> Array:
    """The scan's vectors as columns and rows, with points counted from the first pixel."""
    vectors = geometry._vectors() / ([grid.pixel_size, -grid.pixel_size] * 3)  # rows run down
    middle = [(grid.shape[1] - 1) / 2, (grid.shape[0] - 1) / 2]
    return vectors + ((middle if geometry._divergent else [0, 0]) + middle + [0, 0])


REACH = 1.4  # of the field of view: room for what lies outside, at twice the pixels
_AIR = 0.03  # of the mean line integral: a rim below this is empty


def _radii(geometry: Geometry) -> Array:
    """How far from the axis the rays at each end of the detector pass."""
    first, middle, step = np.split(geometry._vectors(), 3, axis=1)
    ends = middle + np.array([-0.5, 0.5])[:, None, None] * geometry.n_detectors * step
    rays = ends - first if geometry._divergent else first
    return np.median(np.abs(cross(ends, rays)) / np.hypot(rays[..., 0], rays[..., 1]), axis=1)


def field_of_view(geometry: Geometry, grid: Grid) -> Array:
    """Where every direction is measured."""
    y, x = (np.arange(n) - (n - 1) / 2 for n in grid.shape)
    return y[:, None] ** 2 <= (_radii(geometry).max() / grid.pixel_size) ** 2 - x**2


def margin_for(geometry: Geometry, grid: Grid, data: Array) -> int:
    """The pixels to add on each side, if the data hint that the object may leave the grid."""
    radii = _radii(geometry)
    # The outermost rays on the grid's rim or the detector's end, whichever comes first.
    radius = min(radii.max(), grid.pixel_size * (np.hypot(*grid.shape) / 2 + 2))
    if radius < radii.max():
        inset = np.maximum(radii - radius, 0) / geometry._pixel_size()
    else:
        inset = np.zeros(2)
    level = 0.0
    for side, view in zip((0, 1), (data, data[..., ::-1]), strict=True):
        if radii[side] >= 0.8 * radius:  # the near end of an offset detector cuts any object
            rim = view[..., : 2 + int(inset[side])][..., -2:]
            level = max(level, float(rim.mean()) - 3 * float(rim.std()) / np.sqrt(rim.size))
    if level <= _AIR * np.abs(data).mean():
        return 0
    wanted = radii.max() * (REACH if not inset.any() else 1.0) / grid.pixel_size
    return max(0, int(np.ceil(wanted - min(grid.shape) / 2)))


def centred_scan(geometry: Geometry, tile: Grid) -> ParallelVectors:
    """The same views on a detector that is centred on a tile, and just holds its shadow."""
    vectors = geometry._vectors() * [1, 1, 0, 0, 1, 1]
    width = math.hypot(*tile.shape) * tile.pixel_size / geometry._pixel_size()
    return ParallelVectors(vectors, math.ceil(width) + 2)


def shadows(geometry: Geometry, grid: Grid, points: Array) -> Array:
    """The detector index of each (row, column) in each view, as (points, views)."""
    ray, middle, step = np.split(geometry._vectors(), 3, axis=1)
    places = (points - (np.array(grid.shape) - 1) / 2)[:, None, ::-1] * [1, -1] * grid.pixel_size
    return (geometry.n_detectors - 1) / 2 + cross(places - middle, ray) / cross(step, ray)

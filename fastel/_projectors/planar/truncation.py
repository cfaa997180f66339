"""Whether an object leaves a 2D scan's field of view, which would show as a bright rim."""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import Geometry, cross
from fastel._projectors.planar.lines import Grid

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

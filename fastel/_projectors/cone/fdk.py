"""Filtered back-projection of circular scans (Feldkamp, Davis and Kress, JOSA A 1, 1984).

Each detector row is weighted and filtered as the mid-plane's would be, times the cosine of its
rays' slope. Views go through in blocks, so the data may stay on disk.
"""

from __future__ import annotations

import math

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import cross
from fastel._projectors.cone import columns as c
from fastel._projectors.cone import orbit
from fastel._projectors.cone.columns import TERMS
from fastel._projectors.cone.resample import Projections, straight_blocks
from fastel._projectors.cone.smear import column_length, smear
from fastel._projectors.cone.views import DIRECTION, FIRST, PER_COLUMN, PER_ROW, Views, Voxels, unit
from fastel._projectors.planar.filtering import filtered
from fastel._projectors.planar.lines import Grid
from fastel._projectors.planar.redundancy import ray_weights
from fastel._projectors.planar.system import Planar
from fastel._projectors.protocol import Window
from fastel._runtime import simd as v
from fastel._runtime.jit import Worker, parallel, split

_VIEW_COPIES, _WEIGHT_COPIES = 7, 20  # at most, of a block of views and of a sinogram


@parallel
def _tilt(worker: Worker, weights: Array, rays: Array, out: Array) -> None:
    """The mid-plane's weights for every row, times the cosine of each ray's slope."""
    for line in split(worker, out.shape[0] * out.shape[1]):
        row, view = divmod(line, out.shape[1])
        start, step = rays[view, FIRST], rays[view, PER_COLUMN]
        rise = (start[0] + row * rays[view, PER_ROW, 0]) ** 2
        for column in range(0, out.shape[2], v.width(out)):
            places, count = v.iota(out) + column, out.shape[2] - column
            y, x = v.fma(places, step[1], start[1]), v.fma(places, step[2], start[2])
            level = x * x + y * y
            weight = v.load_some(weights, view * out.shape[2] + column, count)
            v.store_some(
                out, line * out.shape[2] + column, weight * v.sqrt(level / (level + rise)), count
            )


def smeared(views: Views, grid: Voxels, data: Array) -> Array:
    """FDK's back-projection alone, of views that are weighted and filtered already."""
    if not orbit.side_on(views):
        raise ValueError(f"FDK needs a scan about the z axis, but {orbit.objection(views)}")
    flat, read = straight_blocks(views, data, data.dtype)
    flat = flat.cropped(range(flat.shape[0]), range(-1, flat.shape[1] + 1))
    return smear(flat, grid, lambda part: np.pad(read(part), [(0, 0), (0, 0), (1, 1)]), data.dtype)


def _margin(flat: Views, grid: Voxels) -> int:
    """The columns beyond each end from which the filter's tails reach the image's corners."""
    shadow, columns = flat.shadow(grid), flat.shape[1]
    beyond = np.inf if shadow is None else max(-shadow[0, 1], shadow[1, 1] - columns + 1)
    return math.ceil(np.clip(beyond, 1, 2 * columns))


def peak_bytes(views: Views, grid: Voxels, dtype: np.dtype[np.floating]) -> int:
    """The most memory that `fdk` holds, its result included."""
    flat = orbit.straightened(views)[0]
    (rows, columns), (slices, height, width) = flat.shape, grid.shape
    voxels, rays = height * width * column_length(slices, dtype), len(flat) * columns
    block = TERMS * (columns + 2 * _margin(flat, grid))
    scratch = block * (rows * _VIEW_COPIES + 2 * c.padding(dtype))
    # The allocator may keep the scratch while the volume is copied, so the two are added.
    return max(2 * voxels + scratch + rays, _WEIGHT_COPIES * rays) * dtype.itemsize


def fdk(
    views: Views, grid: Voxels, data: Projections, window: Window, dtype: np.dtype[np.floating]
) -> Array:
    """The volume, for a scan to which `orbit.objection` has none."""
    flat, read = straight_blocks(views, data, dtype)
    rows, columns = flat.shape
    plane = orbit.mid_plane(flat.seen_from(orbit.axis(flat)))
    first, middle, step = flat.parts[:3, :, :2]
    gain = 1 / np.abs(cross(middle - first if flat.divergent else unit(first), step))
    weights = ray_weights(Planar(plane, Grid((1, 1), 1.0), "linear", dtype)) * gain[:, None]
    weights = np.broadcast_to(weights, (len(flat), columns)).astype(dtype, "C")
    rays = flat.rays(grid)[:, DIRECTION] * grid.size
    rays /= np.abs(rays).max()  # whatever the unit, squares then fit float32
    margin = _margin(flat, grid)

    def sharpened(part: slice) -> Array:
        block = read(part)
        tilted = np.empty(block.shape, dtype)
        _tilt(weights[part], rays[part], tilted)
        return filtered(np.asarray(block, dtype), tilted, window, margin)

    return smear(
        flat.cropped(range(rows), range(-margin, columns + margin)), grid, sharpened, dtype
    )

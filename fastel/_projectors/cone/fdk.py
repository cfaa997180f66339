"""Filtered back-projection of circular scans (Feldkamp, Davis and Kress, JOSA A 1, 1984).

Each detector row is weighted and filtered as the mid-plane's would be, times the cosine of its
rays' slope. Views go through in blocks, so the data may stay on disk.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from fastel import _simd as v
from fastel._checks import Array
from fastel._geometry import cross
from fastel._jit import Worker, inline, parallel, split
from fastel._projectors.cone import columns as c
from fastel._projectors.cone import orbit
from fastel._projectors.cone.columns import TERMS
from fastel._projectors.cone.views import DIRECTION, FIRST, PER_COLUMN, PER_ROW, Views, Voxels, unit
from fastel._projectors.filtering import filtered
from fastel._projectors.lines import Grid
from fastel._projectors.planar import Planar
from fastel._projectors.redundancy import ray_weights
from fastel._projectors.system import Window

BLOCK = 2 * TERMS
"""The views that are filtered and held at once."""
_TILE = 8  # the side of a square of voxel columns, whose shadows stay in cache
_NEAREST = 1e-3  # the depth below which a voxel counts as at or behind the source


class Projections(Protocol):
    """(rows, views, columns), of which only ``data[:, start:stop]`` is taken."""

    def __getitem__(self, key: tuple[slice, slice], /) -> Array: ...


@parallel
def _smear(
    worker: Worker, data: Array, rows: int, maps: Array, volume: Array, slices: int, tables: Array
) -> None:
    table, last, apart = tables[worker[0]], data.shape[1] - 1, data.shape[2]
    height, width = volume.shape[:2]
    across = (width + _TILE - 1) // _TILE
    for tile in split(worker, (height + _TILE - 1) // _TILE * across):
        top, side = tile // across * _TILE, tile % across * _TILE
        for first in range(0, len(maps), TERMS):
            terms = min(TERMS, len(maps) - first)
            for y in range(top, min(top + _TILE, height)):
                for x in range(side, min(side + _TILE, width)):
                    widest = 0.0
                    for term in range(terms):
                        to = maps[first + term]
                        depth = to[2, 1] * y + to[2, 2] * x + to[2, 3]
                        inverse = 1 / depth if depth > _NEAREST else 0.0
                        place = (to[1, 1] * y + to[1, 2] * x + to[1, 3]) * inverse
                        weight = inverse * inverse if 0 <= place <= last else 0.0
                        left = int(min(max(place, 0), last - 1))
                        share, step = min(max(place - left, 0), 1), to[0, 0] * inverse
                        at = ((first + term) * (last + 1) + left) * apart + 2 * v.width(data)
                        start = (to[0, 1] * y + to[0, 2] * x + to[0, 3]) * inverse
                        c.set_term(table, term, (at, at + apart), share, weight, (start, step))
                        widest = max(widest, step)
                    at, lanes = (
                        (y * width + x) * volume.shape[2],
                        c.lanes_within_window(data, widest),
                    )
                    c.add_samples(data, rows, table, terms, lanes, volume, at, range(slices))


@parallel
def _continue(worker: Worker, data: Array, pad: int) -> None:
    """Repeat the first and last rows, as an object that leaves the detector most likely goes on."""
    for view in split(worker, len(data)):
        for column in data[view]:
            column[:pad] = column[pad]
            column[len(column) - pad :] = column[len(column) - pad - 1]


@inline
def _cubic(place: float, count: int) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """The indices and weights of Catmull-Rom interpolation, which blurs far less than linear."""
    place = min(max(place, 0), count - 1)
    at = int(place)
    t, s = place - at, 1 - (place - at)
    return (
        (max(at - 1, 0), at, min(at + 1, count - 1), min(at + 2, count - 1)),
        (-0.5 * t * s * s, s + t * s * (1 - 1.5 * t), t + t * s * (1 - 1.5 * s), -0.5 * t * t * s),
    )


@parallel
def _resample(worker: Worker, data: Array, onto: Array, out: Array) -> None:
    for line in split(worker, out.shape[0] * out.shape[1]):
        view, row = divmod(line, len(out))
        to = onto[view]
        for column in range(out.shape[2]):
            inverse = 1 / (to[2, 0] + to[2, 1] * row + to[2, 2] * column)
            y, down = _cubic((to[0, 0] + to[0, 1] * row + to[0, 2] * column) * inverse, len(data))
            x, along = _cubic(
                (to[1, 0] + to[1, 1] * row + to[1, 2] * column) * inverse, data.shape[2]
            )
            total = 0.0
            for j in range(4):
                for i in range(4):
                    total += down[j] * along[i] * data[np.uint64(y[j]), view, np.uint64(x[i])]
            out[row, view, column] = total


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


def straight_blocks(views: Views, data: Projections, dtype: np.dtype[np.floating]):
    flat, resampled = orbit.straightened(views)
    flat, order = flat.rising()

    def read(part: slice) -> Array:
        block = data[:, part]
        if not resampled:
            return block[order]
        out = np.empty((flat.shape[0], block.shape[1], flat.shape[1]), dtype)
        _resample(np.require(block, dtype, "CAW"), flat[part].onto(views[part]), out)
        return out

    return flat, read


def _smeared(
    flat: Views, grid: Voxels, read: Callable[[slice], Array], dtype: np.dtype[np.floating]
) -> Array:
    """The sum of a level, rising detector's interpolated values over their squared depths."""
    (slices, height, width), pad, maps = grid.shape, c.padding(dtype), flat.maps(grid)
    # An odd length keeps the columns out of each other's sets in the cache.
    volume = np.zeros((height, width, slices | 1), dtype)
    data = np.empty((min(BLOCK, len(flat)), flat.shape[1], flat.shape[0] + 2 * pad), dtype)
    for start in range(0, len(flat), BLOCK):
        part = slice(start, min(start + BLOCK, len(flat)))
        c.stand(read(part), data, 0, pad)
        _continue(data[: part.stop - start], pad)
        _smear(data, flat.shape[0], maps[part], volume, slices, c.tables(dtype))
    del data
    image = np.empty(grid.shape, dtype)
    c.lay(image, volume, 0, 0)
    return image


def smeared(views: Views, grid: Voxels, data: Array) -> Array:
    """FDK's back-projection alone, of views that are weighted and filtered already."""
    if not orbit.side_on(views):
        raise ValueError(f"FDK needs a scan about the z axis, but {orbit.objection(views)}")
    flat, read = straight_blocks(views, data, data.dtype)
    flat = flat.cropped(range(flat.shape[0]), range(-1, flat.shape[1] + 1))
    return _smeared(
        flat, grid, lambda part: np.pad(read(part), [(0, 0), (0, 0), (1, 1)]), data.dtype
    )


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
    # The filter's tails beyond the detector cancel the rest in the image's corners.
    shadow = flat.shadow(grid)
    beyond = np.inf if shadow is None else max(-shadow[0, 1], shadow[1, 1] - columns + 1)
    margin = math.ceil(np.clip(beyond, 1, 2 * columns))

    def sharpened(part: slice) -> Array:
        block = read(part)
        tilted = np.empty(block.shape, dtype)
        _tilt(weights[part], rays[part], tilted)
        return filtered(np.asarray(block, dtype), tilted, window, margin)

    return _smeared(
        flat.cropped(range(rows), range(-margin, columns + margin)), grid, sharpened, dtype
    )

"""Filtered back-projection of circular scans (Feldkamp, Davis and Kress, JOSA A 1, 612, 1984).

Each detector row is weighted and filtered as the mid-plane's would be, times the cosine of its
rays' slope. Views go through in blocks, so the data may stay on disk. The parts of a stacked scan
are reconstructed one by one, and blended where they overlap.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from fastel._checks import Array, native
from fastel._geometry.planar import cross
from fastel._projectors import offset
from fastel._projectors.cone import columns as c
from fastel._projectors.cone import coverage, orbit
from fastel._projectors.cone.columns import TERMS, Line, Table
from fastel._projectors.cone.views import DIRECTION, FIRST, PER_COLUMN, PER_ROW, Views, Voxels, unit
from fastel._projectors.fbp import filtered, ray_weights
from fastel._projectors.grid import Grid
from fastel._projectors.planar import Planar
from fastel._projectors.protocol import Apodiser
from fastel._runtime import simd as v
from fastel._runtime.jit import Worker, inline, parallel, split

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


def back_project_filtered(views: Views, grid: Voxels, data: Array) -> Array:
    """FDK's back-projection alone, of views that are weighted and filtered already."""
    if not orbit.side_on(views):
        raise ValueError(f"FDK needs a scan about the z axis, but {orbit.objection(views)}")
    flat, read = straight_blocks(views, data, data.dtype)
    flat = flat.cropped(range(flat.shape[0]), range(-1, flat.shape[1] + 1))
    return back_project(
        flat, grid, lambda part: np.pad(read(part), [(0, 0), (0, 0), (1, 1)]), data.dtype
    )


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
    volumes = 2 if len(orbit.circles(views)) == 1 else 3
    return max(volumes * voxels + scratch + rays, _WEIGHT_COPIES * rays) * dtype.itemsize


def fdk(
    views: Views, grid: Voxels, data: Projections, window: Apodiser, dtype: np.dtype[np.floating]
) -> Array:
    """The volume, for a scan to which `orbit.objection` has none."""
    parts = orbit.circles(views)
    if len(parts) == 1:
        return _circle(views, grid, data, window, dtype)
    volume = np.zeros(grid.shape, dtype)
    heights = (np.arange(grid.shape[0]) - grid.middle[0]) * grid.size[0]
    for part, shares in zip(parts, _shares(views, parts, heights), strict=True):
        if len(used := np.flatnonzero(shares)):
            own = slice(used[0], used[-1] + 1)
            slab = Voxels((own.stop - own.start, *grid.shape[1:]), grid.size)
            seen = views[part].seen_from(np.array([0, 0, heights[own].mean()]))
            image = _circle(seen, slab, _Later(data, part.start), window, dtype)
            volume[own] += np.multiply(image, shares[own, None, None], out=image)
    return volume


def _shares(views: Views, parts: list[slice], heights: Array) -> Array:
    """(parts, heights): one part fades into the next over what both see of the whole field."""
    ends = np.array([coverage.heights_seen(views[part]) for part in parts])
    order = np.argsort(ends[:, 0].mean(axis=1))
    beyond = [np.ones(len(heights))]
    for below, above in itertools.pairwise(ends[order]):
        on_axis, at_rim = below[:, 1] - above[:, 0]
        width = max(at_rim, on_axis / 2, 2 * views.pitches()[0])
        place = (heights - (below[0, 1] + above[0, 0]) / 2) / width
        beyond.append(np.minimum(beyond[-1], (1 + np.sin(np.pi * np.clip(place, -0.5, 0.5))) / 2))
    return -np.diff(beyond, axis=0, append=0)[np.argsort(order)]


@dataclass(frozen=True)
class _Later:
    """The views from one on."""

    data: Projections
    start: int

    def __getitem__(self, key: tuple[slice, slice]) -> Array:
        return self.data[key[0], slice(key[1].start + self.start, key[1].stop + self.start)]


def _circle(
    views: Views, grid: Voxels, data: Projections, window: Apodiser, dtype: np.dtype[np.floating]
) -> Array:
    flat, read = straight_blocks(views, data, dtype, _about_the_axis(views))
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

    return back_project(
        flat.cropped(range(rows), range(-margin, columns + margin)), grid, sharpened, dtype
    )


# FDK's back-projection, which interpolates in each view at each voxel.


_TILE = 8  # the side of a square of voxel columns, whose shadows stay in cache
_THIN = 8  # vectors: a volume with fewer slices would waste too much by rounding up
_NEAREST = 1e-3  # the depth below which a voxel counts as at or behind the source


@inline
def _mapped(maps: Array, part: int, view: int, y: int, x: int) -> Array:
    """A vector of views' row, column or depth for a voxel of the first slice."""
    at = 4 * TERMS * part + view
    rest = v.fma(v.load(maps, at + 2 * TERMS), x, v.load(maps, at + 3 * TERMS))
    return v.fma(v.load(maps, at + TERMS), y, rest)


@inline
def _list_views(table: Table, maps: Array, y: int, x: int, data: Array) -> Line:
    """List a column of voxels' term in each view, which is the last axis of ``maps``.

    Returns the least and greatest step.
    """
    columns, least, most = data.shape[1], v.zeros(maps) + 1.0, v.zeros(maps)
    for view in range(0, TERMS, v.width(maps)):
        depth = _mapped(maps, 2, view, y, x)
        inverse = v.by_sign(depth - _NEAREST, 0.0, 1.0 / v.maximum(depth, _NEAREST))
        place = _mapped(maps, 1, view, y, x) * inverse
        inside = v.minimum(v.maximum(place, 0.0), columns - 1.0)
        near, first = v.floor(inside + 0.5), (v.iota(maps) + view) * columns
        far = v.minimum(v.maximum(near + v.copysign(1.0, inside - near), 0.0), columns - 1.0)
        weight = v.by_sign(0.0 - v.absolute(place - inside), 0.0, inverse * inverse)
        start, step = _mapped(maps, 0, view, y, x) * inverse, v.load(maps, view) * inverse
        pairs = first + near, first + far
        c.set_terms(table, view, pairs, v.absolute(inside - near), weight, (start, step))
        least, most = v.minimum(least, step), v.maximum(most, step)
    c.locate(table, data.shape[2])
    return v.lowest(least), v.highest(most)


@parallel
def _add_views(
    worker: Worker,
    data: Array,
    maps: Array,
    volume: Array,
    slices: int,
    tables: Array,
) -> None:
    table, (height, width, length) = tables[worker[0]], volume.shape
    rows, across = data.shape[2] - 2 * c.pad(data), (width + _TILE - 1) // _TILE
    for tile in split(worker, (height + _TILE - 1) // _TILE * across):
        top, side = tile // across * _TILE, tile % across * _TILE
        for y in range(top, min(top + _TILE, height)):
            for x in range(side, min(side + _TILE, width)):
                steps = _list_views(table, maps, y, x, data)
                at = (y * width + x) * length
                c.add_samples(data, rows, table, len(data), steps, volume, at, range(slices))


@parallel
def _continue(worker: Worker, data: Array, pad: int) -> None:
    """Repeat the first and last rows, as an object that leaves the detector most likely goes on."""
    for view in split(worker, len(data)):
        for column in data[view]:
            column[:pad] = column[pad]
            column[len(column) - pad :] = column[len(column) - pad - 1]


def column_length(slices: int, dtype: np.dtype[np.floating]) -> int:
    """Room for a column: an odd number of vectors, so that columns share no set of the cache."""
    lanes = v.lanes(dtype)
    return slices if slices < _THIN * lanes else (-(-slices // lanes) | 1) * lanes


def back_project(
    flat: Views, grid: Voxels, read: Callable[[slice], Array], dtype: np.dtype[np.floating]
) -> Array:
    """The sum of a level, rising detector's interpolated values over their squared depths."""
    (slices, height, width), pad, maps = grid.shape, c.padding(dtype), flat.maps(grid)
    volume = c.empty((height, width, column_length(slices, dtype)), dtype)
    c.clear(volume)
    data = np.empty((min(TERMS, len(flat)), flat.shape[1], flat.shape[0] + 2 * pad), dtype)
    for start in range(0, len(flat), TERMS):
        part = slice(start, min(start + TERMS, len(flat)))
        held = data[: part.stop - start]
        c.stand(native(read(part), dtype), 1, held, 0, pad)
        _continue(held, pad)
        by_view = np.moveaxis(maps.take(range(start, start + TERMS), 0, mode="clip"), 0, 2).copy()
        _add_views(held, by_view, volume, slices, c.tables(dtype))
    del data, held
    image = np.empty(grid.shape, dtype)
    c.lay(image, 1, volume, 0, 0)
    return image


# Views on a rolled or tilted detector, as a level one would have seen them.


class Projections(Protocol):
    """(rows, views, columns), of which only ``data[:, start:stop]`` is taken."""

    def __getitem__(self, key: tuple[slice, slice], /) -> Array: ...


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


def _about_the_axis(views: Views) -> tuple[Views, bool]:
    """As `orbit.straightened`, with the pixels that an `offset` axis calls for."""
    flat, resampled = orbit.straightened(views)
    move = offset.to_mirror(orbit.mid_plane(flat.seen_from(orbit.axis(flat))))
    vectors = flat.vectors.copy()
    vectors[:, 1] += move * vectors[:, 2]
    return replace(flat, vectors=vectors), resampled or bool(move)


def straight_blocks(
    views: Views,
    data: Projections,
    dtype: np.dtype[np.floating],
    straight: tuple[Views, bool] | None = None,
) -> tuple[Views, Callable[[slice], Array]]:
    """The scan on a level detector whose rows rise along z, and a reader of its views."""
    flat, resampled = straight or orbit.straightened(views)
    flat, order = flat.rising()

    def read(part: slice) -> Array:
        block = data[:, part]
        if not resampled:
            return block[order]
        out = np.empty((flat.shape[0], block.shape[1], flat.shape[1]), dtype)
        _resample(native(block, dtype), flat[part].onto(views[part]), out)
        return out

    return flat, read

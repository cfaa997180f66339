"""FDK's back-projection, which interpolates in each view at each voxel."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fastel._checks import Array
from fastel._projectors.cone import columns as c
from fastel._projectors.cone.columns import TERMS, Table
from fastel._projectors.cone.views import Views, Voxels
from fastel._runtime import simd as v
from fastel._runtime.jit import Worker, inline, parallel, split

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
def _list_views(table: Table, maps: Array, y: int, x: int, columns: int, apart: int) -> None:
    """`set_term` for a column of voxels in each view, which is the last axis of ``maps``."""
    for view in range(0, TERMS, v.width(maps)):
        depth = _mapped(maps, 2, view, y, x)
        inverse = v.by_sign(depth - _NEAREST, 0.0, 1.0 / v.maximum(depth, _NEAREST))
        place = _mapped(maps, 1, view, y, x) * inverse
        inside = v.minimum(v.maximum(place, 0.0), columns - 1.0)
        near, first = v.floor(inside + 0.5), (v.iota(maps) + view) * columns
        far = v.minimum(v.maximum(near + v.copysign(1.0, inside - near), 0.0), columns - 1.0)
        most, step = 1.0 - v.absolute(inside - near), v.load(maps, view) * inverse
        weight = v.by_sign(0.0 - v.absolute(place - inside), 0.0, inverse * inverse)
        v.store(table.weight, view, weight * most)
        v.store(table.ratio, view, (1.0 - most) / most)
        v.store(table.start, view, _mapped(maps, 0, view, y, x) * inverse)
        v.store(table.step, view, step)
        v.store(table.stride, view, step)
        v.store(table.window, view, first + near)  # free until the sums start
        v.store(table.window, TERMS + view, first + far)
    for view in range(TERMS):
        table.near[view] = table.window[view] * apart + c.pad(table.phase)
        table.far[view] = table.window[TERMS + view] * apart + c.pad(table.phase)


@parallel
def _smear(
    worker: Worker,
    data: Array,
    maps: Array,
    widest: float,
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
                _list_views(table, maps, y, x, data.shape[1], data.shape[2])
                at = (y * width + x) * length
                c.add_samples(data, rows, table, len(data), widest, volume, at, range(slices))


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


def smear(
    flat: Views, grid: Voxels, read: Callable[[slice], Array], dtype: np.dtype[np.floating]
) -> Array:
    """The sum of a level, rising detector's interpolated values over their squared depths."""
    (slices, height, width), pad, maps = grid.shape, c.padding(dtype), flat.maps(grid)
    nearest = np.maximum((maps[:, 2] @ grid.corners.T).min(axis=1), _NEAREST)
    widest = float((maps[:, 0, 0] / nearest).max())
    volume = v.aligned_zeros((height, width, column_length(slices, dtype)), dtype)
    data = np.empty((min(TERMS, len(flat)), flat.shape[1], flat.shape[0] + 2 * pad), dtype)
    for start in range(0, len(flat), TERMS):
        part = slice(start, min(start + TERMS, len(flat)))
        held, by_view = data[: part.stop - start], np.zeros((3, 4, TERMS))
        c.stand(read(part), held, 0, pad)
        _continue(held, pad)
        by_view[..., : len(held)] = np.moveaxis(maps[part], 0, 2)
        _smear(held, by_view, widest, volume, slices, c.tables(dtype))
    del data, held
    image = np.empty(grid.shape, dtype)
    c.lay(image, volume, 0, 0)
    return image

"""FDK's back-projection, which interpolates in each view at each voxel."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fastel import _simd as v
from fastel._checks import Array
from fastel._jit import Worker, inline, parallel, split
from fastel._projectors.cone import columns as c
from fastel._projectors.cone.columns import TERMS, Table
from fastel._projectors.cone.views import Views, Voxels

_TILE = 8  # the side of a square of voxel columns, whose shadows stay in cache
_THIN = 8  # vectors: a volume with fewer slices would waste too much by rounding up
_NEAREST = 1e-3  # the depth below which a voxel counts as at or behind the source


@inline
def _list_views(table: Table, maps: Array, y: int, x: int, columns: int, apart: int) -> None:
    """Where a column of voxels falls in each view. ``maps`` has the views last, for vectors."""
    row, column, depth = maps[0], maps[1], maps[2]
    for view in range(np.uint64(maps.shape[2])):
        distance = depth[1, view] * y + depth[2, view] * x + depth[3, view]
        inverse = (distance > _NEAREST) / max(distance, _NEAREST)
        place = (column[1, view] * y + column[2, view] * x + column[3, view]) * inverse
        inside = min(max(place, 0.0), columns - 1.0)
        left = min(int(inside), columns - 2)
        at = (np.intp(view) * columns + left) * apart + c.pad(table.phase)
        start = (row[1, view] * y + row[2, view] * x + row[3, view]) * inverse
        weight, line = (place == inside) * inverse * inverse, (start, row[0, view] * inverse)
        c.set_term(table, view, (at, at + apart), inside - left, weight, line)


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
                c.add_samples(data, rows, table, maps.shape[2], widest, volume, at, range(slices))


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
        c.stand(read(part), data, 0, pad)
        _continue(data[: part.stop - start], pad)
        by_view = np.moveaxis(maps[part], 0, 2).copy()
        _smear(data, by_view, widest, volume, slices, c.tables(dtype))
    del data
    image = np.empty(grid.shape, dtype)
    c.lay(image, volume, 0, 0)
    return image

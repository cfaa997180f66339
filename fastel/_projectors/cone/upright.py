"""Joseph's projector for detectors whose columns run along z, as in circular and helical scans.

It is the method of `reference.joseph`, with bilinear interpolation in each plane of voxels.

The rays of a detector column form a vertical sheet. It cuts each plane of voxels between the same
two columns of voxels, at evenly spaced heights. Planes are taken in bands, and a band's sheets in
the order in which they cut its middle, so that one sheet finds in cache what the last one used.
"""

from __future__ import annotations

import math

import numpy as np

from fastel._checks import Array
from fastel._projectors.cone import columns as c
from fastel._projectors.cone.columns import TERMS, Line, Table
from fastel._projectors.cone.views import (
    DIRECTION,
    FIRST,
    PER_COLUMN,
    PER_ROW,
    POINT,
    Views,
    Voxels,
    at_pixels,
)
from fastel._runtime import simd as v
from fastel._runtime.jit import Worker, inline, parallel, split

_SLICES = 256  # that the adjoint takes at once: a share of work, which fits the second cache

Shape = tuple[int, int, int]


@inline
def _prefetch(data: Array, sheet: int, first: int, stop: int) -> None:
    """Ask for some rows of the next sheet, which may lie anywhere in the data."""
    start = sheet * data.shape[2] + c.pad(data)
    for index in range(start + first, start + stop, v.BLOCK_REGISTERS * v.width(data)):
        v.prefetch_block(data, index)


@parallel
def _forward(
    worker: Worker,
    volume: Array,
    shape: Shape,
    rays: Array,
    axes: Array,
    rows: int,
    data: Array,
    tables: Array,
) -> None:
    sheets, table = split(worker, axes.size), tables[worker[0]]
    work = np.empty((3, max(len(sheets), max(shape) + 2 * TERMS + 1)), np.int32)
    for axis in (1, 2):
        width = shape[3 - axis]
        for band in range(0, shape[axis], TERMS):
            order = work[1, : sort_band(rays, axes, sheets, axis, band, width, work)]
            for index, sheet in enumerate(order):
                _prefetch(data, order[min(index + 1, len(order) - 1)], 0, rows)
                view, column = divmod(sheet, axes.shape[1])
                aside, height, pitch = lines_of(rays, view, column, axis)
                planes = planes_cut(aside, band, shape[axis], width)
                if not len(planes):
                    continue
                for term, plane in enumerate(planes):
                    pair, share = columns_cut(volume, axis, aside, plane)
                    line = value_at(height, plane), value_at(pitch, plane)
                    c.set_term(table, term, pair, share, 1.0, line)
                low, high, widest = float(rows), 0.0, 0.0
                for plane in (planes.start, planes.stop - 1):
                    start, step = value_at(height, plane), value_at(pitch, plane)
                    low = min(low, (-1 - start) / step)
                    high, widest = max(high, (shape[0] - start) / step), max(widest, step)
                first = int(max(low + 1, 0))
                reached = range(first - first % v.width(data), int(min(high + 1, rows)))
                at = sheet * data.shape[2] + c.pad(data)
                c.add_samples(volume, shape[0], table, len(planes), widest, data, at, reached)


@inline
def _few_taps(data: Array, at: int, place: v.Vector, stride: float, reach: float) -> v.Vector:
    """The rays within a voxel of each place, where at most three are."""
    window, phase = v.load_pair(data, at), v.fraction(place)
    first, second = v.permute(window, 0, place), v.permute(window, 1, place)
    if stride <= 1:
        value = v.maximum(stride - phase, 0.0) * first
        return v.fma(v.maximum(phase + reach, 0.0), second, value)
    falling = v.fma(v.zeros(data) + reach, 2.0, phase)
    value = v.fma(v.minimum(2.0 - phase, falling), second, first - phase * first)
    return v.fma(v.maximum(falling - 1.0, 0.0), v.permute(window, 2, place), value)


@inline
def _spread(
    data: Array,
    at: int,
    rows: int,
    table: Table,
    terms: int,
    widest: float,
    volume: Array,
    slices: range,
) -> None:
    """The transpose of `add_samples`, as a gather: each voxel sums the rays within its reach.

    A voxel reaches a stride to each side. A term's places are those of the first such ray.
    """
    lanes, taps = v.width(data), max(2, math.ceil(2 * widest))
    few = (2 * lanes - 1) * widest <= c.WINDOW * lanes - 3 and lanes > 2
    run = 2 * lanes if few else c.within_pair(data, widest)
    half, low = 0, -c.pad(data) - (0 if few else taps)
    c.place_windows(table, half, slices.start, low, rows)
    for index in range(slices.start, slices.stop, run):
        windows, phases, half = table.window[half:], table.phase[half:], TERMS - half
        c.place_windows(table, half, index + run, low, rows)
        count = min(run, slices.stop - index)
        for term in range(np.uint64(terms)):
            stride, reach, start = table.stride[term], table.reach[term], windows[term]
            first, second = c.places(data, stride, phases[term])
            if few:
                lower = _few_taps(data, at + start, first, stride, reach)
                upper = _few_taps(data, at + start + lanes, second, stride, reach)
            else:
                lower = upper = v.zeros(data)
                miss = v.fraction(first) + max(reach, 0)
                for tap in range(start, start + taps):
                    window = v.load_pair(data, at + min(max(tap, -c.pad(data)), rows))
                    weight = v.maximum(stride - v.absolute(miss), 0.0)
                    lower, miss = v.fma(weight, v.permute(window, 0, first), lower), miss - 1.0
            lower, upper = lower * table.weight[term], upper * table.weight[term]
            near, far, ratio = table.near[term] + index, table.far[term] + index, table.ratio[term]
            if count == 2 * lanes:
                for offset, value in ((0, lower), (lanes, upper)):
                    v.store(volume, near + offset, v.load(volume, near + offset) + value)
                    v.store(volume, far + offset, v.fma(value, ratio, v.load(volume, far + offset)))
            else:
                for offset, value in ((0, lower), (lanes, upper)):
                    c.add_some(volume, near + offset, value, count - offset)
                    c.add_some(volume, far + offset, value * ratio, count - offset)


@parallel
def _adjoint(
    worker: Worker,
    volume: Array,
    shape: Shape,
    rays: Array,
    axes: Array,
    rows: int,
    data: Array,
    tables: Array,
    axis: int,
) -> None:
    table, blocks = tables[worker[0]], (shape[0] + _SLICES - 1) // _SLICES
    work = np.empty((3, max(axes.size, max(shape) + 2 * TERMS + 1)), np.int32)
    width = shape[3 - axis]
    for part in split(worker, (shape[axis] + TERMS - 1) // TERMS * blocks):
        band, bottom = part // blocks * TERMS, part % blocks * _SLICES
        top = min(bottom + _SLICES, shape[0])
        order = work[1, : sort_band(rays, axes, range(axes.size), axis, band, width, work)]
        for index, sheet in enumerate(order):
            following = order[min(index + 1, len(order) - 1)]
            _prefetch(data, following, bottom * rows // shape[0], top * rows // shape[0])
            view, column = divmod(sheet, axes.shape[1])
            aside, height, pitch = lines_of(rays, view, column, axis)
            planes = planes_cut(aside, band, shape[axis], width)
            if not len(planes):
                continue
            low, high, finest = float(top), float(bottom), np.inf
            for plane in (planes.start, planes.stop - 1):
                start, step = value_at(height, plane), value_at(pitch, plane)
                low, high = min(low, start), max(high, start + step * (rows - 1) + 2)
                finest = min(finest, step)
            for term, plane in enumerate(planes):
                (pair, share), step = (
                    columns_cut(volume, axis, aside, plane),
                    value_at(pitch, plane),
                )
                stride = 1 / step
                start = -value_at(height, plane) * stride - max(stride - 1, 0)
                c.set_term(table, term, pair, share, step, (start, stride))
                table.reach[np.uint64(term)] = stride - 1
            first = int(max(low, bottom))
            reached = range(first - first % v.width(data), int(min(high, top)))
            at = sheet * data.shape[2] + c.pad(data)
            _spread(data, at, rows, table, len(planes), 1 / finest, volume, reached)


class Upright:
    """Projects a volume for views that `suits` accepts."""

    def __init__(self, views: Views, grid: Voxels) -> None:
        views, self._order = views.rising()
        (rows, columns), rays = views.shape, views.rays(grid)
        runs = np.abs(at_pixels(rays[:, DIRECTION], np.zeros(1), np.arange(columns))[:, 0])
        axes = (1 + (runs[..., 2] > runs[..., 1])).astype(np.int8)  # that each sheet runs along
        self._grid, self._sheets = grid, (rays, axes, rows)
        self._data_shape = (rows, len(views), columns)

    @staticmethod
    def suits(views: Views, grid: Voxels) -> bool:
        """Whether rays form sheets, start outside the grid, and run least along z."""
        if not views.upright or views.shadow(grid) is None:
            return False
        ends, columns = np.array([0, views.shape[0] - 1]), np.arange(views.shape[1])
        runs = np.abs(at_pixels(views.rays(grid)[:, DIRECTION], ends, columns))
        return bool((runs[..., 0] < np.maximum(runs[..., 1], runs[..., 2])).all())

    def forward(self, image: Array) -> Array:
        (volume, data), pad = self._zeros(image.dtype), c.padding(image.dtype)
        c.stand(image, volume, 1, pad)
        _forward(volume, self._grid.shape, *self._sheets, data, c.tables(data.dtype))
        del volume
        scale_by_length(*self._sheets, np.array(self._grid.size), data)
        out = np.empty(self._data_shape, data.dtype)
        c.lay(out[self._order], data, 0, pad)
        return out

    def adjoint(self, projections: Array) -> Array:
        (volume, data), pad = self._zeros(projections.dtype), c.padding(projections.dtype)
        c.stand(projections[self._order], data, 0, pad)
        scale_by_length(*self._sheets, np.array(self._grid.size), data)
        for axis in (1, 2):
            _adjoint(volume, self._grid.shape, *self._sheets, data, c.tables(data.dtype), axis)
        del data
        out = np.empty(self._grid.shape, volume.dtype)
        c.lay(out, volume, 1, pad)
        return out

    def _zeros(self, dtype: np.dtype[np.floating]) -> tuple[Array, Array]:
        """The volume, with a border, and the data, both on end. A spare row pads the last."""
        (slices, height, width), (rows, views, columns) = self._grid.shape, self._data_shape
        volume = _columns(height + 3, width + 2, slices, dtype)
        return volume, _columns(views + 1, columns, rows, dtype)


def _columns(rows: int, columns: int, length: int, dtype: np.dtype[np.floating]) -> Array:
    """Columns of whole vectors, where the padding before each serves the one before it too."""
    lanes = v.lanes(dtype)
    return v.aligned_zeros((rows, columns, c.padding(dtype) + -(-length // lanes) * lanes), dtype)


# The vertical sheets of rays of an upright detector's columns, and where they cut a grid.


@inline
def of_column(rays: Array, view: int, column: int, part: int, axis: int) -> float:
    return rays[view, part, FIRST, axis] + column * rays[view, part, PER_COLUMN, axis]


@inline
def lines_of(rays: Array, view: int, column: int, axis: int) -> tuple[Line, Line, Line]:
    """Where a sheet cuts the planes across ``axis``: aside, its first ray, and their pitch."""
    inverse = 1 / of_column(rays, view, column, DIRECTION, axis)
    time = -of_column(rays, view, column, POINT, axis) * inverse
    aside = of_column(rays, view, column, DIRECTION, 3 - axis)
    rise, spread = of_column(rays, view, column, DIRECTION, 0), rays[view, DIRECTION, PER_ROW, 0]
    return (
        (of_column(rays, view, column, POINT, 3 - axis) + time * aside, inverse * aside),
        (of_column(rays, view, column, POINT, 0) + time * rise, inverse * rise),
        (rays[view, POINT, PER_ROW, 0] + time * spread, inverse * spread),
    )


@inline
def value_at(line: Line, plane: float) -> float:
    return line[0] + line[1] * plane


@inline
def sort_band(
    rays: Array, axes: Array, sheets: range, axis: int, band: int, width: int, work: Array
) -> int:
    """List in ``work[1]`` the sheets that cross a band, by where they cut it, and count them."""
    keys, order, ends = work[0], work[1], work[2, : width + 2 * TERMS + 1]
    ends[:] = 0
    view, column = divmod(sheets.start, axes.shape[1])
    for index in range(len(sheets)):
        key = -1
        if axes[view, column] == axis:
            place = value_at(lines_of(rays, view, column, axis)[0], band + TERMS // 2) + TERMS
            if 0 <= place < width + 2 * TERMS:
                key = int(place)
                ends[key + 1] += 1
        keys[index] = key
        view, column = (view, column + 1) if column + 1 < axes.shape[1] else (view + 1, 0)
    for key in range(1, len(ends)):
        ends[key] += ends[key - 1]
    for index in range(len(sheets)):
        if keys[index] >= 0:
            order[ends[keys[index]]] = sheets.start + index
            ends[keys[index]] += 1
    return ends[-1]


@inline
def planes_cut(aside: Line, band: int, planes: int, width: int) -> range:
    """The band's planes that a sheet cuts within the grid."""
    first, last = band, min(band + TERMS, planes) - 1
    while first <= last and not 0 < value_at(aside, first) + 1 < width + 1:
        first += 1
    while first < last and not 0 < value_at(aside, last) + 1 < width + 1:
        last -= 1
    return range(first, last + 1)


@inline
def columns_cut(volume: Array, axis: int, aside: Line, plane: int) -> tuple[tuple[int, int], float]:
    """The two columns of voxels between which a sheet cuts a plane, and the second one's share."""
    row, column = volume.shape[1] * volume.shape[2], volume.shape[2]
    onward, apart = (row, column) if axis == 1 else (column, row)
    place = value_at(aside, plane) + 1  # for the border
    at = (plane + 1) * onward + int(place) * apart + c.pad(volume)
    return (at, at + apart), place - int(place)


@parallel
def scale_by_length(
    worker: Worker, rays: Array, axes: Array, rows: int, size: Array, data: Array
) -> None:
    """Multiply each ray's value by its length from one plane to the next."""
    for sheet in split(worker, axes.size):
        view, column = divmod(sheet, axes.shape[1])
        inverse = 1 / abs(of_column(rays, view, column, DIRECTION, axes[view, column]))
        y = of_column(rays, view, column, DIRECTION, 1) * inverse * size[1]
        x = of_column(rays, view, column, DIRECTION, 2) * inverse * size[2]
        level = math.hypot(x, y)
        slope = of_column(rays, view, column, DIRECTION, 0) * inverse * size[0] / level
        spread = rays[view, DIRECTION, PER_ROW, 0] * inverse * size[0] / level
        for row in range(0, rows, v.width(data)):
            at = sheet * data.shape[2] + c.pad(data) + row
            rise = v.fma(v.iota(data), spread, slope + spread * row)
            value = v.load(data, at) * (v.sqrt(v.fma(rise, rise, 1.0)) * level)
            v.store_some(data, at, value, rows - row)

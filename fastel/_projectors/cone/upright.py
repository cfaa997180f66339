"""Joseph's projector for detectors whose columns run along z, as in circular and helical scans.

It is the method of `reference.joseph`, with bilinear interpolation in each plane of voxels.

The rays of a detector column form a vertical sheet. It cuts each plane of voxels between the same
two columns of voxels, at evenly spaced heights. Planes are taken in bands, and a band's sheets in
the order in which they cut its middle, so that one sheet finds in cache what the last one used.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fastel._checks import Array
from fastel._projectors.cone import columns as c
from fastel._projectors.cone.columns import TERMS, Line, Table
from fastel._projectors.cone.views import (
    DIRECTION,
    PER_ROW,
    POINT,
    Views,
    Voxels,
    at_pixels,
)
from fastel._runtime import pool
from fastel._runtime import simd as v
from fastel._runtime.jit import Worker, inline, parallel, split

_TALLEST = 384  # slices or rows that are taken at once, so that a band's columns stay in cache
_INSIDE = 1e-11  # keeps rounding from taking a sheet beyond the border
_MOST_TAPS = 5  # beyond which permutes are quicker than shifted loads

Shape = tuple[int, int, int]


class Sheets(NamedTuple):
    """The sheets that cross the grid. Those that step through its rows come first."""

    numbers: Array
    """Of their columns in the data, counted through all views."""
    lines: Array
    """(sheets, 3, 2): where each cuts the planes: aside, its first ray, and their pitch."""
    work: Array
    """How many planes are cut by all the sheets before each, and by all."""
    turn: int
    """The first that steps through the grid's columns."""
    rows: int


@inline
def _block(length: int, index: int, lanes: int) -> range:
    """One of `_blocks` nearly equal parts, which start on whole vectors."""
    size = -(-length // (_blocks(length) * lanes)) * lanes
    return range(index * size, min((index + 1) * size, length))


@inline
def _blocks(length: int) -> int:
    return (length + _TALLEST - 1) // _TALLEST


@inline
def _prefetch(data: Array, sheet: int, first: int, stop: int) -> None:
    """Ask for some rows of the next sheet, which may lie anywhere in the data."""
    start = sheet * data.shape[2] + c.pad(data)
    for index in range(start + first, start + stop, v.BLOCK_REGISTERS * v.width(data)):
        v.prefetch_block(data, index)


@parallel
def _forward(
    worker: Worker, volume: Array, shape: Shape, sheets: Sheets, data: Array, tables: Array
) -> None:
    table, lanes, share = tables[worker[0]], v.width(data), split(worker, sheets.work[-1])
    begin, end = _first_from(sheets.work, share.start), _first_from(sheets.work, share.stop)
    work = np.empty((3, max(end - begin, max(shape) + 2 * TERMS + 1)), np.int32)
    for axis in (1, 2):
        mine = range(begin, min(end, sheets.turn))
        if axis == 2:
            mine = range(max(begin, sheets.turn), end)
        for band in range(0, shape[axis], TERMS):
            order = work[1, : sort_band(sheets.lines, mine, band, shape[3 - axis], work)]
            for block in range(_blocks(sheets.rows)):
                rows = _block(sheets.rows, block, lanes)
                for index, sheet in enumerate(order):
                    following = sheets.numbers[order[min(index + 1, len(order) - 1)]]
                    _prefetch(data, following, rows.start, rows.stop)
                    aside, height, pitch = lines_of(sheets.lines, sheet)
                    planes = planes_cut(aside, band, shape[axis], shape[3 - axis])
                    if not len(planes):
                        continue
                    steps = _list_planes(table, volume, axis, (aside, height, pitch), planes, False)
                    low, high = float(rows.stop), 0.0
                    for plane in (planes.start, planes.stop - 1):
                        start, step = value_at(height, plane), value_at(pitch, plane)
                        low, high = (
                            min(low, (-1 - start) / step),
                            max(high, (shape[0] - start) / step),
                        )
                    first = int(max(low + 1, rows.start))
                    reached = range(first - first % lanes, int(min(high + 1, rows.stop)))
                    at = sheets.numbers[sheet] * data.shape[2] + c.pad(data)
                    c.add_samples(volume, shape[0], table, len(planes), steps, data, at, reached)


@inline
def _first_from(rising: Array, value: int) -> int:
    low, high = 0, len(rising) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if rising[middle] < value else (low, middle)
    return low


@inline
def _spread_shifted(
    data: Array,
    at: int,
    rows: int,
    table: Table,
    terms: int,
    taps: int,
    volume: Array,
    slices: range,
) -> None:
    """`_spread` by shifted loads, the outer two of which lie to either side of every place."""
    lanes, half = v.width(data), (taps - 1) / 2
    for first in range(slices.start, slices.stop, c.STRETCH * lanes):
        vectors = min(c.STRETCH, (slices.stop - first + lanes - 1) // lanes)
        c.place_shifts(table, taps, first, vectors, rows)
        for term in range(np.uint64(terms)):
            near, far = table.near[term] + first, table.far[term] + first
            stray, stride = c.strays(table, term), v.zeros(data) + table.stride[term]
            weight, outer = table.weight[term], stride - half
            other, ahead = weight * table.ratio[term], c.coming(table, term, terms)
            one, two = ahead[0] - table.near[term], ahead[1] - table.near[term]
            for vector in range(np.uint64(vectors)):
                entry = vector * np.uint64(TERMS) + term
                start, x = at + table.shift[entry], stray + table.miss[entry]
                value = v.maximum(outer - x, 0.0) * v.load(data, start)
                value = v.fma(v.maximum(outer + x, 0.0), v.load(data, start + taps - 1), value)
                for tap in range(1, taps - 1):
                    share = v.maximum(stride - v.absolute(x - (tap - half)), 0.0)
                    value = v.fma(share, v.load(data, start + tap), value)
                v.prefetch(volume, near + one)
                v.prefetch(volume, near + two)
                v.store(volume, near, v.fma(value, weight, v.load(volume, near)))
                v.store(volume, far, v.fma(value, other, v.load(volume, far)))
                near, far = near + lanes, far + lanes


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
    strides: Line,
    volume: Array,
    slices: range,
) -> None:
    """The transpose of `add_samples`, as a gather: each voxel sums the rays within its reach.

    A voxel reaches a stride to each side.
    """
    widest = strides[1]
    span = c.drift(data, strides) + 2 * max(widest, 1)
    if span <= _MOST_TAPS:  # each count is a loop of its own, unrolled
        if span <= 3:
            _spread_shifted(data, at, rows, table, terms, 3, volume, slices)
        elif span <= 4:
            _spread_shifted(data, at, rows, table, terms, 4, volume, slices)
        else:
            _spread_shifted(data, at, rows, table, terms, 5, volume, slices)
        return
    for term in range(0, TERMS, v.width(table.start)):  # to the first ray within reach
        early = v.maximum(v.load(table.step, term) - 1.0, 0.0)
        v.store(table.start, term, v.load(table.start, term) - early)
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
            stride, reach, start = table.stride[term], table.drift[term], windows[term]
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


@inline
def _clear_band(volume: Array, band: int, height: int, slices: range) -> None:
    """Zero some slices of a band of rows, and of the border beside it."""
    stop = band + TERMS + 1 if band + TERMS < height else height + 2
    for column in range((band + (band > 0)) * volume.shape[1], stop * volume.shape[1]):
        for index in range(slices.start, slices.stop, v.width(volume)):
            v.store(volume, column * volume.shape[2] + c.pad(volume) + index, v.zeros(volume))


@parallel
def _adjoint(
    worker: Worker,
    volume: Array,
    shape: Shape,
    sheets: Sheets,
    data: Array,
    tables: Array,
    axis: int,
) -> None:
    table, blocks, rows = tables[worker[0]], _blocks(shape[0]), sheets.rows
    mine = range(sheets.turn) if axis == 1 else range(sheets.turn, len(sheets.lines))
    work = np.empty((3, max(len(mine), max(shape) + 2 * TERMS + 1)), np.int32)
    parts, order = split(worker, (shape[axis] + TERMS - 1) // TERMS * blocks), work[1, :0]
    for part in parts:
        band, slices = part // blocks * TERMS, _block(shape[0], part % blocks, v.width(data))
        if part == parts.start or part % blocks == 0:
            order = work[1, : sort_band(sheets.lines, mine, band, shape[3 - axis], work)]
        if axis == 1:  # the first pass, which then finds the band in cache
            _clear_band(volume, band, shape[1], slices)
        seen = slices.start * rows // shape[0], slices.stop * rows // shape[0]
        for index, sheet in enumerate(order):
            _prefetch(data, sheets.numbers[order[min(index + 1, len(order) - 1)]], *seen)
            aside, height, pitch = lines_of(sheets.lines, sheet)
            planes = planes_cut(aside, band, shape[axis], shape[3 - axis])
            if not len(planes):
                continue
            strides = _list_planes(table, volume, axis, (aside, height, pitch), planes, True)
            low, high = float(slices.stop), 0.0
            for plane in (planes.start, planes.stop - 1):
                start, step = value_at(height, plane), value_at(pitch, plane)
                low, high = min(low, start), max(high, start + step * (rows - 1) + 2)
            first = int(max(low, slices.start))
            reached = range(first - first % v.width(data), int(min(high, slices.stop)))
            at = sheets.numbers[sheet] * data.shape[2] + c.pad(data)
            _spread(data, at, rows, table, len(planes), strides, volume, reached)


class Upright:
    """Projects a volume for views that `suits` accepts."""

    def __init__(self, views: Views, grid: Voxels) -> None:
        views, order = views.rising()
        self._grid, self._sense = grid, order.step
        self._data_shape = (views.shape[0], len(views), views.shape[1])
        self._sheets, self._lengths = sheets_of(views, grid)

    @staticmethod
    def suits(views: Views, grid: Voxels) -> bool:
        """Whether rays form sheets, start outside the grid, and run least along z."""
        if not views.upright or views.shadow(grid) is None:
            return False
        ends, columns = np.array([0, views.shape[0] - 1]), np.arange(views.shape[1])
        runs = np.abs(at_pixels(views.rays(grid)[:, DIRECTION], ends, columns))
        return bool((runs[..., 0] < np.maximum(runs[..., 1], runs[..., 2])).all())

    def forward(self, image: Array) -> Array:
        (volume, data), pad = self._on_end(image.dtype), c.padding(image.dtype)
        c.stand(image, 1, volume, 1, pad)
        c.clear(data)
        _forward(volume, self._grid.shape, self._sheets, data, c.tables(data.dtype))
        del volume
        scale_by_length(self._sheets, self._lengths, data)
        out = pool.empty(self._data_shape, data.dtype)
        c.lay(out, self._sense, data, 0, pad)
        return out

    def adjoint(self, projections: Array) -> Array:
        (volume, data), pad = self._on_end(projections.dtype), c.padding(projections.dtype)
        c.stand(projections, self._sense, data, 0, pad)
        scale_by_length(self._sheets, self._lengths, data)
        for axis in (1, 2):
            _adjoint(volume, self._grid.shape, self._sheets, data, c.tables(data.dtype), axis)
        del data
        out = pool.empty(self._grid.shape, volume.dtype)
        c.lay(out, 1, volume, 1, pad)
        return out

    def _on_end(self, dtype: np.dtype[np.floating]) -> tuple[Array, Array]:
        """Room for the volume, with a border, and for the data. A spare row pads the last."""
        (slices, height, width), (rows, views, columns) = self._grid.shape, self._data_shape
        volume = _columns(height + 3, width + 2, slices, dtype)
        return volume, _columns(views + 1, columns, rows, dtype)


def _columns(rows: int, columns: int, length: int, dtype: np.dtype[np.floating]) -> Array:
    """Columns of whole vectors, where the padding before each serves the one before it too."""
    lanes = v.lanes(dtype)
    return c.empty((rows, columns, c.padding(dtype) + -(-length // lanes) * lanes), dtype)


# The vertical sheets of rays of an upright detector's columns, and where they cut a grid.


def sheets_of(views: Views, grid: Voxels) -> tuple[Sheets, Array]:
    """The sheets, and for each what `scale_by_length` needs."""
    rays, (rows, columns) = views.rays(grid), views.shape
    point, run = (
        at_pixels(rays[:, part], np.zeros(1), np.arange(columns)).reshape(-1, 3).T
        for part in (POINT, DIRECTION)
    )
    apart, spread = np.repeat(rays[:, :, PER_ROW, 0].T, columns, axis=1)
    turned = np.abs(run[2]) > np.abs(run[1])
    (before, beside), (onward, aside) = (np.where(turned, a[:0:-1], a[1:]) for a in (point, run))
    slopes = np.array([aside, run[0], spread]) / onward
    starts = np.array([beside, point[0], apart]) - before * slopes

    planes, width = np.where(turned, *np.array([grid.shape[:0:-1], grid.shape[1:]])[..., None])
    slope = np.copysign(np.maximum(np.abs(slopes[0]), np.finfo(np.float32).tiny), slopes[0])
    enter, leave = np.sort([(-1 - starts[0]) / slope, (width - starts[0]) / slope], axis=0)
    cut = np.minimum(np.ceil(leave), planes - 1) - np.maximum(np.floor(enter), 0) + 1
    # Of a helix, most sheets pass above or below a slab.
    ends = np.clip([enter, leave], 0, planes - 1)
    lowest = starts[1] + slopes[1] * ends
    highest = lowest + (rows - 1) * (starts[2] + slopes[2] * ends)
    cut *= (lowest.min(axis=0) <= grid.shape[0]) & (highest.max(axis=0) >= -1)
    first, second = (np.flatnonzero((cut > 0) & (turned == side)) for side in (False, True))
    numbers = np.concatenate([first, second])

    level = np.hypot(run[1] * grid.size[1], run[2] * grid.size[2])
    rises = np.array([run[0], spread]) * grid.size[0] / level
    lengths = np.column_stack([level / np.abs(onward), *rises])[numbers]
    lines = np.ascontiguousarray(np.stack([starts.T, slopes.T], axis=2)[numbers])
    work = np.cumsum(np.append(0, cut[numbers]).astype(np.int64))
    return Sheets(numbers, lines, work, len(first), rows), lengths


@inline
def lines_of(lines: Array, sheet: int) -> tuple[Line, Line, Line]:
    own = lines[np.uint64(sheet)]
    return (own[0, 0], own[0, 1]), (own[1, 0], own[1, 1]), (own[2, 0], own[2, 1])


@inline
def value_at(line: Line, plane: float) -> float:
    return line[0] + line[1] * plane


@inline
def sort_band(lines: Array, sheets: range, band: int, width: int, work: Array) -> int:
    """List in ``work[1]`` the sheets that cross a band, by where they cut it, and count them."""
    keys, order, ends = work[0], work[1], work[2, : width + 2 * TERMS + 1]
    ends[:] = 0
    for index, sheet in enumerate(sheets):
        place = value_at(lines_of(lines, sheet)[0], band + TERMS // 2) + TERMS
        keys[index] = int(place) if 0 <= place < width + 2 * TERMS else -1
        if keys[index] >= 0:
            ends[keys[index] + 1] += 1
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
def _list_planes(
    table: Table,
    volume: Array,
    axis: int,
    lines: tuple[Line, Line, Line],
    planes: range,
    back: bool,
) -> Line:
    """List the columns of voxels between which a sheet cuts some planes, and return the least and
    greatest step. The places are its rays' along those or, if ``back``, the voxels' along it.
    """
    (aside, height, pitch), last = lines, planes.stop - 1
    onward, apart = (volume.shape[1], 1) if axis == 1 else (1, volume.shape[1])
    border = volume.shape[1] - 1 if axis == 1 else len(volume) - 2
    for term in range(0, TERMS, v.width(table.start)):
        plane = v.minimum(v.iota(table.start) + (planes.start + term), last)
        place = v.fma(plane, aside[1], aside[0]) + 1.0  # for the border
        place = v.minimum(v.maximum(place, _INSIDE), border - _INSIDE)
        whole = v.floor(place + 0.5)
        near = v.fma(plane + 1.0, onward, whole * apart)
        far = near + v.copysign(apart, place - whole)
        start, step = v.fma(plane, height[1], height[0]), v.fma(plane, pitch[1], pitch[0])
        weight = v.zeros(table.start) + 1.0
        if back:
            weight, step = step, 1.0 / step
            start = 0.0 - start * step
        c.set_terms(table, term, (near, far), v.absolute(place - whole), weight, (start, step))
    c.locate(table, volume.shape[2])
    one, other = table.step[0], table.step[TERMS - 1]
    return min(one, other), max(one, other)


@parallel
def scale_by_length(worker: Worker, sheets: Sheets, lengths: Array, data: Array) -> None:
    """Multiply each ray's value by its length from one plane to the next."""
    for sheet in split(worker, len(lengths)):
        level, slope, spread = lengths[sheet, 0], lengths[sheet, 1], lengths[sheet, 2]
        for row in range(0, sheets.rows, v.width(data)):
            at = sheets.numbers[sheet] * data.shape[2] + c.pad(data) + row
            rise = v.fma(v.iota(data), spread, slope + spread * row)
            v.store(data, at, v.load(data, at) * (v.sqrt(v.fma(rise, rise, 1.0)) * level))

"""The vertical sheets of rays of an upright detector's columns, and where they cut a grid."""

from __future__ import annotations

import math

from fastel._checks import Array
from fastel._projectors.cone import columns as c
from fastel._projectors.cone.columns import TERMS, Line
from fastel._projectors.cone.views import (
    DIRECTION,
    FIRST,
    PER_COLUMN,
    PER_ROW,
    POINT,
)
from fastel._runtime import simd as v
from fastel._runtime.jit import Worker, inline, parallel, split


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

"""Joseph's projector for any views.

Each ray steps through the planes across the axis that it runs most along, so there is one pass for
each axis. A pass takes the volume in bricks that fit the second cache. A brick is stored by cells,
each with the four voxels at its corners, so that a ray's step is one load, or one addition.
"""

from __future__ import annotations

import math

import numpy as np

from fastel._checks import Array
from fastel._projectors.cone.bricks import (
    PLANES,
    Pass,
    Triple,
    brick_at,
    brick_count,
    exchange,
    passes_of,
    shadow,
)
from fastel._projectors.cone.views import (
    DIRECTION,
    FIRST,
    PER_COLUMN,
    PER_ROW,
    POINT,
    Views,
    Voxels,
)
from fastel._runtime import simd as v
from fastel._runtime.jit import Worker, inline, parallel, split
from fastel._runtime.threads import thread_count

_LEVEL = 1e-9  # the least slope, which keeps the plane where a ray leaves a brick finite


@inline
def _direction(ray: Array, axis: int, row: int, columns: v.Vector, like: Array) -> v.Vector:
    """Rounded alike in every brick and pass, so that exactly one pass takes each ray."""
    run = ray[DIRECTION]
    start = v.fma(v.zeros(like) + row, run[PER_ROW, axis], run[FIRST, axis])
    return v.fma(columns, run[PER_COLUMN, axis], start)


@inline
def _moment(ray: Array, axis: int, at: Triple, row: int, column: int) -> float:
    """Where a ray cuts a brick's first plane, in cells, times its run across the planes."""
    weights = (1.0, float(row), float(column))
    across = aside = before = beside = 0.0
    for part in range(3):
        across += weights[part] * ray[DIRECTION, part, 0]
        aside += weights[part] * ray[DIRECTION, part, axis]
        before += weights[part] * ray[POINT, part, 0]
        beside += weights[part] * ray[POINT, part, axis]
    return (beside - (at[axis] - 1)) * across + (at[0] - before) * aside


@inline
def _within(place: v.Vector, slope: v.Vector, side: int) -> tuple[v.Vector, v.Vector]:
    """The planes at which rays enter and leave a brick's cells, along one axis."""
    inverse = 1.0 / v.copysign(v.maximum(v.absolute(slope), _LEVEL), slope)
    one, other = (0.0 - place) * inverse, (side + 1.0 - place) * inverse  # type: ignore[operator]
    return v.minimum(one, other), v.maximum(one, other)


@inline
def _trace(
    job: Pass,
    index: int,
    at: Triple,
    sides: Triple,
    row: int,
    columns: range,
    cells: Array,
    steps: np.record,
    data: Array,
    back: bool,
) -> None:
    """Add a brick to some rays of a detector row or, if ``back``, those rays to the brick."""
    ray, pixel = job.rays[index], (row * data.shape[1] + job.views[index]) * data.shape[2]
    line, sheet = 4 * cells.shape[2], 4 * cells.shape[1] * cells.shape[2]
    first = _moment(ray, 1, at, row, columns.start), _moment(ray, 2, at, row, columns.start)
    change = (
        _moment(ray, 1, at, row, columns.start + 1) - first[0],
        _moment(ray, 2, at, row, columns.start + 1) - first[1],
    )
    for column in range(columns.start, columns.stop, v.width(data)):
        lanes, count = v.iota(data), columns.stop - column
        run = _direction(ray, 0, row, lanes + column, data)
        dy = _direction(ray, 1, row, lanes + column, data)
        dx = _direction(ray, 2, row, lanes + column, data)
        # Negative for the rays that belong to another pass, and for the lanes past the last ray.
        mine = v.minimum(
            v.absolute(run) - v.absolute(dy) - job.ties[0],
            v.absolute(run) - v.absolute(dx) - job.ties[1],
        )
        mine = v.minimum(mine, (count - 1.0) - lanes)
        if v.highest(mine) < 0:
            continue
        inverse, done = v.by_sign(mine, 0.0, 1.0 / run), column - columns.start
        dy, dx = dy * inverse, dx * inverse
        y0 = v.fma(lanes, change[0], first[0] + done * change[0]) * inverse
        x0 = v.fma(lanes, change[1], first[1] + done * change[1]) * inverse
        along_y, along_x = _within(y0, dy, sides[1]), _within(x0, dx, sides[2])
        enter = v.maximum(v.maximum(along_y[0], along_x[0]), 0.0)
        leave = v.minimum(v.minimum(along_y[1], along_x[1]), sides[0] - 1.0)
        hits = v.minimum(mine, leave - enter)
        start = math.ceil(v.lowest(v.by_sign(hits, sides[0], enter)))
        stop = int(v.highest(v.by_sign(hits, -1.0, leave))) + 1
        wide, deep = dy * (job.voxel[1] / job.voxel[0]), dx * (job.voxel[2] / job.voxel[0])
        length = v.by_sign(mine, 0.0, v.sqrt(1.0 + wide * wide + deep * deep) * job.voxel[0])
        value = v.load_some(data, pixel + column, count)
        total = value * length if back else v.zeros(data)
        # In one loop, the wait from a place to its cell's values would leave the CPU idle.
        plane, end = v.zeros(data) + start, (stop - start) * v.width(data)
        for step in range(0, end, v.width(data)):
            y = v.minimum(v.maximum(v.fma(plane, dy, y0), 0.0), sides[1] + 1.0)
            x = v.minimum(v.maximum(v.fma(plane, dx, x0), 0.0), sides[2] + 1.0)
            down, right = v.fraction(y), v.fraction(x)
            v.store(steps.cell, step, v.fma(y - down, line, v.fma(x - right, 4.0, plane * sheet)))
            v.store(steps.down, step, down)
            v.store(steps.right, step, right)
            plane += 1.0
        for step in range(0, end, v.width(data)):
            down, right = v.load(steps.down, step), v.load(steps.right, step)
            if back:
                lower = total * down
                upper = total - lower
                b, d = upper * right, lower * right
                v.add_quads(cells, steps.cell, step, (upper - b, b, lower - d, d))
            else:
                a, b, c, d = v.gather_quads(cells, steps.cell, step)
                upper, lower = v.fma(right, b - a, a), v.fma(right, d - c, c)
                total += v.fma(down, lower - upper, upper)
        if not back:
            v.store_some(data, pixel + column, v.fma(total, length, value), count)


def _scratch(job: Pass, dtype: np.dtype[np.floating]) -> tuple[Array, Array]:
    """For each worker: a brick's cells, and the steps of a vector of rays through them.

    A border of cells takes the rays that have left, and gives them nothing.
    """
    (planes, rows, columns), count = job.brick, 2 * PLANES * v.lanes(dtype)
    steps = np.dtype([("cell", np.int32, count), ("down", dtype, count), ("right", dtype, count)])
    cells = np.empty((thread_count(), planes, rows + 2, columns + 2, 4), dtype)
    return cells, v.aligned_zeros((thread_count(),), steps)


@parallel
def _forward(
    worker: Worker, job: Pass, volume: Array, data: Array, bricks: Array, lists: Array
) -> None:
    share, rows = split(worker, len(job.views) * len(data)), len(data)
    cells, steps = bricks[worker[0]], lists[worker[0]]
    for brick in range(brick_count(job) if len(share) else 0):
        at, sides = brick_at(job, brick)
        cells[:] = 0
        exchange(job, at, sides, cells, volume, False)
        for index in range(share.start // rows, (share.stop - 1) // rows + 1):
            shaded, columns = shadow(job.maps[index], at, sides, data)
            first, stop = share.start - index * rows, share.stop - index * rows
            for row in range(max(shaded.start, first), min(shaded.stop, stop)):
                _trace(job, index, at, sides, row, columns, cells, steps, data, False)


@parallel
def _adjoint(
    worker: Worker, job: Pass, volume: Array, data: Array, bricks: Array, lists: Array
) -> None:
    cells, steps = bricks[worker[0]], lists[worker[0]]
    for brick in split(worker, brick_count(job)):
        at, sides = brick_at(job, brick)
        cells[:] = 0
        for index in range(len(job.views)):
            rows, columns = shadow(job.maps[index], at, sides, data)
            for row in rows:
                _trace(job, index, at, sides, row, columns, cells, steps, data, True)
        exchange(job, at, sides, cells, volume, True)


class Oblique:
    """Projects a volume for any views."""

    def __init__(self, views: Views, grid: Voxels) -> None:
        self._passes, self._shape = passes_of(views, grid), grid.shape
        self._data_shape = (views.shape[0], len(views), views.shape[1])

    def forward(self, image: Array) -> Array:
        data = np.zeros(self._data_shape, image.dtype)
        for job in self._passes:
            _forward(job, image, data, *_scratch(job, data.dtype))
        return data

    def adjoint(self, data: Array) -> Array:
        image = np.zeros(self._shape, data.dtype)
        for job in self._passes:
            _adjoint(job, image, data, *_scratch(job, data.dtype))
        return image

"""Joseph's projector for any views.

Each ray steps through the planes across the axis that it runs most along, so there is one pass for
each axis. A pass takes the volume in bricks that stay in cache. A brick is stored by cells,
each with the four voxels at its corners, so that a ray's step is one load, or one addition.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fastel._checks import Array
from fastel._projectors.cone.columns import fill
from fastel._projectors.cone.views import (
    DIRECTION,
    FIRST,
    PER_COLUMN,
    PER_ROW,
    POINT,
    Views,
    Voxels,
    at_pixels,
    unit,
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
            cell = v.fma(v.floor(y), line, v.fma(v.floor(x), 4.0, plane * sheet))
            v.store(steps.cell, step, cell)
            v.store(steps.down, step, v.fraction(y))
            v.store(steps.right, step, v.fraction(x))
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
    (planes, rows, columns), count = job.brick, 2 * _SIDES[1] * v.lanes(dtype)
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
        fill(cells.reshape(-1), 0.0)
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
        fill(cells.reshape(-1), 0.0)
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


# How the projector for any views divides its work: into passes, and those into bricks.


# A brick's side. Larger ones waste less on the rays at their edges, but leave too few for threads.
_SIDES, _ALONG = (32, 48), 5  # the least and the most, and how many should span the volume
_TIE = 1e-30  # too little to matter, unless a ray runs equally along two axes

Triple = tuple[int, int, int]


class Pass(NamedTuple):
    """Some views and the grid, with the axes in the order (planes, a plane's rows, its columns)."""

    views: Array
    rays: Array
    maps: Array
    shape: Triple
    places: Triple  # of the volume's own axes in that order
    brick: Triple
    voxel: tuple[float, float, float]
    ties: tuple[float, float]  # by how much a ray must run more along the first axis


@inline
def _count(job: Pass, axis: int) -> int:
    return (job.shape[axis] + job.brick[axis] - 1) // job.brick[axis]


@inline
def brick_count(job: Pass) -> int:
    return _count(job, 0) * _count(job, 1) * _count(job, 2)


@inline
def brick_at(job: Pass, index: int) -> tuple[Triple, Triple]:
    """A brick's first voxel and its shape."""
    rest, third = divmod(index, _count(job, 2))
    first, second = divmod(rest, _count(job, 1))
    at = first * job.brick[0], second * job.brick[1], third * job.brick[2]
    return at, (
        min(job.brick[0], job.shape[0] - at[0]),
        min(job.brick[1], job.shape[1] - at[1]),
        min(job.brick[2], job.shape[2] - at[2]),
    )


@inline
def shadow(matrix: Array, at: Triple, sides: Triple, data: Array) -> tuple[range, range]:
    """The detector's rows and columns whose rays may touch a brick."""
    rows, columns = len(data), data.shape[2]
    top, left, bottom, right = float(rows), float(columns), -1.0, -1.0
    for a in (at[0], at[0] + sides[0] - 1):
        for b in (at[1] - 1, at[1] + sides[1]):
            for c in (at[2] - 1, at[2] + sides[2]):
                depth = _affine(matrix[2], a, b, c)
                if depth <= 0:
                    return range(rows), range(columns)
                row, column = _affine(matrix[0], a, b, c), _affine(matrix[1], a, b, c)
                top, bottom = min(top, row / depth), max(bottom, row / depth)
                left, right = min(left, column / depth), max(right, column / depth)
    return (
        range(math.ceil(max(top, 0)), int(min(bottom + 1, rows))),
        range(math.ceil(max(left, 0)), int(min(right + 1, columns))),
    )


@inline
def _affine(factors: Array, a: int, b: int, c: int) -> float:
    return factors[0] * a + factors[1] * b + factors[2] * c + factors[3]


@inline
def exchange(job: Pass, at: Triple, sides: Triple, cells: Array, volume: Array, back: bool) -> None:
    """Copy a brick's voxels to the corners of its cells or, if ``back``, add those to them."""
    (z, y, x), flat, line = job.places, cells.flat, 4 * cells.shape[2]
    strides = (line * cells.shape[1], line, 4)
    for k in range(sides[z]):
        for j in range(sides[y]):
            voxels = volume[at[z] + k, at[y] + j, at[x] :]
            for i in range(sides[x]):
                cell = k * strides[z] + j * strides[y] + i * strides[x]
                a, b = np.uint64(cell + line + 4), np.uint64(cell + line + 1)
                c, d = np.uint64(cell + 6), np.uint64(cell + 3)
                if back:
                    voxels[i] += (flat[a] + flat[b]) + (flat[c] + flat[d])
                else:
                    flat[a] = flat[b] = flat[c] = flat[d] = voxels[i]


def passes_of(views: Views, grid: Voxels) -> list[Pass]:
    rays, maps = views.rays(grid), views.maps(grid)
    ends = (np.array([0, n - 1]) for n in views.shape)
    runs = at_pixels(rays[:, DIRECTION], *ends).reshape(len(views), 4, 3)
    most = np.abs(runs).max(axis=1)
    least = np.abs(runs).min(axis=1) * (np.ptp(np.sign(runs), axis=1) == 0)
    lanes = np.abs(unit(rays[:, :, PER_COLUMN].sum(axis=1)))
    side, passes = int(np.clip(math.prod(grid.shape) ** (1 / 3) / _ALONG, *_SIDES)), []
    for axis in range(3):
        # The views in which some ray may run most along this axis, whatever the rounding.
        (chosen,) = np.nonzero(most[:, axis] >= 0.999 * least.max(axis=1))
        if not len(chosen):
            continue
        # A vector of rays overhangs a brick least if the brick is long where the vector is.
        spans = 1 + v.lanes(np.float32) * lanes[chosen].mean(axis=0)
        short, long = sorted({0, 1, 2} - {axis}, key=spans.__getitem__)
        height = round(side * math.sqrt(spans[short] / spans[long]))
        order = [axis, short, long]
        passes.append(
            Pass(
                chosen,
                np.ascontiguousarray(rays[chosen][..., order]),
                np.ascontiguousarray(maps[chosen][..., [*order, 3]]),
                (grid.shape[axis], grid.shape[short], grid.shape[long]),
                (order.index(0), order.index(1), order.index(2)),
                (
                    _even(grid.shape[axis], side),
                    _even(grid.shape[short], height),
                    _even(grid.shape[long], side**2 // height),
                ),
                (grid.size[axis], grid.size[short], grid.size[long]),
                (_TIE * (short < axis), _TIE * (long < axis)),
            )
        )
    return passes


def _even(length: int, part: int) -> int:
    """About ``part``, such that it cuts ``length`` into nearly equal parts."""
    return -(-length // max(1, round(length / part)))

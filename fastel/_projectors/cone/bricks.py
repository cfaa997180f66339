"""How the projector for any views divides its work: into passes, and those into bricks."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fastel._checks import Array
from fastel._projectors.cone.views import (
    DIRECTION,
    PER_COLUMN,
    Views,
    Voxels,
    at_pixels,
    unit,
)
from fastel._runtime import simd as v
from fastel._runtime.jit import inline

PLANES, _AREA = 32, 1024  # of a brick, which in float32 then takes 600 kB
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
    passes = []
    for axis in range(3):
        # The views in which some ray may run most along this axis, whatever the rounding.
        (chosen,) = np.nonzero(most[:, axis] >= 0.999 * least.max(axis=1))
        if not len(chosen):
            continue
        # A vector of rays overhangs a brick least if the brick is long where the vector is.
        spans = 1 + v.lanes(np.float32) * lanes[chosen].mean(axis=0)
        short, long = sorted({0, 1, 2} - {axis}, key=spans.__getitem__)
        height = round(math.sqrt(_AREA * spans[short] / spans[long]))
        order = [axis, short, long]
        passes.append(
            Pass(
                chosen,
                np.ascontiguousarray(rays[chosen][..., order]),
                np.ascontiguousarray(maps[chosen][..., [*order, 3]]),
                (grid.shape[axis], grid.shape[short], grid.shape[long]),
                (order.index(0), order.index(1), order.index(2)),
                (
                    _even(grid.shape[axis], PLANES),
                    _even(grid.shape[short], height),
                    _even(grid.shape[long], _AREA // height),
                ),
                (grid.size[axis], grid.size[short], grid.size[long]),
                (_TIE * (short < axis), _TIE * (long < axis)),
            )
        )
    return passes


def _even(length: int, part: int) -> int:
    """About ``part``, such that it cuts ``length`` into nearly equal parts."""
    return -(-length // max(1, round(length / part)))

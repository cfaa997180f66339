"""Kernels for one slice and rays of any direction.

The image is cut into bands one vector tall, stored column by column. A ray crosses few columns of
a band, and each is one aligned vector, so neither direction needs a gather or a scatter.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from fastel import _simd as v
from fastel._checks import Array
from fastel._jit import Worker, inline, parallel, serial, split
from fastel._projectors import footprints
from fastel._projectors.footprints import taps, weight
from fastel._projectors.lines import STRIP

_POINT = 46  # the binary point of positions, which step from band to band as integers
_ONE = float(1 << _POINT)
_RUN = 256


@inline
def margin(lanes: int) -> int:
    """The columns on each side of a band, which a thin ray may cross as it enters or leaves."""
    return 2 * lanes + 8


@inline
def _touch(adjoint: bool, bands: Array, at: int, share: Any, value: Any) -> Any:
    """Add ``value`` to a column, or the column to ``value``."""
    if not adjoint:
        return v.fma(share, v.load(bands, at), value)
    v.store(bands, at, v.fma(share, value, v.load(bands, at)))
    return value


@inline
def _walk_thin(
    kernel: int,
    adjoint: bool,
    lanes: int,
    bands: Array,
    rays: Array,
    ray: int,
    run: Any,
    value: Any,
) -> Any:
    """Follow a thin ray through a run of bands."""
    slope, inverse = rays[ray, 1], footprints.spreads(kernel, rays, ray, bands)[1]
    back = min(slope * (lanes - 1), 0.0)
    rows, step = v.fma(v.iota(bands), slope, -back), np.int64(slope * lanes * _ONE)
    position = np.int64((rays[ray, 0] + back) * _ONE) + run[0] * step
    # One count for all bands wastes half a column, but its branch is predicted.
    count, width = (np.int64(abs(slope) * (lanes - 1)) + 3) * lanes, bands.shape[1]
    for band in range(run[0], run[1]):
        at = (band * width + margin(lanes) + (position >> _POINT)) * lanes
        x = v.fma(v.zeros(bands) + (position & ((1 << _POINT) - 1)), 1 / _ONE, rows)
        position, stop = position + step, at + count
        part = value if adjoint else v.zeros(bands)
        while True:
            part = _touch(adjoint, bands, at, footprints.thin_weight(kernel, x, inverse), part)
            x, at = x - 1.0, at + lanes
            if at == stop:
                break
        value = value if adjoint else value + part
    return value


@inline
def _walk_strip(
    fan: bool, adjoint: bool, lanes: int, bands: Array, rays: Array, ray: int, run: Any, value: Any
) -> Any:
    """Follow a strip through a run of bands."""
    spread, width = footprints.spreads(STRIP, rays, ray, bands), bands.shape[1]
    for band in range(run[0], run[1]):
        low, high = footprints.span(STRIP, rays, ray, band * lanes, lanes)
        first = max(int(low), 0)
        located = footprints.locate(STRIP, rays, ray, band * lanes, first, bands)
        border, start = v.zeros(bands) - 0.5, band * width + margin(lanes)
        before = footprints.corners(located, spread, border)
        part = value if adjoint else v.zeros(bands)
        for column in range(first, min(int(high + 2), width - 2 * margin(lanes))):
            after = footprints.corners(located, spread, border + 1.0)
            share = footprints.strip_weight(fan, located, border, before - after)
            part = _touch(adjoint, bands, (start + column) * lanes, share, part)
            border, before = border + 1.0, after
        value = value if adjoint else value + part
    return value


@functools.cache
def forward(kernel: int, fan: bool, lanes: int) -> Any:
    """The kernel that sums ``bands`` along each ray."""

    @parallel
    def project(
        worker: Worker,
        bands: Array,
        rays: Array,
        reach: Array,
        scale: Array,
        index: Array,
        tasks: int,
        out: Array,
    ) -> None:
        for task in split(worker, tasks):
            # Short runs in turn: neighbours share cache lines, and tasks get equal work.
            for begin in range(task * _RUN, len(rays), tasks * _RUN):
                for ray in range(np.uint64(begin), np.uint64(min(begin + _RUN, len(rays)))):
                    run, total = (reach[ray, 0], reach[ray, 1]), v.zeros(bands)
                    if kernel == STRIP:
                        total = _walk_strip(fan, False, lanes, bands, rays, ray, run, total)
                    else:
                        total = _walk_thin(kernel, False, lanes, bands, rays, ray, run, total)
                    out[index[ray]] = scale[ray] * v.total(total)

    return project


@functools.cache
def adjoint(kernel: int, fan: bool, lanes: int) -> Any:
    """The kernel that adds each ray's value along it. A task owns some adjacent bands."""

    @parallel
    def back_project(
        worker: Worker, values: Array, rays: Array, reach: Array, tasks: int, bands: Array
    ) -> None:
        for task in split(worker, tasks):
            low, high = (
                task * len(bands) // tasks,
                (task + 1) * len(bands) // tasks,
            )
            for ray in range(len(rays)):
                run = max(reach[ray, 0], low), min(reach[ray, 1], high)
                value = v.zeros(bands) + values[ray]
                if kernel == STRIP:
                    _walk_strip(fan, True, lanes, bands, rays, ray, run, value)
                else:
                    _walk_thin(kernel, True, lanes, bands, rays, ray, run, value)

    return back_project


@functools.cache
def entries(kernel: int, fan: bool, lanes: int) -> Any:
    """The kernel that lists each ray's pixels and weights. With no room for them it only counts."""

    @serial
    def list_entries(
        rays: Array,
        reach: Array,
        scale: Array,
        shape: Array,
        strides: Array,
        cursor: Array,
        pixels: Array,
        weights: Array,
    ) -> None:
        shares, offsets = np.empty(lanes, weights.dtype), np.empty(lanes, np.int32)
        for ray in range(len(rays)):
            for top in range(reach[ray, 0] * lanes, reach[ray, 1] * lanes, lanes):
                base, located, offset, count = taps(kernel, rays, ray, top, lanes, weights)
                for _ in range(count):
                    v.store(shares, 0, weight(kernel, fan, located, offset))
                    v.store(offsets, 0, offset)
                    offset += 1.0
                    for lane in range(min(lanes, shape[0] - top)):
                        column = base + offsets[lane]
                        if shares[lane] > 0 and 0 <= column < shape[1]:
                            if len(weights):
                                pixels[cursor[ray]] = (top + lane) * strides[0] + column * strides[
                                    1
                                ]
                                weights[cursor[ray]] = shares[lane] * scale[ray]
                            cursor[ray] += 1

    return list_entries

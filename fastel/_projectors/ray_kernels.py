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
from fastel._jit import inline, parallel, prange, serial
from fastel._projectors.footprints import locate, span, taps, weight
from fastel._projectors.lines import STRIP


@inline
def _columns(kernel: int, rays: Array, ray: int, top: int, lanes: int, width: int) -> Any:
    low, high = span(kernel, rays, ray, top, lanes)
    first = np.int64(np.floor(low))
    if kernel == STRIP:
        return max(first, 0), min(np.int64(np.floor(high)) + 2, width)
    # One count for all bands of a ray wastes half a column, but its branch is predicted.
    return max(first, 0), min(first + np.int64(abs(rays[ray, 1]) * (lanes - 1)) + 3, width)


@functools.cache
def forward(kernel: int, fan: bool, lanes: int) -> Any:
    """The kernel that sums ``bands`` along each ray."""

    @parallel
    def project(
        bands: Array, rays: Array, reach: Array, scale: Array, index: Array, tasks: int, out: Array
    ) -> None:
        width = bands.shape[1]
        for task in prange(tasks):
            # Short runs in turn: neighbours share cache lines, and tasks get equal work.
            for begin in range(np.int64(task) * 256, len(rays), tasks * 256):
                for ray in range(np.uint64(begin), np.uint64(min(begin + 256, len(rays)))):
                    total = v.zeros(bands)
                    for band in range(reach[ray, 0], reach[ray, 1]):
                        first, last = _columns(kernel, rays, ray, band * lanes, lanes, width)
                        located = locate(kernel, rays, ray, band * lanes, first, bands)
                        offset, part = v.zeros(bands), v.zeros(bands)
                        for column in range(band * width + first, band * width + last):
                            share = weight(kernel, fan, located, offset)
                            part = v.fma(share, v.load(bands, column * lanes), part)
                            offset += 1.0
                        total += part
                    out[index[ray]] = scale[ray] * v.total(total)

    return project


@functools.cache
def adjoint(kernel: int, fan: bool, lanes: int) -> Any:
    """The kernel that adds each ray's value along it. A task owns a band."""

    @parallel
    def back_project(values: Array, rays: Array, reach: Array, bands: Array) -> None:
        width = bands.shape[1]
        for task in prange(len(bands)):
            band = np.int64(task)
            for ray in range(len(rays)):
                if reach[ray, 0] <= band < reach[ray, 1]:
                    first, last = _columns(kernel, rays, ray, band * lanes, lanes, width)
                    located = locate(kernel, rays, ray, band * lanes, first, bands)
                    offset, value = v.zeros(bands), values[ray]
                    for column in range(band * width + first, band * width + last):
                        share, at = weight(kernel, fan, located, offset), column * lanes
                        v.store(bands, at, v.fma(share, value, v.load(bands, at)))
                        offset += 1.0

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

"""Kernels for a block of slices, stored innermost, so that one ray weight serves them all.

The volume has a border of one pixel, where a ray that leaves the image reads zeros or leaves its
share. ``frame`` holds the image's width along the rays' minor axis, and the strides of both axes.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from fastel import _simd as v
from fastel._checks import Array
from fastel._jit import Worker, inline, parallel, split
from fastel._projectors.footprints import taps, weight

_BUNDLE = 256
_LINE = 64


@inline
def _list_band(
    kernel: int,
    fan: bool,
    lanes: int,
    rays: Array,
    ray: int,
    top: int,
    frame: Array,
    shares: Array,
    columns: Array,
    at: int,
) -> int:
    """Append the ray's weights and bordered columns in one band; return the new length."""
    base, located, offset, count = taps(kernel, rays, ray, top, lanes, shares)
    for _ in range(count):
        v.store(shares, at, weight(kernel, fan, located, offset))
        v.store(columns, at, v.minimum(v.maximum(offset + (base + 1), 0.0), frame[0] + 1))
        offset += 1.0
        at += lanes
    return at


@functools.cache
def forward(kernel: int, fan: bool, lanes: int) -> Any:
    """The kernel that sums the volume along each ray, a bundle of neighbouring rays at a time."""
    block = lanes * v.BLOCK_REGISTERS

    @parallel
    def project(
        worker: Worker,
        volume: Array,
        frame: Array,
        rays: Array,
        reach: Array,
        room: int,
        tasks: int,
        sums: Array,
    ) -> None:
        row_stride, column_stride = frame[1], frame[2]
        for task in split(worker, tasks):
            shares = np.empty(_BUNDLE * room * lanes, volume.dtype)
            columns = np.empty(_BUNDLE * room * lanes, np.int32)
            ends = np.zeros(_BUNDLE + 1, np.int64)
            for begin in range(task * _BUNDLE, len(rays), tasks * _BUNDLE):
                count = min(_BUNDLE, len(rays) - begin)
                low, high = reach[begin, 0], reach[begin, 1]
                for one in range(begin, begin + count):
                    low, high = min(low, reach[one, 0]), max(high, reach[one, 1])
                    v.store(sums, one * block, v.zeros_block(volume))
                for band in range(low, high):
                    at = 0
                    for member in range(count):
                        ray = np.uint64(begin + member)
                        if reach[ray, 0] <= band < reach[ray, 1]:
                            at = _list_band(
                                kernel,
                                fan,
                                lanes,
                                rays,
                                ray,
                                band * lanes,
                                frame,
                                shares,
                                columns,
                                at,
                            )
                        ends[member + 1] = at
                    start = (band * lanes + 1) * row_stride
                    for member in range(count):
                        even = v.load_block(sums, (begin + member) * block)
                        odd = v.zeros_block(volume)
                        for tap in range(ends[member], ends[member + 1], lanes):
                            for lane in range(0, lanes, 2):
                                i, j = np.uint64(tap + lane), np.uint64(tap + lane + 1)
                                pixel = start + lane * row_stride + columns[i] * column_stride
                                even = v.fma(shares[i], v.load_block(volume, pixel), even)
                                pixel = start + (lane + 1) * row_stride + columns[j] * column_stride
                                odd = v.fma(shares[j], v.load_block(volume, pixel), odd)
                        v.store(sums, (begin + member) * block, even + odd)

    return project


@functools.cache
def adjoint(kernel: int, fan: bool, lanes: int) -> Any:
    """The kernel that adds each ray's values along it. A task owns a band of rows."""
    block = lanes * v.BLOCK_REGISTERS

    @parallel
    def back_project(
        worker: Worker,
        values: Array,
        frame: Array,
        rays: Array,
        reach: Array,
        room: int,
        bands: int,
        volume: Array,
    ) -> None:
        row_stride, column_stride = frame[1], frame[2]
        for task in split(worker, bands):
            band = task
            shares = np.empty(_BUNDLE * room * lanes, volume.dtype)
            columns = np.empty(_BUNDLE * room * lanes, np.int32)
            ends = np.zeros(_BUNDLE + 1, np.int64)
            start = (band * lanes + 1) * row_stride
            for begin in range(0, len(rays), _BUNDLE):
                count, at = min(_BUNDLE, len(rays) - begin), 0
                for member in range(count):
                    ray = np.uint64(begin + member)
                    if reach[ray, 0] <= band < reach[ray, 1]:
                        at = _list_band(
                            kernel, fan, lanes, rays, ray, band * lanes, frame, shares, columns, at
                        )
                    ends[member + 1] = at
                for member in range(count):
                    value = v.load_block(values, (begin + member) * block)
                    for tap in range(ends[member], ends[member + 1], lanes):
                        for lane in range(lanes):
                            i = np.uint64(tap + lane)
                            pixel = start + lane * row_stride + columns[i] * column_stride
                            v.store(
                                volume, pixel, v.fma(shares[i], value, v.load_block(volume, pixel))
                            )

    return back_project


@parallel
def shuttle(
    worker: Worker, planes: Array, places: Array, scale: Array, packed: Array, inwards: bool
) -> None:
    """Move ``scale[i] * planes[s, i]`` to ``packed[places[i], s]``, or the other way."""
    for task in split(worker, (len(places) + _LINE - 1) // _LINE):
        first = np.uint64(task) * np.uint64(_LINE)
        last = min(first + np.uint64(_LINE), np.uint64(len(places)))
        for s in range(len(planes)):
            if inwards:
                for i in range(first, last):
                    packed[places[i], s] = scale[i] * planes[s, i]
            else:
                for i in range(first, last):
                    planes[s, i] = scale[i] * packed[places[i], s]

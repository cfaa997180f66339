"""Kernels for a block of slices, stored innermost, so that one ray weight serves them all.

The volume has a border of one pixel, where a ray that leaves the image reads zeros or leaves its
share. ``frame`` holds the image's width along the rays' minor axis, and the strides of both axes.

A band of rows outgrows the cache, so a *bundle* of rays of like slope sweeps it from left to right,
and each pixel serves them all while it is near.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from fastel._checks import Array
from fastel._projectors.footprints import taps, weight
from fastel._runtime import simd as v
from fastel._runtime.jit import Worker, inline, parallel, split

_LISTED = 32  # rays whose weights are worked out together
_RAYS_AHEAD = 4
_COLUMNS_AHEAD = 8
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


@inline
def _left_to_right(
    rays: Array, reach: Array, first: int, last: int, band: int, lanes: int, scratch: Any
) -> int:
    """Sort the rays of a bundle that meet a band by where they cross it; return how many do."""
    starts, bins, order = scratch
    spare, row = len(starts) - 2, (band + 0.5) * lanes
    for i in range(len(starts)):
        starts[i] = 0
    for ray in range(np.uint64(first), np.uint64(last)):
        column = min(max(rays[ray, 0] + rays[ray, 1] * row + lanes, 0.0), spare - 1.0)
        place = np.uint64(column) if reach[ray, 0] <= band < reach[ray, 1] else np.uint64(spare)
        bins[ray - np.uint64(first)] = place
        starts[place + np.uint64(1)] += 1
    for i in range(1, len(starts)):
        starts[i] += starts[i - 1]
    count = starts[spare]
    for i in range(last - first):
        order[starts[bins[i]]] = first + i
        starts[bins[i]] += 1
    return count


@inline
def _follow(
    adjoint: bool, lanes: int, volume: Array, strides: Any, listed: Any, entries: range, value: Any
) -> Any:
    """Add the listed pixels to a ray's value, or its value to them; return the value."""
    (start, row_stride, column_stride), (shares, columns) = strides, listed
    odd = v.zeros_block(volume)  # a second sum hides the first one's latency
    for tap in entries:
        for lane in range(0, lanes, 2):
            i, j = np.uint64(tap + lane), np.uint64(tap + lane + 1)
            upper = start + lane * row_stride + columns[i] * column_stride
            lower = start + (lane + 1) * row_stride + columns[j] * column_stride
            if adjoint:
                v.store(volume, upper, v.fma(shares[i], value, v.load_block(volume, upper)))
                v.store(volume, lower, v.fma(shares[j], value, v.load_block(volume, lower)))
            else:
                value = v.fma(shares[i], v.load_block(volume, upper), value)
                odd = v.fma(shares[j], v.load_block(volume, lower), odd)
    return value + odd


@functools.cache
def sweep(kernel: int, fan: bool, lanes: int, adjoint: bool) -> Any:
    """The kernel that adds the volume along each ray to its values, or the other way round.

    A task owns what it writes: a bundle of rays forwards, and a band of rows in the adjoint.
    """
    block = lanes * v.BLOCK_REGISTERS

    @parallel
    def sweep_bands(
        worker: Worker,
        volume: Array,
        frame: Array,
        rays: Array,
        reach: Array,
        room: int,
        bundles: int,
        bands: int,
        values: Array,
    ) -> None:
        width, row_stride, column_stride = frame[0], frame[1], frame[2]
        shares = np.empty(_LISTED * room * lanes, volume.dtype)
        columns = np.empty(_LISTED * room * lanes, np.int32)
        ends = np.zeros(_LISTED + 1, np.int64)
        order = np.empty(len(rays) // bundles + 1, np.uint32)
        scratch = np.empty(width + 2 * lanes + 2, np.uint32), np.empty_like(order), order
        alone = (np.intp(0), np.intp(1))
        for bundle in split(alone if adjoint else worker, bundles):
            first, last = bundle * len(rays) // bundles, (bundle + 1) * len(rays) // bundles
            for band in split(worker if adjoint else alone, bands):
                count = _left_to_right(rays, reach, first, last, band, lanes, scratch)
                top = band * lanes
                start = (top + 1) * row_stride
                for begin in range(0, count, _LISTED):
                    members, at = min(_LISTED, count - begin), 0
                    for member in range(members):
                        ray = order[begin + member]
                        at = _list_band(
                            kernel, fan, lanes, rays, ray, top, frame, shares, columns, at
                        )
                        ends[member + 1] = at
                    for member in range(members):
                        # The hardware foresees neither stream. Each ray asks for one row's pixel.
                        lane, soon = member % lanes, min(begin + member + _RAYS_AHEAD, count - 1)
                        ahead = min(columns[ends[member] + lane] + _COLUMNS_AHEAD, width)
                        v.prefetch_block(volume, start + lane * row_stride + ahead * column_stride)
                        v.prefetch_block(values, order[soon] * block)
                        place = order[begin + member] * block
                        value = _follow(
                            adjoint, lanes, volume, (start, row_stride, column_stride),
                            (shares, columns), range(ends[member], ends[member + 1], lanes),
                            v.load_block(values, place),
                        )  # fmt: skip
                        if not adjoint:
                            v.store(values, place, value)

    return sweep_bands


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

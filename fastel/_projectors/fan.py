"""One slice in fan beam: the weights of `reference`, along the rays that `rays` lists.

The image is cut into bands one vector tall, stored column by column. For each group of rays the
bands are sheared: every row is moved by whole pixels, so that those rays run nearly straight down.
A thin ray then meets just four columns of a band, and each is one aligned vector, so neither
direction needs a gather or a scatter.

A *slab* is a few bands. Its ``frame`` holds where band 0's column 0 would lie in it, a band's width
and margin, the group's slope, and what each row's move, rounded down, falls short of that slope.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from fastel._checks import Array
from fastel._projectors.grid import LINEAR, MIN_SPREAD, ONE, POINT, STRIP
from fastel._runtime import simd as v
from fastel._runtime.jit import Kernel, Worker, inline, parallel, split

_SLAB = 32  # bands that a ray crosses in one go, while they are in cache


@inline
def _shear_further(lanes: int, tilt: float, slab: Array, size: int) -> None:
    """From the shear of the group before to this one's, which moves each row by 0, 1 or 2."""
    move = v.floor(v.iota(slab) * tilt) - v.floor(v.iota(slab) * (tilt - 2 / lanes))
    for at in range(0, size, lanes):
        moved = v.by_sign(move - 1.5, v.load(slab, at + lanes), v.load(slab, at + 2 * lanes))
        v.store(slab, at, v.by_sign(move - 0.5, v.load(slab, at), moved))


@inline
def _copy(
    adjoint: bool, lanes: int, image: Array, strides: Array, slab: Array, place: Any, group: int
) -> None:
    """Copy some bands of the image into a slab with a group's shear, or add them back."""
    low, high, origin, width, rows, columns = place
    for band in range(low, high):
        for left in range(0, columns, lanes):
            for lane in range(min(lanes, rows - band * lanes)):
                shift = lane * (2 * group - lanes) // lanes
                for column in range(left, min(left + lanes, columns)):
                    pixel = np.uint64((band * lanes + lane) * strides[0] + column * strides[1])
                    at = np.uint64(origin + (band * width + column - shift) * lanes + lane)
                    if adjoint:
                        image[pixel] += slab[at]
                    else:
                        slab[at] = image[pixel]


@inline
def _touch(adjoint: bool, slab: Array, at: int, share: Any, value: Any) -> Any:
    """Add ``value`` to a column, or the column to ``value``."""
    if not adjoint:
        return v.fma(share, v.load(slab, at), value)
    v.store(slab, at, v.fma(share, value, v.load(slab, at)))
    return value


@inline
def _thin_rays(
    kernel: int, adjoint: bool, lanes: int, slab: Array, frame: Any, tables: Any, part: Any
) -> None:
    """Add a slab's bands to some rays of one group, or the other way round."""
    origin, width, _, tilt, residual = frame
    (rays, reach, scale, index, sinogram), (begin, end, low, high) = tables, part
    for ray in range(np.uint64(begin), np.uint64(end)):
        first, last = max(np.intp(reach[ray, 0]), low), min(np.intp(reach[ray, 1]), high)
        if first >= last:
            continue
        slope, values = rays[ray, 1], sinogram.flat
        back = min((slope - tilt) * (lanes - 1), 0.0)
        rows = v.fma(v.iota(slab), slope - tilt, residual - back)  # with the position, under 3
        # The share of the ray right of a column rises from zero to one, this steeply.
        steep = slab.dtype.type(1 if kernel == LINEAR else 1 / max(abs(slope), MIN_SPREAD))
        rows, unit = v.fma(rows - 0.5, steep, 0.5), steep * slab.dtype.type(1 / ONE)
        step = np.int64(slope * lanes * ONE)
        position = np.int64((rays[ray, 0] + back) * ONE) + first * step
        start, stop = origin + first * width * lanes, origin + last * width * lanes
        # Forwards, a second sum hides the first one's latency.
        even = odd = v.zeros(slab) + (scale[ray] * values[index[ray]] if adjoint else 0)
        while start != stop:
            at = start + (position >> POINT) * lanes
            x = v.fma(v.zeros(slab) + (position & (ONE - 1)), unit, rows)
            position, start = position + step, start + width * lanes
            a, b, c = v.saturate(x), v.saturate(x - steep), v.saturate(x - (steep + steep))
            even = _touch(adjoint, slab, at, 1.0 - a, even)
            odd = _touch(adjoint, slab, at + lanes, a - b, odd)
            even = _touch(adjoint, slab, at + 2 * lanes, b - c, even)
            odd = _touch(adjoint, slab, at + 3 * lanes, c, odd)
        if not adjoint:
            values[index[ray]] += scale[ray] * v.total(even + odd)


@inline
def _strips(
    adjoint: bool, lanes: int, buffers: Any, frame: Any, tables: Any, part: Any, group: range
) -> None:
    """As `_thin_rays`, for the runs of adjacent bins that start among those rays."""
    (rays, reach, scale, index, sinogram), (begin, end, low, high) = tables, part
    for first in range(begin, end):
        view, k = divmod(index[first], sinogram.shape[1])
        if k % _RUN and first > group.start and index[first - 1] == index[first] - 1:
            continue
        last, top, bottom = first, reach[first, 0], reach[first, 1]
        stop = first + min(_RUN - k % _RUN, sinogram.shape[1] - k, group.stop - first)
        while last + 1 < stop and index[last + 1] == index[last] + 1:
            last += 1
            top, bottom = min(top, reach[last, 0]), max(bottom, reach[last, 1])
        bands, run = range(max(top, low), min(bottom, high)), (rays, first, last)
        _cross_run(adjoint, lanes, buffers, frame, run, bands, scale, sinogram[view, k:])


@functools.cache
def sweep(kernel: int, lanes: int, adjoint: bool) -> Kernel:
    """The kernel that adds a flat image along one family of a fan's rays to a sinogram, or back.

    A worker owns what it writes: some rays forwards, and some bands in the adjoint.
    """

    @parallel
    def sweep_slabs(
        worker: Worker,
        image: Array,
        shape: Array,
        strides: Array,
        margin: int,
        groups: Array,
        rays: Array,
        reach: Array,
        scale: Array,
        index: Array,
        sinogram: Array,
    ) -> None:
        rows, columns, alone = shape[0], shape[1], (np.intp(0), np.intp(1))
        bands = split(worker if adjoint else alone, (rows + lanes - 1) // lanes)
        own = split(alone if adjoint else worker, len(rays))
        lowest = highest = np.intp(0)  # the groups of this worker's first and last ray
        for group in range(1, lanes + 1):
            lowest += groups[group] <= own.start
            highest += groups[group] < own.stop
        width = (columns + 2 * margin) | 1  # odd, so that bands fall into different cache sets
        tables = (rays, reach, scale, index, sinogram)
        for low in range(bands.start, bands.stop, _SLAB):
            high = min(low + _SLAB, bands.stop)
            size = (high - low) * width * lanes
            room = np.zeros((size + 2 * lanes) * (2 if kernel == STRIP else 1) + lanes, image.dtype)
            slab = room[-np.intp(room.ctypes.data) // room.itemsize % lanes :]  # aligned
            if kernel == STRIP:
                buffers = slab, slab[size + 2 * lanes :], np.zeros(high * lanes, image.dtype)
            origin = (margin - low * width) * lanes  # of band 0, column 0
            place = (low, high, origin, width, rows, columns)
            if not adjoint:
                _copy(adjoint, lanes, image, strides, slab, place, lowest)
            for group in range(lowest, highest + 1):
                tilt = 2 * group / lanes - 1
                if group > lowest:
                    _shear_further(lanes, tilt, slab, size)
                frame = (origin, width, margin, tilt, v.fraction(v.iota(slab) * tilt))
                begin, end = groups[group], groups[group + 1]
                part = (max(begin, own.start), min(end, own.stop), low, high)
                if kernel == STRIP:
                    _strips(adjoint, lanes, buffers, frame, tables, part, range(begin, end))
                else:
                    _thin_rays(kernel, adjoint, lanes, slab, frame, tables, part)
            if adjoint:
                _copy(adjoint, lanes, image, strides, slab, place, highest)

    return sweep_slabs


# The strip kernel of a fan beam, on a slab.
#
# A bin measures the image in its wedge, with each pixel over its distance from the source. Adjacent
# bins share an edge. So a run of them takes running sums along the rows once, reads off what lies
# left of each edge, and subtracts. Short runs keep those sums, and their rounding, small.


_RUN = 64
"""The most bins in a run."""


@inline
def _running_sums(
    adjoint: bool, lanes: int, slab: Array, sums: Array, frame: Any, run: Any, bands: range
) -> None:
    """Sum the weighted slab along its rows wherever the run's edges will look, or the transpose."""
    (origin, width, margin, tilt, residual), (rays, first, last) = frame, run
    for band in bands:
        top, low, high = band * lanes, np.inf, -np.inf
        for row in (0, lanes - 1):
            for start, slope in ((rays[first, 0], rays[first, 1]), (rays[last, 2], rays[last, 3])):
                x = start + slope * (top + row) - tilt * row
                low, high = min(low, x - abs(slope) - 1), max(high, x + abs(slope) + 6)
        begin = int(min(max(low, -margin), width - 2 * margin + lanes))
        end = int(min(max(high, -lanes), width - margin))
        across = v.fma(v.iota(slab), tilt, begin - rays[first, 4]) - residual
        height = v.iota(slab) + (top - rays[first, 5])
        # The edges swap sides at the source.
        side = v.copysign(1.0, height * (rays[first, 3] - rays[first, 1]))
        height, total = v.maximum(height * height, 0.01), v.zeros(slab)
        row_start = origin + band * width * lanes
        for at in range(row_start + begin * lanes, row_start + end * lanes, lanes):
            weight = side * v.inverse_sqrt(v.fma(across, across, height))
            if adjoint:  # what is right of a column is less what is left, since the whole is zero
                total -= v.load(sums, at)
                v.store(sums, at, v.zeros(slab))
                v.store(slab, at, v.fma(weight, total, v.load(slab, at)))
            else:
                v.store(sums, at, total)
                total = v.fma(weight, v.load(slab, at), total)
            across += 1.0


@inline
def _pixel(adjoint: bool, lanes: int, sums: Array, state: Any, beyond: Any, value: Any) -> Any:
    """Take an edge across a pixel, by whose far border it has this mean excess ``beyond``.

    The ``state`` holds the place, the sum there, the excess, the last pixel's share left of the
    edge, and the mass so far.
    """
    at, here, excess, covered, mass = state
    share, following = excess - beyond, v.load(sums, at + lanes)
    if adjoint:
        v.store(sums, at, v.fma(covered - share, value, here))
    else:
        mass = v.fma(share, following - here, mass)
    return at + lanes, following, beyond, share, mass


@inline
def _excess(end: Any, spread: float, inverse: float) -> Any:
    """How far right of a border an edge lies in a row, on average, if it ends ``end`` past it."""
    part = v.saturate(end * inverse)
    return part * v.fma(part, -0.5 * spread, end)


@inline
def _edge(
    adjoint: bool, lanes: int, sums: Array, left: Array, frame: Any, edge: Any, value: Any
) -> Any:
    """Add to ``value`` what lies between an edge and the last, or add ``value`` at the edge.

    ``left`` keeps what lay left of the last edge in each band.
    """
    (origin, width, margin, tilt, residual), (start, slope, bands) = frame, edge
    spread, drift = max(abs(slope), MIN_SPREAD), (slope - tilt) * (lanes - 1)
    borders, inverse = max(int(abs(drift) + spread + (2 - 1 / lanes)), 2), 1 / spread
    rows = v.fma(v.iota(sums), slope - tilt, residual + (spread - min(drift, 0.0)))
    step = np.int64(slope * lanes * ONE)
    position = np.int64((start + min(drift, 0.0) + 0.5 - 0.5 * spread) * ONE) + bands.start * step
    for band in bands:
        column = min(max(position >> POINT, -margin), width - margin - borders - 2)
        at = origin + (band * width + column) * lanes
        end = v.fma(v.zeros(sums) + (position & (ONE - 1)), 1 / ONE, rows)
        here, position = v.load(sums, at), position + step
        state = at, here, end - 0.5 * spread, v.zeros(sums) + 1.0, here
        # The usual borders are written out, as so short a loop would cost more than its body.
        state = _pixel(adjoint, lanes, sums, state, _excess(end - 1.0, spread, inverse), value)
        state = _pixel(adjoint, lanes, sums, state, _excess(end - 2.0, spread, inverse), value)
        if borders > 2:
            state = _pixel(adjoint, lanes, sums, state, _excess(end - 3.0, spread, inverse), value)
            for border in range(4, borders + 1):
                beyond = _excess(end - border, spread, inverse)
                state = _pixel(adjoint, lanes, sums, state, beyond, value)
        at, here, _, share, mass = _pixel(adjoint, lanes, sums, state, v.zeros(sums), value)
        if adjoint:
            v.store(sums, at, v.fma(share, value, here))
        else:
            value += mass - v.load(left, band * lanes)
            v.store(left, band * lanes, mass)
    return value


@inline
def _cross_run(
    adjoint: bool,
    lanes: int,
    buffers: tuple[Array, Array, Array],
    frame: Any,
    run: tuple[Array, int, int],
    bands: range,
    scale: Array,
    values: Array,
) -> None:
    """Add some bands to the ``values`` of a run of rays, first to last, or the other way round."""
    (slab, sums, left), (rays, first, last) = buffers, run
    if not adjoint:
        _running_sums(adjoint, lanes, slab, sums, frame, run, bands)
    before = 0.0
    for k in range(last - first + 2):
        ray, side = (first + k - 1, 2) if k else (first, 0)
        value = v.zeros(slab)
        if adjoint:
            after = np.float64(scale[first + k] * values[k]) if first + k <= last else 0.0
            value, before = value + (before - after), after
        edge = (rays[ray, side], rays[ray, side + 1], bands)
        value = _edge(adjoint, lanes, sums, left, frame, edge, value)
        if k and not adjoint:
            values[k - 1] += scale[ray] * v.total(value)
    if adjoint:
        _running_sums(adjoint, lanes, slab, sums, frame, run, bands)

"""The strip kernel of a fan beam on a slab of sheared bands, as `ray_kernels` lays it out.

A bin measures the image in its wedge, with each pixel over its distance from the source. Adjacent
bins share an edge. So a run of them takes running sums along the rows once, reads off what lies
left of each edge, and subtracts. Short runs keep those sums, and their rounding, small.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from fastel._checks import Array
from fastel._projectors.planar.lines import MIN_SPREAD, ONE, POINT
from fastel._runtime import simd as v
from fastel._runtime.jit import inline

RUN = 64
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
def cross(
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

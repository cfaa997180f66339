"""Thin rays followed in float32, so that their weights round as ASTRA's do.

Rounding decides on which side a ray along a pixel edge falls, ray by ray and even row by row, so
no single shift of the geometry gives ASTRA's numbers. It also decides what SART and ART make of a
pixel that a ray barely touches, since they divide by its weight.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from fastel._checks import Array
from fastel._jit import serial
from fastel.compat.astra._geometries import Scan, Volume
from fastel.compat.astra._rows import EDGE_DISTANCE, EDGE_SLOPE, Rows


def _lines(scan: Scan) -> tuple[Array, Array]:
    """Each bin's centre and its ray's direction, as float32 ``(2, rays)``."""
    vectors, bins = scan.vectors().T[:, :, None], scan.shape[1]
    first, step = vectors[:2].astype(np.float32), vectors[4:].astype(np.float32)
    if "Vectors" in scan.entries:
        span = bins * step.astype(np.float64)
    else:
        width = np.float32(scan.entries["DetectorWidth"])
        span = vectors[4:] / width * (width * np.float32(bins))
    corner = (vectors[2:4] - span / 2).astype(np.float32)
    points = corner + (np.arange(bins, dtype=np.float32) + 0.5) * step
    directions = np.broadcast_to(first - points if scan.fan else first, points.shape)
    return points.reshape(2, -1), directions.reshape(2, -1)


class ThinRays:
    """The rays of a scan. Each steps from row to row or, if ``flipped``, from column to column."""

    def __init__(self, scan: Scan, volume: Volume, linear: bool) -> None:
        self._shape, self._linear = volume.shape, linear
        left, right, bottom, top = np.array(volume.window, np.float32)[:, None]
        pitch = np.stack([(right - left) / volume.shape[1], (bottom - top) / volume.shape[0]])
        origin = np.stack([left, top]) + pitch / 2
        point, direction = _lines(scan)
        self._flipped = abs(direction[0]) >= abs(direction[1])
        # From here on, index 0 is across the ray and index 1 along it.
        point, direction, pitch, origin = (
            np.where(self._flipped, pair[::-1], pair) for pair in (point, direction, pitch, origin)
        )
        slope = direction[0] / direction[1]
        start = (point[0] + (origin[1] - point[1]) * slope - origin[0]) * (1 / pitch[0])
        step = pitch[1] * slope * (1 / pitch[0])
        length = abs(pitch[0]) * np.sqrt(np.square(direction).sum(axis=0)) / abs(direction[1])
        self._table = np.stack([start, step, abs(slope), length], axis=1)

    def on_edges(self) -> Array:
        """The flat indices of the rays along pixel edges or, if linear, along the image's rim."""
        rays = np.flatnonzero(self._table[:, 2] < EDGE_SLOPE)
        start = self._table[rays, 0]
        if not self._linear:
            return rays[abs(start % 1 - 0.5) < EDGE_DISTANCE]
        # Their weights are only rounding, but SIRT divides by them.
        columns = np.where(self._flipped[rays], *self._shape)
        return rays[np.minimum(abs(start + 1), abs(start - columns)) < EDGE_DISTANCE]

    def rows(self, rays: Any) -> Rows:
        """The rows of the rays that a slice or flat indices choose."""
        table, flipped = self._table[rays], self._flipped[rays]
        rows = Rows.empty(len(table), 2 * max(self._shape) + 1)
        _follow(table, flipped, self._linear, *self._shape, *rows)
        return rows.trimmed()


@serial
def _follow(
    table: Array,
    flipped: Array,
    linear: bool,
    height: int,
    width: int,
    starts: Array,
    pixels: Array,
    weights: Array,
) -> None:
    """Share each row's length between two pixels."""
    half, one, end = np.float32(0.5), np.float32(1), np.uint64(0)
    for ray in range(len(table)):
        position, step, slope, length = table[ray, 0], table[ray, 1], table[ray, 2], table[ray, 3]
        rows, columns = (width, height) if flipped[ray] else (height, width)
        down, across = (1, width) if flipped[ray] else (width, 1)
        # A thin ray is in two pixels while its offset from the left one is between these.
        inner, outer = half - half * slope, half + half * slope
        gain = length / (outer - inner)
        for row in range(rows):
            cell = np.floor(position if linear else position + half)
            offset = position - cell
            position += step
            if not -1 <= cell <= columns:
                continue
            column = np.int64(cell)
            if linear:
                left, right = (one - offset) * length, offset * length
            else:
                before = offset < -inner
                right = (offset + outer if before else offset - inner) * gain
                right = right if abs(offset) > inner else np.float32(0)
                left, column = length - right, column - before
            # Write both and step past the real ones: a branch would be mispredicted.
            for place, weight in ((column, left), (column + 1, right)):
                pixels[end], weights[end] = row * down + place * across, weight
                end += np.uint64((np.uint64(place) < np.uint64(columns)) & (weight > 0))
        starts[ray + 1] = end

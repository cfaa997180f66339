"""Rows of the strip kernel, listed in one pass and unsorted: far sooner than ``matrix()``."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from fastel import _simd as v
from fastel._checks import Array, native
from fastel._jit import serial
from fastel._projectors import Projector
from fastel._projectors.footprints import taps, weight
from fastel._projectors.lines import STRIP
from fastel._projectors.rays import _table
from fastel.compat.astra._rows import EDGE_DISTANCE, EDGE_SLOPE, Rows


class Strips:
    """The strips of a projector."""

    def __init__(self, core: Projector) -> None:
        flipped, table, scale = _table(core.geometry, core._grid, STRIP)
        self._flipped, scale, *table = (
            np.broadcast_to(column, core.sinogram_shape).flatten()
            for column in (flipped, scale, *table)
        )
        self._table, self._scale = np.stack(table, axis=1), native(scale, np.float32)
        self._shape = core.image_shape
        self._room = 4 * max(self._shape)
        self._list = _lister(core.geometry._divergent, v.lanes(np.float32))

    def on_edges(self) -> Array:
        """The flat indices of the strips with a side along the image's rim."""
        rays = np.flatnonzero((abs(self._table[:, 1:4:2]) < EDGE_SLOPE).any(axis=1))
        sides = self._table[rays, 0:4:2] + 0.5
        columns = np.where(self._flipped[rays], *self._shape)[:, None]
        return rays[(np.minimum(abs(sides), abs(sides - columns)) < EDGE_DISTANCE).any(axis=1)]

    def rows(self, rays: Any) -> Rows:
        """The rows of the rays that a slice or flat indices choose."""
        chosen = self._table[rays], self._flipped[rays], self._scale[rays]
        while True:
            rows = Rows.empty(len(chosen[0]), self._room)
            if self._list(*chosen, *self._shape, *rows):
                return rows.trimmed()
            self._room *= 2


@functools.cache
def _lister(fan: bool, lanes: int) -> Any:
    @serial
    def list_strips(
        table: Array,
        flipped: Array,
        scale: Array,
        height: int,
        width: int,
        starts: Array,
        pixels: Array,
        weights: Array,
    ) -> bool:
        """Fill the CSR arrays; false if they are too short."""
        shares, offsets = np.empty(lanes, np.float32), np.empty(lanes, np.float32)
        end = np.uint64(0)
        for ray in range(len(table)):
            # Less is rounding, in a strip that only touches the pixel; ART would divide by it.
            least = scale[ray] * (1e-6 + 2e-7 * max(height, width))
            if fan:  # shares fall with the distance from the source
                least /= np.hypot(table[ray, 4], table[ray, 5]) + height + width
            rows, columns = (width, height) if flipped[ray] else (height, width)
            down, across = (1, width) if flipped[ray] else (width, 1)
            for top in range(0, rows, lanes):
                base, located, offset, count = taps(STRIP, table, ray, top, lanes, weights)
                if np.int64(end) + count * lanes > len(weights):
                    return False
                for _ in range(count):
                    v.store(shares, 0, weight(STRIP, fan, located, offset) * scale[ray])
                    v.store(offsets, 0, offset)
                    offset += 1.0
                    for lane in range(min(lanes, rows - top)):
                        column = base + np.int64(offsets[lane])
                        pixels[end] = (top + lane) * down + column * across
                        weights[end] = shares[lane]
                        inside = np.uint64(column) < np.uint64(columns)
                        end += np.uint64(inside & (shares[lane] > least))
            starts[ray + 1] = end
        return True

    return list_strips

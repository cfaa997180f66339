"""Shifts by fractions of a pixel."""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._runtime.jit import Worker, parallel, split

REACH = 2  # the samples on each side that an interpolated value depends on


@parallel
def _interpolate(worker: Worker, lines: Array, places: Array, shifts: Array, out: Array) -> None:
    last = lines.shape[1] - 1
    for line in split(worker, len(lines)):
        values = lines[line]
        for at in range(len(places)):
            place = min(max(places[at] + shifts[line], 0.0), last)
            below = int(place)
            x = place - below
            a, b = values[max(below - 1, 0)], values[below]
            c, d = values[min(below + 1, last)], values[min(below + 2, last)]
            cubic = 2 * a - 5 * b + 4 * c - d + x * (3 * (b - c) + d - a)
            out[line, at] = b + 0.5 * x * (c - a + x * cubic)


def shifted(values: Array, shifts: Array, places: Array | None = None, axis: int = -1) -> Array:
    """The values at ``places + shifts`` along an axis, by Keys's cubic; the ends go on level.

    `shifts` is broadcast over the other axes. By default `places` is every index.
    """
    lines = np.require(np.moveaxis(values, axis, -1), np.float32, ("C", "W"))
    *others, length = lines.shape
    wanted = np.arange(length, dtype=float) if places is None else places.astype(float)
    moves = np.broadcast_to(shifts, others).astype(float, order="C").ravel()
    out = np.empty((len(moves), len(wanted)), np.float32)
    _interpolate(lines.reshape(-1, length), wanted, moves, out)
    return np.moveaxis(out.reshape(*others, -1), -1, axis)

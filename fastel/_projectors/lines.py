"""A scan's rays as straight lines on the pixel grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastel._checks import Array
from fastel._geometry import Geometry

LINEAR, SIDDON, STRIP = range(3)
KERNELS = {"linear": LINEAR, "siddon": SIDDON, "strip": STRIP}

MIN_SPREAD = 1e-6
"""The least width, in pixels, that a ray covers in a row. One on an edge is split evenly."""


@dataclass(frozen=True)
class Grid:
    """Square pixels, centred on the rotation axis."""

    shape: tuple[int, int]
    pixel_size: float


@dataclass(frozen=True)
class Lines:
    """Lines that step one row at a time; where ``transposed``, read columns for rows.

    In row ``r`` a line is at column index ``position + slope * (r - (rows - 1) / 2)``. The arrays
    broadcast to (views, lines).
    """

    transposed: Array
    position: Array
    slope: Array


def trace(geometry: Geometry, grid: Grid, bins: Array, transposed: Array | None = None) -> Lines:
    """The lines to the detector indices ``bins``, each along its steeper axis unless told."""
    # y runs up and rows run down.
    vectors = geometry._vectors() * np.tile([1.0, -1.0], 3) / grid.pixel_size
    first_x, first_y, middle_x, middle_y, step_x, step_y = vectors.T[:, :, None]
    steps = bins - (geometry.n_detectors - 1) / 2
    x, y = middle_x + steps * step_x, middle_y + steps * step_y
    dx, dy = (x - first_x, y - first_y) if geometry._divergent else (first_x, first_y)
    if transposed is None:
        transposed = np.abs(dx) > np.abs(dy)
    slope = np.where(transposed, dy, dx) / np.where(transposed, dx, dy)
    slope[np.abs(slope) < 1e-14] = 0  # cos(pi / 2) is not quite zero
    rows, columns = grid.shape
    position = np.where(
        transposed, y - slope * x + (rows - 1) / 2, x - slope * y + (columns - 1) / 2
    )
    return Lines(transposed, position, slope)

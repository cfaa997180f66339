"""A scan's rays as straight lines on the pixel grid."""

from __future__ import annotations

from dataclasses import dataclass

from fastel._checks import Array
from fastel._geometry.planar import Geometry

LINEAR, SIDDON, STRIP = range(3)
KERNELS = {"linear": LINEAR, "siddon": SIDDON, "strip": STRIP}

MIN_SPREAD = 1e-6
"""The least width, in pixels, that a ray covers in a row. One on an edge is split evenly."""
LEAST_SLOPE = 1e-14
"""A smaller slope is zero, as cos(pi / 2) is not quite."""
POINT = 46
"""The binary point of positions, which step from band to band as integers."""
ONE = 1 << POINT


@dataclass(frozen=True)
class Grid:
    """Square pixels, centred on the rotation axis."""

    shape: tuple[int, int]
    pixel_size: float


def in_pixels(geometry: Geometry, grid: Grid) -> Array:
    """The scan's vectors as columns and rows, with points counted from the first pixel."""
    vectors = geometry._vectors() / ([grid.pixel_size, -grid.pixel_size] * 3)  # rows run down
    middle = [(grid.shape[1] - 1) / 2, (grid.shape[0] - 1) / 2]
    return vectors + ((middle if geometry._divergent else [0, 0]) + middle + [0, 0])

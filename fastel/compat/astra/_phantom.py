"""The head phantom of Shepp and Logan (1974), sampled as ASTRA's output shows it."""

from __future__ import annotations

import numpy as np

from fastel._checks import Array

# x, y, the three half axes, degrees, and the value with Toft's contrast and with the original.
_ELLIPSOIDS = (
    (0, 0, 0.69, 0.92, 0.81, 0, 1, 2),
    (0, -0.0184, 0.6624, 0.874, 0.78, 0, -0.8, -0.98),
    (0.22, 0, 0.11, 0.31, 0.22, -18, -0.2, -0.02),
    (-0.22, 0, 0.16, 0.41, 0.28, 18, -0.2, -0.02),
    (0, 0.35, 0.21, 0.25, 0.41, 0, 0.1, 0.01),
    (0, 0.1, 0.046, 0.046, 0.05, 0, 0.1, 0.01),
    (0, -0.1, 0.046, 0.046, 0.05, 0, 0.1, 0.01),
    (-0.08, -0.605, 0.046, 0.023, 0.05, 0, 0.1, 0.01),
    (0, -0.605, 0.023, 0.023, 0.02, 0, 0.1, 0.01),
    (0.06, -0.605, 0.023, 0.046, 0.02, 0, 0.1, 0.01),
)


def phantom(shape: tuple[int, ...], modified: bool) -> Array:
    """The phantom at the centres of pixels or voxels that fill its square or cube."""
    slices, rows, columns = (1, *shape)[-3:]
    height, down, right = (2 * np.arange(n) + 1 - n for n in (slices, rows, columns))
    points, image = right - 1j * down[:, None], np.zeros((slices, rows, columns), np.float32)
    for x, y, a, b, c, degrees, *values in _ELLIPSOIDS:
        local = (points - complex(x * columns, y * rows)) * np.exp(-1j * np.deg2rad(degrees))
        squares = (local.real / (a * columns)) ** 2 + (local.imag / (b * rows)) ** 2
        image[squares <= 1 - (height[:, None, None] / (c * slices)) ** 2] += values[not modified]
    return np.maximum(image, 0).reshape(shape)

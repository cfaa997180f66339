"""The head phantom of Shepp and Logan (1974), sampled as ASTRA does."""

from __future__ import annotations

import numpy as np

from fastel._checks import Array

# x, y, the two half axes, degrees, and the value with Toft's contrast and with the original.
_ELLIPSES = (
    (0, 0, 0.69, 0.92, 0, 1, 2),
    (0, -0.0184, 0.6624, 0.874, 0, -0.8, -0.98),
    (0.22, 0, 0.11, 0.31, -18, -0.2, -0.02),
    (-0.22, 0, 0.16, 0.41, 18, -0.2, -0.02),
    (0, 0.35, 0.21, 0.25, 0, 0.1, 0.01),
    (0, 0.1, 0.046, 0.046, 0, 0.1, 0.01),
    (0, -0.1, 0.046, 0.046, 0, 0.1, 0.01),
    (-0.08, -0.605, 0.046, 0.023, 0, 0.1, 0.01),
    (0, -0.605, 0.023, 0.023, 0, 0.1, 0.01),
    (0.06, -0.605, 0.023, 0.046, 0, 0.1, 0.01),
)


def phantom(shape: tuple[int, int], modified: bool) -> Array:
    """The phantom at the centres of pixels that fill its square."""
    rows, columns = shape
    right, up = (2 * np.arange(columns) + 1 - columns), (rows - 1 - 2 * np.arange(rows))
    points, image = right + 1j * up[:, None], np.zeros(shape)
    for x, y, a, b, degrees, *values in _ELLIPSES:
        local = (points - complex(x * columns, y * rows)) * np.exp(-1j * np.deg2rad(degrees))
        inside = np.hypot(local.real / (a * columns), local.imag / (b * rows)) <= 1
        image[inside] += values[not modified]
    return np.maximum(image, 0)

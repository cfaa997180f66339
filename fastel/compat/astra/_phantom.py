"""The head phantom of Shepp and Logan (1974), sampled as ASTRA's output shows it."""

from __future__ import annotations

import cmath
import math

import numpy as np

from fastel._checks import Array
from fastel._runtime.jit import serial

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


@serial
def _draw(ellipsoids: Array, modified: bool, image: Array) -> None:
    slices, rows, columns = image.shape
    for x, y, a, b, c, degrees, contrasty, original in ellipsoids:
        turn, value = cmath.exp(-1j * math.radians(degrees)), contrasty if modified else original
        for k in range(slices):
            room = 1 - ((2 * k + 1 - slices) / (c * slices)) ** 2
            for row in range(rows if room >= 0 else 0):
                up = rows - 1 - 2 * row - y * rows
                for column in range(columns):
                    local = complex(2 * column + 1 - columns - x * columns, up) * turn
                    if (local.real / (a * columns)) ** 2 + (local.imag / (b * rows)) ** 2 <= room:
                        image[k, row, column] += value


def phantom(shape: tuple[int, ...], modified: bool) -> Array:
    """The phantom at the centres of pixels or voxels that fill its square or cube."""
    image = np.zeros(shape, np.float32)
    _draw(np.array(_ELLIPSOIDS), bool(modified), image.reshape(-1, *shape[-2:]))
    return np.maximum(image, 0, out=image)

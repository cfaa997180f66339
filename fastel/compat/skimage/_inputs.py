"""scikit-image's rules for pixel types and angles."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from fastel._checks import Array, finite


def as_float(image: Array, preserve_range: bool) -> Array:
    """The image in floating point; integers are scaled to [0, 1] or [-1, 1] unless preserved."""
    image = np.asarray(image)
    kind, char = image.dtype.kind, image.dtype.char
    if char in "efd":
        return image.astype(np.float64 if char == "d" else np.float32, copy=False)
    if preserve_range or kind in "bf":
        return image.astype(np.float64)
    if kind not in "iu":
        raise ValueError(f"Cannot convert from {image.dtype} to float64.")
    scaled = image * (1.0 / np.iinfo(image.dtype).max)
    return np.maximum(scaled, -1.0)


def directions(theta: ArrayLike) -> tuple[Array, Array]:
    """Cosines and sines of angles in degrees, in the precision that NumPy gives their type."""
    radians = np.deg2rad(np.asarray(theta))
    if radians.size != len(radians):
        raise ValueError(f"theta must be one-dimensional, but has shape {radians.shape}")
    if radians.size:
        finite("theta", radians)
    return np.cos(radians.ravel()), np.sin(radians.ravel())


def squared_radii(shape: tuple[int, ...]) -> Array:
    """Each pixel's squared distance from the axis."""
    rows, columns = (np.arange(side, dtype=np.int32) - side // 2 for side in shape)
    return np.add.outer(rows * rows, columns * columns)

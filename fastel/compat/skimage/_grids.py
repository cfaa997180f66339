"""scikit-image's rules for pixel types and angles, and the symmetry of its sampling grids."""

from __future__ import annotations

from typing import NamedTuple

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


# Quarter turns about the axis, which map scikit-image's sampling grids onto themselves.
#
# Four samples a quarter turn apart share their interpolation weights. The kernels keep them side by
# side and treat them as one vector, so they need no gather. Views that are a quarter turn apart
# share all their work.


class Folded(NamedTuple):
    """View ``i`` is direction ``base[i]`` of the first quadrant, after ``turns[i]`` turns."""

    cos: Array
    sin: Array
    base: Array
    turns: Array


def fold(cos: Array, sin: Array) -> Folded:
    """Turn views into the first quadrant, and merge those that then agree to rounding."""
    cos, sin = cos.astype(np.float64), sin.astype(np.float64)
    turns = np.where(cos > 0, np.where(sin >= 0, 0, 3), np.where(sin > 0, 1, 2))
    odd = turns % 2 == 1
    cos, sin = np.abs(np.where(odd, sin, cos)), np.abs(np.where(odd, cos, sin))
    order = np.argsort(sin - cos)
    cos, sin = cos[order], sin[order]
    new = np.ones(len(order), bool)
    new[1:] = np.abs(np.diff(cos)) + np.abs(np.diff(sin)) > 4e-15
    base = np.empty(len(order), np.intp)
    base[order] = np.cumsum(new) - 1
    return Folded(cos[new], sin[new], base, turns)

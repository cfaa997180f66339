"""The outline of a body, from an image of its activity."""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._tuning.counts import typical

_SMOOTHING = 2.0  # pixels
_SPECK = 0.05  # of the largest part: anything smaller is noise
_DIRECTIONS = 64


def outline(images: Array) -> Array:
    """The share of each voxel that lies in the convex hull of the activity.

    The hull spans the slices too, since a cold part of a body attenuates as much as a warm one.
    """
    from scipy import ndimage

    slices, rows, columns = images.shape
    x, y = np.meshgrid(np.arange(columns) - (columns - 1) / 2, np.arange(rows) - (rows - 1) / 2)
    smooth = ndimage.gaussian_filter(images, _SMOOTHING) * (np.hypot(x, y) < max(rows, columns) / 2)
    tissue = smooth[smooth > typical(np.abs(smooth), smooth) / 2]
    # A blurred edge is at half its height where it was.
    parts, count = ndimage.label(smooth > (np.median(tissue) / 2 if tissue.size else np.inf))
    if not count:
        return np.zeros_like(images)
    sizes = np.bincount(parts.ravel())[1:]
    body = np.append(False, sizes >= _SPECK * sizes.max())[parts]
    filled = np.flatnonzero(body.any(axis=(1, 2)))

    inside = np.ones(images.shape, np.float32)
    for angle in np.linspace(0, 2 * np.pi, _DIRECTIONS, endpoint=False):
        along = (x * np.cos(angle) + y * np.sin(angle)).astype(np.float32)
        reach = np.array([along[body[index]].max() for index in filled])
        corners = _upper_hull(filled, reach)
        reach = np.interp(range(slices), filled[corners], reach[corners]).astype(np.float32)
        # Over a curved edge, the farthest pixel's centre comes close to the edge itself.
        np.minimum(inside, reach[:, None, None] + 0.5 - along, out=inside)
    return np.maximum(inside, 0)


def _upper_hull(x: Array, y: Array) -> list[int]:
    """The corners of the least concave curve over some points, in order of x."""
    corners: list[int] = []
    for k in range(len(x)):
        while len(corners) > 1:
            i, j = corners[-2:]
            if (y[j] - y[i]) * (x[k] - x[i]) > (y[k] - y[i]) * (x[j] - x[i]):
                break
            corners.pop()
        corners.append(k)
    return corners

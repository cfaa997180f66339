"""Attenuation maps for emission scans: water's coefficient, regridding, and a body's outline."""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._tuning.counts import typical

# Water's total attenuation in 1/mm by energy in keV, from NIST's tables (Hubbell and Seltzer).
_WATER = {30: 0.0376, 50: 0.0227, 80: 0.0184, 100: 0.0171, 150: 0.0151, 200: 0.0137, 500: 0.0097}
_SMOOTHING = 2.0  # pixels
_SPECK = 0.05  # of the largest part: anything smaller is noise
_DIRECTIONS = 64


def water(energy: float) -> float:
    """Water's coefficient in 1/mm, for photons of so many keV."""
    return float(np.exp(np.interp(np.log(energy), *np.log(list(_WATER.items())).T)))


def tissue_value(mu: Array) -> float:
    """The typical value of a map that is somewhere above zero. Air and lungs hardly count."""
    positive = mu[mu > 0]
    return float(np.quantile(positive, 0.5, weights=positive, method="inverted_cdf"))


def regridded(mu: Array, widths: Array, shape: tuple[int, ...]) -> Array:
    """A map whose voxels are ``widths`` new ones wide, on a grid with the same middle."""
    for count, width in zip(shape, widths, strict=True):
        mu = np.tensordot(mu, _overlaps(len(mu), width, count), (0, 0))
    return mu


def _overlaps(count: int, width: float, new_count: int) -> Array:
    """How much of each new cell of unit width each old one covers."""
    old = (np.arange(count + 1)[:, None] - count / 2) * width + new_count / 2
    return np.diff(np.clip(old - np.arange(new_count), 0, 1), axis=0).astype(np.float32)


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

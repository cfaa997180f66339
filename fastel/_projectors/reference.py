"""The weight of a pixel in a ray, in plain NumPy: the specification of the three 2D kernels.

The engines in `parallel`, `fan` and `stacks` compute these same numbers with vector instructions,
and tests hold them to it. This is dense and slow, so it serves only as that oracle.

Points and directions are complex numbers ``x + iy``. Pixels are unit squares, a ray's ``direction``
has length one, and ``point`` is any point on the ray, seen from the pixel's centre.

References
----------
.. [1] R. L. Siddon, "Fast calculation of the exact radiological path for a three-dimensional CT
   array", Med. Phys. 12, 252 (1985).
.. [2] P. M. Joseph, "An improved algorithm for reprojecting rays through pixel images",
   IEEE Trans. Med. Imaging 1, 192 (1982).
.. [3] A. C. Kak and M. Slaney, Principles of Computerized Tomographic Imaging (1988), section 7.1.
"""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import Geometry
from fastel._projectors.grid import Grid


def siddon(point: Array, direction: Array) -> Array:
    """The length of the ray inside the pixel [1]_. A ray along an edge counts half."""

    def length(start: Array) -> Array:
        # How far along the ray it crosses the pixel's two sides, in x and in y.
        with np.errstate(divide="ignore"):
            x = np.sort([(side - start.real) / direction.real for side in (-0.5, 0.5)], axis=0)
            y = np.sort([(side - start.imag) / direction.imag for side in (-0.5, 0.5)], axis=0)
        return np.maximum(np.minimum(x[1], y[1]) - np.maximum(x[0], y[0]), 0)

    aside = 1e-10j * direction
    return (length(point + aside) + length(point - aside)) / 2


def joseph(point: Array, direction: Array) -> Array:
    """Linear interpolation within each row or column, times the ray's length in it [2]_."""
    major = np.maximum(np.abs(direction.real), np.abs(direction.imag))
    along_row = np.abs((point / direction).imag) / major
    return np.maximum(1 - along_row, 0) / major


def strip(one: tuple[Array, Array], other: tuple[Array, Array], width: Array) -> Array:
    """The pixel's area between a bin's two edges [3]_, over the bin's width at the pixel."""
    return np.abs(_area_left_of(*one) - _area_left_of(*other)) / width


def _area_left_of(point: Array, direction: Array) -> Array:
    minor, major = np.sort(np.abs([direction.real, direction.imag]), axis=0)
    offset = (point / direction).imag
    # What a line parallel to a side would cut off, and the triangle that its slant adds.
    upright = np.maximum(0.5 - np.abs(offset) / major, 0)
    corner = np.maximum(minor / 2 - np.abs(np.abs(offset) - major / 2), 0)
    smaller = upright + corner**2 / (2 * major * np.maximum(minor, 1e-300))
    return np.where(offset > 0, smaller, 1 - smaller)


def system_matrix(geometry: Geometry, grid: Grid, kernel: str) -> Array:
    """The dense matrix from a flat image to a flat sinogram, for a source outside the image."""
    vectors = geometry._vectors() / grid.pixel_size
    first, middle, step = (vectors[:, ::2] + 1j * vectors[:, 1::2]).T[..., None, None]
    y, x = (np.arange(side) - (side - 1) / 2 for side in grid.shape)
    centres = (x - 1j * y[:, None]).ravel()  # rows run down
    bins = np.arange(geometry.n_detectors)[:, None] - (geometry.n_detectors - 1) / 2

    def ray(place: Array) -> tuple[Array, Array]:
        on_detector = middle + place * step
        direction = on_detector - first if geometry._divergent else first
        return on_detector - centres, direction / np.abs(direction)

    if kernel == "strip":
        one, other = ray(bins - 0.5), ray(bins + 0.5)
        if geometry._divergent:  # a wedge widens with the distance from its source
            width = np.abs(np.angle(one[1] / other[1]) * (centres - first))
        else:
            width = np.abs((step / one[1]).imag)
        weights = strip(one, other, width)
    else:
        weights = {"siddon": siddon, "linear": joseph}[kernel](*ray(bins))
    return grid.pixel_size * weights.reshape(-1, len(centres))

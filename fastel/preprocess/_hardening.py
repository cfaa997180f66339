"""The polynomial that undoes beam hardening in an object of one material.

Reconstruction is linear, so the image of a polynomial in the line integrals is that polynomial in
the images of their powers. Its coefficients are those that make the material even and the air
empty, as in M. Kachelriess et al., "Empirical cupping correction", Medical Physics 33 (2006) 1269.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastel._checks import Array
from fastel._geometry.angles import is_half_turn
from fastel._geometry.planar import CircularScan
from fastel._projectors import Projector
from fastel._solvers.fbp import fbp
from fastel.preprocess._coarse import field_width
from fastel.preprocess._frames import SURE, bin_pixels

_BINS = 256
_DEGREE = 3
_EDGE = 3  # pixels on each side of an edge, which its blur reaches
_ROUNDS, _STRIPS = 6, 8
_UNEVEN = 0.1  # of the material's value: a usual departure that one material does not leave


@dataclass(frozen=True)
class Hardening:
    """A polynomial without a constant term, which goes on straight beyond `limit`."""

    coefficients: tuple[float, ...]  # from the first power up
    limit: float = np.inf

    def __call__(self, integrals: Array) -> Array:
        curve = np.polynomial.Polynomial([0, *self.coefficients])
        within, out = np.minimum(integrals, self.limit), np.zeros_like(integrals)
        for coefficient in reversed(self.coefficients):
            out += coefficient
            out *= within
        if np.isfinite(self.limit):
            out += float(curve.deriv()(self.limit)) * (integrals - within)
        return out


def fit_hardening(sinograms: Array, geometry: CircularScan) -> Hardening | None:
    """The polynomial whose first coefficient is one, so that thin parts keep their value."""
    from scipy.ndimage import binary_erosion, gaussian_filter

    if not is_half_turn(geometry.angles):  # FBP then shades the material far more than the beam
        return None
    factor = -(-geometry.n_detectors // _BINS)
    geometry, data = geometry._binned(factor), bin_pixels(sinograms, factor)
    top = float(f"{np.percentile(data, 99.9):.3g}")
    if not top > 0:
        return None
    A = Projector(geometry, field_width(geometry))
    powers = np.stack([fbp((data / top) ** k, A, filter="hann") for k in range(1, _DEGREE + 1)])
    powers = gaussian_filter(powers, (0, 0, 1, 1))
    x = np.arange(A.image_shape[0]) - (A.image_shape[0] - 1) / 2
    reach = x[-1] - abs(geometry.center - (geometry.n_detectors - 1) / 2) * (
        A.image_shape[0] == geometry.n_detectors
    )
    field = np.hypot(x, x[:, None]) < reach
    image, plane = powers[0], np.ones((1, 3, 3), bool)
    level = np.percentile(image[:, field], 95)
    for _ in range(_ROUNDS):
        if not (level > 0 and (image[:, field] > level / 2).any()):
            return None
        level = np.median(image[(image > level / 2) & field])
        solid, air = (
            binary_erosion(part, plane, _EDGE) & field
            for part in (image > level / 2, image < level / 2)
        )
        if solid.sum() < _STRIPS * _DEGREE or not air.any():
            return None
        used = solid | air
        strays = np.abs(image / level - solid)
        spread = np.median(strays[solid]) + 1e-3
        # Cauchy's weights let inclusions and pores count for little.
        weights = (1 + (strays[used] / (SURE * spread)) ** 2) ** -0.5
        design, wanted = (powers[:, used] * weights).T, solid[used] * weights
        found = np.linalg.lstsq(design, wanted, rcond=None)[0]
        image, level = np.tensordot(found, powers, 1), 1.0
    rising = np.polynomial.Polynomial([0, *found]).deriv()(np.linspace(0, 1, 32)).min() > 0
    if not rising or np.median(np.abs(image[solid] - 1)) > _UNEVEN:
        return None
    # Without thin parts the first coefficient is a guess, and it scales the whole image. Its error
    # is the jackknife's, over strips of the image.
    strip = np.arange(len(wanted)) * _STRIPS // len(wanted)
    parts = [
        np.linalg.lstsq(design[strip != k], wanted[strip != k], rcond=None)[0]
        for k in range(_STRIPS)
    ]
    if (
        np.std([one[0] / one.sum() for one in parts]) * _STRIPS**0.5
        > _UNEVEN * found[0] / found.sum()
    ):
        return None
    scaled = found / found[0] / top ** np.arange(_DEGREE)
    return Hardening(tuple(float(f"{value:.3g}") for value in scaled), top)

"""What ``A* W A`` is like, from the geometry alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastel._checks import Array
from fastel._projectors import Projector


@dataclass(frozen=True)
class Curvature:
    """The data term's Hessian, taken as a convolution.

    ``weight`` is each slice's typical ray weight, and ``psf`` a blur's FWHM in bins.
    """

    A: Projector
    weight: Array
    psf: float = 0.0

    @property
    def _per_view(self) -> Array:
        return self.weight * self.A.pixel_size**3 / self.A.geometry._pixel_size()

    @property
    def diagonal(self) -> Array:
        """About its diagonal entries, by slice."""
        return 0.6 * self.A.geometry.n_views * self._per_view

    def spectrum(self, frequency: Array) -> Array:
        """Its response over `diagonal`, at frequencies in cycles per pixel."""
        views, side = self.A.geometry.n_views, np.mean(self.A.image_shape)
        # Where views are too few to fill the plane, each one still responds on its own line.
        response = np.maximum(1 / (np.pi * np.hypot(frequency, 0.35 / side)), 0.5 * side / views)
        sigma = self.psf / 2.355 * self.A.geometry._pixel_size() / self.A.pixel_size
        blur = np.exp(-((2 * np.pi * frequency) ** 2) * (sigma**2 + 0.1))
        return response * np.maximum(blur, 0.05) / 0.6

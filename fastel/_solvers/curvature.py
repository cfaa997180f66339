"""What ``A* W A`` is like."""

from __future__ import annotations

from dataclasses import dataclass

from fastel._checks import Array
from fastel._projectors import System
from fastel._projectors.response import FWHM, blur_gain


@dataclass(frozen=True)
class Curvature:
    """The data term's Hessian, taken as a convolution.

    ``weight`` is each problem's typical ray weight, and ``psf`` a blur's FWHM in bins.
    """

    A: System
    weight: Array
    psf: float = 0.0

    @property
    def diagonal(self) -> Array:
        """About its diagonal entries, by problem."""
        return self.weight * self.A.diagonal

    def spectrum(self, in_plane: Array, axial: Array | float = 0.0) -> Array:
        """Its response over `diagonal`, at frequencies in cycles per pixel."""
        response = self.A.spectrum(in_plane, axial)
        if self.psf:
            response = response * blur_gain(in_plane, self.psf / FWHM / self.A.bins_per_pixel)
        return response

"""The mean of emission counts: ``factors * blur(A u) + background``."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._projectors import System
from fastel._projectors.response import FWHM
from fastel._solvers.inputs import Inputs


def blur(sinograms: Array, fwhm: float) -> Array:
    """A Gaussian along the detector. What leaves its ends is lost, so it is its own transpose."""
    if not fwhm:
        return sinograms
    from scipy.ndimage import gaussian_filter1d

    return gaussian_filter1d(sinograms, fwhm / FWHM, axis=-1, mode="constant")


@dataclass(frozen=True)
class Model:
    """A system with the detector's response. As an operator it leaves the background out."""

    A: System
    psf: float = 0.0
    factors: Array | None = None
    background: Array | None = None

    @classmethod
    def of(
        cls,
        inputs: Inputs,
        psf: float | None,
        factors: ArrayLike | None,
        background: ArrayLike | None,
    ) -> Model:
        """The model that a caller's options describe."""
        fwhm = 0.0 if psf is None else _checks.number("psf", psf, minimum=0)
        gains = inputs.like_data("factors", factors)
        return cls(inputs.A, fwhm, gains, inputs.like_data("background", background))

    def part(self, slices: slice | list[int], views: slice | Array | None = None) -> Model:
        """The model of some slices, and of some of their views."""
        factors, background = (
            None if array is None else array[slices][:, slice(None) if views is None else views]
            for array in (self.factors, self.background)
        )
        A = self.A if views is None else self.A.subset(np.arange(self.A.n_views)[views])
        return replace(self, A=A, factors=factors, background=background)

    def mean(self, images: Array) -> Array:
        """The expected data."""
        sinograms = self.forward(images)
        if self.background is not None:
            sinograms += self.background
        return sinograms

    def forward(self, images: Array) -> Array:
        sinograms = blur(self.A.forward(images), self.psf)
        if self.factors is not None:
            sinograms *= self.factors
        return sinograms

    def adjoint(self, sinograms: Array) -> Array:
        if self.factors is not None:
            sinograms = np.multiply(sinograms, self.factors, order="C")
        return self.A.adjoint(blur(sinograms, self.psf))


def check_counts(name: str, counts: Array, A: System) -> None:
    """Refuse data that cannot be counts, and a system that cannot model them."""
    if A.signed:
        raise ValueError("the operator has negative weights, so it cannot model counts")
    advice = ": pass the counts as measured, and randoms or scatter as background"
    _checks.non_negative(name, counts, advice)

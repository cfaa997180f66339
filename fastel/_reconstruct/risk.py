"""An estimate of a solution's squared error, up to a factor and a constant, from the data alone.

By the Fourier slice theorem the error of an image is the ramp-filtered error of its projections,
and held-out views show that error, plus their own noise. Three things that they do not show are
put right here. docs/method.md explains them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastel._checks import Array
from fastel._reconstruct.holdout import Holdout, cosines, frequencies, power, residual, weighted
from fastel._reconstruct.start import line_integrals

_PIXEL_BLUR = 0.1  # in pixels squared
_FITTED_NOISE = 1.25
_GAP_BIAS = 0.08  # for each doubling of alpha
# Bounds on `Trial.at_edges`, which is relative to the power that the blur takes away.
_REAL_EDGES = (0.0016 / _PIXEL_BLUR**2, 0.0029 / _PIXEL_BLUR**2)


class Trial(NamedTuple):
    """One solution's residuals: three spectra, and how much of them lies at edges."""

    alpha: float
    unseen: Array
    overlap: Array  # of the unseen residual with the data's finest detail
    seen: Array
    at_edges: float  # the unseen residual's excess power there, over that of the finest detail


def smoothed(spectrum: Array) -> Array:
    """A running mean over about a fifteenth of the band."""
    window = np.ones(len(spectrum) // 30 * 2 + 1)
    return np.convolve(spectrum, window, "same") / np.convolve(spectrum * 0 + 1, window, "same")


class Risk:
    """Ranks solutions from the training views of a `Holdout`."""

    def __init__(self, holdout: Holdout) -> None:
        from scipy import fft, ndimage

        self._holdout, test = holdout, holdout.test
        A, (_, views, bins) = test.model.A, test.data.shape
        self._band = f = frequencies(bins)
        pixel = A.bins_per_pixel
        self._ramp = f * np.sqrt(np.maximum(np.cos(np.pi * np.minimum(f * max(pixel, 1), 0.5)), 0))
        # How many times over the views cover each ring of the Fourier plane.
        views += holdout.train.data.shape[1]
        width = 0.8 * min(bins, pixel * max(A.image_shape[-2:]))
        self._cover = views / (np.pi * width * np.maximum(f, 1e-9))
        # Projecting pixel averages blurs them once more, so the right image predicts blurred data.
        lost = -np.expm1(-2 * np.pi**2 * _PIXEL_BLUR * (pixel * f) ** 2)
        detail = fft.idct(cosines(line_integrals(test)) * lost, norm="ortho")
        if test.model.factors is not None:
            detail *= test.model.factors
        detail = weighted(test, detail)
        self._detail = cosines(detail)
        local = ndimage.uniform_filter1d(np.square(detail, dtype=float), 5)
        edges = local > np.quantile(local, 0.9)
        contrast = edges - edges.mean()
        self._contrast = contrast / (np.sum(contrast * local) or np.inf)

    def trial(self, alpha: float, images: Array) -> Trial:
        """What is kept of the solution for one alpha."""
        missed = residual(self._holdout.test, images).astype(float)
        unseen = cosines(missed)
        return Trial(
            alpha,
            np.mean(unseen**2, axis=(0, 1)),
            np.mean(unseen * self._detail, axis=(0, 1)),
            smoothed(power(residual(self._holdout.train, images))),
            float(np.sum(self._contrast * missed**2)),
        )

    def _noise(self, trials: list[Trial]) -> float:
        """The variance of what no solution explains: noise, and detail finer than a pixel."""
        fine = self._band >= 0.6 * self._band[-1]
        return float(max(min(trial.unseen[fine].mean() for trial in trials), 1e-300))

    def realism(self, trials: list[Trial]) -> float:
        """One for measured data, and less for data that fit as if made from these pixels."""
        # No image of pixels predicts a real edge in every view.
        return float(np.interp(min(trial.at_edges for trial in trials), _REAL_EDGES, (0, 1)))

    def scores(self, trials: list[Trial]) -> Array:
        """The estimates, which are comparable within one call."""
        alpha, unseen, overlap, seen, _ = map(np.array, zip(*trials, strict=True))
        ramp, noise = self._ramp, self._noise(trials)
        error = unseen + 2 * self.realism(trials) * overlap
        # Where views are sparse, noise that is fitted in one view never reaches another.
        fitted = noise * np.maximum(1 - np.sqrt(seen / noise), 0) ** 2
        error += _FITTED_NOISE * np.exp(-self._cover) * fitted
        # A held-out view lies in a gap twice as wide as any in the scan, which favours a low alpha.
        in_gaps = ((unseen - 2 * noise) * ramp * np.exp(-self._cover / 2)).sum(axis=1).min()
        return (error * ramp).sum(axis=1) - _GAP_BIAS * max(in_gaps, 0) * np.log2(alpha / alpha[0])

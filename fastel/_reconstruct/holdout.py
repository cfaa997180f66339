"""Judging a setting by how well it predicts views that it has not seen."""

from __future__ import annotations

import itertools

import numpy as np

from fastel._checks import Array
from fastel._reconstruct.start import feasible, first_images
from fastel._solvers.descent import Descent
from fastel._solvers.misfit import Misfit

EVERY = 5
_MOST_ITERATIONS = 40


def held_out_views(misfit: Misfit) -> Array:
    """Every fifth view in order of angle, or none if there are too few to spare any."""
    first = misfit.model.A.geometry._vectors()[:, :2]
    order = np.argsort(
        np.round(np.arctan2(first[:, 0], -first[:, 1]), 6) % (2 * np.pi), kind="stable"
    )
    if misfit.weights is not None:
        order = order[misfit.weights.any(axis=(0, 2))[order]]
    return order[EVERY // 2 :: EVERY] if len(order) >= EVERY else order[:0]


class Holdout:
    """Solves on most of the views, each time from the last solution, and scores on the rest."""

    def __init__(self, misfit: Misfit, views: Array, mask: Array | None) -> None:
        self._test, self._mask = misfit.part(views), mask
        self._train = misfit.part(np.setdiff1d(np.arange(misfit.data.shape[1]), views))

    def solve(self, descent: Descent, images: Array | None = None) -> Array:
        """The solution from the training views, starting at ``images`` if given."""
        if images is None:
            images = feasible(first_images(self._train), descent.nonnegative, self._mask)
        else:
            images = images.copy()
        for step in itertools.islice(
            descent.steps(self._train, images, self._mask), _MOST_ITERATIONS
        ):
            if step.converged:
                break
        return images

    def residual(self, images: Array) -> Array:
        """What the images leave unexplained in the held-out views."""
        residual = self._test.model.mean(images) - self._test.data
        if self._test.weights is not None:
            residual *= np.sqrt(self._test.weights)
        return residual

    def image_error(self, images: Array) -> float:
        """The squared error of the images, up to a factor and a constant that noise adds.

        By the Fourier slice theorem it is the ramp-filtered error of their projections.
        """
        from scipy import fft

        residual, A = self.residual(images), self._test.model.A
        length = fft.next_fast_len(residual.shape[-1] + 16, real=True)
        frequency = fft.rfftfreq(length) * max(1, A.pixel_size / A.geometry._pixel_size())
        ramp = frequency * np.cos(np.pi * np.minimum(frequency, 0.5)) ** POWER
        power = np.square(np.abs(fft.rfft(residual, length)), dtype=float)
        return float((power * ramp).sum())


POWER = 1

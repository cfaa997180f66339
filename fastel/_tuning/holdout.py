"""Solving without some views, to see how well a setting predicts them."""

from __future__ import annotations

import itertools

import numpy as np

from fastel._checks import Array
from fastel._progress import Advance
from fastel._runtime.pool import recycling
from fastel._solvers.descent import Descent
from fastel._solvers.misfit import Misfit
from fastel._tuning import constants
from fastel._tuning.start import feasible, first_images
from fastel._tuning.survey import Survey


def held_out_views(misfit: Misfit) -> Array:
    """Every fifth view in order of angle, or none if there are too few to spare any."""
    A, every = misfit.model.A, constants.HELD_OUT_EVERY
    order = np.arange(A.n_views) if A.directions is None else A.directions.argsort(kind="stable")
    if misfit.weights is not None:
        order = order[misfit.weights.max(axis=(0, 2))[order] > 0]
    return order[every // 2 :: every] if len(order) >= every else order[:0]


def power(sinograms: Array) -> Array:
    """The mean power along the detector, at `frequencies`. White noise gives its variance."""
    return np.square(cosines(sinograms), dtype=float).mean(axis=(0, 1))


def cosines(sinograms: Array) -> Array:
    """The cosine transform of each view, which sees no jump where a view is cut off."""
    from scipy import fft

    return fft.dct(sinograms, norm="ortho")


def frequencies(bins: int) -> Array:
    """The frequencies of `cosines`, in cycles per bin."""
    return np.arange(bins) / (2 * bins)


def residual(misfit: Misfit, images: Array) -> Array:
    """What the images leave unexplained, weighted."""
    return weighted(misfit, misfit.rough.residual(images))


def weighted(misfit: Misfit, sinograms: Array) -> Array:
    """Values by ray, scaled so that the data's noise would be even."""
    return sinograms if misfit.weights is None else sinograms * np.sqrt(misfit.weights)


class Holdout:
    """The data split into views to solve from and views to test on."""

    def __init__(self, misfit: Misfit, views: Array, mask: Array | None, advance: Advance) -> None:
        self._advance = advance
        self.test, self._mask = misfit.part(views), mask
        self.train = misfit.part(np.setdiff1d(np.arange(misfit.data.shape[1]), views))

    def solve(self, descent: Descent, images: Array | None = None, iterations: int = 60) -> Array:
        """The solution from the training views, starting at ``images`` if given."""
        if images is None:
            images = feasible(first_images(Survey(self.train)), descent.nonnegative, self._mask)
        else:
            images = images.copy()
        with recycling():
            for step in itertools.islice(descent.steps(self.train, images, self._mask), iterations):
                self._advance(1)
                if step.converged:
                    break
        return images

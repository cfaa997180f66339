"""Solving without some views, to estimate a solution's squared error from the data alone.

By the Fourier slice theorem the error of an image is the ramp-filtered error of its projections,
and held-out views show that error, plus their own noise. Two things that they do not show are put
right here: the blur of the pixels, and noise that sparse views fit. docs/method.md explains them.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastel._checks import Array
from fastel._progress import Advance
from fastel._runtime.pool import recycling
from fastel._solvers.descent import Descent
from fastel._solvers.problem import Problem
from fastel._tuning import constants
from fastel._tuning.start import feasible, first_images

_EDGE_BINS, _EDGE_SHARE = 5, 0.1  # edges are the tenth of the bins with most detail around them
_NOISE_BAND = 0.6  # of the highest frequency: above it, held-out residuals are nearly all noise
_SMOOTHED_OVER = 1 / 15  # of the band


def held_out_views(problem: Problem) -> Array:
    """Every fifth view in order of angle, or none if there are too few to spare any."""
    A, every = problem.A, constants.HELD_OUT_EVERY
    order = np.arange(A.n_views) if A.directions is None else A.directions.argsort(kind="stable")
    if problem.weights is not None:
        order = order[problem.weights.max(axis=(0, 2))[order] > 0]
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


def residual(problem: Problem, images: Array) -> Array:
    """What the images leave unexplained, weighted."""
    return weighted(problem, problem.gridded.residual(images))


def weighted(problem: Problem, sinograms: Array) -> Array:
    """Values by ray, scaled so that the data's noise would be even."""
    return sinograms if problem.weights is None else sinograms * np.sqrt(problem.weights)


class Holdout:
    """The data split into views to solve from and views to test on."""

    def __init__(self, problem: Problem, views: Array, advance: Advance) -> None:
        self._advance = advance
        self.test = problem.subset(views)
        self.train = problem.subset(np.setdiff1d(np.arange(problem.data.shape[1]), views))

    def solve(self, descent: Descent, images: Array | None = None, iterations: int = 60) -> Array:
        """The solution from the training views, starting at ``images`` if given."""
        if images is None:
            images = feasible(first_images(self.train), descent.nonnegative, self.train.mask)
        else:
            images = images.copy()
        with recycling():
            for step in itertools.islice(descent.steps(self.train, images), iterations):
                self._advance(1)
                if step.converged:
                    break
        if self.train.robust:
            # All trials are judged on the same rays: those that the first one finds sound.
            self.test, self.train = (p.without_outliers(images) for p in (self.test, self.train))
        return images


class Trial(NamedTuple):
    """What is kept of one solution from the training views."""

    alpha: float
    unseen: Array  # the spectrum of the held-out residual
    overlap: Array  # of that residual with what the pixels' blur takes from the data
    seen: Array  # the spectrum of the training residual
    by_view: Array  # the held-out residual's ramp-filtered power, with neither correction
    at_edges: float  # the held-out residual's excess power there, over that of what the blur takes
    clear: float  # the share of the image's mass that has no zero pixel beside it


def _smoothed(spectrum: Array) -> Array:
    window = np.ones(int(len(spectrum) * _SMOOTHED_OVER / 2) * 2 + 1)
    return np.convolve(spectrum, window, "same") / np.convolve(spectrum * 0 + 1, window, "same")


def _clear_share(images: Array) -> float:
    sizes = np.abs(images)
    least = np.minimum(np.minimum(sizes[:, :-2], sizes[:, 1:-1]), sizes[:, 2:])
    least = np.minimum(np.minimum(least[..., :-2], least[..., 1:-1]), least[..., 2:])
    return float(least.sum(dtype=float) / (sizes.sum(dtype=float) or 1))


def extent(trials: Sequence[Trial]) -> float:
    """One for an object that spans many pixels; zero for points, which cannot ring."""
    clear = min(trial.clear for trial in trials) / constants.CLEAR_OF_BOUND
    return min(round(clear, 1), 1.0)  # so that rounding in the data does not move alpha


def inverse_crime(trials: Sequence[Trial]) -> bool:
    """Whether the data fit as if they were simulated from these pixels."""
    return min(trial.at_edges for trial in trials) < constants.INVERSE_CRIME


class Risk:
    """Ranks solutions from the training views of a `Holdout`."""

    def __init__(self, holdout: Holdout) -> None:
        from scipy import fft

        self._holdout, test = holdout, holdout.test
        A, (_, views, bins) = test.A, test.data.shape
        self._band = f = frequencies(bins)
        pixel = A.response.bins_per_pixel
        self._ramp = f * np.sqrt(np.maximum(np.cos(np.pi * np.minimum(f * max(pixel, 1), 0.5)), 0))
        # The share of each ring of the Fourier plane that no second view crosses.
        views += holdout.train.data.shape[1]
        width = min(bins, pixel * max(A.image_shape[-2:]))
        self._unshared = np.exp(-views / (np.pi * width * np.maximum(f, 1e-9)))
        # Projecting pixel averages blurs them once more, so the right image predicts blurred data.
        lost = -np.expm1(-2 * np.pi**2 * constants.PIXEL_BLUR * (pixel * f) ** 2)
        detail = fft.idct(cosines(test.integrals) * lost, norm="ortho")
        if test.factors is not None:
            detail *= test.factors
        detail = weighted(test, detail)
        self._detail = cosines(detail)
        ends = [(0, 0), (0, 0), (_EDGE_BINS // 2,) * 2]
        squares = np.pad(np.square(detail, dtype=float), ends, "symmetric")
        local = np.mean([squares[..., k : k + bins] for k in range(_EDGE_BINS)], axis=0)
        edges = local > np.quantile(local, 1 - _EDGE_SHARE)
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
            _smoothed(power(residual(self._holdout.train, images))),
            np.mean(unseen**2, axis=0) @ self._ramp,
            float(np.sum(self._contrast * missed**2)),
            _clear_share(images),
        )

    def scores(self, trials: Sequence[Trial]) -> Array:
        """The estimates, which are comparable within one call."""
        _, unseen, overlap, seen, *_ = map(np.array, zip(*trials, strict=True))
        # What no solution explains is noise, or detail finer than a pixel.
        noise = max(
            unseen[:, self._band >= _NOISE_BAND * self._band[-1]].mean(axis=1).min(), 1e-300
        )
        fitted = noise * np.maximum(1 - np.sqrt(seen / noise), 0) ** 2
        hidden = constants.FITTED_NOISE * self._unshared * fitted
        if not inverse_crime(trials):
            hidden += 2 * overlap
        return (unseen + extent(trials) * hidden) @ self._ramp

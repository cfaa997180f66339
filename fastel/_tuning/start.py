"""A first image, close enough that few iterations remain."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from fastel._checks import Array
from fastel._projectors import Apodiser, System
from fastel._projectors.protocol import Analytic
from fastel._projectors.response import Rings
from fastel._solvers.fbp import WINDOWS
from fastel._solvers.mlem import mlem_steps
from fastel._solvers.problem import Problem
from fastel._solvers.vectors import conjugate_gradients
from fastel._tuning import constants
from fastel._tuning.band import Bandwidth

_OSEM_UPDATES = 16
_LEAST_SQUARES_STEPS = 8


def osem_images(problem: Problem, subsets: int) -> Array:
    """A few passes of MLEM with ordered subsets."""
    subsets = min(subsets, problem.A.n_views)
    if problem.weights is not None:
        gains = 1 if problem.factors is None else problem.factors
        problem = replace(problem, factors=(problem.weights > 0).astype(problem.A.dtype) * gains)
    passes = mlem_steps(problem, None, subsets)
    return next(itertools.islice(passes, (_OSEM_UPDATES - 1) // subsets, None)).images


def first_images(problem: Problem, band: Bandwidth | None = None) -> Array:
    """A smooth FBP, or what stands for one."""
    A, data, width = problem.A, problem.integrals, (band or Bandwidth.of(problem)).width
    # Noise that is left in the start passes for edges, which the penalty is slow to remove.
    reach = np.minimum(constants.START_REACH * width, 1)[:, None, None]

    def window(frequency: Array) -> Array:
        return WINDOWS["hann"](np.minimum(frequency / reach, 0.5))

    images = A.first_image(data, window) if isinstance(A, Analytic) else None
    return _filtered_least_squares(A, data, window) if images is None else images


def _filtered_least_squares(A: System, data: Array, window: Apodiser) -> Array:
    """What stands for FBP on any operator: a few quick steps, and then the window."""
    from scipy import fft

    axes = A.problem_axes
    frequency = Rings(A.stack_shape()).frequency
    gain = window(frequency / A.response.bins_per_pixel)
    inverse = gain / A.response.spectrum(frequency, 0.0)

    def convolve(images: Array, response: Array) -> Array:
        return fft.idctn(fft.dctn(images, axes=axes) * response, axes=axes).astype(images.dtype)

    images = conjugate_gradients(
        lambda images: A.adjoint(A.forward(images)),
        A.adjoint(data),
        lambda residual: convolve(residual, inverse),
        _LEAST_SQUARES_STEPS,
        A.whole,
    )
    return convolve(images, gain)


def feasible(images: Array, nonnegative: bool, mask: Array | None) -> Array:
    """The images, changed in place to meet the constraints."""
    if mask is not None:
        images *= mask
    return np.maximum(images, 0, out=images) if nonnegative else images


def peak_value(images: Array) -> float:
    """The value under which nearly all the mass lies: a peak that a hot pixel cannot move."""
    step = max(1, round(np.sqrt(images[0].size) / 200))
    values = np.sort(np.abs(images[:, ::step, ::step]), axis=None)
    if not values[-1]:
        return float(np.abs(images).max())
    mass = np.cumsum(values, dtype=float)
    return float(values[np.searchsorted(mass, constants.PEAK_MASS * mass[-1])])

"""Least squares with no penalty."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._projectors import Setup, System
from fastel._solvers import vectors
from fastel._solvers.driver import Callback, Result, Step, drive
from fastel._solvers.inputs import Inputs
from fastel._solvers.vectors import combine, ratio

# The largest singular value stands far apart, and rounding would bring its vector back within ten
# iterations, moving the image by percents. Staying orthogonal to the first gradients prevents that.
_KEPT = 8


def cgls(
    sinogram: ArrayLike,
    A: Setup,
    *,
    iterations: int = 80,
    initial: ArrayLike | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Conjugate gradients on ``min |A u - b|``. Only stopping early keeps the noise down.

    Parameters
    ----------
    sinogram : (views, detectors) or (slices, views, detectors) array_like
    A : Projector, geometry or angles in radians
    iterations : int
    initial : array_like, optional
        The first image; zeros by default.
    callback : callable, optional
        Gets a copy of the image after each iteration, and stops the solver by returning True.
    progress : bool
        Whether to show a progress bar.
    """
    iterations = _checks.integer("iterations", iterations)
    inputs = Inputs.of("sinogram", sinogram, A)
    first = inputs.like_image("initial", initial)
    return drive(
        lambda part: cgls_steps(inputs.A, inputs.data[part], inputs.start(first, part)),
        inputs,
        iterations=iterations,
        callback=callback,
        progress=progress,
    )


def cgls_steps(A: System, data: Array, images: Array) -> Iterator[Step]:
    """Improve ``images`` in place, without end."""
    dot = functools.partial(vectors.dot, coupled=A.whole)
    residual = data - A.forward(images)
    direction, previous = np.zeros_like(images), np.zeros(1 if A.whole else len(images))
    unit = floor = None
    earliest: list[tuple[Array, Array]] = []
    while True:
        descent = A.adjoint(residual)
        for earlier, size in earliest:
            combine(descent, 1, earlier, -ratio(dot(descent, earlier), size))
        energy = dot(descent, descent)
        if len(earliest) < _KEPT:
            earliest.append((descent, energy))
        if unit is None:
            # Directions near unit norm stay inside float32's range whatever the user's units.
            unit = ratio(1, np.sqrt(energy) * (energy > 1e-72))
            floor = energy * np.finfo(images.dtype).eps ** 2
        running = energy > floor
        combine(direction, ratio(energy * running, previous), descent, unit * running)
        projected = A.forward(direction)
        # The exact line search, unlike the textbook step, cannot diverge once converged.
        step, previous = ratio(dot(projected, residual), dot(projected, projected)), energy
        combine(images, 1, direction, step)
        combine(residual, 1, projected, -step)
        change = np.sqrt(ratio(step**2 * dot(direction, direction), dot(images, images)))
        yield Step(images, dot(residual, residual), change, not running.any())

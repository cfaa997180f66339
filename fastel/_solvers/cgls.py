"""Least squares with no penalty."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._projectors import System, SystemLike
from fastel._solvers import vectors
from fastel._solvers.driver import Callback, Result, Step, drive
from fastel._solvers.problem import Problem
from fastel._solvers.vectors import combine, ratio

# The largest singular value stands far apart, and rounding would bring its vector back within ten
# iterations, moving the image by percents. Staying orthogonal to the first gradients prevents that.
_KEPT = 8


def cgls(
    sinogram: ArrayLike,
    A: SystemLike,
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

    Returns
    -------
    Result
        The image, in the data's unit per unit of length, and how it was found.

    References
    ----------
    Hestenes and Stiefel, J. Res. Natl. Bur. Stand. 49 (1952) 409.

    Examples
    --------
    >>> import fastel
    >>> case = fastel.simulate.ct_case(64, views=40)
    >>> image = fastel.cgls(case.sinogram, case.projector, iterations=10).image
    >>> fastel.simulate.rmse(image, case.area_truth) < 0.2
    True
    """
    check(iterations=iterations, callback=callback)
    problem = Problem.of("sinogram", sinogram, A)
    first = problem.like_image("initial", initial)
    return drive(
        lambda part: cgls_steps(problem.A, problem.data[part], problem.start(first, part)),
        problem,
        iterations=iterations,
        callback=callback,
        progress=progress,
    )


def check(*, iterations: int, callback: Callback | None, **_: object) -> None:
    """Refuse keywords that are wrong whatever the data."""
    _checks.integer("iterations", iterations)
    _checks.function("callback", callback)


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
        norm = dot(descent, descent)
        if len(earliest) < _KEPT:
            earliest.append((descent, norm))
        if unit is None:
            # Directions near unit norm stay inside float32's range whatever the user's units.
            unit = ratio(1, np.sqrt(norm) * (norm > 1e-72))
            floor = norm * np.finfo(images.dtype).eps ** 2
        running = norm > floor
        combine(direction, ratio(norm * running, previous), descent, unit * running)
        projected = A.forward(direction)
        # The exact line search, unlike the textbook step, cannot diverge once converged.
        step, previous = ratio(dot(projected, residual), dot(projected, projected)), norm
        combine(images, 1, direction, step)
        combine(residual, 1, projected, -step)
        change = np.sqrt(ratio(step**2 * dot(direction, direction), dot(images, images)))
        yield Step(images, dot(residual, residual), change, not running.any())

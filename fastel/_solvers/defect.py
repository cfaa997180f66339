"""Defect correction: most steps run on the gridding projector, where the system has one.

The ray tracer still defines the answer. At a correction its residual and gradient replace the
gridded ones, which from there only have to tell how they change. So their error shrinks with the
distance that is left to go, and one correction near the end is usually enough. For the first, a
refined gridding projector can take the ray tracer's place. The method is in Stetter, Numer. Math.
29 (1978) 425.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fastel._checks import Array
from fastel._penalties.base import Frozen
from fastel._projectors.protocol import Reducible
from fastel._runtime.pool import recycling
from fastel._solvers.problem import LEAST_VARIANCE, Problem
from fastel._solvers.vectors import combine, dot

# The gridding error, over the distance moved since a correction. It lacks the finest detail,
# which only the penalty keeps from being amplified.
_MISMATCH = 0.2  # where the penalty and the data are equally stiff there
_CONTRACTION = (0.05, 0.3)  # the least that is assumed, and the most at which gridding pays
_FIRST_DISTANCE = 0.1  # what counts as moved before the first correction, over the image's norm
_UNREFINED = 0.25  # of the gridding error: what the refined projector leaves
_SETTLING = 3  # the fewest steps in which a correction's effect shows


class DefectCorrection:
    """The residual and the gradient of a `Problem`, kept up to date as the images move."""

    def __init__(self, problem: Problem, images: Array, frozen: Frozen, alpha: float) -> None:
        self._exact, self._stepping = problem, problem.gridded
        if self._stepping is not problem:
            self._contraction = _contraction(problem, frozen, alpha)
            if self._contraction > _CONTRACTION[1]:
                self._stepping = problem
        self._residual = self._stepping.residual(images)
        self._offset: Array | None = None  # what the exact system adds to the gradient
        self._fresh = False  # the gridded gradient has yet to be taken from it
        self._moved, self._last_error = 0.0, np.inf  # since the last correction, and before it
        self._unrefined: float | None = None  # what a refined correction has left, by its effect
        self._steps = self._settled_at = 0
        self.corrections = 0
        self.weights: Array | None = None
        """Each ray's curvature, as of the last `gradient`."""

    def gradient(self) -> tuple[Array, Array]:
        """``A* W (A u - b)``, and the squared misfit."""
        weighted, self.weights = self._stepping.derivatives(self._residual)
        gradient = self._stepping.adjoint(weighted)
        if self._offset is not None:
            if self._fresh:
                combine(self._offset, 1, gradient, -1)
                self._fresh = False
            combine(gradient, 1, self._offset, 1)
        return gradient, dot(weighted, self._residual)

    def project(self, step: Array) -> Array:
        return self._stepping.forward(step)

    def move(self, projected: Array, share: Array) -> None:
        """Follow the images by a share of a step that was projected."""
        combine(self._residual, 1, projected, share)

    def review(self, images: Array, change: float, left: float, tolerance: float) -> bool:
        """Correct once the gridding error outweighs the distance that is ``left`` to go.

        Tells whether the path is known to end within the tolerance of the exact solution.
        """
        self._steps += 1
        self._moved += change
        if self._unrefined is not None:
            self._unrefined = math.hypot(self._unrefined, _UNREFINED * change)
        if self._steps < self._settled_at:
            return False
        if self._stepping is self._exact:
            return True
        if self._offset is None:
            error = max(self._contraction * _FIRST_DISTANCE, _SETTLING * tolerance)
        elif (error := self._contraction * self._moved + (self._unrefined or 0)) <= tolerance:
            return True
        if left < error:
            with recycling():  # apart, as the steps have no use for arrays of these sizes
                self._correct(images, error)
        return False

    def _correct(self, images: Array, error: float) -> None:
        reference, A, self._unrefined = self._exact, self._exact.A, None
        if not self.corrections and isinstance(A, Reducible) and A.refined is not None:
            reference, self._unrefined = replace(reference, A=A.refined), 0.0
        self._residual, self._moved = reference.residual(images), 0.0
        self.corrections += 1
        # It upsets the conjugate directions, after which small steps prove nothing for a while.
        self._settled_at = self._steps + max(_SETTLING, self._steps // 3)
        if error > self._last_error:  # gridding does not help here
            self._stepping, self._offset = self._exact, None
            return
        if self._offset is not None:
            self._last_error = error
        weighted, _ = self._exact.derivatives(self._residual)
        self._offset = reference.adjoint(weighted)
        self._fresh = True


def _contraction(problem: Problem, frozen: Frozen, alpha: float) -> float:
    data = problem.diagonal * problem.A.response.spectrum(np.array(0.25), 0.0)
    stiffness = (alpha * np.dot([1, 4, 16], frozen.typical()) / data).min()
    # Gridding rings into empty rays, which weigh far more than the typical one if they are counts.
    excess = LEAST_VARIANCE**-0.5 if problem.poisson else 1
    return excess * max(_MISMATCH / np.sqrt(stiffness), _CONTRACTION[0]) if stiffness else np.inf

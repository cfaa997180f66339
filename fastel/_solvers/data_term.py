"""The data term along a solver's path, on a cheap stand-in where the system has one.

The exact system still defines the answer. At a correction its residual and gradient replace the
stand-in's, which from there only has to tell how they change. So the stand-in's error shrinks with
the distance that is left to go, and one correction near the end is usually enough.
"""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._penalties import Frozen
from fastel._solvers.misfit import Misfit
from fastel._solvers.vectors import combine, dot

_FIRST_ERROR = 5e-3  # of the image: how far an uncorrected stand-in's solution may lie
_CONTRACTION = 0.1  # its error after a correction, over the distance moved since
_LEAST_STIFFNESS = 0.05  # of the penalty over the data, at the finest detail, for those to hold
_SETTLING = 3  # the steps in which a correction's effect shows


class DataTerm:
    """The residual and the gradient of a `Misfit`, kept up to date as the images move."""

    def __init__(self, misfit: Misfit, images: Array, rough: bool) -> None:
        """``rough`` allows the stand-in."""
        self._exact = misfit
        self._misfit = misfit.rough if rough else misfit
        self._residual = self._misfit.residual(images)
        self._offset: Array | None = None  # what the exact system adds to the gradient
        self._moved: list[float] = []  # by each step since the last correction
        self._last_error = np.inf
        self.weights: Array | None = None
        """Each ray's curvature, as of the last `gradient`."""

    def gradient(self) -> tuple[Array, Array]:
        """``A* W (A u - b)``, and the squared misfit."""
        force, self.weights = self._misfit.derivatives(self._residual)
        gradient = self._misfit.model.adjoint(force)
        if self._offset is not None:
            combine(gradient, 1, self._offset, 1)
        return gradient, dot(force, self._residual)

    def project(self, step: Array) -> Array:
        return self._misfit.model.forward(step)

    def move(self, projected: Array, share: Array) -> None:
        """Follow the images by a share of a step that was projected."""
        combine(self._residual, 1, projected, share)

    def review(self, images: Array, change: float, left: float, tolerance: float) -> bool:
        """Correct the stand-in once its error outweighs the distance that is ``left`` to go.

        Tells whether the path is known to end within the tolerance of the exact solution.
        """
        if self._misfit is self._exact:
            return True
        self._moved.append(change)
        if self._offset is None:
            error = max(_FIRST_ERROR, 5 * tolerance)
        elif len(self._moved) < _SETTLING:
            return False
        elif (error := _CONTRACTION * sum(self._moved)) <= tolerance:
            return True
        if left < error:
            self._correct(images, error)
        return False

    def _correct(self, images: Array, error: float) -> None:
        self._residual, self._moved = self._exact.residual(images), []
        if error > self._last_error / 2:  # the stand-in does not help here
            self._misfit, self._offset = self._exact, None
            return
        force, _ = self._exact.derivatives(self._residual)
        self._offset, self._last_error = self._exact.model.adjoint(force), error
        combine(self._offset, 1, self._misfit.model.adjoint(force), -1)


def stand_in_is_safe(misfit: Misfit, frozen: Frozen, alpha: float) -> bool:
    """Whether there is one, and the penalty damps the finest detail, in which it errs."""
    A = misfit.model.A
    if A.stand_in is None:
        return False
    data = misfit.curvature.diagonal * A.spectrum(np.array(0.25))
    return bool((alpha * np.dot([1, 4, 16], frozen.typical()) >= _LEAST_STIFFNESS * data).all())

"""Which preconditioner runs. Each is only known up to a factor, which CG does not mind."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from fastel._penalties import Builtin, Frozen, Penalty, freeze
from fastel._solvers import cholesky
from fastel._solvers.axial import axial_weights
from fastel._solvers.cg import Map
from fastel._solvers.curvature import Curvature
from fastel._solvers.factorised import Factorised, cost
from fastel._solvers.fourier import Fourier

NAMES = ("auto", "cholmod", "superlu", "fourier", None)


class Preconditioner(Protocol):
    def update(self, frozen: Frozen, coming: int, left: int) -> Map:
        """The approximate inverse for the ``coming`` iterations, of at most ``left`` in all."""


def _cheapest(curvature: Curvature, penalty: Penalty, alpha: float) -> str | None:
    """The one that saves the most for what it costs."""
    A, diagonal = curvature.A, curvature.diagonal.mean()
    views, side = A.n_views, np.sqrt(np.prod(A.image_shape[-2:]))
    if not isinstance(penalty, Builtin) or A.directions is None:
        return "fourier"
    stiffness = (
        alpha * np.dot([1, 4, 12], freeze(penalty, np.ones((1, 2, 2), A.dtype)).typical())[0]
    )
    # With few views and a weak penalty, the slow directions are those that no view sees. A
    # convolution cannot single them out, so its transforms would be wasted.
    if views < 0.1 * side and stiffness < diagonal * side / views:
        return None
    # Nor can it follow weights that span many decades. A factor can, and beside many views it is
    # cheap enough to renew.
    uneven = getattr(penalty, "eps", 1) <= 1e-4 and stiffness > 100 * diagonal * side
    cheap = cost(views, second_order=False) <= 10 and side <= 1024 and not A.whole
    if uneven and cheap and cholesky.has_cholmod():
        return "cholmod"
    return "fourier"


def resolve(name: str | None, curvature: Curvature, penalty: Penalty, alpha: float) -> str | None:
    """The name of the one that will really run."""
    if name == "auto":
        return _cheapest(curvature, penalty, alpha)
    if name == "cholmod" and not cholesky.has_cholmod():
        cholesky.warn_of_superlu()
        return "superlu"
    return name


def create(
    name: str | None, curvature: Curvature, penalty: Penalty, alpha: float
) -> Preconditioner | None:
    """The preconditioner of a resolved name, for a batch of problems."""
    if name is None:
        return None
    if name == "fourier":
        return Fourier(curvature, alpha, axial_weights(penalty))
    A = curvature.A
    return Factorised(name, (A.norm or 1.0) ** 2 * curvature.weight, alpha, A.n_views)

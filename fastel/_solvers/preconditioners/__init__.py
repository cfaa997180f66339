"""Which preconditioner runs. Each is only known up to a factor, which CG does not mind."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from fastel._penalties import Penalty
from fastel._penalties.base import Frozen, freeze, traits
from fastel._solvers.preconditioners import cholesky
from fastel._solvers.preconditioners.factorised import Factorised, cost
from fastel._solvers.preconditioners.fourier import Fourier
from fastel._solvers.problem import Problem
from fastel._solvers.vectors import Map

NAMES = ("auto", "cholmod", "superlu", "fourier", None)


class Preconditioner(Protocol):
    def update(self, frozen: Frozen, coming: int, left: int) -> Map:
        """The approximate inverse for the ``coming`` iterations, of at most ``left`` in all."""


def _cheapest(problem: Problem, penalty: Penalty, alpha: float) -> str | None:
    """The one that saves the most for what it costs."""
    A, diagonal = problem.A, problem.diagonal.mean()
    views, side = A.n_views, np.sqrt(np.prod(A.image_shape[-2:]))
    if not traits(penalty).builtin or A.directions is None:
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
    uneven = traits(penalty).uneven and stiffness > 100 * diagonal * side
    cheap = cost(views, second_order=False) <= 10 and side <= 1024 and not A.whole
    if uneven and cheap and cholesky.has_cholmod():
        return "cholmod"
    return "fourier"


def resolve(name: str | None, problem: Problem, penalty: Penalty, alpha: float) -> str | None:
    """The name of the one that will really run."""
    if name == "auto":
        return _cheapest(problem, penalty, alpha)
    if name == "cholmod" and not cholesky.has_cholmod():
        cholesky.warn_of_superlu()
        return "superlu"
    return name


def create(
    name: str | None, problem: Problem, penalty: Penalty, alpha: float
) -> Preconditioner | None:
    """The preconditioner of a resolved name, for a batch of problems."""
    if name is None:
        return None
    if name == "fourier":
        return Fourier(problem, alpha, traits(penalty).axial_weights)
    A = problem.A
    return Factorised(name, (A.norm or 1.0) ** 2 * problem.typical_weight, alpha, A.n_views)

"""Which preconditioner runs. Each is only known up to a factor, which CG does not mind."""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from fastel._penalties import Penalty
from fastel._penalties.base import Frozen, freeze, traits
from fastel._projectors import System
from fastel._projectors.protocol import Reducible
from fastel._solvers.preconditioners import cholesky
from fastel._solvers.preconditioners.factorised import Factorised
from fastel._solvers.preconditioners.fourier import Fourier
from fastel._solvers.problem import Problem
from fastel._solvers.vectors import Map

NAMES = ("auto", "cholmod", "superlu", "fourier", None)
_PIXELS = (128**2, 1100**2)  # a factor saves no time on fewer, and takes much memory for more


class Preconditioner(Protocol):
    def update(self, frozen: Frozen, coming: int, left: int) -> Map:
        """The approximate inverse for the ``coming`` iterations, of at most ``left`` in all."""


def _cheapest(problem: Problem, penalty: Penalty, alpha: float) -> str | None:
    """The one that saves the most for what it costs."""
    A, diagonal = problem.A, problem.diagonal.mean()
    views, side = A.n_views, np.sqrt(np.prod(A.image_shape[-2:]))
    if not traits(penalty).builtin or A.directions is None:
        return "fourier"
    flat = freeze(penalty, np.ones((1, 2, 2), A.dtype)).typical()[:, 0] * alpha / diagonal
    # With few views and a weak penalty, the slow directions are those that no view sees. Neither
    # a convolution nor a factor can single them out, so their cost would be wasted.
    if views < 0.1 * side and np.dot([1, 4, 12], flat) < side / views:
        return None
    # A factor follows weights that no convolution can, but makes an iteration half as dear again.
    # That is won back if they span decades, or are stiff. With sparse views, the stiffest leave
    # so few edges that the transform does as well.
    stiff = 2 < flat[1] < (np.inf if views > 0.6 * side else 80)
    if may_factorise(A, penalty) and (traits(penalty).uneven or stiff):
        return "cholmod" if cholesky.has_cholmod() else "superlu"
    return "fourier"


def may_factorise(A: System, penalty: Penalty) -> bool:
    """Whether "auto" can come to a factorisation."""
    pixels, own = math.prod(A.image_shape), traits(penalty)
    if not own.builtin or A.whole or not _PIXELS[0] <= pixels <= _PIXELS[1]:
        return False
    # With EL it saves only a third of the iterations, which pays if each traces very many views.
    dear = A.n_views > 3 * math.sqrt(pixels) and not (isinstance(A, Reducible) and A.gridded)
    return dear or not own.cycles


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
    return Factorised(name, problem, alpha, traits(penalty).axial_weights)

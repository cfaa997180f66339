"""Which preconditioner runs. Each is only known up to a factor, which CG does not mind."""

from __future__ import annotations

from typing import Protocol

from fastel._penalties import Frozen, Penalty
from fastel._solvers import cholesky
from fastel._solvers.cg import Map
from fastel._solvers.curvature import Curvature
from fastel._solvers.factorised import Factorised
from fastel._solvers.fourier import Fourier

NAMES = ("auto", "cholmod", "superlu", "fourier", None)


class Preconditioner(Protocol):
    def update(self, frozen: Frozen, coming: int, left: int) -> Map:
        """The approximate inverse for the ``coming`` iterations, of at most ``left`` in all."""


def resolve(name: str | None, curvature: Curvature, penalty: Penalty, alpha: float) -> str | None:
    """The name of the one that will really run."""
    if name == "auto":
        return "fourier"
    if name == "cholmod" and not cholesky.has_cholmod():
        cholesky.warn_of_superlu()
        return "superlu"
    return name


def create(name: str | None, curvature: Curvature, alpha: float) -> Preconditioner | None:
    """The preconditioner of a resolved name, for a batch of slices."""
    if name is None:
        return None
    if name == "fourier":
        return Fourier(curvature, alpha)
    return Factorised(name, (curvature.A.norm() or 1.0) ** 2 * curvature.weight, alpha)

"""What a penalty is, and how solvers get at one."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from fastel import _checks
from fastel._checks import Array
from fastel._penalties.builtin import EL, TV, TVL2, Builtin, Huber, Tikhonov
from fastel._penalties.frozen import Frozen, Matrices
from fastel._penalties.patch import Patch
from fastel._penalties.relative import RDP

if TYPE_CHECKING:
    from scipy.sparse import spmatrix

NAMES: dict[str, type[Builtin]] = {
    "el": EL,
    "patch": Patch,
    "rdp": RDP,
    "tv": TV,
    "tv-l2": TVL2,
    "huber": Huber,
    "tikhonov": Tikhonov,
}


class Penalty(Protocol):
    """Any object with this one method serves as a penalty."""

    def matrix(self, image: Array) -> spmatrix:
        """``R(image)``: a symmetric positive semi-definite SciPy sparse matrix.

        It acts on images flattened row by row, and ``R(u) u`` is the penalty's gradient at ``u``.
        """


def as_penalty(penalty: str | Penalty) -> Penalty:
    """The penalty that a name stands for, or the object itself."""
    if isinstance(penalty, str):
        return NAMES[_checks.choice("penalty", penalty, NAMES)]()
    if isinstance(penalty, type) or not callable(getattr(penalty, "matrix", None)):
        raise TypeError(
            f"penalty must be one of {', '.join(map(repr, NAMES))}, or an object with a "
            f"matrix(image) method such as fastel.EL(), not {penalty!r}"
        )
    return penalty


def couples_slices(penalty: object) -> bool:
    """Whether the slices of a stack have to be solved together."""
    return bool(getattr(penalty, "axial", 0) > 0)


def freeze(penalty: Penalty, images: Array) -> Frozen:
    """``R`` at a stack of images."""
    if isinstance(penalty, Builtin) and type(penalty).matrix is Builtin.matrix:
        return penalty._freeze(images)
    return Matrices(penalty, images)

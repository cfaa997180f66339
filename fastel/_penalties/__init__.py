"""What a penalty is, and the one table of their names. No kernel loads before one is made."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple, Protocol

from fastel import _checks
from fastel._checks import Array

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix

    from fastel._penalties.base import Builtin

_Parameters = Mapping[str, float | None]


class Penalty(Protocol):
    """Any object with this one method serves as a penalty.

    Examples
    --------
    >>> import scipy.sparse, fastel
    >>> class Ridge:
    ...     def matrix(self, image):
    ...         return scipy.sparse.identity(image.size)
    >>> case = fastel.simulate.ct_case(32, views=20)
    >>> fastel.reconstruct(case.sinogram, case.projector, penalty=Ridge(), alpha=1).image.shape
    (32, 32)
    """

    def matrix(self, image: Array) -> sparray | spmatrix:
        """``R(image)``: a symmetric positive semi-definite SciPy sparse matrix.

        It acts on images flattened row by row, and ``R(u) u`` is the penalty's gradient at ``u``.
        """


class Named(NamedTuple):
    """What a name stands for."""

    home: str
    """The module and the class."""
    axial: bool = False
    """Whether it has terms across slices."""
    tuned: _Parameters = MappingProxyType({})
    """Its parameters in `reconstruct`. The paper's methods take the class's own."""

    @property
    def kind(self) -> type[Builtin]:
        module, name = self.home.split(".")
        return getattr(importlib.import_module(f"{__name__}.{module}"), name)


# The paper's eps of 1e-5 gives the same picture, after many times the iterations.
NAMES = {
    "el": Named("stencils.EL", True, {"edge": 0.06, "power": 1, "flatten": None}),
    "patch": Named("patch.Patch", True),
    "rdp": Named("relative.RDP", True),
    "tv": Named("stencils.TV", True, {"eps": 3e-3}),
    "tv-l2": Named("stencils.TVL2", False, {"eps": 3e-3}),
    "huber": Named("stencils.Huber"),
    "tikhonov": Named("stencils.Tikhonov"),
}
BY_CLASS = {entry.home.split(".")[1]: entry for entry in NAMES.values()}
DEFAULT = "el"
# What "auto" tries beside the default: patches that suit lines, sharp edges and texture.
_RIVALS: tuple[_Parameters, ...] = ({}, {"flatten": 0.4}, {"edge": 0.25, "flatten": 0.3})


def resolve(
    penalty: str | Penalty, *, tuned: bool = False, axial: float = 0.0, slice_spacing: float = 1.0
) -> tuple[Penalty, ...]:
    """The penalty that a name stands for, or the object itself. Only "auto" gives several.

    A name gets the terms across slices if it has any. ``tuned`` is for `reconstruct`.
    """
    if not isinstance(penalty, str):
        if isinstance(penalty, type) or not callable(getattr(penalty, "matrix", None)):
            raise TypeError(
                f"penalty must be one of {', '.join(map(repr, NAMES))}, or an object with a "
                f"matrix(image) method such as fastel.EL(), not {penalty!r}"
            )
        return (penalty,)

    def make(name: str, own: _Parameters) -> Penalty:
        entry = NAMES[name]
        across = {"axial": axial, "slice_spacing": slice_spacing} if axial and entry.axial else {}
        return entry.kind(**(entry.tuned if tuned else {}), **own, **across)

    if _checks.choice("penalty", penalty, ("auto", *NAMES) if tuned else NAMES) == "auto":
        return make(DEFAULT, {}), *(make("patch", own) for own in _RIVALS)
    return (make(penalty, {}),)


def restore(description: Mapping[str, object]) -> Penalty | None:
    """The penalty of a stored class name and parameters, or None if it is not one of ours."""
    parameters = {key: value for key, value in description.items() if key != "type"}
    entry = BY_CLASS.get(str(description["type"]))
    return None if entry is None else entry.kind(**parameters)

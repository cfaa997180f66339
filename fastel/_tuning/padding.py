"""Solving on a padded grid, for an object that leaves the caller's."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, Protocol

import numpy as np

from fastel._checks import Array
from fastel._projectors import System
from fastel._projectors.protocol import Extensible
from fastel._solvers.problem import Problem
from fastel._tuning import constants

Mode = Literal["edge", "constant"]


class Images(Protocol):
    """Images that may be on disk."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, key: slice, /) -> Array: ...


_INCOMPLETE = 3e-3
"""The tolerance on the last steps, where rays cross the slices. The finest detail along z, which
they blur away, creeps on by about half of this for hundreds of iterations."""


def loosened(tolerance: float, A: System, margin: int) -> float:
    """A default tolerance, raised where the data leave a part of the image open."""
    if A.response.incomplete:
        return _INCOMPLETE
    return tolerance * (constants.MARGIN_LOOSENESS if margin else 1)


def margin_for(A: System, data: Array) -> int:
    """The pixels to add on each side, if line integrals hint at an object beyond the grid."""
    return A.margin_for(data) if isinstance(A, Extensible) else 0


def enlarged(A: System, margin: int) -> System:
    """The system to solve on."""
    if isinstance(A, Extensible):
        return A.enlarged(margin)
    if margin:
        raise ValueError("margin must be 0 for this operator, whose grid is fixed")
    return A


def field_of_view(A: System) -> Array | None:
    """Ones on the pixels that every direction measures, or None for all."""
    return A.field_of_view() if isinstance(A, Extensible) else None


def borders(inner: System, outer: System) -> list[int]:
    """What ``outer`` adds at each end of a stack's three axes."""
    return [(b - a) // 2 for a, b in zip(inner.stack_shape(), outer.stack_shape(), strict=True)]


def pad(images: Array, inner: System, outer: System) -> Array:
    """A copy of a stack on the outer grid, with its border's values continued."""
    return np.pad(images, [(n, n) for n in borders(inner, outer)], "edge")


def slab_of(images: Images, slices: range, inner: System, outer: System, mode: Mode) -> Array:
    """Some slices of a stack on the outer grid. It goes on above and below, and at the sides by
    this mode of `numpy.pad`. One slice stands for all.
    """
    deep, *sides = borders(inner, outer)
    wanted = np.clip(np.array(slices) - deep, 0, images.shape[0] - 1)
    part = np.asarray(images[int(wanted[0]) : int(wanted[-1]) + 1])[wanted - wanted[0]]
    return np.pad(part, [(0, 0), *((n, n) for n in sides)], mode)


def padded(problem: Problem, outer: System) -> Problem:
    """The problem on a larger grid. A mask ends at the sides, but goes on above and below."""
    if outer is problem.A:
        return problem
    if (mask := problem.mask) is not None:
        depth = len(mask) + 2 * borders(problem.A, outer)[0]
        mask = slab_of(mask, range(depth), problem.A, outer, "constant")
    return replace(problem, A=outer, mask=mask)


def crop(images: Array, inner: System, outer: System) -> Array:
    """A view of a stack on the inner grid."""
    return images[tuple(slice(n, -n or None) for n in borders(inner, outer))]


def crop_sides(images: Array, inner: System, outer: System) -> Array:
    """A view of some slices, each on the inner grid."""
    return images[(..., *(slice(n, -n or None) for n in borders(inner, outer)[1:]))]

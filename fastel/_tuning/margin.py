"""Images on the grid of `System.enlarged`, and back on the caller's."""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._projectors import System
from fastel._tuning import constants

_INCOMPLETE = 3e-3
"""The tolerance on the last steps, where rays cross the slices. The finest detail along z, which
they blur away, creeps on by about half of this for hundreds of iterations."""


def loosened(tolerance: float, A: System, margin: int) -> float:
    """A default tolerance, raised where the data leave a part of the image open."""
    if A.incomplete:
        return _INCOMPLETE
    return tolerance * (constants.MARGIN_LOOSENESS if margin else 1)


def _borders(inner: System, outer: System) -> list[int]:
    """What ``outer`` adds at each end of a stack's three axes."""
    return [(b - a) // 2 for a, b in zip(inner.stack_shape(), outer.stack_shape(), strict=True)]


def pad(images: Array, inner: System, outer: System) -> Array:
    """A copy of a stack on the outer grid, with its border's values continued."""
    return np.pad(images, [(n, n) for n in _borders(inner, outer)], "edge")


def pad_mask(mask: Array | None, inner: System, outer: System) -> Array | None:
    """A mask on the outer grid. It ends at the sides, but goes on above and below a volume."""
    if mask is None:
        return None
    deep, down, across = ((n, n) for n in _borders(inner, outer))
    return np.pad(np.pad(mask, [deep, (0, 0), (0, 0)], "edge"), [(0, 0), down, across])


def crop(images: Array, inner: System, outer: System) -> Array:
    """A view of a stack on the inner grid."""
    return images[tuple(slice(n, -n or None) for n in _borders(inner, outer))]

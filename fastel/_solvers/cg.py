"""Preconditioned conjugate gradients on a stack."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fastel._checks import Array
from fastel._solvers.vectors import combine, dot, ratio

Map = Callable[[Array], Array]


def conjugate_gradients(
    apply: Map,
    residual: Array,
    precondition: Map | None,
    iterations: int,
    coupled: bool,
    small: Callable[[Array, Array], Array] | None = None,
) -> Array:
    """Solve ``apply(x) = residual`` from zero, using up ``residual``.

    ``small`` gets the squared norms of the last step and of the solution so far, and tells which
    slices may stop.
    """
    # At unit norm, no choice of the user's units can overflow or underflow float32.
    size = np.sqrt(dot(residual, residual, coupled))
    running = size > 1e-36
    combine(residual, ratio(1, size * running), residual, 0)
    solution, direction = np.zeros_like(residual), np.zeros_like(residual)
    previous, floor = np.zeros(len(size)), None
    for remaining in reversed(range(iterations)):
        preconditioned = residual if precondition is None else precondition(residual)
        energy = dot(residual, preconditioned, coupled)
        floor = energy * np.finfo(residual.dtype).eps ** 2 if floor is None else floor
        running &= energy > floor
        if not running.any():
            break
        combine(direction, ratio(energy * running, previous), preconditioned, running)
        image = apply(direction)
        step, previous = ratio(energy * running, dot(direction, image, coupled)), energy
        combine(solution, 1, direction, step)
        if not remaining:
            break
        combine(residual, 1, image, -step)
        if small is not None:
            moved = (size * step) ** 2 * dot(direction, direction, coupled)
            running &= ~small(moved, size**2 * dot(solution, solution, coupled))
    combine(solution, size, solution, 0)
    return solution

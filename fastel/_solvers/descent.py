"""The solver behind `reconstruct`: nonlinear conjugate gradients under a bound.

It seeks the same fixed point as lagged diffusivity, but renews the weights at every iteration and
keeps its direction, so that each costs one projection each way. Non-negativity enters as an
augmented Lagrangian, which leaves the residual linear in the step; the multipliers move whenever
the image has settled for those that it has.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fastel._checks import Array
from fastel._jit import parallel, prange
from fastel._penalties import Penalty, couples_slices, freeze
from fastel._solvers import preconditioners
from fastel._solvers.driver import Step
from fastel._solvers.misfit import Misfit
from fastel._solvers.vectors import PIECE, combine, dot, flat, pieces, pooled, ratio

_WINDOW = 3


@parallel
def _add_forces(
    gradient: Array, pull: Array, u: Array, shift: Array, stiffness: Array, renew: Array, count: int
) -> None:
    """Add the penalty's and the bound's gradients, after moving the multipliers where due."""
    zero = u.dtype.type(0)
    for task in prange(len(u) * count):
        s, piece = divmod(np.int64(task), count)
        due, spring = renew[s], stiffness[s]
        for i in range(np.uint64(piece * PIECE), np.uint64(min((piece + 1) * PIECE, u.shape[1]))):
            moved = min(u[s, i] + shift[s, i], zero) if due else shift[s, i]
            shift[s, i] = moved
            gradient[s, i] += pull[s, i] + spring * min(u[s, i] + moved, zero)


@parallel(reorder=True)
def _line_sums(d: Array, gradient: Array, pull: Array, u: Array, shift: Array, out: Array) -> None:
    """Slope, the penalty's and the bound's curvature, and three squared norms, piece by piece."""
    for task in prange(out.shape[1] * out.shape[2]):
        s, piece = divmod(np.int64(task), out.shape[2])
        slope = bend = held = step = size = breach = 0.0
        for i in range(np.uint64(piece * PIECE), np.uint64(min((piece + 1) * PIECE, u.shape[1]))):
            along, value = np.float64(d[s, i]), np.float64(u[s, i])
            gap = min(value, -np.float64(shift[s, i]))
            slope += along * gradient[s, i]
            bend += along * pull[s, i]
            held += along * along if value < -shift[s, i] else 0.0
            step += along * along
            size += value * value
            breach += gap * gap
        out[0, s, piece], out[1, s, piece], out[2, s, piece] = slope, bend, held
        out[3, s, piece], out[4, s, piece], out[5, s, piece] = step, size, breach


def _distance_left(changes: deque[Array]) -> Array:
    """The sum of all steps to come, if they go on shrinking as the last ones did."""
    recent = np.array(changes)
    if len(recent) < 2 * _WINDOW:
        return np.where(recent[-1] > 0, np.inf, 0)
    earlier, later = np.sqrt(np.square(recent).reshape(2, _WINDOW, -1).sum(axis=1))
    rate = np.minimum(ratio(later, earlier), 0.9)
    return later * np.maximum(rate, 0.5) / (1 - rate)


@dataclass(frozen=True)
class Descent:
    """The problem apart from its data, and how closely to solve it."""

    penalty: Penalty
    alpha: float
    preconditioner: str | None
    nonnegative: bool
    tolerance: float

    def steps(self, misfit: Misfit, images: Array, mask: Array | None) -> Iterator[Step]:
        """Improve ``images`` in place, without end. They meet the bound in the limit."""
        model, alpha, coupled = misfit.model, self.alpha, couples_slices(self.penalty)
        count, dtype = len(images), images.dtype
        helper = preconditioners.create(self.preconditioner, misfit.curvature, alpha)
        residual = model.mean(images)
        residual -= misfit.data
        direction, shift = np.zeros_like(images), np.zeros_like(images)
        running, renew = np.ones(count, bool), np.zeros(count, bool)
        unit, sums = 1 / misfit.curvature.diagonal, np.empty((6, count, pieces(images)))
        changes: deque[Array] = deque(maxlen=2 * _WINDOW)
        previous, energy, stiffness = None, np.zeros(count), None
        while True:
            frozen = freeze(self.penalty, images)
            if stiffness is None:
                # As stiff as the rest: stiffer slows the descent, and softer the multipliers.
                typical = np.dot([1, 1, 1.5], frozen.typical())
                stiffness = self.nonnegative * (2 / unit + alpha * typical)
            force, weights = misfit.derivatives(residual)
            gradient = model._adjoint(force)
            _add_forces(
                *map(flat, (gradient, frozen.apply(images, alpha), images, shift)),
                stiffness.astype(dtype), renew, pieces(images),
            )  # fmt: skip
            if mask is not None:
                gradient *= mask
            search = helper.update(frozen, 1, 100)(gradient) if helper else gradient
            if mask is not None:
                search *= mask
            before, energy = energy, pooled(unit * dot(gradient, search), coupled)
            overlap = 0 if previous is None else pooled(unit * dot(gradient, previous), coupled)
            combine(direction, np.maximum(ratio(energy - overlap, before), 0), search, -unit)
            previous = search

            projected = model._forward(direction)
            _line_sums(
                *map(flat, (direction, gradient, frozen.apply(direction, alpha), images, shift)),
                sums,
            )
            slope, bend, held, length, size, breach = sums.sum(axis=2)
            bend += stiffness * held
            bend += dot(projected, projected if weights is None else projected * weights)
            slope, bend, length, size, breach = (
                pooled(value, coupled) for value in (slope, bend, length, size, breach)
            )
            step = -running.astype(float) * ratio(slope, bend)
            cost = dot(force, residual)
            combine(images, 1, direction, step)
            combine(residual, 1, projected, step)

            moved = step**2 * length
            breach *= self.nonnegative
            renew = running & (moved < breach)
            size = np.maximum(size, moved)
            changes.append(np.sqrt(ratio(moved, size)))
            left = np.maximum(_distance_left(changes), np.sqrt(ratio(breach, size)))
            running &= left > self.tolerance
            yield Step(images, cost, changes[-1], not running.any())

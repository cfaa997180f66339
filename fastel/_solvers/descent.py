"""The solver behind `reconstruct`: projected nonlinear conjugate gradients.

It seeks the same fixed point as lagged diffusivity, but renews the weights at every iteration and
keeps its direction. Pixels that rest on the bound are left out of the direction, each step is
projected onto the bound, and a step that would raise the frozen objective is shortened. So every
iterate is feasible.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fastel._checks import Array
from fastel._jit import Worker, parallel, split_elements
from fastel._penalties import Penalty, couples_slices, freeze
from fastel._solvers import preconditioners
from fastel._solvers.driver import Step
from fastel._solvers.misfit import Misfit
from fastel._solvers.vectors import combine, dot, flat, pooled, ratio

_WINDOW = 3
_EAGER = 40
_JAM = 0.3  # of the planned step
_PROBE_VIEWS = 20


@parallel
def _free_gradient(worker: Worker, gradient: Array, pull: Array, u: Array, bound: float) -> None:
    """Add the penalty's gradient, and drop what pushes against the bound."""
    for s in range(len(u)):
        for i in split_elements(worker, u.shape[1]):
            total = gradient[s, i] + pull[s, i]
            gradient[s, i] = total * ((u[s, i] > bound) | (total < 0))


@parallel
def _turn(
    worker: Worker, d: Array, z: Array, gradient: Array, u: Array, factors: Array, bound: float
) -> None:
    """Restrict ``z`` to the free pixels, and mix it into the direction ``d``."""
    for s in range(len(u)):
        keep, add = factors[0, s], factors[1, s]
        for i in split_elements(worker, u.shape[1]):
            free = (gradient[s, i] != 0) | (u[s, i] != 0)
            z[s, i] *= free
            along = keep * d[s, i] + add * z[s, i]
            d[s, i] = along * (free & ((u[s, i] > bound) | (along > 0)))


def _probe_views(count: int) -> Array:
    """A few views spread over the scan, in no regular pattern that the data's gaps could share."""
    few = max(_PROBE_VIEWS, count // 8)
    jitter = np.arange(few) * 0.6180339887 % 1
    return np.unique(((np.arange(few) + jitter) * count / few).astype(int))


def _distance_left(changes: list[Array]) -> Array:
    """The sum of all steps to come, if they go on shrinking as the last ones did."""
    # A long run is a slow one, in which a few small steps prove nothing.
    window = max(_WINDOW, len(changes) // 8)
    recent = np.array(changes[-2 * window :])
    if len(recent) < 2 * window:
        return np.where(recent.any(axis=0), np.inf, 0)
    earlier, later = np.sqrt(np.square(recent).reshape(2, window, -1).sum(axis=1))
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
    watched: Array | None = None  # the pixels on which convergence is judged, if not all

    def steps(self, misfit: Misfit, images: Array, mask: Array | None) -> Iterator[Step]:
        """Improve feasible ``images`` in place, without end."""
        model, alpha, coupled = misfit.model, self.alpha, couples_slices(self.penalty)
        helper = preconditioners.create(self.preconditioner, misfit.curvature, alpha)
        bound = images.dtype.type(0 if self.nonnegative else -np.inf)
        unit = 1 / misfit.curvature.diagonal
        # The step's length needs one number of the projection, which a few views tell well enough.
        views = _probe_views(misfit.data.shape[1])
        probe = model.part(slice(None), views)
        residual = model.mean(images) - misfit.data
        direction, previous = np.zeros_like(images), np.zeros_like(images)
        running, energy = np.ones(len(images), bool), np.zeros(len(images))
        since_jam = np.full(len(images), 2)
        early, lagging = np.zeros(len(images)), images
        changes: list[Array] = []

        def total(a: Array, b: Array, weights: Array | None = None) -> Array:
            return dot(a, b if weights is None else b * weights, coupled)

        for iteration in itertools.count():
            # Weights that chase the image can cycle for ever, so late ones follow it slowly.
            if iteration == _EAGER:
                lagging = images.copy()
            elif iteration > _EAGER:
                rate = max(_EAGER / (3 * iteration - 2 * _EAGER), 0.1)
                combine(lagging, 1 - rate, images, rate)
            frozen = freeze(self.penalty, lagging)
            force, weights = misfit.derivatives(residual)
            gradient = model._adjoint(force)
            _free_gradient(flat(gradient), flat(frozen.apply(images, alpha)), flat(images), bound)
            if mask is not None:
                gradient *= mask
            search = helper.update(frozen, 1, 100)(gradient) if helper else gradient
            before = energy
            energy = pooled(unit * dot(gradient, search), coupled)
            overlap = pooled(unit * dot(gradient, previous), coupled)
            # The bound can spoil a preconditioned step again and again, but never a plain one.
            keep = np.maximum(ratio(energy - overlap, before), 0) * (since_jam > 1)
            search[since_jam == 0] = gradient[since_jam == 0]
            factors = np.array([keep, -unit], images.dtype)
            _turn(*map(flat, (direction, search, gradient, images)), factors, bound)
            previous = search

            seen = probe._forward(direction)
            bend = total(seen, seen, None if weights is None else weights.take(views, axis=1))
            bend *= residual.shape[1] / len(views)
            bend += total(direction, frozen.apply(direction, alpha))
            length = running * np.maximum(ratio(-total(gradient, direction), bend), 0)
            step = direction * length.astype(images.dtype)[:, None, None]
            if self.nonnegative:
                np.maximum(step, -images, out=step)
            seen = model._forward(step)
            bend = total(seen, seen, weights) + total(step, frozen.apply(step, alpha))
            best = ratio(-total(gradient, step), bend)
            share = np.where(best > 0.75, 1, np.maximum(best, 0)) if self.nonnegative else best
            since_jam = np.where(running & (best < _JAM) & (since_jam > 0), 0, since_jam + 1)
            cost = dot(force, residual)
            combine(images, 1, step, share)
            combine(residual, 1, seen, share)

            moved = share**2 * total(step, step, self.watched)
            size = np.maximum(total(images, images, self.watched), moved)
            changes.append(np.sqrt(ratio(moved, size)))
            if iteration == _WINDOW:
                early = energy
            # A stiff penalty makes steps small long before the end, but not the gradient.
            stalled = (energy > 0.1 * early) & (changes[-1] > 1e-7)
            running &= stalled | (_distance_left(changes) > self.tolerance)
            yield Step(images, cost, changes[-1], not running.any())

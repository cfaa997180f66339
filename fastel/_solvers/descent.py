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
from typing import NamedTuple

import numpy as np

from fastel._checks import Array
from fastel._penalties import EL, Penalty, couples_slices, freeze
from fastel._runtime.jit import Worker, parallel, split_elements
from fastel._runtime.pool import empty_like
from fastel._solvers import preconditioners
from fastel._solvers.continuation import first_alphas
from fastel._solvers.data_term import DataTerm
from fastel._solvers.driver import Step
from fastel._solvers.misfit import Misfit
from fastel._solvers.stopping import Stopping
from fastel._solvers.vectors import by_slice, combine, dot, dots, flat, pooled, product, ratio

_FULL_STEP = 0.75  # of the planned step: if this much is best, all is taken, to reach the bound
_BLOCKED = 0.3  # of the planned step: if less is best, the bound has blocked the direction
_FIRST_TRIAL = 2.0**-10  # of the first direction: so short that the bound does not bend it
_PROBE_VIEWS = 20
_GOLDEN = (5**0.5 - 1) / 2


class _Lag(NamedTuple):
    """How a penalty's weights follow the image. Chasing it at once, they can cycle for ever."""

    eager: int  # iterations in which they do follow at once
    slowing: float  # how soon they then slow down
    slowest: float  # and to what share of the way in each iteration

    def rate(self, iteration: int) -> float:
        return max(
            self.eager / (self.eager + self.slowing * (iteration - self.eager)), self.slowest
        )


# EL's weights come from other differences than they act on, so they cycle the most. As much damping
# would stall a stiff TV, whose weights have far to go.
_EL_LAG, _LAG = _Lag(25, 6, 0.05), _Lag(40, 3, 0.1)


@dataclass(frozen=True)
class Descent:
    """The problem apart from its data, and how closely to solve it."""

    penalty: Penalty
    alpha: float
    preconditioner: str | None
    nonnegative: bool
    tolerance: float
    watched: Array | None = None  # the pixels on which convergence is judged, if not all
    from_scratch: bool = False  # rather than from a solution nearby
    corrected: bool = True  # or else a stand-in's own solution will do

    def steps(self, misfit: Misfit, images: Array, mask: Array | None) -> Iterator[Step]:
        """Improve feasible ``images`` in place, without end."""
        state = _State(self, misfit, images, mask)
        stopping = Stopping(self.tolerance, state.problems, misfit.model.A.incomplete)
        fading = (
            first_alphas(self.penalty, self.alpha, misfit.curvature) if self.from_scratch else ()
        )
        for iteration, alpha in enumerate(itertools.chain(fading, itertools.repeat(self.alpha))):
            state.freeze_weights(iteration, alpha)
            gradient, cost = state.gradient()
            direction = state.conjugate_direction(gradient)
            change = state.take(state.planned_step(gradient, direction, stopping.running), gradient)
            left = stopping.record(change, state.energy)
            if iteration >= len(fading) and (
                not self.corrected or state.data.review(images, change.max(), left, self.tolerance)
            ):
                stopping.release()
            del gradient
            yield Step(images, cost, change, not stopping.running.any())


class _State:
    """What the iteration carries from one step to the next. Its numbers are by problem."""

    def __init__(self, descent: Descent, misfit: Misfit, images: Array, mask: Array | None) -> None:
        self._descent, self._images, self._mask = descent, images, mask
        self._coupled = misfit.model.A.whole or couples_slices(descent.penalty)
        self.problems = 1 if self._coupled else len(images)
        self._helper = preconditioners.create(
            descent.preconditioner, misfit.curvature, descent.penalty, descent.alpha
        )
        self._bound = images.dtype.type(0 if descent.nonnegative else -np.inf)
        self._unit = 1 / misfit.curvature.diagonal
        self._lagging, self._frozen = images, freeze(descent.penalty, images)
        self.data = DataTerm(misfit, images, self._frozen, descent.alpha)
        self._probe_views = _probe_views(misfit)
        self._probe = misfit.model.part(slice(None), self._probe_views)
        self._probed_share = len(self._probe_views) / misfit.model.A.n_views
        self._direction, self._last_search = np.zeros((2, *images.shape), images.dtype)
        self._length = np.full(self.problems, _FIRST_TRIAL)
        self._since_blocked = np.full(self.problems, 2)
        self.energy = np.zeros(self.problems)
        """The squared norm of the preconditioned gradient."""

    def freeze_weights(self, iteration: int, alpha: float) -> None:
        """Fix ``alpha R`` for this iteration."""
        self._alpha = alpha
        lag = _EL_LAG if isinstance(self._descent.penalty, EL) else _LAG
        if iteration == lag.eager:
            self._lagging = self._images.copy()
        elif iteration > lag.eager:
            rate = lag.rate(iteration)
            combine(self._lagging, 1 - rate, self._images, rate)
        if iteration:
            del self._frozen  # so that two sets of weights are never held
            self._frozen = freeze(self._descent.penalty, self._lagging)

    def gradient(self) -> tuple[Array, Array]:
        """``A* W (A u - b) + alpha R u`` on the free pixels, and the squared misfit."""
        gradient, cost = self.data.gradient()
        pull = self._frozen.apply(self._images, self._alpha)
        _free_gradient(flat(gradient), flat(pull), flat(self._images), self._bound)
        return gradient if self._mask is None else product(gradient, self._mask), cost

    def conjugate_direction(self, gradient: Array) -> Array:
        """The preconditioned gradient, mixed with the last direction by Polak and Ribiere."""
        search = self._helper.update(self._frozen, 1, 100)(gradient) if self._helper else gradient
        before = self.energy
        products = self._unit * dots(gradient, [search, self._last_search], False)
        self.energy, overlap = pooled(products, self._coupled)
        # The bound can block a preconditioned step again and again, but never a plain one.
        keep = np.maximum(ratio(self.energy - overlap, before), 0) * (self._since_blocked > 1)
        if (plain := self._since_blocked == 0).any():
            np.copyto(search, gradient, where=plain[:, None, None])
        arrays = map(flat, (self._direction, search, gradient, self._images))
        _turn(*arrays, by_slice(gradient, keep, -self._unit), self._bound)
        self._last_search = search
        return self._direction

    def planned_step(self, gradient: Array, direction: Array, running: Array) -> Array:
        """The step to the lowest point along the direction, projected onto the bound."""
        # A trial at the last length shows how the bound will bend the path.
        step = self._projected(direction, self._length)
        # The curvature needs one number of the projection, which a few views tell well enough.
        seen, weights = self._probe.forward(step), self.data.weights
        weights = None if weights is None else weights.take(self._probe_views, axis=1)
        bend = self._dot(seen, seen, weights) / self._probed_share
        length = running * self._length * np.maximum(self._best_share(step, gradient, bend), 0)
        self._length = np.where(length > 0, length, self._length)
        return self._projected(direction, length)

    def take(self, step: Array, gradient: Array) -> Array:
        """Move by as much of the step as helps, and return that move over the image's norm."""
        seen = self.data.project(step)
        share = best = self._best_share(step, gradient, self._dot(seen, seen, self.data.weights))
        if self._descent.nonnegative:
            share = np.where(best > _FULL_STEP, 1, np.maximum(best, 0))
        blocked = (best < _BLOCKED) & (self._since_blocked > 0)
        self._since_blocked = np.where(blocked, 0, self._since_blocked + 1)
        combine(self._images, 1, step, share)
        self.data.move(seen, share)
        watched = self._descent.watched
        moved = share**2 * self._dot(step, step, watched)
        size = np.maximum(self._dot(self._images, self._images, watched), moved)
        return np.sqrt(ratio(moved, size))

    def _projected(self, direction: Array, length: Array) -> Array:
        step = empty_like(direction)
        lengths = by_slice(direction, length, 0)
        _bounded_step(flat(step), flat(direction), flat(self._images), lengths, self._bound)
        return step

    def _best_share(self, step: Array, gradient: Array, data_bend: Array) -> Array:
        """Where the frozen objective is lowest, given the data term's curvature along the step."""
        slope, bend = dots(step, [gradient, self._frozen.apply(step, self._alpha)], self._coupled)
        return ratio(-slope, data_bend + bend)

    def _dot(self, a: Array, b: Array, weights: Array | None = None) -> Array:
        return dot(a, b, self._coupled, weights)


def _probe_views(misfit: Misfit) -> Array:
    """A few views spread over the scan, in no regular pattern that the data's gaps could share."""
    count = misfit.model.A.n_views
    if misfit.model.A.directions is None:  # only a scan's views are known to be alike
        return np.arange(count)
    few = max(_PROBE_VIEWS, count // 32)
    jitter = np.arange(few) * _GOLDEN % 1
    return np.unique(((np.arange(few) + jitter) * count / few).astype(int))


@parallel(balance=True)
def _free_gradient(worker: Worker, gradient: Array, pull: Array, u: Array, bound: float) -> None:
    """Add the penalty's gradient, and drop what pushes against the bound."""
    for s in range(len(u)):
        for i in split_elements(worker, u.shape[1]):
            total = gradient[s, i] + pull[s, i]
            gradient[s, i] = total * ((u[s, i] > bound) | (total < 0))


@parallel(balance=True)
def _turn(
    worker: Worker, d: Array, z: Array, gradient: Array, u: Array, factors: Array, bound: float
) -> None:
    """Restrict ``z`` to the free pixels, and mix it into the direction ``d``."""
    zero = u.dtype.type(0)
    for s in range(len(u)):
        keep, add = factors[0, s], factors[1, s]
        for i in split_elements(worker, u.shape[1]):
            free = (gradient[s, i] != 0) | (u[s, i] != 0)
            z[s, i] = search = z[s, i] if free else zero
            along = keep * d[s, i] + add * search
            d[s, i] = along if free & ((u[s, i] > bound) | (along > 0)) else zero


@parallel(balance=True)
def _bounded_step(
    worker: Worker, step: Array, d: Array, u: Array, lengths: Array, bound: float
) -> None:
    for s in range(len(u)):
        length = lengths[0, s]
        for i in split_elements(worker, u.shape[1]):
            step[s, i] = max(length * d[s, i], bound - u[s, i])

"""The solver behind `reconstruct`: projected nonlinear conjugate gradients.

It seeks the same fixed point as lagged diffusivity, but renews the weights at every iteration and
keeps its direction. Pixels on the non-negativity constraint are left out of the direction, each
step is projected onto it, and a step that would raise the frozen objective is shortened. So every
iterate is feasible.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastel._checks import Array
from fastel._penalties import Penalty
from fastel._penalties.base import freeze, traits
from fastel._runtime.jit import Worker, parallel, split_elements
from fastel._runtime.pool import empty_like
from fastel._solvers import preconditioners
from fastel._solvers.defect import DefectCorrection
from fastel._solvers.driver import Step, is_coupled
from fastel._solvers.problem import Problem
from fastel._solvers.vectors import by_slice, combine, dot, dots, flat, pooled, product, ratio

_FULL_STEP = 0.75  # of the planned step: if this much is best, all is taken, to reach zero
_BLOCKED = 0.3  # of the planned step: if less is best, the constraint has blocked it
_FIRST_TRIAL = 2.0**-10  # of the first direction: so short that no pixel reaches zero
_PROBE_VIEWS = 20
_GOLDEN = (5**0.5 - 1) / 2

# Continuation, by the diagonal of the penalty on a flat image, over the data term's.
_STALLS = 0.2  # below this. Noisy data call for more than ten times as much
_START = 5.0
_FADE = 0.96  # in each iteration: about as fast as the image can follow
_LONGEST = 150  # iterations, after which a still weaker penalty changes little

# Stopping.
_WINDOW = 3  # the fewest steps whose sum evens out the ups and downs of conjugate gradients
_RATES = (0.5, 0.9)  # from one window to the next: the least assumed, and the most believed
_FALLEN = 0.1  # of the gradient's early preconditioned norm
_ROUNDING = 1e-7  # a relative step that float32 cannot take


class _Lag(NamedTuple):
    """How a penalty's weights follow the image. Chasing it at once, they can cycle for ever."""

    eager: int  # iterations in which they do follow at once
    slowing: float  # how soon they then slow down
    slowest: float  # and to what share of the way in each iteration

    def rate(self, iteration: int) -> float:
        return max(
            self.eager / (self.eager + self.slowing * (iteration - self.eager)), self.slowest
        )


# As much damping as EL needs would stall a stiff TV, whose weights have far to go.
_CYCLING_LAG, _LAG = _Lag(25, 6, 0.05), _Lag(40, 3, 0.1)


@dataclass(frozen=True)
class Descent:
    """The penalty and the constraint, and how closely to solve with them."""

    penalty: Penalty
    alpha: float
    preconditioner: str | None
    nonnegative: bool
    tolerance: float
    watched: Array | None = None  # the pixels on which convergence is judged, if not all
    from_scratch: bool = False  # rather than from a solution nearby
    corrected: bool = True  # or else the gridding projector's own solution will do

    def steps(self, problem: Problem, images: Array) -> Iterator[Step]:
        """Improve feasible ``images`` in place, without end."""
        state = _State(self, problem, images)
        stopping = _Stopping(self.tolerance, state.problems, problem.A.response.incomplete)
        fading = continuation(self.penalty, self.alpha, problem) if self.from_scratch else ()
        for iteration, alpha in enumerate(itertools.chain(fading, itertools.repeat(self.alpha))):
            state.freeze_weights(iteration, alpha)
            gradient, cost = state.gradient()
            direction = state.conjugate_direction(gradient)
            change = state.take(state.planned_step(gradient, direction, stopping.running), gradient)
            left = stopping.record(change, state.norm)
            if iteration >= len(fading) and (
                not self.corrected or state.data.review(images, change.max(), left, self.tolerance)
            ):
                stopping.release()
            del gradient
            yield Step(images, cost, change, not stopping.running.any())


class _State:
    """What the iteration carries from one step to the next. Its numbers are by problem."""

    def __init__(self, descent: Descent, problem: Problem, images: Array) -> None:
        self._descent, self._images, self._mask = descent, images, problem.mask
        self._coupled = is_coupled(problem, descent.penalty)
        self.problems = 1 if self._coupled else len(images)
        self._helper = preconditioners.create(
            descent.preconditioner, problem, descent.penalty, descent.alpha
        )
        self._bound = images.dtype.type(0 if descent.nonnegative else -np.inf)
        self._unit = 1 / problem.diagonal
        self._lagging, self._frozen = images, freeze(descent.penalty, images)
        self.data = DefectCorrection(problem, images, self._frozen, descent.alpha)
        self._corrections = self._restarted = 0
        self._probe_views = _probe_views(problem)
        self._probe = problem.subset(self._probe_views)
        self._probed_share = len(self._probe_views) / problem.A.n_views
        self._direction, self._last_search = np.zeros((2, *images.shape), images.dtype)
        self._length = np.full(self.problems, _FIRST_TRIAL)
        self._since_blocked = np.full(self.problems, 2)
        self.norm = np.zeros(self.problems)
        """The squared norm of the preconditioned gradient."""

    def freeze_weights(self, iteration: int, alpha: float) -> None:
        """Fix ``alpha R`` for this iteration."""
        self._alpha = alpha
        lag = _CYCLING_LAG if traits(self._descent.penalty).cycles else _LAG
        if self._corrections < self.data.corrections:
            # The solution has moved, and slowed weights would stop the iteration short of it.
            self._corrections, self._restarted = self.data.corrections, iteration
            self._lagging = self._images
        if (age := iteration - self._restarted) == lag.eager:
            self._lagging = self._images.copy()
        elif age > lag.eager:
            rate = lag.rate(age)
            combine(self._lagging, 1 - rate, self._images, rate)
        if iteration:
            del self._frozen  # so that two sets of weights are never held
            self._frozen = freeze(self._descent.penalty, self._lagging)

    def gradient(self) -> tuple[Array, Array]:
        """``A* W (A u - b) + alpha R u`` on the free pixels, and the squared misfit."""
        gradient, cost = self.data.gradient()
        of_penalty = self._frozen.apply(self._images, self._alpha)
        _free_gradient(flat(gradient), flat(of_penalty), flat(self._images), self._bound)
        return gradient if self._mask is None else product(gradient, self._mask), cost

    def conjugate_direction(self, gradient: Array) -> Array:
        """The preconditioned gradient, mixed with the last direction by Polak and Ribiere."""
        search = self._helper.update(self._frozen, 1, 100)(gradient) if self._helper else gradient
        before = self.norm
        products = self._unit * dots(gradient, [search, self._last_search], False)
        self.norm, overlap = pooled(products, self._coupled)
        # The constraint can block a preconditioned step again and again, but never a plain one.
        keep = np.maximum(ratio(self.norm - overlap, before), 0) * (self._since_blocked > 1)
        if (plain := self._since_blocked == 0).any():
            np.copyto(search, gradient, where=plain[:, None, None])
        arrays = map(flat, (self._direction, search, gradient, self._images))
        _turn(*arrays, by_slice(gradient, keep, -self._unit), self._bound)
        self._last_search = search
        return self._direction

    def planned_step(self, gradient: Array, direction: Array, running: Array) -> Array:
        """The step to the lowest point along the direction, projected onto the constraint."""
        # A trial at the last length shows how the constraint will turn the path.
        step = self._projected(direction, self._length)
        # The curvature needs one number of the projection, which a few views tell well enough.
        seen, weights = self._probe.forward(step), self.data.weights
        weights = None if weights is None else weights.take(self._probe_views, axis=1)
        curvature = self._dot(seen, seen, weights) / self._probed_share
        length = running * self._length * np.maximum(self._best_share(step, gradient, curvature), 0)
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

    def _best_share(self, step: Array, gradient: Array, of_data: Array) -> Array:
        """Where the frozen objective is lowest, given the data term's curvature along the step."""
        slope, own = dots(step, [gradient, self._frozen.apply(step, self._alpha)], self._coupled)
        return ratio(-slope, of_data + own)

    def _dot(self, a: Array, b: Array, weights: Array | None = None) -> Array:
        return dot(a, b, self._coupled, weights)


class _Stopping:
    """Follows each problem's steps, and tells which are still running.

    If the solution ``drifts``, some detail creeps on without end, and only the last steps count.
    """

    def __init__(self, tolerance: float, problems: int, drifts: bool) -> None:
        self._drifts = drifts
        self.running = np.ones(problems, bool)
        self._tolerance, self._early = tolerance, np.zeros(problems)
        self._left = np.full(problems, np.inf)
        self._changes: list[Array] = []

    def record(self, change: Array, norm: Array) -> float:
        """Note a relative step and the gradient's norm before it; tell the most distance left."""
        if len(self._changes) == _WINDOW:
            self._early = norm
        self._changes.append(change)
        # A stiff penalty makes steps small long before the end, but not the gradient.
        stalled = (norm > _FALLEN * self._early) & (change > _ROUNDING)
        self._left = np.where(stalled, np.inf, self._distance_left())
        return float(self._left[self.running].max(initial=0))

    def release(self) -> None:
        """Let those stop that were last within the tolerance."""
        self.running &= self._left > self._tolerance

    def _distance_left(self) -> Array:
        """The sum of all steps to come, if they go on shrinking as the last ones did."""
        # A long run is a slow one, in which a few small steps prove nothing.
        window = _WINDOW if self._drifts else max(_WINDOW, len(self._changes) // 8)
        recent = np.array(self._changes[-2 * window :])
        if len(recent) < 2 * window:
            return np.where(recent.any(axis=0), np.inf, 0)
        earlier, later = np.sqrt(np.square(recent).reshape(2, window, -1).sum(axis=1))
        if self._drifts:
            return later
        rate = np.minimum(ratio(later, earlier), _RATES[1])
        return later * np.maximum(rate, _RATES[0]) / (1 - rate)


def continuation(penalty: Penalty, alpha: float, problem: Problem) -> Array:
    """What to take for alpha in the first iterations from scratch: nothing, unless it is weak.

    A weak penalty hardly moves the image where no view constrains it, so a solver that starts with
    it stalls. One that starts with a stronger penalty, and lets it fade, does not.
    """
    if not traits(penalty).builtin:
        return np.empty(0)
    _, first, second = freeze(penalty, np.ones((1, 8, 8), problem.A.dtype)).typical()[:, 0]
    stiffness = alpha * (4 * first + 12 * second) / problem.diagonal.min()
    if not 0 < stiffness < _STALLS:
        return np.empty(0)
    alphas = alpha * _START / stiffness * _FADE ** np.arange(_LONGEST)
    return alphas[alphas > alpha]


def _probe_views(problem: Problem) -> Array:
    """A few views spread over the scan, in no regular pattern that the data's gaps could share."""
    count = problem.A.n_views
    if problem.A.directions is None:  # only a scan's views are known to be alike
        return np.arange(count)
    steps = np.arange(_PROBE_VIEWS)
    return np.unique(((steps + steps * _GOLDEN % 1) * count / _PROBE_VIEWS).astype(int))


@parallel(balance=True)
def _free_gradient(
    worker: Worker, gradient: Array, of_penalty: Array, u: Array, bound: float
) -> None:
    """Add the penalty's gradient, and drop what pushes against the constraint."""
    for s in range(len(u)):
        for i in split_elements(worker, u.shape[1]):
            total = gradient[s, i] + of_penalty[s, i]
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

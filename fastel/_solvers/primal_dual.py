"""The solver of `reconstruct` for large volumes: a primal-dual iteration over subsets of views.

It has the fixed point of lagged diffusivity, but holds only the image ``u``, a dual variable ``y``
the size of the data, and ``z = A* y``. A step moves one subset's ``y`` towards its weighted
residual, and then ``u`` down ``z + alpha R(u) u``, with the change in ``z`` extrapolated. It is the
method of Chambolle, Ehrhardt, Richtárik and Schönlieb, SIAM J. Optim. 28 (2018) 2783, with the
subsets in a fixed order and an explicit step on the penalty (Condat, JOTA 158 (2013) 460).

A wave that only one of ``S`` subsets sees is stable while ``sigma tau |A|^2 < 4 / (S + 2 reach)``.
The norm is measured: its spectrum along the detector once, and its size again at every step.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from fastel._checks import Array
from fastel._penalties import Penalty
from fastel._penalties.base import traits
from fastel._penalties.fused import Relaxation, is_fused
from fastel._progress import Forecast, no_forecast
from fastel._projectors.protocol import Divisible, System
from fastel._runtime.pool import recycling, release_freed
from fastel._runtime.threads import by_rows
from fastel._solvers.descent import continuation
from fastel._solvers.driver import Step
from fastel._solvers.problem import Problem
from fastel._solvers.slabs import Place, SlabVolume, Slices, Stored, refined

Rays = Callable[[Array], Problem]
"""Gives the problem of some views."""

TOLERANCE = 5e-3
"""The most that the last pass changes, by default."""
TYPICAL_PASSES = 7
_SUBSETS, _MOST_VIEWS = 8, 32  # more subsets save few passes, but bound the memory of one
_REACH = 1 / 2  # of the subsets: more damps the swings between u and y, but shortens the steps
_RHO = 1 / 2  # diagonals for each subset: a pass then about removes a wave of that gain
_SAFETY = 0.7  # of the longest stable step
_RECOVERY = 1.05  # by which a step may grow from one subset to the next
_PLATEAU = 1 / 8  # of the band: from here on, no two views of a subset see the same wave

_COARSEST = 48**3  # voxels, which start from zero
_ROUGH, _ROUGH_PASSES = 0.02, 20  # the change at which a coarse grid has given what it can
_WEAK, _STIFF_SHARE = 0.25, 2**-5  # alpha in diagonals; what a smooth image's becomes if binned
_CONVEX_PASSES = 2  # in which outliers keep Huber's weights, so that a wire can grow back

_GROWTH, _ROUNDING = 3.0, 1e-4  # a change so many times the least, and this large, is divergence
_FALLEN, _FINEST = 1 / 24, 1 / 4  # of the largest change, and of the tolerance, at which to stop
_PATIENCE = 4  # passes in which the change should find a new low
_MOST_CAUTION = 2**8
_RATES = (0.4, 0.85)  # of the change from pass to pass: what a forecast believes
_SMALLEST = 2**18  # voxels, below which the time goes on calls rather than on work


def subsets_of(A: System) -> list[Array]:
    """The views of each subset, in an order that keeps neighbours apart."""
    count = min(max(_SUBSETS, -(-A.n_views // _MOST_VIEWS)), A.n_views)
    views = np.arange(A.n_views) if A.directions is None else A.directions.argsort(kind="stable")
    # By reversed bits. With an even stride, a wave that turns in step would hardly be damped.
    order = sorted(range(count), key=lambda first: f"{first:032b}"[::-1])
    return [views[first::count] for first in order]


def scattered_views(A: System, count: int) -> Array:
    """About so many views, in no regular pattern that gaps in the data could share."""
    steps = np.arange(count := min(count, A.n_views))
    jitter = np.random.default_rng(0).random(count)
    return np.unique(((steps + jitter) * A.n_views / count).astype(int))


def typical(A: System, rays: Rays) -> Problem:
    """A problem with the `Problem.diagonal` of the whole, from a few views."""
    return replace(rays(scattered_views(A, max(len(subsets_of(A)[0]), _SUBSETS))), A=A)


def is_large(A: System) -> bool:
    """Whether a system is a volume that is worth tuning and solving in parts."""
    return isinstance(A, Divisible) and A.shape[1] >= _SMALLEST


def is_sooner(A: System, penalty: Penalty) -> bool:
    """Whether this solver costs less than conjugate gradients.

    It projects a quarter as often, but takes three times the steps on the penalty, and cannot
    precondition them. That pays only if one kernel does a whole step, and the weights are even.
    """
    return is_large(A) and is_fused(penalty) and not traits(penalty).uneven


@dataclass(frozen=True)
class PrimalDual:
    """A volume's system, data and constraints, and how closely to solve with them."""

    A: Divisible
    rays: Rays
    penalty: Penalty
    alpha: float
    nonnegative: bool
    tolerance: float
    mask: Slices | None = None
    watched: tuple[slice, Array | None] = (slice(None), None)
    """The slices, and the pixels of each, on which convergence is judged."""
    held_out: int = 0
    """How many of the subsets, from the last on, are left out."""
    level: int = 0
    """How often the grid has been halved."""

    def steps(
        self,
        place: Place,
        initial: Slices | None = None,
        done: int = 0,
        forecast: Forecast = no_forecast,
        largest: float = 0.0,
    ) -> Iterator[Step]:
        """Pass through the views without end.

        ``done`` passes, with this ``largest`` change, may have left their state in the place.
        A step's images are as the place stores them, and change with the next.
        """
        fresh = initial is None
        if not done:
            place.forget("")
        if fresh and not done and self.A.shape[1] > _COARSEST and traits(self.penalty).builtin:
            initial = self._from_coarser(place, forecast)
        with recycling(slack=2):  # which a pass must not find still holding these arrays
            state = _Variables(self, place, fresh)
            if initial is not None and not done:
                state.volume.fill(initial, state.bound)
                place.forget(f"{self.level + 1}-")
            del initial
            release_freed()
            state.begin(restore=done > 0)
        watch = _Watch(self.tolerance, largest)
        for index in itertools.count(done):
            tell = functools.partial(forecast, 2**self.level, index, watch.passes_left)
            with recycling(slack=2):
                (misfit, blank), change, settled = state.one_pass(index, watch.caution, tell)
            if watch.accepts(change, settled, misfit > _GROWTH * blank > 0):
                converged = settled and watch.converged
                yield Step(state.volume.u, np.array([misfit]), np.array([change]), converged)  # type: ignore[arg-type]

    def projection(self, place: Place, views: Array) -> Array:
        """Of the image that `steps` left in a place."""
        return SlabVolume(self.A, place, str(self.level), self.penalty, None).project(views)

    def _from_coarser(self, place: Place, forecast: Forecast) -> Slices:
        """A rough solution on half the grid, where the coarse detail of few views comes cheaply."""
        large, rays, mask = self.A.image_shape, self.rays, self.mask
        A = self.A.coarser(2)
        # A stiff penalty must blur no further there, or its edges would sharpen only slowly here.
        relative = self.alpha / float(typical(self.A, rays).diagonal[0])
        share = np.clip(_WEAK / max(relative, _WEAK), _STIFF_SHARE, 1 / 2).item()

        def halved(slices: range) -> Array:
            assert mask is not None
            return mask(range(2 * slices.start, min(2 * slices.stop, large[0])))[::2, ::2, ::2]

        coarse = PrimalDual(
            A,
            lambda views: rays(views).coarser(2),
            self.penalty,
            # Weights and squared lengths each grow fourfold.
            16 * self.alpha * share,
            self.nonnegative,
            _ROUGH,
            mask and halved,
            held_out=self.held_out,
            level=self.level + 1,
        )
        for step in itertools.islice(coarse.steps(place, None, 0, forecast), _ROUGH_PASSES):
            if step.converged:
                break
        for part in ("z", "y", "ends", "mask"):
            place.forget(f"{coarse.level}-{part}")
        return functools.partial(refined, step.images, A.image_shape, large)


class _Variables:
    """The variables, and the lengths of their steps."""

    def __init__(self, solver: PrimalDual, place: Place, fresh: bool) -> None:
        A, self._solver = solver.A, solver
        self._subsets = subsets_of(A)[: -solver.held_out or None]
        self.bound = 0.0 if solver.nonnegative else -math.inf
        self.volume = SlabVolume(A, place, str(solver.level), solver.penalty, solver.mask)
        rows, _, bins = A.data_shape
        self._duals = [
            place.array(f"{solver.level}-y{index}", (rows, len(views), bins), A.dtype)
            for index, views in enumerate(self._subsets)
        ]
        whole = typical(A, solver.rays)
        self._rho = _RHO * len(self._subsets) * float(whole.diagonal[0])
        self._fading = continuation(solver.penalty, solver.alpha, whole) if fresh else np.empty(0)
        del whole
        self._axis, self._gains = self._spectrum(solver.rays(self._subsets[0]))
        self._tau = math.inf
        slices, pixels = solver.watched
        self._watched = slices, 1 if pixels is None else pixels.ravel()[:: self.volume.stride]

    def _spectrum(self, part: Problem) -> tuple[int, Array]:
        """The axis of the detector that lies across the orbit's, and the gains of ``A A*`` there.

        A gain is the mean eigenvalue weighted by itself, so rays that miss the grid do not count.
        """
        from scipy import fft

        noise = np.random.default_rng(0).standard_normal(part.data.shape, part.data.dtype)
        back = part.detected(self.volume.normal(self._subsets[0], part.gathered(noise)))
        # In the operator's own unit, squares could leave the range of float32.
        back /= (unit := float(np.abs(back).max()) or 1.0)
        found = {}
        for axis in (2, 0):

            def powers(noise: Array, back: Array, axis: int = axis) -> Array:
                noise, back = (fft.dct(values, axis=axis) for values in (noise, back))
                products = (back * back, back * noise)
                return np.array([one.sum((1, 2 - axis), dtype=float) for one in products])

            second, first = np.sum(by_rows(powers, noise, back), axis=0)
            # Few samples, or a gain near zero, can leave the first moment negative.
            least = np.sqrt(second * noise.size / len(first)) / 4 + 1e-300
            gains = np.maximum.accumulate((second / np.maximum(first, least))[::-1])[::-1]
            found[axis] = unit * np.maximum(gains, gains[int(_PLATEAU * len(gains))] or 1.0)
        axis = max(found, key=lambda axis: found[axis][0] / found[axis][-1])
        return axis, found[axis].reshape(-1, *[1] * (2 - axis))

    def begin(self, restore: bool, subset: int = 0) -> None:
        """Project for a subset, and make ``z`` the back-projection of whatever ``y`` is."""
        swept = self.volume.begin(self._subsets[subset])
        self._projection, self._sample = swept.projection, swept.sample
        for views, dual in zip(self._subsets * restore, self._duals, strict=False):
            self.volume.gather(views, self._solver.rays(views).gathered(dual[:]))

    def one_pass(
        self, index: int, caution: float, tell: Callable[[float], object]
    ) -> tuple[Array, float, bool]:
        """Return the squared misfits, the relative change, and whether the problem is final.

        ``caution`` shortens all steps. ``tell`` hears of the share of the pass that is done.
        """
        solver, count, before = self._solver, len(self._subsets), self._sample
        misfit, settled = np.zeros(2), True
        convex = index < _CONVEX_PASSES or solver.level > 0
        for at, views in enumerate(self._subsets):
            tell(at / count)
            part, age = solver.rays(views), index * count + at
            alpha = float(self._fading[age]) if age < len(self._fading) else solver.alpha
            settled &= age >= len(self._fading) and not (part.robust and index < _CONVEX_PASSES)
            step = Relaxation(alpha, self._rho, _REACH * count, self.bound, 1 / caution)
            tau = min(self._tau, 1 / self._rho)
            sigma = _SAFETY * 4 / (count + 2 * step.reach) / (caution * tau * self._gains)
            cost, size = self._ascend(part, self._duals[at], sigma, convex)
            misfit += cost
            change, onward = part.gathered(self._projection), self._subsets[(at + 1) % count]
            del part, self._projection
            swept = self.volume.step(views, change, onward, step)
            self._projection, self._sample = swept.projection, swept.sample
            if swept.repeated:
                self.begin(True, (at + 1) % count)
            elif size > 0 and swept.norm > 0:
                # The step on the image where this change lies, times its gain over the usual one.
                floor = self._tau / _RECOVERY if self._tau < math.inf else 0.0
                self._tau = max(swept.norm * caution / size, floor)
            del swept, change
        slices, pixels = self._watched
        moved, norm = (
            np.sum(pixels * np.square(values[slices], dtype=float))
            for values in (self._sample - before, self._sample)
        )
        return misfit, math.sqrt(moved / max(norm, moved)) if moved else 0.0, settled

    def _ascend(
        self, part: Problem, stored: Stored, sigma: Array, convex: bool
    ) -> tuple[Array, float]:
        """Move a subset's ``y``, and put that move in place of its projection.

        Returns the squared misfit and that of no image at all, and the move's squared norm under
        the gains.
        """
        from scipy import fft

        residual = self._projection = part.residual_of(self._projection)
        weighted, weights = part.derivatives(residual, convex)
        dtype, axis, dual = residual.dtype.type, self._axis, stored[:]
        weights = np.ones((1, 1, 1), dtype) if weights is None else weights
        top = float(weights.max()) or 1.0
        longest = float(sigma.max())
        # The proximal step of each ray on its own, less what slow waves cannot take of that.
        excess = (1 - (1 / longest + 1 / top) / (1 / sigma + 1 / top)).astype(dtype)
        gains, most = self._gains / self._gains.max(), 2 * max(residual.max(), -residual.min())

        def move(
            residual: Array, weighted: Array, dual: Array, weights: Array, data: Array
        ) -> Array:
            costs = np.sum(weighted * residual, dtype=float), np.sum(weights * data**2, dtype=float)
            gap, share = weighted - dual, dtype(longest) / (dtype(longest) + weights)
            root = np.sqrt(share * weights)
            # A ray that has just lost its weight must not pass its whole gap to those beside it.
            lag = np.clip(gap / np.maximum(weights, np.finfo(dtype).tiny), -most, most)
            slow = fft.dct(root * lag, axis=axis, norm="ortho") * excess
            np.subtract(share * gap, root * fft.idct(slow, axis=axis, norm="ortho"), out=residual)
            dual += residual
            waves = np.square(fft.dct(residual, axis=axis, norm="ortho"), dtype=float)
            return np.array([*costs, np.sum(waves.sum((1, 2 - axis)) * gains.ravel())])

        with np.errstate(over="ignore"):
            sums = np.sum(by_rows(move, residual, weighted, dual, weights, part.data), axis=0)
        stored[:] = dual
        return sums[:2], float(sums[2] * self._gains.max())


class _Watch:
    """Follows the change in each pass, shortens the steps unless it falls, and foresees the end.

    Beside a divergence, that also ends the cycles into which EL's weights can fall at thin parts.
    """

    def __init__(self, tolerance: float, largest: float) -> None:
        self.caution, self.passes_left, self.converged = 1.0, float(TYPICAL_PASSES), False
        self._tolerance, self._least, self._last = tolerance, math.inf, math.inf
        self._settled, self._waited, self._largest = False, 0, largest

    def accepts(self, change: float, settled: bool, absurd: bool) -> bool:
        """Whether the image after this pass may be shown. It raises if no later one will be.

        An ``absurd`` one fits the data far worse than none.
        """
        # In a first pass y only begins to grow, so its change may be small far from the end.
        first = self._last == math.inf
        self._largest = max(self._largest, change)
        # Where the whole image moves little, the sharpening of its edges is all that is at stake.
        goal = np.clip(_FALLEN * self._largest, _FINEST * self._tolerance, self._tolerance)
        self.converged = not change or (change <= min(self._last, goal) and not first)
        rate, self._last = change / (self._last or math.inf), change
        self._waited += 1
        if not (absurd or first) and (change < self._least or settled > self._settled):
            self._least, self._waited, self._settled = change, 0, settled
        sound = change <= max(_GROWTH * self._least, _ROUNDING) and not absurd
        if self._waited == _PATIENCE or not (sound or rate < 1):
            self.caution, self._waited = min(2 * self.caution, _MOST_CAUTION), 0
        if sound and first:
            self.passes_left -= 1
        elif sound:
            gap = math.log(max(change, _ROUNDING) / max(goal, _ROUNDING))
            self.passes_left = max(math.ceil(gap / -math.log(np.clip(rate, *_RATES))), 1)
        elif math.isnan(change) or self.caution == _MOST_CAUTION:
            raise FloatingPointError(
                "the solver diverged, even with far shorter steps: check the scale of the data and "
                "of alpha, or use float64"
            )
        return sound

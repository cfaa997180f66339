"""Everything that `reconstruct` works out from sample slices, once for a whole volume."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fastel._checks import Array
from fastel._penalties import Penalty
from fastel._penalties.base import completed, slice_wise, traits
from fastel._penalties.stencils import TYPICAL_FLATTEN
from fastel._progress import Advance, no_progress
from fastel._projectors import System
from fastel._solvers import preconditioners
from fastel._solvers.descent import Descent
from fastel._solvers.problem import Problem, penalties_on
from fastel._tuning import alpha as strength
from fastel._tuning import constants, padding
from fastel._tuning.band import Bandwidth
from fastel._tuning.counts import Tissue
from fastel._tuning.holdout import Holdout, Risk, held_out_views, power, residual
from fastel._tuning.start import feasible, first_images, peak_value
from fastel._tuning.tiles import sample_tiles

_LOOKED_AT, _SOLVED = 32, 3  # slices of a stack
_MARGIN_ITERATIONS = 12  # by then a rim that is too bright predicts clearly worse
_MARGIN_SIDE = 256  # the fewest pixels across on which that is judged
_BINNED_SIDE = 256  # and alpha


@dataclass(frozen=True)
class Settings:
    """The options that may be left open; None stands for "auto"."""

    penalties: tuple[Penalty, ...]
    """One, or all that ``penalty="auto"`` chooses from."""
    alpha: float | None
    sharpness: float
    margin: int | None
    nonnegative: bool

    @classmethod
    def of(
        cls,
        A: System,
        penalty: str | Penalty,
        alpha: float | str,
        sharpness: float,
        margin: int | str,
        nonnegative: bool,
    ) -> Settings:
        """From keywords that have been checked."""
        border = None if margin == "auto" else int(margin)
        padding.enlarged(A, border or 0)  # refuses a margin that it cannot have
        strength = None if alpha == "auto" else float(alpha)
        penalties = penalties_on(A, penalty, tuned=True)
        return cls(penalties, strength, float(sharpness), border, bool(nonnegative))

    @property
    def penalty(self) -> Penalty:
        return self.penalties[0]

    @property
    def complete(self) -> bool:
        """Whether nothing is left to work out."""
        return not traits(self.penalty).unset and None not in (self.alpha, self.margin)


def sample_indices(n_slices: int) -> list[int]:
    """Every slice that choosing the samples may read."""
    count = min(n_slices, _LOOKED_AT)
    return [(2 * k + 1) * n_slices // (2 * count) for k in range(count)]


def choose_samples(A: System, read: Callable[[int], Array], n_slices: int) -> slice | list[int]:
    """Slices spread over the part of the volume that holds an object, or all if it is whole."""
    if A.whole or n_slices == 1:
        return slice(None)
    indices = np.array(sample_indices(n_slices))
    # Noise averages out over the views, so an empty slice's profile is small.
    signal = np.array([np.abs(read(int(i)).mean(axis=0, dtype=float)).sum() for i in indices])
    full = indices[signal >= 0.25 * signal.max()]
    count = min(len(full), _SOLVED, max(1, n_slices // 4))
    return [int(full[(2 * k + 1) * len(full) // (2 * count)]) for k in range(count)]


class Tuning:
    """Completes the settings from some slices of the data, or from all of a whole volume.

    ``advance`` is told of each iteration.
    """

    def __init__(
        self, settings: Settings, problem: Problem, advance: Advance = no_progress
    ) -> None:
        self._given, self._problem, self._advance = settings, problem, advance
        self._A, self._band = problem.A, Bandwidth.of(problem)
        images = first_images(problem, self._band)
        self._tissue = Tissue.of(problem, settings.penalty, images)
        self.start = feasible(images, settings.nonnegative, problem.mask)
        self._peak = peak_value(self.start)

    def settle(self) -> Settings:
        """The settings with nothing left open."""
        given = self._given
        margin = self._margin() if given.margin is None else given.margin
        penalty, alpha = given.penalty, given.alpha
        if alpha is None:
            if self._tissue is None or (given.penalties[1:] and len(self._views)):
                penalty, alpha = self._search(margin)
            else:
                alpha = self._tissue.alpha(penalty)
            alpha *= 2.0**-given.sharpness
        penalty = self._completed(penalty, alpha)
        return replace(given, penalties=(penalty,), alpha=alpha, sharpness=0.0, margin=margin)

    def _search(self, margin: int) -> tuple[Penalty, float]:
        """The penalty and the alpha that predict held-out views best."""
        penalties = self._given.penalties
        problem, band, images = self._problem, self._band, self.start
        if not self._peak or not len(self._views):
            best, alpha = 0, self._guess(penalties[0], problem, band, images)
        else:
            if problem.mask is None and (tiles := sample_tiles(problem, band, images)):
                (problem, images), band, margin = tiles, Bandwidth.of(tiles[0]), 0
                holdout = Holdout(problem, held_out_views(problem), self._advance)
            elif binned := self._on_binned_copy(margin):
                return penalties[0], binned
            else:
                holdout = self._holdout(margin)
            risk = Risk(holdout)
            searches = [
                functools.partial(
                    strength.minimise_risk,
                    holdout,
                    risk,
                    functools.partial(self._descent, penalty, problem, margin),
                    self._guess(penalty, problem, band, images),
                )
                for penalty in penalties
            ]
            if self._tissue is not None:  # rivals have to beat the default as it is
                alpha = self._tissue.alpha(penalties[0])
                default = self._descent(penalties[0], problem, margin, alpha)
                searches[0] = functools.partial(strength.try_only, holdout, risk, default)
            best, alpha = strength.choose(risk, searches)
        return penalties[best], alpha / (
            1 if self._A.whole else traits(penalties[best]).axial_share
        )

    def _on_binned_copy(self, margin: int) -> float | None:
        """The default penalty's alpha, from pixels twice as wide if those show all the detail."""
        given, problem, pixel = self._given, self._problem, self._A.response.bins_per_pixel
        if (
            given.penalties[1:]
            or "flatten" not in traits(given.penalty).unset
            or problem.mask is not None
            or min(self._A.image_shape) < 2 * _BINNED_SIDE
            or self._band.width.mean() * max(pixel, 1) > constants.BINNED_BAND
            or (small := problem.binned(2)) is None
        ):
            return None
        coarse = replace(given, sharpness=0.0, margin=-(-margin // 2))
        found = Tuning(coarse, small, self._advance).settle().alpha or 0.0
        relative = found / small.diagonal.mean()
        relative *= np.clip(constants.BINNED_GAIN * np.cbrt(relative), *constants.BINNED_GAINS)
        if relative < constants.BINNED_LEAST:
            return None
        return float(relative * problem.diagonal.mean())

    @functools.cached_property
    def _views(self) -> Array:
        return held_out_views(self._problem)

    def _holdout(self, margin: int) -> Holdout:
        wide = padding.padded(self._problem, padding.enlarged(self._A, margin))
        return Holdout(wide, self._views, self._advance)

    def _guess(self, penalty: Penalty, problem: Problem, band: Bandwidth, images: Array) -> float:
        flat = slice_wise(self._completed(penalty, 0.0))
        guess = strength.guess(problem, band.width.mean(), flat, images)
        return guess / traits(penalty).axial_share if self._A.whole else guess

    def _completed(self, penalty: Penalty, alpha: float) -> Penalty:
        """The penalty with its open parameters filled in."""
        if self._tissue is not None and penalty is self._given.penalty:
            return self._tissue.filled(penalty, alpha)
        # Sharp objects call for a small alpha and gain from first differences; smooth ones call
        # for a large alpha and lose by them.
        relative = alpha / self._problem.diagonal.mean()
        flatten = float(TYPICAL_FLATTEN / np.sqrt(relative)) if alpha else 0.0
        flatten = min(flatten, constants.MOST_FLATTEN)
        return completed(penalty, scale=self._peak or None, flatten=flatten)

    def _descent(self, penalty: Penalty, problem: Problem, margin: int, alpha: float) -> Descent:
        penalty = self._completed(penalty, alpha)
        if not self._A.whole:  # sample slices are no neighbours
            penalty = slice_wise(penalty)
        return Descent(
            penalty,
            alpha,
            preconditioners.resolve("auto", problem, penalty, alpha),
            self._given.nonnegative,
            padding.loosened(constants.SEARCH_TOLERANCE, self._A, margin),
            padding.field_of_view(padding.enlarged(self._A, margin)) if margin else None,
            corrected=False,
        )

    def _margin(self) -> int:
        """A margin if the data suggest one and, where it can be tried, it predicts them better."""
        if self._problem.mask is not None or not self._peak:
            return 0
        wide = padding.margin_for(self._A, self._problem.integrals)
        return wide if wide and self.gains_by(wide) else 0

    def gains_by(self, margin: int) -> bool:
        """Whether held-out views are predicted better with a margin. True if there are none."""
        if not len(self._views):
            return True
        # What lies outside the grid is coarse, so a large slice can be judged on a small copy.
        factor = min(self._A.image_shape) // _MARGIN_SIDE
        if factor > 1 and (small := self._problem.binned(factor)):
            tuning = Tuning(self._given, small, self._advance)
            return tuning.gains_by(-(-margin // factor))
        penalty = self._given.penalty
        guess = self._guess(penalty, self._problem, self._band, self.start)

        def error(margin: int) -> float:
            holdout = self._holdout(margin)
            descent = self._descent(penalty, self._problem, margin, guess)
            images = holdout.solve(descent, iterations=_MARGIN_ITERATIONS)
            return float(power(residual(holdout.test, images)).sum())

        return error(margin) < error(0)

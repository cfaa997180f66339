"""Everything that `reconstruct` works out from sample slices, once for a whole volume."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from fastel._checks import Array
from fastel._penalties import Builtin, Penalty
from fastel._penalties.builtin import TYPICAL_FLATTEN
from fastel._progress import Advance, no_progress
from fastel._solvers import preconditioners
from fastel._solvers.axial import axial_share, slice_wise
from fastel._solvers.descent import Descent
from fastel._solvers.misfit import Misfit
from fastel._tuning import choice, constants, strength
from fastel._tuning import margin as margins
from fastel._tuning.counts import Tissue
from fastel._tuning.holdout import Holdout, held_out_views, power, residual
from fastel._tuning.measured import Measured
from fastel._tuning.risk import Risk
from fastel._tuning.settings import Settings
from fastel._tuning.start import feasible, first_images, peak_value
from fastel._tuning.survey import Survey
from fastel._tuning.tiles import sample_tiles

_MARGIN_ITERATIONS = 12  # by then a rim that is too bright predicts clearly worse
_MARGIN_SIDE = 256  # the fewest pixels across on which that is judged


class Tuning:
    """Completes the settings from some slices of the data, or from all of a whole volume.

    ``advance`` is told of each iteration.
    """

    def __init__(
        self,
        settings: Settings,
        measured: Measured,
        slices: slice | list[int],
        advance: Advance = no_progress,
    ) -> None:
        self._advance = advance
        self._given, self._measured, self._slices = settings, measured, slices
        self._A = A = measured.inputs.A
        self._mask = None if measured.mask is None else measured.mask[slices]
        self.misfit = measured.misfit(slices, A)
        self._survey = Survey(self.misfit)
        images = first_images(self._survey)
        self._tissue = Tissue.of(self.misfit, settings.penalty, images)
        self.start = feasible(images, settings.nonnegative, self._mask)
        self._peak = peak_value(self.start)

    def settle(self) -> Settings:
        """The settings with nothing left open."""
        given = self._given
        margin = self._margin() if given.margin is None else given.margin
        penalty, alpha = given.penalty, given.alpha
        if alpha is None:
            if self._tissue is None or (given.rivals and len(self._views)):
                penalty, alpha = self._search(margin)
            else:
                alpha = self._tissue.alpha(penalty)
            alpha *= 2.0**-given.sharpness
        penalty = self._completed(penalty, alpha)
        return replace(given, penalty=penalty, alpha=alpha, sharpness=0.0, margin=margin, rivals=())

    def _search(self, margin: int) -> tuple[Penalty, float]:
        """The penalty and the alpha that predict held-out views best."""
        penalties = (self._given.penalty, *self._given.rivals)
        survey, images = self._survey, self.start
        if not self._peak or not len(self._views):
            best, alpha = 0, self._guess(penalties[0], survey, images)
        else:
            if self._mask is None and (tiles := sample_tiles(survey, images)):
                survey, images, margin = Survey(tiles[0]), tiles[1], 0
                holdout = Holdout(survey.misfit, held_out_views(survey.misfit), None, self._advance)
            else:
                holdout = self._holdout(margin)
            misfit, risk = survey.misfit, Risk(holdout)
            searches = [
                functools.partial(
                    strength.minimise_risk,
                    holdout,
                    risk,
                    functools.partial(self._descent, penalty, misfit, margin),
                    self._guess(penalty, survey, images),
                )
                for penalty in penalties
            ]
            if self._tissue is not None:  # rivals have to beat the default as it is
                alpha = self._tissue.alpha(penalties[0])
                default = self._descent(penalties[0], misfit, margin, alpha)
                searches[0] = functools.partial(strength.try_only, holdout, risk, default)
            best, alpha = choice.choose(risk, searches)
        return penalties[best], alpha / (1 if self._A.whole else axial_share(penalties[best]))

    @functools.cached_property
    def _views(self) -> Array:
        return held_out_views(self.misfit)

    def _holdout(self, margin: int) -> Holdout:
        whole = self._A, slice(None), self._slices
        A, slices, rows = self._A.sample(self._survey.integrals) or whole
        wide = A.enlarged(margin)
        misfit = self._measured.misfit(rows, wide)
        mask = margins.pad_mask(None if self._mask is None else self._mask[slices], A, wide)
        return Holdout(misfit, self._views, mask, self._advance)

    def _guess(self, penalty: Penalty, survey: Survey, images: Array) -> float:
        guess = strength.guess(survey, slice_wise(self._completed(penalty, 0.0)), images)
        return guess / axial_share(penalty) if self._A.whole else guess

    def _completed(self, penalty: Penalty, alpha: float) -> Penalty:
        """The penalty with its open parameters filled in."""
        if self._tissue is not None and penalty not in self._given.rivals:
            return self._tissue.filled(penalty, alpha)
        if not isinstance(penalty, Builtin):
            return penalty
        chosen = {}
        if getattr(penalty, "scale", 0) is None and self._peak:
            chosen["scale"] = self._peak
        if getattr(penalty, "flatten", 0) is None:
            # Sharp objects call for a small alpha and gain from first differences; smooth ones
            # call for a large alpha and lose by them.
            relative = alpha / self.misfit.curvature.diagonal.mean()
            flatten = float(TYPICAL_FLATTEN / np.sqrt(relative)) if alpha else 0.0
            chosen["flatten"] = min(flatten, constants.MOST_FLATTEN)
        return replace(penalty, **chosen)

    def _descent(self, penalty: Penalty, misfit: Misfit, margin: int, alpha: float) -> Descent:
        penalty = self._completed(penalty, alpha)
        if not self._A.whole:  # sample slices are no neighbours
            penalty = slice_wise(penalty)
        return Descent(
            penalty,
            alpha,
            preconditioners.resolve("auto", misfit.curvature, penalty, alpha),
            self._given.nonnegative,
            margins.loosened(constants.SEARCH_TOLERANCE, self._A, margin),
            self._A.enlarged(margin).field_of_view() if margin else None,
            corrected=False,
        )

    def _margin(self) -> int:
        """A margin if the data suggest one and, where it can be tried, it predicts them better."""
        if self._mask is not None or not self._peak:
            return 0
        wide = self._A.margin_for(self._survey.integrals)
        return wide if wide and self.gains_by(wide) else 0

    def gains_by(self, margin: int) -> bool:
        """Whether held-out views are predicted better with a margin. True if there are none."""
        if not len(self._views):
            return True
        # What lies outside the grid is coarse, so a large slice can be judged on a small copy.
        factor = min(self._A.image_shape) // _MARGIN_SIDE
        if factor > 1 and (small := Measured.binned(self.misfit, factor)):
            tuning = Tuning(self._given, small, slice(None), self._advance)
            return tuning.gains_by(-(-margin // factor))
        penalty = self._given.penalty
        guess = self._guess(penalty, self._survey, self.start)

        def error(margin: int) -> float:
            holdout = self._holdout(margin)
            descent = self._descent(penalty, self.misfit, margin, guess)
            images = holdout.solve(descent, iterations=_MARGIN_ITERATIONS)
            return float(power(residual(holdout.test, images)).sum())

        return error(margin) < error(0)

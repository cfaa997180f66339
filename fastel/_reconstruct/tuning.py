"""Everything that `reconstruct` works out from sample slices, once for a whole volume."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass, replace

import numpy as np

from fastel import _checks
from fastel._checks import Array
from fastel._penalties import EL, TV, TVL2, Builtin, Penalty, as_penalty
from fastel._penalties.builtin import TYPICAL_FLATTEN
from fastel._progress import Advance, no_progress
from fastel._projectors import System
from fastel._reconstruct import constants, strength
from fastel._reconstruct import margin as margins
from fastel._reconstruct.holdout import Holdout, held_out_views, power, residual
from fastel._reconstruct.measured import Measured
from fastel._reconstruct.start import feasible, first_images, line_integrals, peak_value
from fastel._solvers import preconditioners
from fastel._solvers.axial import axial_weights, for_system, slice_wise
from fastel._solvers.descent import Descent

# The paper's eps of 1e-5 gives the same picture, after many times the iterations.
_BY_NAME = {"el": EL.adaptive(), "tv": TV(eps=3e-3), "tv-l2": TVL2(eps=3e-3)}


@dataclass(frozen=True)
class Settings:
    """The options that may be left open; None stands for "auto"."""

    penalty: Penalty
    alpha: float | None
    sharpness: float
    margin: int | None
    nonnegative: bool
    by_name: bool  # of the penalty

    @classmethod
    def of(
        cls,
        penalty: str | Penalty,
        alpha: float | str,
        sharpness: float,
        margin: int | str,
        nonnegative: bool,
    ) -> Settings:
        rule = as_penalty(_BY_NAME.get(penalty, penalty) if isinstance(penalty, str) else penalty)
        sharpness = _checks.number("sharpness", sharpness)
        if abs(sharpness) > 20:
            raise ValueError(f"sharpness must lie between -20 and 20, not {sharpness:g}")
        factor = None if _is_auto("alpha", alpha) else _checks.number("alpha", alpha, minimum=0)
        if factor is not None and sharpness:
            raise ValueError(
                "give alpha or sharpness, not both: sharpness moves the automatic alpha"
            )
        border = None if _is_auto("margin", margin) else _checks.integer("margin", margin, 0)
        if not isinstance(nonnegative, bool | np.bool_):
            raise TypeError(f"nonnegative must be True or False, not {nonnegative!r}")
        return cls(rule, factor, sharpness, border, bool(nonnegative), isinstance(penalty, str))

    def on(self, A: System) -> Settings:
        """The settings for this system, which decides what a penalty's name means."""
        A.enlarged(self.margin or 0)  # refuses a margin that it cannot have
        return replace(self, penalty=for_system(self.penalty, A)) if self.by_name else self

    @property
    def complete(self) -> bool:
        """Whether nothing is left to work out."""
        open_ = (getattr(self.penalty, name, 0) for name in ("scale", "flatten"))
        fixed = not isinstance(self.penalty, Builtin) or None not in open_
        return fixed and self.alpha is not None and self.margin is not None


def _is_auto(name: str, value: float | str) -> bool:
    if isinstance(value, str) and value != "auto":
        raise ValueError(f"{name} must be a number or 'auto', not {value!r}")
    return isinstance(value, str)


class Tuning:
    """Completes the settings from some slices of the data, or from all of a whole volume."""

    def __init__(self, settings: Settings, measured: Measured, slices: slice | list[int]) -> None:
        self._given, self._measured, self._slices = settings, measured, slices
        self._A = A = measured.inputs.A
        self._mask = None if measured.mask is None else measured.mask[slices]
        self._misfit = measured.misfit(slices, A)
        self.start = feasible(first_images(self._misfit), settings.nonnegative, self._mask)
        self._peak = peak_value(self.start)

    def settle(self, advance: Advance = no_progress) -> Settings:
        """The settings with nothing left open. ``advance`` is told of each iteration."""
        given, self._advance = self._given, advance
        margin = self._margin() if given.margin is None else given.margin
        alpha = given.alpha
        if alpha is None:
            alpha = self._guess
            if self._peak and len(self._views):
                alpha = strength.search(
                    self._holdout(margin), functools.partial(self._descent, margin), alpha
                )
            if not self._A.whole:
                alpha /= self._axial_share
            alpha *= 2.0**-given.sharpness
        return replace(
            given, penalty=self._penalty(alpha), alpha=alpha, sharpness=0.0, margin=margin
        )

    @property
    def _axial_share(self) -> float:
        """How much weaker alpha should be, as the third direction shares the work."""
        return 1 + min(axial_weights(self._given.penalty)[0], 2)

    @functools.cached_property
    def _views(self) -> Array:
        return held_out_views(self._misfit)

    def _holdout(self, margin: int) -> Holdout:
        wide = self._A.enlarged(margin)
        misfit = self._measured.misfit(self._slices, wide)
        mask = margins.pad_mask(self._mask, self._A, wide)
        return Holdout(misfit, self._views, mask, self._advance)

    @functools.cached_property
    def _guess(self) -> float:
        guess = strength.guess(self._misfit, slice_wise(self._penalty(0.0)), self.start)
        return guess / self._axial_share if self._A.whole else guess

    def _penalty(self, alpha: float) -> Penalty:
        """The penalty with its open parameters filled in."""
        penalty = self._given.penalty
        if not isinstance(penalty, Builtin):
            return penalty
        chosen = {}
        if getattr(penalty, "scale", 0) is None and self._peak:
            chosen["scale"] = self._peak
        if getattr(penalty, "flatten", 0) is None:
            # Sharp objects call for a small alpha and gain from first differences; smooth ones
            # call for a large alpha and lose by them.
            relative = alpha / self._misfit.curvature.diagonal.mean()
            chosen["flatten"] = float(TYPICAL_FLATTEN / np.sqrt(relative)) if alpha else 0.0
        return dataclasses.replace(penalty, **chosen)

    def _descent(self, margin: int, alpha: float) -> Descent:
        penalty = self._penalty(alpha)
        if not self._A.whole:  # sample slices are no neighbours
            penalty = slice_wise(penalty)
        name = preconditioners.resolve("auto", self._misfit.curvature, penalty, alpha)
        watched = self._A.enlarged(margin).field_of_view() if margin else None
        tolerance = constants.SEARCH_TOLERANCE * (constants.MARGIN_LOOSENESS if margin else 1)
        return Descent(
            penalty, alpha, name, self._given.nonnegative, tolerance, watched, corrected=False
        )

    def _margin(self) -> int:
        """A margin if the data suggest one and, where it can be tried, it predicts them better."""
        if self._mask is not None or not self._peak:
            return 0
        wide = self._A.margin_for(line_integrals(self._misfit))
        if not wide or not len(self._views):
            return wide

        def error(margin: int) -> float:
            holdout = self._holdout(margin)
            images = holdout.solve(self._descent(margin, self._guess), iterations=12)
            return float(power(residual(holdout.test, images)).sum())

        return wide if error(wide) < error(0) else 0

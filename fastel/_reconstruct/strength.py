"""The choice of alpha: a guess from the data's spectrum, then a short search on held-out views."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fastel._checks import Array
from fastel._penalties import Penalty, freeze
from fastel._reconstruct.band import resolved_band
from fastel._reconstruct.holdout import Holdout
from fastel._reconstruct.risk import Risk, Trial
from fastel._reconstruct.start import line_integrals
from fastel._solvers.descent import Descent
from fastel._solvers.misfit import Misfit

_STEP = 3.0
_MOST_TRIALS = 10
_LOWEST = 20
_GAIN = 0.94
_DOUBT = 0.5
# The best alpha over the plain law's, on the development images.
_BY_ORDER = (1.0, 4.3, 1.0)
_FOR_COUNTS = 1.8


def guess(misfit: Misfit, penalty: Penalty, images: Array) -> float:
    """A scaling law, from the share of the band in which the signal stands above the noise."""
    _, views, bins = misfit.data.shape
    band = resolved_band(misfit.model.A, line_integrals(misfit)).mean()
    relative = 0.024 * band**-4.5 * (views / bins) ** -0.2
    # The law is for plain second differences; other penalties are matched at that band's edge.
    wave = (2 * np.sin(np.pi / 2 * np.clip(band, 0.1, 0.5))) ** 2
    matched = np.array([wave**-2, 1 / wave, 1]) / _BY_ORDER
    stiffness = np.dot(matched, freeze(penalty, images).typical()).mean()
    relative *= _FOR_COUNTS if misfit.poisson else 1
    return float(misfit.curvature.diagonal.mean() * relative / (stiffness or 1))


def search(holdout: Holdout, descent_at: Callable[[float], Descent], first: float) -> float:
    """The alpha of least risk, drawn towards the guess ``first`` if few views were held out."""
    risk = Risk(holdout)
    found, trials = _walk(holdout, risk, descent_at, first)
    # A handful of angles say as much about the object's shape as about alpha.
    doubt = (
        _DOUBT * np.clip((12 - holdout.test.data.shape[1]) / 8, 0, 1) * (risk.realism(trials) == 1)
    )
    return float(found * (first / found) ** doubt)


def _walk(
    holdout: Holdout, risk: Risk, descent_at: Callable[[float], Descent], first: float
) -> tuple[float, list[Trial]]:
    """Walk downhill in steps, then fit a parabola."""
    trials: list[Trial] = []
    ends: dict[int, Array] = {}  # the solutions at the low (0) and high (-1) end of the walk
    end, alpha = 0, first
    while True:
        ends[end] = holdout.solve(descent_at(alpha), ends.get(end))
        ends.setdefault(-1, ends[0])
        trials.insert(len(trials) if end else 0, risk.trial(alpha, ends[end]))
        scores = risk.scores(trials)
        best = int(scores.argmin())
        if 0 < best < len(trials) - 1:
            low, high = scores[best - 1] - scores[best], scores[best + 1] - scores[best]
            # Whole eighths of a step keep rounding in the data from moving the result.
            return trials[best].alpha * _STEP ** (
                round(4 * (low - high) / (low + high)) / 8
            ), trials
        if len(trials) == _MOST_TRIALS or (best == 0 and _low_enough(risk, trials, first)):
            return trials[best].alpha, trials
        end = -1 if best == len(trials) - 1 else 0
        alpha = trials[end].alpha * (_STEP if end else 1 / _STEP)


def _low_enough(risk: Risk, trials: list[Trial], first: float) -> bool:
    """Whether to end a walk that is still going down."""
    if trials[0].alpha * _LOWEST >= first:
        return False
    if risk.realism(trials) < 1:
        # Data made from these pixels always gain, but a solve from scratch would stall.
        return trials[0].alpha * _LOWEST * _STEP < first
    # Slight gains come from fitting the pixel model's errors. Large ones show that the guess took
    # point-like objects for noise.
    return bool(trials[0].unseen.sum() > _GAIN * trials[1].unseen.sum())

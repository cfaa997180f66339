"""The choice of alpha: a guess from the data's spectrum, then a short search on held-out views."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastel._checks import Array
from fastel._penalties import Patch, Penalty, freeze
from fastel._solvers.descent import Descent
from fastel._tuning import constants
from fastel._tuning.holdout import Holdout
from fastel._tuning.risk import Risk, Trial, extent, inverse_crime
from fastel._tuning.survey import Survey

_FINEST = 8  # parts of a step: whole ones keep rounding in the data from moving the result


class Search(NamedTuple):
    """The alpha that was found for one penalty, and its trials in rising order."""

    alpha: float
    trials: list[Trial]


def guess(survey: Survey, penalty: Penalty, images: Array) -> float:
    """A scaling law, from the share of the band in which the signal stands above the noise."""
    misfit, band = survey.misfit, survey.band.mean()
    _, views, bins = misfit.data.shape
    relative = constants.GUESS_FACTOR * band**constants.GUESS_BAND_POWER
    relative *= (views / bins) ** constants.GUESS_VIEWS_POWER
    relative *= constants.GUESS_FOR_COUNTS if misfit.poisson else 1
    if isinstance(penalty, Patch):
        relative *= constants.GUESS_PATCH_EDGE / penalty.edge
    # The law is for plain second differences; other penalties are matched at that band's edge.
    wave = (2 * np.sin(np.pi / 2 * np.clip(band, *constants.GUESS_MATCHED_BAND))) ** 2
    matched = [wave**-2, 1 / wave / constants.GUESS_FOR_FIRST_DIFFERENCES, 1]
    stiffness = np.dot(matched, freeze(penalty, images).typical()).mean()
    return float(misfit.curvature.diagonal.mean() * relative / (stiffness or 1))


def minimise_risk(
    holdout: Holdout, risk: Risk, descent_at: Callable[[float], Descent], first: float
) -> Search:
    """The alpha of least risk, drawn towards the guess ``first`` if few views were held out."""
    trials = _bracket(holdout, risk, descent_at, first)
    scores = risk.scores(trials)
    best = int(scores.argmin())
    found = trials[best].alpha
    if 0 < best < len(trials) - 1:  # the lowest point of a parabola
        low, high = scores[[best - 1, best + 1]] - scores[best]
        found *= constants.SEARCH_STEP ** (
            round(_FINEST / 2 * (low - high) / (low + high)) / _FINEST
        )
    # For points, too high an alpha costs much and too low a one nothing.
    found *= constants.SEARCH_STEP ** (extent(trials) - 1)
    prior = constants.GUESS_IN_VIEWS * _trust_in_guess(trials)
    share = prior / (prior + holdout.test.data.shape[1])
    return Search(float(found * (first / found) ** share), trials)


def try_only(holdout: Holdout, risk: Risk, descent: Descent) -> Search:
    """The one trial of an alpha that is settled, to compare other penalties with."""
    return Search(descent.alpha, [risk.trial(descent.alpha, holdout.solve(descent))])


def _trust_in_guess(trials: list[Trial]) -> float:
    """The guess takes points for noise, and knows nothing of an inverse crime."""
    return 0.0 if inverse_crime(trials) else extent(trials)


def _bracket(
    holdout: Holdout, risk: Risk, descent_at: Callable[[float], Descent], first: float
) -> list[Trial]:
    """Trials from ``first`` downhill, each starting from its neighbour, until the risk rises."""
    trials: list[Trial] = []
    ends: dict[int, Array] = {}  # the solutions at the lowest (0) and the highest (-1) alpha
    end, alpha = 0, first
    while True:
        ends[end] = holdout.solve(descent_at(alpha), ends.get(end))
        ends.setdefault(-1, ends[0])
        trials.insert(len(trials) if end else 0, risk.trial(alpha, ends[end]))
        best = risk.scores(trials).argmin()
        if 0 < best < len(trials) - 1 or len(trials) == constants.MOST_TRIALS:
            return trials
        end = -1 if best == len(trials) - 1 else 0
        steps_down = sum(trial.alpha < first for trial in trials)
        spent = steps_down * constants.VIEWS_PER_STEP >= holdout.test.data.shape[1]
        if end == 0 and spent and _trust_in_guess(trials) == 1:
            return trials
        alpha = trials[end].alpha * constants.SEARCH_STEP ** (1 if end else -1)

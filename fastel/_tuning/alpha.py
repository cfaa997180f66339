"""The choice of alpha and of the penalty: a guess from the spectrum, then held-out views."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastel._checks import Array
from fastel._penalties import Penalty
from fastel._penalties.base import freeze, traits
from fastel._solvers.descent import Descent
from fastel._solvers.problem import Problem
from fastel._tuning import constants
from fastel._tuning.holdout import Holdout, Risk, Trial, extent, inverse_crime

_FINEST = 8  # parts of a step: whole ones keep rounding in the data from moving the result
_LINES, _SHARP_EDGES, _TEXTURE = 1, 2, 3  # what each rival of ``penalty="auto"`` suits


class Search(NamedTuple):
    """The alpha that was found for one penalty, and its trials in rising order."""

    alpha: float
    trials: list[Trial]


def guess(problem: Problem, band: float, penalty: Penalty, images: Array) -> float:
    """A scaling law, from the share of the band in which the signal stands above the noise."""
    _, views, bins = problem.data.shape
    relative = constants.GUESS_FACTOR * band**constants.GUESS_BAND_POWER
    relative *= (views / bins) ** constants.GUESS_VIEWS_POWER
    relative *= constants.GUESS_FOR_COUNTS if problem.poisson else 1
    relative /= traits(penalty).edge_gradient
    # The law is for plain second differences; other penalties are matched at that band's edge.
    wave = (2 * np.sin(np.pi / 2 * np.clip(band, *constants.GUESS_MATCHED_BAND))) ** 2
    matched = [wave**-2, 1 / wave / constants.GUESS_FOR_FIRST_DIFFERENCES, 1]
    stiffness = np.dot(matched, freeze(penalty, images).typical()).mean()
    return float(problem.diagonal.mean() * relative / (stiffness or 1))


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


def choose(risk: Risk, searches: Sequence[Callable[[], Search]]) -> tuple[int, float]:
    """The index and the alpha of the best, given a search for one penalty or for each candidate."""
    found = {0: searches[0]()}
    if len(searches) == 1:
        return 0, found[0].alpha
    # Where the data resolve edges to a pixel, `Patch()` rings there, yet predicts them well.
    sharp = min(trial.at_edges for trial in found[0].trials) < constants.SHARP_EDGES
    for index in (_SHARP_EDGES if sharp else _LINES, _TEXTURE):
        found[index] = searches[index]()
    best = list(found)[_sure_gains(risk, [search.trials for search in found.values()]).argmax()]
    return best, found[best].alpha


def _sure_gains(risk: Risk, groups: list[list[Trial]]) -> Array:
    """How far each group's best trial beats the first group's, or zero if that may be chance."""
    scores = risk.scores([trial for group in groups for trial in group])
    parts = np.split(scores, np.cumsum([len(group) for group in groups[:-1]]))
    least = np.array([part.min() for part in parts])
    by_view = np.array([g[part.argmin()].by_view for g, part in zip(groups, parts, strict=True)])
    plain = by_view[0] - by_view
    if (views := plain.shape[1]) == 1:
        return np.zeros(len(groups))
    # The risk's corrections are made for comparing alphas; between penalties they are half right.
    gains = (plain.mean(axis=1) + least[0] - least) / 2
    return np.where(gains > plain.std(axis=1, ddof=1) / np.sqrt(views), gains, 0)

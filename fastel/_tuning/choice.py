"""What ``penalty="auto"`` does: EL, unless a patch penalty predicts held-out views better."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from fastel._checks import Array
from fastel._penalties import EL, Patch
from fastel._tuning import constants
from fastel._tuning.risk import Risk, Trial
from fastel._tuning.strength import Search

CANDIDATES = (EL.adaptive(), Patch(), Patch(flatten=0.4), Patch(edge=0.25, flatten=0.3))
_LINES, _SHARP_EDGES, _TEXTURE = 1, 2, 3  # what each of the last three suits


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

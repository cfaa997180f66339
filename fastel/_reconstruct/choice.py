"""What ``penalty="auto"`` does: the penalty whose search found the least risk."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fastel._penalties import EL, Patch
from fastel._reconstruct.risk import Risk
from fastel._reconstruct.strength import Search

CANDIDATES = (EL.adaptive(), Patch(), Patch(flatten=0.4), Patch(edge=0.25, flatten=0.3))
"""For smooth objects, for edges and lines, for a few uniform materials, and for dense texture."""


def least_risk(risk: Risk, searches: Sequence[Search]) -> int:
    """The index of the best search."""
    scores = risk.scores([trial for search in searches for trial in search.trials])
    parts = np.split(scores, np.cumsum([len(search.trials) for search in searches[:-1]]))
    return int(np.argmin([part.min() for part in parts]))

"""A way down to a very weak penalty.

Such a penalty hardly moves the image where no view constrains it, so a solver that starts with it
stalls. One that starts with a stronger penalty, and lets it fade, does not.
"""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._penalties import Builtin, Penalty, freeze
from fastel._solvers.curvature import Curvature

# The diagonal of the penalty on a flat image, over the data term's.
_STALLS = 0.2  # below this. Noisy data call for more than ten times as much
_START = 5.0
_FADE = 0.96  # in each iteration: about as fast as the image can follow
_LONGEST = 150  # iterations, after which a still weaker penalty changes little


def first_alphas(penalty: Penalty, alpha: float, curvature: Curvature) -> Array:
    """What to take for alpha in the first iterations from scratch: nothing, unless it is weak."""
    if not isinstance(penalty, Builtin):
        return np.empty(0)
    _, first, second = freeze(penalty, np.ones((1, 8, 8), curvature.A.dtype)).typical()[:, 0]
    stiffness = alpha * (4 * first + 12 * second) / curvature.diagonal.min()
    if not 0 < stiffness < _STALLS:
        return np.empty(0)
    alphas = alpha * _START / stiffness * _FADE ** np.arange(_LONGEST)
    return alphas[alphas > alpha]

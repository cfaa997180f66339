"""Quarter turns about the axis, which map scikit-image's sampling grids onto themselves.

Four samples a quarter turn apart share their interpolation weights. The kernels keep them side by
side and treat them as one vector, so they need no gather. Views that are a quarter turn apart
share all their work.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastel._checks import Array


class Folded(NamedTuple):
    """View ``i`` is direction ``base[i]`` of the first quadrant, after ``turns[i]`` turns."""

    cos: Array
    sin: Array
    base: Array
    turns: Array


def fold(cos: Array, sin: Array) -> Folded:
    """Turn views into the first quadrant, and merge those that then agree to rounding."""
    cos, sin = cos.astype(np.float64), sin.astype(np.float64)
    turns = np.where(cos > 0, np.where(sin >= 0, 0, 3), np.where(sin > 0, 1, 2))
    odd = turns % 2 == 1
    cos, sin = np.abs(np.where(odd, sin, cos)), np.abs(np.where(odd, cos, sin))
    order = np.argsort(sin - cos)
    cos, sin = cos[order], sin[order]
    new = np.ones(len(order), bool)
    new[1:] = np.abs(np.diff(cos)) + np.abs(np.diff(sin)) > 4e-15
    base = np.empty(len(order), np.intp)
    base[order] = np.cumsum(new) - 1
    return Folded(cos[new], sin[new], base, turns)

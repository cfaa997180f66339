"""Filtered back-projection with the axis near the edge of the detector.

There the weights of the rays change within a few bins. The errors of interpolating that cancel
between opposite views only if their samples are mirror images; otherwise they draw a ring or a hole
at the axis. So such a detector is resampled, to put the axis on a bin or midway between two.
"""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import FanVectors, Geometry, ParallelVectors, cross

_OVERLAP = 64  # bins from the axis to the near edge, beyond which the weights are smooth enough


def to_mirror(geometry: Geometry) -> float:
    """The part of a bin by which to move the detector of a 2D scan; 0 if there is no need."""
    first, middle, step = np.split(geometry._vectors(), 3, axis=1)
    bins = geometry.n_detectors
    center = (bins - 1) / 2 - cross(middle, first) / cross(step, first)
    usual = float(np.median(center))
    move = usual - round(2 * usual) / 2
    near = 0 < min(usual, bins - 1 - usual) < min(_OVERLAP, bins / 4)
    return move if near and np.ptp(center) < 0.5 and abs(move) > 1e-3 else 0.0


def moved(geometry: Geometry, data: Array, move: float) -> tuple[Geometry, Array]:
    """The scan on a detector that is moved by under a bin, by Catmull-Rom interpolation."""
    from scipy.ndimage import correlate1d

    vectors = geometry._vectors().copy()
    vectors[:, 2:4] += move * vectors[:, 4:]
    x = np.abs(np.arange(-2, 3) - move)
    taps = np.where(x < 1, 1 + x * x * (1.5 * x - 2.5), -0.5 * (x - 1) * np.minimum(x - 2, 0) ** 2)
    kind = FanVectors if geometry._divergent else ParallelVectors
    return kind(vectors, geometry.n_detectors), correlate1d(data, taps, mode="nearest")

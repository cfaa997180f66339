"""The few slices that stand for a volume."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fastel._checks import Array
from fastel._projectors import System

_LOOKED_AT = 32
_SOLVED = 3


def sample_indices(n_slices: int) -> list[int]:
    """Every slice that choosing the samples may read."""
    count = min(n_slices, _LOOKED_AT)
    return [(2 * k + 1) * n_slices // (2 * count) for k in range(count)]


def choose_samples(A: System, read: Callable[[int], Array], n_slices: int) -> slice | list[int]:
    """Slices spread over the part of the volume that holds an object, or all if it is whole."""
    if A.whole or n_slices == 1:
        return slice(None)
    indices = np.array(sample_indices(n_slices))
    # Noise averages out over the views, so an empty slice's profile is small.
    signal = np.array([np.abs(read(int(i)).mean(axis=0, dtype=float)).sum() for i in indices])
    full = indices[signal >= 0.25 * signal.max()]
    count = min(len(full), _SOLVED, max(1, n_slices // 4))
    return [int(full[(2 * k + 1) * len(full) // (2 * count)]) for k in range(count)]

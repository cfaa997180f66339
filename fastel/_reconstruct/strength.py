"""The choice of alpha: a guess from the noise, then a short search on held-out views."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fastel._checks import Array
from fastel._penalties import Penalty, freeze
from fastel._reconstruct.holdout import Holdout
from fastel._reconstruct.start import line_integrals
from fastel._solvers.descent import Descent
from fastel._solvers.misfit import Misfit

_STEP = 3.0
_MOST_TRIALS = 9


def noise_level(misfit: Misfit) -> float:
    """The standard deviation of the line integrals, from second differences along the detector."""
    data = line_integrals(misfit)
    data = data[:, :: max(1, data.shape[1] // 64)]
    if data.shape[2] < 3:
        return 0.0
    bends = np.abs(np.diff(data, 2))
    # Rays through the object set the level; counts outside it can be exactly zero.
    profile = np.abs(data[..., 1:-1]).mean(axis=1, keepdims=True)
    inside = np.broadcast_to(profile >= 0.5 * profile.mean(), bends.shape)
    return float(np.quantile(bends[inside], 0.75) / (1.15 * np.sqrt(6)))


def guess(misfit: Misfit, penalty: Penalty, images: Array, peak: float) -> float:
    """A scaling law: how stiff the penalty should be beside the data, from the noise in FBP."""
    A, curvature = misfit.model.A, misfit.curvature.diagonal.mean()
    noise = noise_level(misfit) / (peak * A.pixel_size * np.sqrt(A.geometry.n_views)) if peak else 0
    stiffness = np.dot([1, 4, 12], freeze(penalty, images).typical()).mean()
    return float(curvature * (1 + 1000 * noise**1.5) / (stiffness or 1))


def search(holdout: Holdout, descent_at: Callable[[float], Descent], first: float) -> float:
    """The alpha with the lowest held-out error: walk downhill in steps, then fit a parabola."""
    errors: dict[int, float] = {}
    images: dict[int, Array] = {}

    def visit(k: int, origin: int | None) -> None:
        images[k] = holdout.solve(descent_at(first * _STEP**k), images.get(origin))  # type: ignore[arg-type]
        errors[k] = holdout.image_error(images[k])

    best = 0
    visit(0, None)
    for way in (-1, 1):
        while best + way not in errors and len(errors) < _MOST_TRIALS:
            visit(best + way, best)
            if errors[best + way] >= errors[best]:
                del images[best + way]
                break
            del images[best]
            best += way
    offset = 0.0
    if best - 1 in errors and best + 1 in errors:
        low, high = errors[best - 1] - errors[best], errors[best + 1] - errors[best]
        # Whole eighths of a step keep rounding in the data from moving the result.
        offset = round(4 * (low - high) / (low + high)) / 8 if low + high else 0.0
    return first * _STEP ** (best + offset)

"""The roll of the axis in parallel views that jitter, as in a tilt series, with their shifts.

A roll moves a detail from slice to slice as it turns. That breaks the conditions of Helgason and
Ludwig, by which a slice's n-th moment is a trigonometric polynomial of degree n in the angle. For
n = 0 that is the common line of electron tomography. Fitting an image shows the same far more
slowly, since on a short arc an image explains nearly all of a roll.

A slab that leaves the field is seen through a window that narrows with the cosine of the tilt. Its
moments then change only by its depth, as a polynomial in the tangent.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import CircularScan
from fastel.preprocess._bins import shifted
from fastel.preprocess._coarse import Coarse

FEWEST_ROWS = 16
_FEWEST_VIEWS, _VIEWS = 12, 90
_STEPS = 10
_SETTLED = 0.01  # bins at the ends of a row
_BLOCKS = 24  # a band's rows, over the sigma of the blocks whose scatter gives the error
_STEEPEST = math.radians(70)  # tilt at which a slab's window still holds some bins
_DEPTH = 3  # the degree of a slab's polynomial


@dataclass(frozen=True)
class Band:
    """Neighbouring (rows, views, bins) line integrals, and the row about which they are turned."""

    values: Array
    geometry: CircularScan
    pivot: float
    aspect: float  # the height of a row, in bins


@dataclass(frozen=True)
class _Conditions:
    """Moments, and for each the (views, k) functions of the angle that may make it up."""

    weights: Array  # (views, bins, moments)
    allowed: list[Array]
    shifted: list[Array]  # those of its change with a shift; none where that does not show
    rolled: list[Array]  # and with a roll


def find_roll(band: Band, across: Array, up: Array) -> tuple[float, float]:
    """The roll in radians and its standard error, given shifts that were found without it."""
    from scipy.ndimage import gaussian_filter1d

    rows, _, bins = band.values.shape
    whole = not Coarse.of(band.values[:: -(-rows // 8)], band.geometry, 32).truncated
    angles = np.unwrap(band.geometry.angles)
    angles = angles - (angles.max() + angles.min()) / 2
    some = np.flatnonzero(whole | (np.abs(angles) < _STEEPEST))
    if len(some) < _FEWEST_VIEWS:
        return 0.0, math.inf
    some = some[np.unique(np.linspace(0, len(some) - 1, _VIEWS).round().astype(int))]
    band = replace(band, values=band.values[:, some])
    across, up, roll, error = across[some], up[some], 0.0, math.inf
    conditions = (_of_whole if whole else _of_slab)(band, angles[some])
    # Rows are blurred less once the roll is near, as a lean shows best in their detail.
    for blur in max(bins / 32 / band.aspect, 2), 1.2:
        for _ in range(_STEPS):
            moved = shifted(shifted(_turned(band, roll), up[:, None], axis=0), across)
            moved = gaussian_filter1d(moved, blur, axis=0, mode="nearest")
            beyond = abs(roll) * bins / 2 / band.aspect + np.abs(up).max() + 2 * blur
            inset = max(1, int(min(beyond, rows / 3)))  # whose values came from beyond the band
            inner = _without_air(moved[inset:-inset]) if whole else moved[inset:-inset]
            kept = replace(band, values=inner, pivot=band.pivot - inset)
            (shift, lift), turn, error = _step(kept, conditions)
            size = abs(turn) * bins / 2
            shift, lift = np.clip([shift, lift - lift.mean()], -2 * blur, 2 * blur)
            across, up = across - shift, up - lift
            roll -= turn / max(1, size / blur)  # the slopes hold only over the width of the blur
            if size < max(_SETTLED, 0.2 * error * bins / 2):
                break
    return roll, error if size < max(1, error * bins / 2) else math.inf


def _harmonics(angles: Array, order: int) -> Array:
    phases = np.outer(angles, np.arange(order, -1, -2))
    return np.hstack([np.cos(phases), np.sin(phases)])


def _of_whole(band: Band, angles: Array) -> _Conditions:
    u = np.arange(band.values.shape[2]) - band.geometry.center
    x = u / math.sqrt(np.average(u**2, weights=np.abs(band.values).mean(axis=(0, 1)) + 1e-30))
    weights = np.column_stack([x**0, x, (x**2 - 1) / math.sqrt(2)])  # of about equal noise
    orders = [_harmonics(angles, order) for order in range(-1, 4)]
    return _Conditions(np.stack([weights] * len(angles)), orders[1:4], orders[:3], orders[2:])


def _of_slab(band: Band, angles: Array) -> _Conditions:
    bins, center = band.values.shape[2], band.geometry.center
    reach = 0.92 * max(min(center, bins - 1 - center), 1)  # shifts leave the ends unknown
    x = (np.arange(bins) - center) / np.cos(angles)[:, None] / reach
    window = np.cos(np.pi / 2 * np.clip(x, -1, 1))
    allowed = np.tan(angles)[:, None] ** np.arange(_DEPTH + 1)
    none, first = (_harmonics(angles, order) for order in (-1, 1))
    weights = np.stack([window, 2 * window * x], axis=2)
    return _Conditions(weights, [allowed] * 2, [none] * 2, [first] * 2)


def _turned(band: Band, roll: float) -> Array:
    """The frames turned back, in the two passes of the scan's own correction."""
    rows, _, bins = band.values.shape
    u = np.arange(bins) - band.geometry.center
    v = (np.arange(rows) - band.pivot)[:, None] * band.aspect
    sheared = shifted(band.values, math.tan(roll) * v, band.geometry.center + u / math.cos(roll))
    return shifted(sheared, -math.sin(roll) * u / band.aspect, axis=0)


def _without_air(values: Array) -> Array:
    """The air adds only noise, and with the longest lever."""
    from scipy.ndimage import maximum_filter1d, uniform_filter1d

    smooth = uniform_filter1d(values, 5)
    inside = maximum_filter1d(smooth > 4 * smooth[..., [2, -3]].std(), 7)
    return values * inside if abs(values.sum(where=~inside)) < 0.02 * values.sum() else values


def _step(band: Band, conditions: _Conditions) -> tuple[Array, float, float]:
    """A Gauss-Newton step of the shifts and lifts, and of the roll, and the roll's error."""
    from scipy.ndimage import gaussian_filter1d

    rows, views, bins = band.values.shape

    def moments(values: Array) -> Array:
        return np.einsum("rvb,vbn->nrv", values, conditions.weights, optimize=True)

    def fitted(functions: list[Array], values: Array, some: slice = slice(None)) -> Array:
        fits = (one @ np.linalg.pinv(one[some]) for one in functions)
        return np.array([part[:, some] @ fit.T for part, fit in zip(values, fits, strict=True)])

    u = np.arange(bins) - band.geometry.center
    v = (np.arange(rows) - band.pivot)[:, None, None] * band.aspect
    along, rise = (np.gradient(band.values, axis=axis) for axis in (2, 0))
    data, turn = moments(band.values), moments(v * along - u * rise / band.aspect)
    if not conditions.shifted[-1].size:  # a slab's own level changes with the tilt
        data, turn = data - data.mean(axis=1, keepdims=True), moments(-u * rise / band.aspect)
    # The slopes obey conditions too, which rid them of most of their noise. Taking the roll's from
    # two halves of the views keeps the rest from passing for a sign of it.
    own = fitted(conditions.shifted, moments(along)), fitted(conditions.allowed, moments(rise))
    changes = [data, *(fitted(conditions.rolled, turn, slice(at, None, 2)) for at in (0, 1))]
    rest = np.array([np.eye(views) - one @ np.linalg.pinv(one) for one in conditions.allowed])
    normal = np.einsum("anrv,bnrw,nvw->avbw", own, own, rest, optimize=True).reshape(2 * views, -1)
    gradients = np.einsum("anrv,knrv->avk", own, changes @ rest).reshape(2 * views, -1)
    moves = np.linalg.lstsq(normal, gradients, rcond=1e-6)[0].T.reshape(3, 2, views)
    misfit, even, odd = (changes - np.einsum("anrv,kav->knrv", own, moves)) @ rest
    gradient, power = (
        (a * b).sum(axis=(0, 2)) for a, b in ((misfit, (even + odd) / 2), (even, odd))
    )
    if not power.sum() > 0:
        return moves[0], 0.0, math.inf
    roll = gradient.sum() / power.sum()
    # The flanks of a detail lean opposite ways, so blocks of rows must not have sharp ends.
    width = max(rows / _BLOCKS, 2)
    scatter = gaussian_filter1d(gradient - roll * power, width, mode="reflect")
    error = np.linalg.norm(scatter) * math.sqrt(2 * math.sqrt(math.pi) * width) / power.sum()
    return moves[0] - roll * moves[1:].mean(axis=0), float(roll), float(error)

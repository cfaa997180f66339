"""The shift of each view, by reprojection.

A small shift adds a multiple of the view's slope to it. So the images and the shifts are fitted
together, as one linear problem, which also finds the slow drifts that fitting them in turn leaves.
That is repeated from coarse bins to fine ones.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastel._checks import Array
from fastel._geometry.angles import is_half_turn
from fastel._geometry.planar import CircularScan, ParallelBeam
from fastel.preprocess._bins import shifted
from fastel.preprocess._coarse import BLUR, Coarse, Free, rms

LEVELS = (16, 32, 64, 128, 256)  # bins
SLICES = 8  # that are fitted at each level; with fewer rows, views are not moved up or down
_STEPS = 8
_FLOOR = 0.03  # of the strongest place: how free the image stays elsewhere
_SETTLED = 0.03  # in the bins of a level


def view_shifts(band: Array, geometry: CircularScan, factor: int) -> tuple[Array, Array, float]:
    """As `find_shifts`, for a band with `factor` bins merged, and the shift that all views share.

    That one is an error of the axis. Both are in the geometry's bins.
    """
    across, up = find_shifts(band, geometry._binned(factor))
    if isinstance(geometry, ParallelBeam):  # in a fan, moving the object is more than a shift
        across = _without_translation(across, geometry.angles)
    common = np.linalg.lstsq(_circle(geometry.angles), across * factor, rcond=None)[0][0]
    return across * factor, up, float(common)


def sign_of(listed: Array, found: Array, angles: Array | None) -> int:
    """-1 if shifts that were found run against those of a table, and otherwise 1.

    With `angles` they lie across the axis, where a sinusoid only moves the object.
    """
    if angles is not None:
        listed = _without_translation(listed, angles)
    return -1 if (listed - listed.mean()) @ found < 0 else 1


def find_shifts(band: Array, geometry: CircularScan) -> tuple[Array, Array]:
    """The bins and the rows by which each view of (rows, views, bins) line integrals has moved."""
    from scipy.ndimage import gaussian_filter, gaussian_filter1d

    rows, views, bins = band.shape
    across, up = np.zeros((2, views))
    first = Coarse.of(band.mean(axis=0, keepdims=True), geometry, LEVELS[2])
    truncated = Coarse.of(band[:: -(-rows // SLICES)], geometry, LEVELS[1]).truncated
    limited = not is_half_turn(geometry.angles)
    if limited and not truncated:
        across = _by_centroids(first)
    loose = truncated or limited  # the coarsest views then fit nearly any shifts
    for level in dict.fromkeys(min(level, bins) for level in LEVELS[loose:]):
        where = None
        blur = BLUR * min(-(-bins // level), max(rows / SLICES, 1))
        inset = min(2 * blur + np.abs(up).max(), rows / 4)
        heights = np.linspace(inset, rows - 1 - inset, SLICES)
        smooth = gaussian_filter1d(band, blur, axis=0, mode="nearest")
        for _ in range(_STEPS):
            stacks = [band]
            if rows >= SLICES:
                low, at, high = (
                    shifted(smooth, up[:, None], heights + step, axis=0) for step in (-0.5, 0, 0.5)
                )
                stacks = [at, high - low]
            coarse, *rise = (Coarse.of(shifted(one, across), geometry, level) for one in stacks)
            coarse = replace(coarse, truncated=truncated)
            changes = [coarse.slope, *(coarse.levelled(one.data) for one in rise)]
            free = Free(np.stack(changes), by_view=True)
            images = coarse.fit(free, where=where)
            if loose:
                # Such views also fit an image in which points have become arcs. Favouring
                # the places where the last image was strong prefers the points.
                power = gaussian_filter(images**2, (0, 1, 1))
                where = np.sqrt(power / (power.max() + 1e-30)) + _FLOOR
            amounts = free.amounts(coarse.residual(images))
            # The slope predicts the change only over the width of the blur.
            step = np.clip(amounts[0], -2 * BLUR, 2 * BLUR)
            lift = np.clip(amounts[1] / blur, -2, 2) if rise else np.zeros(views)
            across -= coarse.factor * step
            up -= blur * (lift - lift.mean())
            if max(rms(step), lift.std()) < _SETTLED:
                break
    return across, up


def _by_centroids(coarse: Coarse) -> Array:
    """The least shifts, in fine bins, that make a whole object's centroid circle the axis."""
    mass = np.where(coarse.data[0] > 3 * coarse.noise, coarse.data[0], 0) + 1e-30
    away = mass @ np.arange(mass.shape[1]) / mass.sum(axis=1) - coarse.geometry.center
    return _without_translation(away * coarse.factor, coarse.geometry.angles)


def _circle(angles: Array) -> Array:
    return np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)


def _without_translation(shifts: Array, angles: Array) -> Array:
    """The shifts less the sinusoid that only moves the object."""
    circle = _circle(angles)
    return shifts - circle[:, 1:] @ np.linalg.lstsq(circle, shifts, rcond=None)[0][1:]

"""The axis and sense of rotation of a fan or cone beam, and a cone's roll and mid-plane.

The right geometry is the one in which opposite rays agree. Nothing is reconstructed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fastel._checks import Array
from fastel._pipeline.transmission.ray_pairs import CHANCE, LEAST_OVERLAP, Band, Level, Views
from fastel.preprocess import bin_pixels

_SEARCH_BINS = 64  # every place for the axis is tried on a detector no wider than this
_CANDIDATES = 3  # of those places are refined, as a roll blurs the search
_STEPS = 12
_SETTLED = 0.005  # bins: a step this small ends the refinement
_CLEARLY = 1.25  # a ratio of misfits that interpolation alone does not cause
_HARMLESS = 0.25  # bins: a shift of the mid-plane that moves nothing by more is ignored


@dataclass(frozen=True)
class Alignment:
    """The geometry in which opposite rays agree best."""

    center: float
    roll: float  # in radians; zero unless the data show one
    sense: int  # -1 if the angles must be negated
    sense_known: bool  # if not, both senses fit alike, and `sense` is 1
    center_row: float | None  # where the data clearly show the mid-plane, if not where it was put


def align(
    sinograms: Array,
    angles: Array,
    focus: float,
    center: float | None = None,
    band: Band | None = None,
    sense: int | None = None,
) -> Alignment | None:
    """Align finite (rows, views, bins) line integrals. None if they do not show the axis.

    ``focus`` is the distance from the source to the detector in bins. A ``center`` or a ``sense``
    that is given is kept. Without a ``band`` each row is a fan of its own, and there is no roll.
    """
    if sinograms.shape[2] <= 4 * LEAST_OVERLAP or np.ptp(sinograms) == 0:
        return None
    levels = _pyramid(sinograms, focus, band)
    free = np.array([center is None, band is not None and band.roll is None and len(sinograms) > 2])
    roll = (band and band.roll) or 0.0
    senses = [1, -1] if sense is None else [sense]
    tried = {one: _follow(levels, Views.of(one * angles), center, roll, free) for one in senses}
    lead = 0.0
    if sense is None:
        # Coarse levels see through noise, and fine ones see the small effect of a narrow fan.
        lead = max(map(_Fit.lead_over, tried[-1], tried[1]), key=abs)
    chosen = sense or (-1 if lead > 0 else 1)
    fits = tried[chosen]
    if max(fit.evidence for fit in fits) <= 0:
        return None
    best = fits[-1]
    if free[1] and abs(best.roll) < 2 * best.roll_error:
        best = _refine(levels[-1], best.views, best.center, 0.0, np.array([free[0], False]))
    row = None if band is None else _mid_plane(levels, best, band)
    return Alignment(best.center, best.roll, chosen, bool(lead or sense), row)


@dataclass(frozen=True)
class _Fit:
    """A geometry, with what its `Pairs` say of it. The defaults are for one that has none."""

    views: Views
    center: float
    roll: float
    mismatch: float = 1.0
    doubt: float = math.inf
    roll_error: float = math.inf

    @property
    def evidence(self) -> float:
        """Above zero if the rays agree better than unrelated ones do."""
        return -math.log(self.mismatch * _CLEARLY) - self.doubt

    def lead_over(self, other: _Fit) -> float:
        """Above zero if this fit is clearly the better one, below if the worse, and else zero."""
        lead = math.log(other.mismatch / self.mismatch)
        beyond = abs(lead) - math.log(_CLEARLY) - max(self.doubt, other.doubt)
        return math.copysign(beyond, lead) if beyond > 0 else 0.0


def _pyramid(sinograms: Array, focus: float, band: Band | None) -> list[Level]:
    """The data at ever finer resolution, up to their own."""
    from scipy.ndimage import gaussian_filter

    values = np.divide(sinograms, np.ptp(sinograms), dtype=np.float32)
    levels, scale = [], 1
    while True:
        smooth = gaussian_filter(values, (band is not None, 0, 1), mode="nearest")
        levels.append(Level(smooth, scale, focus / scale, band))
        if values.shape[2] <= _SEARCH_BINS:
            return levels[::-1]
        values, scale = bin_pixels(values, 2), 2 * scale
        if band is not None:
            band = replace(band, spacing=band.spacing / 2)
            if band.spacing < 1 and len(values) >= 8:
                values = bin_pixels(values, 2, axis=0)
                band = Band((band.center_row - 0.5) / 2, 2 * band.spacing)


def _follow(
    levels: list[Level], views: Views, center: float | None, roll: float, free: Array
) -> list[_Fit]:
    """The best fit on each level, from coarse to fine."""
    fits, places = [], _search(levels[0], views, roll) if center is None else [center]
    for level in levels:
        found = (_refine(level, views, place, roll, free) for place in places)
        fits.append(best := max(found, key=lambda fit: fit.evidence))
        places, roll = [best.center], best.roll
    return fits


def _mid_plane(levels: list[Level], fit: _Fit, band: Band) -> float | None:
    """The row of the mid-plane by the level that shows it best, if that is not the band's own."""
    found = [(math.inf, 0.0)]
    for level in levels:
        if pairs := level.pairs(fit.views, fit.center, fit.roll):
            height, error = pairs.plane()
            found.append((error * level.scale, height * level.scale))
    error, height = min(found)
    # Between the two sides of the field, a ray rises by its height times the fan's angle.
    fan = levels[-1].values.shape[2] / levels[-1].focus
    matters = abs(height) > max(CHANCE * error, _HARMLESS / fan)
    return band.center_row + height / band.spacing if matters else None


def _search(level: Level, views: Views, roll: float) -> list[float]:
    """The likeliest places for the axis."""
    places = (np.arange(level.values.shape[2]) + 0.5) * level.scale - 0.5
    fixed = np.zeros(2, bool)
    scores = np.array([_refine(level, views, at, roll, fixed).evidence for at in places])
    around = np.pad(scores, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((scores >= around[:-2]) & (scores >= around[2:]))
    return places[peaks[np.argsort(-scores[peaks])][:_CANDIDATES]].tolist()


def _refine(level: Level, views: Views, center: float, roll: float, free: Array) -> _Fit:
    """The best fit near a geometry. ``free`` tells if the center, and the roll, may move."""
    fit = _Fit(views, center, roll)
    for _ in range(_STEPS):
        if (pairs := level.pairs(views, center, roll)) is None:
            break
        move, error = pairs.step(free) if free.any() else (np.zeros(2), math.inf)
        fit = _Fit(views, center, roll, pairs.mismatch, pairs.doubt, error)
        del pairs  # before the next are made
        size = np.abs(move * [1, level.values.shape[2] / 2]).max()
        if size < _SETTLED:
            break
        move /= max(1, size / 2)  # the slopes hold only over the width of the smoothing
        center, roll = center + float(move[0]) * level.scale, roll + float(move[1])
    return fit

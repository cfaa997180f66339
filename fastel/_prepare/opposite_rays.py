"""The axis, the detector's roll and the sense of rotation of a fan or cone beam, from its data.

In the plane of the source's orbit, the ray at the angle ``g`` to the central one in the view ``b``
is measured again, at ``-g`` in the view ``b + pi - 2 g``. The right geometry is the one in which
these opposite rays agree. Away from that plane they only cross, so each row counts by how well it
agrees. Nothing is reconstructed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fastel._checks import Array
from fastel.preprocess import bin_pixels

_SEARCH_BINS = 64  # every place for the axis is tried on a detector no wider than this
_CANDIDATES = 3  # of those places are refined, as a roll blurs the search
_DIRECTIONS = 48  # of rays that are compared; more cost time and add little
_LEAST_OVERLAP = 2  # bins on each side of the axis, which a slope needs
_STEPS = 12
_SETTLED = 0.005  # bins: a step this small ends the refinement
_CHANCE = 4.0  # standard errors, which noise does not reach
_CLEARLY = 1.25  # a ratio of misfits that interpolation alone does not cause
_HARMLESS = 0.25  # bins: a roll that moves the detector's ends by less is taken as none
_ROUNDING = 1e-10  # a variance that is negligible in data whose range is one
_SMOOTHED = 2 * math.sqrt(math.pi)  # samples that share their noise after a Gaussian of sigma 1


@dataclass(frozen=True)
class Band:
    """Says that the sinograms are neighbouring rows of a cone beam's detector."""

    center_row: float  # the index among them at which the central ray arrives
    spacing: float  # between them, in bins
    roll: float | None = None  # in radians, if it is known


@dataclass(frozen=True)
class Alignment:
    """The geometry in which opposite rays agree best."""

    center: float
    roll: float  # in radians; zero unless the data show one
    sense: int  # -1 if the angles must be negated
    sense_known: bool  # if not, both senses fit alike, and `sense` is 1
    mismatch: float  # the variance of the rays' differences over that of their sums


def align(
    sinograms: Array,
    angles: Array,
    focus: float,
    center: float | None = None,
    band: Band | None = None,
) -> Alignment | None:
    """Align finite (rows, views, bins) line integrals. None if they do not show the axis.

    ``focus`` is the distance from the source to the detector in bins. A ``center`` that is given
    is kept. Without a ``band`` each row is a fan of its own, and there is no roll.
    """
    if sinograms.shape[2] <= 4 * _LEAST_OVERLAP or np.ptp(sinograms) == 0:
        return None
    levels = _pyramid(sinograms, focus, band)
    free = np.array([center is None, band is not None and band.roll is None and len(sinograms) > 2])
    roll = (band and band.roll) or 0.0
    forward, backward = (
        _follow(levels, _Views.of(sense * angles), center, roll, free) for sense in (1, -1)
    )
    # Coarse levels see through noise, and fine ones see the small effect of a narrow fan.
    leads = [one.lead_over(other) for one, other in zip(backward, forward, strict=True)]
    lead = max(leads, key=abs)
    fits = backward if lead > 0 else forward
    if max(fit.evidence for fit in fits) <= 0:
        return None
    best = fits[-1]
    least = 2 * max(best.roll_error, _HARMLESS / sinograms.shape[2])
    if free[1] and abs(best.roll) < least:
        best = levels[-1].refine(best.views, best.center, 0.0, np.array([free[0], False]))
    return Alignment(best.center, best.roll, -1 if lead > 0 else 1, lead != 0, best.mismatch)


@dataclass(frozen=True)
class _Views:
    """The views in order around the circle, from the end of the widest gap."""

    order: Array
    angles: Array  # from zero; on a full turn the first view comes again at the end

    @classmethod
    def of(cls, angles: Array) -> _Views:
        order = np.argsort(angles % (2 * np.pi))
        wrapped = angles[order] % (2 * np.pi)
        gaps = np.diff(wrapped, append=wrapped[0] + 2 * np.pi)
        first = gaps.argmax() + 1
        order, gaps = np.roll(order, -first), np.roll(gaps, -first)
        closed = gaps[-1] < min(2.5 * gaps[:-1].max(initial=0), np.pi / 2)  # a view may be lost
        count = len(order) + closed
        return cls(np.resize(order, count), np.append(0, np.cumsum(gaps))[:count])

    def directions(self, widest: float) -> Array:
        """Those in which some ray of a fan of this half angle is measured both ways."""
        span = min(np.pi, self.angles[-1] - np.pi + 2 * widest)
        return (np.arange(_DIRECTIONS) + 0.5) * span / _DIRECTIONS - widest

    def interpolate(self, values: Array, wanted: Array) -> Array:
        """(rows, views, bins) values at (directions, bins) angles; NaN outside the scan."""
        place = np.interp(wanted % (2 * np.pi), self.angles, np.arange(len(self.angles)))
        below = np.minimum(place.astype(int), len(self.angles) - 2)
        share = np.where(wanted % (2 * np.pi) > self.angles[-1], np.nan, place - below)
        low, high = (values[:, self.order[below + at], np.arange(wanted.shape[1])] for at in (0, 1))
        return low + share.astype(values.dtype) * (high - low)


@dataclass(frozen=True)
class _Fit:
    """How well opposite rays agree in one geometry. The center is in the finest level's bins."""

    views: _Views
    center: float
    roll: float
    mismatch: float = 1.0
    doubt: float = math.inf  # how far chance may move the logarithm of the mismatch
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


class _Pairs:
    """The sums and differences of opposite rays: (rows, directions, bins), NaN where one lacks."""

    def __init__(self, sums: Array, differences: Array, u: Array, v: Array, shared: float) -> None:
        self._sums, self._differences, self._u, self._v = sums, differences, u, v
        self._shared = shared  # how many pairs have their noise in common
        counts = np.isfinite(sums).sum(axis=(1, 2))
        means = np.nansum(sums, axis=(1, 2)) / np.maximum(counts, 1)
        broken, kept = (
            np.nansum(np.square(part), axis=(1, 2)) + _ROUNDING * counts
            for part in (differences, sums - means[:, None, None].astype("f4"))
        )
        variance = broken / np.maximum(counts, 1)
        # The floor keeps a row of exact zeros, or one that agrees by luck, from taking over.
        self._weights = 1 / (variance + 0.01 * variance.mean())
        self.mismatch = float(self._weights @ broken / (self._weights @ kept))
        self.doubt = 2 * _CHANCE * math.sqrt(shared / counts.sum())

    def step(self, free: Array) -> tuple[Array, float]:
        """The Gauss-Newton step of the center and the roll, and the roll's standard error.

        Central differences of noise are uncorrelated with it, so noise does not bias the answer.
        """
        root = np.sqrt(self._weights).astype("f4")[:, None, None]
        slopes, noise = (self._slopes(part, root) for part in (self._sums, self._differences))
        # Off the orbit's plane, opposite rays see a detail at heights that differ by its depth
        # times v. That would pass for a roll, so an unknown depth is allowed along each ray.
        lift = slopes[2]
        depth = (slopes[:2] * lift).sum(axis=1) / (np.square(lift).sum(axis=0) + _ROUNDING)
        jacobian = (slopes[:2] - depth[:, None] * lift).reshape(2, -1).astype(float)
        normal, pull = (
            jacobian @ jacobian.T,
            jacobian @ np.nan_to_num(self._differences * root).ravel(),
        )
        move = np.zeros(2)
        move[free] = -np.linalg.lstsq(normal[np.ix_(free, free)], pull[free], rcond=None)[0]
        # Noise has slopes too, as large in the differences as in the sums.
        signal = normal[1, 1] - np.square(noise[1], dtype=float).sum()
        return move, math.sqrt(self._shared * normal[1, 1]) / signal if signal > 0 else math.inf

    def _slopes(self, values: Array, weights: Array) -> Array:
        """How values move with the center, with the roll, and with the depth of what they show."""
        u, v = self._u, self._v
        across = np.gradient(values, axis=2)
        down = (
            np.gradient(values, float(v[1, 0, 0] - v[0, 0, 0]), axis=0) if v.any() else 0 * across
        )
        slopes = np.stack([across, v * across - u * down, v * down]) * weights
        return np.where(np.isfinite(slopes[1] + values), slopes, 0)


@dataclass(frozen=True)
class _Level:
    """The smoothed data on a detector whose bins are `scale` of the caller's."""

    values: Array
    scale: int
    focus: float
    band: Band | None

    def _upright(self, center: float, roll: float) -> tuple[Array, Array, Array]:
        """The values on a grid about the axis, with NaN off the detector; its u and its v."""
        rows, _, bins = self.values.shape
        half = int(min(center, bins - 1 - center))
        u, band = np.arange(-half, half + 1.0), self.band or Band(0.0, 1.0)
        v = (np.arange(rows)[:, None] - band.center_row) * band.spacing
        row = band.center_row + (v * np.cos(roll) - u * np.sin(roll)) / band.spacing
        column = center + u * np.cos(roll) + v * np.sin(roll)
        inside = (np.abs(2 * row - rows + 1) < rows) & (np.abs(2 * column - bins + 1) < bins)
        out = np.where(inside, 0, np.nan).astype(np.float32)[..., None]
        for r, down in _neighbours(row, rows):
            for c, across in _neighbours(column, bins):
                out = out + self.values[r, :, c] * (down * across)[..., None]
        return out.swapaxes(1, 2), u, v[..., None] * (self.band is not None and rows > 1)

    def _pairs(self, views: _Views, center: float, roll: float) -> _Pairs | None:
        """The opposite rays of a geometry, if it has any."""
        center = (center + 0.5) / self.scale - 0.5
        if not _LEAST_OVERLAP <= center <= self.values.shape[2] - 1 - _LEAST_OVERLAP:
            return None
        values, u, v = self._upright(center, roll)
        fan = np.arctan(u / self.focus)
        directions = views.directions(fan[-1])
        front = views.interpolate(values, directions[:, None] + fan)
        back = views.interpolate(values, directions[:, None] + fan + np.pi)[..., ::-1]
        if np.isnan(front + back).all():
            return None
        shared = _SMOOTHED ** (1 if self.band is None else 2)
        shared *= max(1.0, np.diff(views.angles).mean() / (directions[1] - directions[0]))
        return _Pairs(front + back, front - back, u.astype("f4"), v.astype("f4"), shared)

    def refine(self, views: _Views, center: float, roll: float, free: Array) -> _Fit:
        """The best fit near a geometry. ``free`` tells if the center, and the roll, may move."""
        fit = _Fit(views, center, roll)
        for _ in range(_STEPS):
            if (pairs := self._pairs(views, center, roll)) is None:
                break
            move, error = pairs.step(free) if free.any() else (np.zeros(2), math.inf)
            fit = _Fit(views, center, roll, pairs.mismatch, pairs.doubt, error)
            size = np.abs(move * [1, self.values.shape[2] / 2]).max()
            if size < _SETTLED:
                break
            move /= max(1, size / 2)  # the slopes hold only over the width of the smoothing
            center, roll = center + float(move[0]) * self.scale, roll + float(move[1])
        return fit

    def search(self, views: _Views, roll: float) -> list[float]:
        """The likeliest places for the axis."""
        places = (np.arange(self.values.shape[2]) + 0.5) * self.scale - 0.5
        fixed = np.zeros(2, bool)
        scores = np.array([self.refine(views, at, roll, fixed).evidence for at in places])
        around = np.pad(scores, 1, constant_values=-np.inf)
        peaks = np.flatnonzero((scores >= around[:-2]) & (scores >= around[2:]))
        return places[peaks[np.argsort(-scores[peaks])][:_CANDIDATES]].tolist()


def _neighbours(place: Array, count: int) -> list[tuple[Array, Array]]:
    """The two indices around each place, with their weights."""
    place = np.clip(place, 0, count - 1)
    low, share = place.astype(int), (place % 1).astype(np.float32)
    return [(low, 1 - share), (np.minimum(low + 1, count - 1), share)]


def _pyramid(sinograms: Array, focus: float, band: Band | None) -> list[_Level]:
    """The data at ever finer resolution, up to their own."""
    from scipy.ndimage import gaussian_filter

    values = np.divide(sinograms, np.ptp(sinograms), dtype=np.float32)
    levels, scale = [], 1
    while True:
        smooth = gaussian_filter(values, (band is not None, 0, 1), mode="nearest")
        levels.append(_Level(smooth, scale, focus / scale, band))
        if values.shape[2] <= _SEARCH_BINS:
            return levels[::-1]
        values, scale = bin_pixels(values, 2), 2 * scale
        if band is not None:
            band = replace(band, spacing=band.spacing / 2)
            if band.spacing < 1 and len(values) >= 8:
                values = bin_pixels(values, 2, axis=0)
                band = Band((band.center_row - 0.5) / 2, 2 * band.spacing)


def _follow(
    levels: list[_Level], views: _Views, center: float | None, roll: float, free: Array
) -> list[_Fit]:
    """The best fit on each level, from coarse to fine."""
    fits, places = [], levels[0].search(views, roll) if center is None else [center]
    for level in levels:
        found = (level.refine(views, place, roll, free) for place in places)
        fits.append(best := max(found, key=lambda fit: fit.evidence))
        places, roll = [best.center], best.roll
    return fits

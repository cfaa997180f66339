"""The axis and sense of rotation of a fan or cone beam, and a cone's roll and mid-plane.

In the plane of the source's orbit, the ray at the angle ``g`` to the central one in the view ``b``
is measured again, at ``-g`` in the view ``b + pi - 2 g``. Away from that plane the two only cross,
so each row counts by how well it agrees. The right geometry is the one in which these opposite
rays agree. Nothing is reconstructed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import binned_index, unbinned_index
from fastel._geometry.stage import square_on
from fastel.preprocess._axis.estimate import AxisEstimate, signed, supported
from fastel.preprocess._frames import bin_pixels

_SEARCH_BINS = 64  # every place for the axis is tried on a detector no wider than this
_CANDIDATES = 3  # of those places are refined, as a roll blurs the search
_STEPS = 12
_SETTLED = 0.005  # bins: a step this small ends the refinement
_CLEARLY = 1.25  # a ratio of misfits that interpolation alone does not cause
_HARMLESS = 0.25  # bins: a shift of the mid-plane that moves nothing by more is ignored
_ERROR = 0.25  # bins: a bound for the center, which interpolation limits rather than noise
_LEAST_OVERLAP = 2  # bins on each side of the axis, which a slope needs
_CHANCE = 4.0  # standard errors, which noise does not reach
_DIRECTIONS = 48  # of rays that are compared; more cost time and add little
_BLOCKS = 12  # of neighbouring directions, for the jackknife
_BLURRED = 0.4  # rows: the least error of a mid-plane
_FEWEST_ROWS = 8  # for a line through them to show its own error
_ROUNDING = 1e-10  # a variance that is negligible in data whose range is one
_SMOOTHED = 2 * math.sqrt(math.pi)  # samples that share their noise after a Gaussian of sigma 1


def align(
    sinograms: Array,
    angles: Array,
    source_detector: float,
    center: float | None = None,
    band: RowBand | None = None,
    sense: int | None = None,
) -> AxisEstimate | None:
    """Align finite (rows, views, bins) line integrals. None if they do not show the axis.

    The distance `source_detector` is in bins. A `center` or a `sense` that is given is kept.
    Without a `band` each row is a fan of its own, and there is no roll. The result has a
    `center_row` only where the data clearly show the mid-plane away from the band's own.
    """
    if sinograms.shape[2] <= 4 * _LEAST_OVERLAP or np.ptp(sinograms) == 0:
        return None
    levels = _pyramid(sinograms, source_detector, band)
    free = np.array([center is None, band is not None and band.roll is None and len(sinograms) > 2])
    roll = (band and band.roll) or 0.0
    senses = [1, -1] if sense is None else [sense]
    tried = {
        one: _follow(levels, _ViewOrder.of(one * angles), center, roll, free) for one in senses
    }
    lead = 0.0
    if sense is None:
        # Coarse levels see through noise, and fine ones see the small effect of a narrow fan.
        lead = max(map(_PairFit.lead_over, tried[-1], tried[1]), key=abs)
    chosen = sense or (-1 if lead > 0 else 1)
    fits = tried[chosen]
    if max(fit.evidence for fit in fits) <= 0:
        return None
    best = fits[-1]
    if band is not None and free[1]:
        # Interpolation limits how well a header's roll is confirmed.
        error = math.hypot(best.roll_error, 2 * _ERROR / sinograms.shape[2])
        roll = supported(best.roll, error, signed(band.stated_roll), 2)
        if roll == 0 or roll not in signed(band.stated_roll):
            roll = 0.0 if abs(best.roll) < 2 * best.roll_error else best.roll
        if roll != best.roll:
            best = _refine(levels[-1], best.views, best.center, roll, np.array([free[0], False]))
    row = None if band is None else _mid_plane(levels, best, band)
    known = bool(lead or sense)
    return AxisEstimate(
        best.center, error=_ERROR, sense=chosen, sense_known=known, roll=best.roll, center_row=row
    )


@dataclass(frozen=True)
class _PairFit:
    """A geometry, with what its `_RayPairs` say of it. The defaults are for one that has none."""

    views: _ViewOrder
    center: float
    roll: float
    mismatch: float = 1.0
    chance: float = math.inf
    roll_error: float = math.inf

    @property
    def evidence(self) -> float:
        """Above zero if the rays agree better than unrelated ones do."""
        return -math.log(self.mismatch * _CLEARLY) - self.chance

    def lead_over(self, other: _PairFit) -> float:
        """Above zero if this fit is clearly the better one, below if the worse, and else zero."""
        lead = math.log(other.mismatch / self.mismatch)
        beyond = abs(lead) - math.log(_CLEARLY) - max(self.chance, other.chance)
        return math.copysign(beyond, lead) if beyond > 0 else 0.0


def _pyramid(sinograms: Array, source_detector: float, band: RowBand | None) -> list[_Level]:
    """The data at ever finer resolution, up to their own."""
    from scipy.ndimage import gaussian_filter

    values = np.divide(sinograms, np.ptp(sinograms), dtype=np.float32)
    levels, scale = [], 1
    while True:
        smooth = gaussian_filter(values, (band is not None, 0, 1), mode="nearest")
        levels.append(_Level(smooth, scale, source_detector / scale, band))
        if values.shape[2] <= _SEARCH_BINS:
            return levels[::-1]
        values, scale = bin_pixels(values, 2), 2 * scale
        if band is not None:
            band = replace(band, spacing=band.spacing / 2)
            if band.spacing < 1 and len(values) >= 8:
                values = bin_pixels(values, 2, axis=0)
                row = binned_index(band.center_row, 2)
                band = replace(band, center_row=row, spacing=2 * band.spacing)


def _follow(
    levels: list[_Level], views: _ViewOrder, center: float | None, roll: float, free: Array
) -> list[_PairFit]:
    """The best fit on each level, from coarse to fine."""
    fits, places = [], _search(levels[0], views, roll) if center is None else [center]
    for level in levels:
        found = (_refine(level, views, place, roll, free) for place in places)
        fits.append(best := max(found, key=lambda fit: fit.evidence))
        places, roll = [best.center], best.roll
    return fits


def _mid_plane(levels: list[_Level], fit: _PairFit, band: RowBand) -> float | None:
    """The row of the mid-plane, if the data support another than the band's own."""
    found = np.array([level.plane(fit) for level in levels])
    heights, errors = found[np.isfinite(found[:, 1])].T
    if not len(heights):
        return None
    # What the levels disagree by is bias, and none resolves less than its smoothing.
    # A height that no other level confirms can only choose between those that are stated.
    alone = len(heights) == 1 and len(levels) > 1
    bias = abs(heights[0]) / _CHANCE if alone else np.ptp(heights) / 2
    error = math.hypot(errors.min(), bias, _BLURRED * band.spacing)
    # Between the two sides of the field, a ray rises by its height times the fan's angle.
    fan = levels[-1].values.shape[2] / levels[-1].source_detector
    error = max(error, _HARMLESS / fan / _CHANCE)
    stated = [0.0] if band.rival is None else [0.0, (band.rival - band.center_row) * band.spacing]
    height = supported(float(heights[errors.argmin()]), error, stated, _CHANCE)
    return band.center_row + height / band.spacing if height else None


def _search(level: _Level, views: _ViewOrder, roll: float) -> list[float]:
    """The likeliest places for the axis."""
    places = unbinned_index(np.arange(level.values.shape[2]), level.scale)
    fixed = np.zeros(2, bool)
    scores = np.array([_refine(level, views, at, roll, fixed).evidence for at in places])
    around = np.pad(scores, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((scores >= around[:-2]) & (scores >= around[2:]))
    return places[peaks[np.argsort(-scores[peaks])][:_CANDIDATES]].tolist()


def _refine(level: _Level, views: _ViewOrder, center: float, roll: float, free: Array) -> _PairFit:
    """The best fit near a geometry. ``free`` tells if the center, and the roll, may move."""
    fit = _PairFit(views, center, roll)
    for _ in range(_STEPS):
        if (pairs := level.pairs(views, center, roll)) is None:
            break
        move, error = pairs.step(free) if free.any() else (np.zeros(2), math.inf)
        fit = _PairFit(views, center, roll, pairs.mismatch, pairs.chance, error)
        del pairs  # before the next are made
        size = np.abs(move * [1, level.values.shape[2] / 2]).max()
        if size < _SETTLED:
            break
        move /= max(1, size / 2)  # the slopes hold only over the width of the smoothing
        center, roll = center + float(move[0]) * level.scale, roll + float(move[1])
    return fit


@dataclass(frozen=True)
class RowBand:
    """Says that sinograms are neighbouring rows of a cone beam's detector."""

    center_row: float  # the index among them at which the central ray arrives
    spacing: float  # between them, in bins
    roll: float | None = None  # in radians, if it is known
    stated_roll: float = 0.0  # a header's, whose sign is not known
    rival: float | None = None  # where the header has the central ray, if it counts the other way
    slant: float = 0.0  # in radians, from the detector's normal to the ray that meets the axis


@dataclass(frozen=True)
class _ViewOrder:
    """The views in order around the circle, from the end of the widest gap."""

    order: Array
    angles: Array  # from zero; on a full turn the first view comes again at the end

    @classmethod
    def of(cls, angles: Array) -> _ViewOrder:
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


class _RayPairs:
    """The sums and differences of opposite rays: (rows, directions, bins), NaN where one lacks.

    `mismatch` is the variance of the differences over that of the sums, and `chance` how far chance
    may move its logarithm.
    """

    def __init__(
        self, sums: Array, differences: Array, u: Array, v: Array, shared: float, turn: float
    ) -> None:
        self.turn = turn  # from one direction to the next
        self._sums, self._differences, self._u, self._v = sums, differences, u, v
        self._shared = shared  # how many pairs have their noise in common
        counts = np.isfinite(sums).sum(axis=(1, 2))
        means = np.nansum(sums, axis=(1, 2)) / np.maximum(counts, 1)
        broken, kept = (
            np.nansum(np.square(part), axis=(1, 2)) + _ROUNDING * np.maximum(counts, 1)
            for part in (differences, sums - means[:, None, None].astype("f4"))
        )
        variance = broken / np.maximum(counts, 1)
        # The floor keeps a row of exact zeros, or one that agrees by luck, from taking over.
        self._weights = 1 / (variance + 0.01 * variance.mean())
        self.mismatch = float(self._weights @ broken / (self._weights @ kept))
        self.chance = 2 * _CHANCE * math.sqrt(shared / counts.sum())

    def step(self, free: Array) -> tuple[Array, float]:
        """The Gauss-Newton step of the center and the roll, and the roll's standard error.

        Central differences of noise are uncorrelated with it, so noise does not bias the answer.
        """
        root = np.sqrt(self._weights).astype("f4")[:, None, None]
        # Noise has slopes too, as large in the differences as in the sums.
        noise = np.square(self._slopes(self._differences, root)[1]).sum(dtype=float)
        shift, turn, lift = self._slopes(self._sums, root)
        # Off the orbit's plane, opposite rays see a detail at heights that differ by its depth
        # times v. That would pass for a roll, so an unknown depth is allowed along each ray.
        lift /= np.sqrt(np.square(lift).sum(axis=0) + _ROUNDING)
        jacobian = [slope - lift * (slope * lift).sum(axis=0) for slope in (shift, turn)]
        columns = [*jacobian, np.nan_to_num(self._differences * root)]
        products = np.array([[(a * b).sum(dtype=float) for b in columns] for a in jacobian])
        normal, gradient, move = products[:, :2], products[:, 2], np.zeros(2)
        move[free] = -np.linalg.lstsq(normal[np.ix_(free, free)], gradient[free], rcond=None)[0]
        signal = normal[1, 1] - noise
        return move, math.sqrt(self._shared * normal[1, 1]) / signal if signal > 0 else math.inf

    def plane(self, gain: float) -> tuple[float, float]:
        """The v of the orbit's plane, and its standard error: infinite if it does not show.

        Opposite rays see a detail at heights that differ by its depth times their slope, and that
        depth shows in how fast it moves. So, with ``a`` the direction, ``d/du`` of the differences
        is ``-d/dv d/da`` of the sums times the slope. `gain` is the slope's rise for each unit of
        v, over the step between directions.
        """
        v, unknown = self._v.ravel()[1:-1], (0.0, math.inf)  # the end rows' smoothing is one-sided
        if len(v) < _FEWEST_ROWS - 2:
            return unknown
        motion, noise = (
            np.gradient(np.gradient(part, v[1] - v[0], axis=0), axis=1) * np.float32(gain)
            for part in (self._sums, self._differences)
        )
        shift = np.gradient(np.gradient(self._sums, axis=2), axis=2)
        parts = np.array([motion, shift, np.gradient(self._differences, axis=2), noise])
        parts[:, np.isnan(parts).any(axis=0)] = 0
        parts = parts[:, 1:-1].reshape(4, len(v), _BLOCKS, -1)
        blocks = np.einsum("irbk,jrbk->bijr", parts, parts, dtype=float)

        def by_rows(sums: Array) -> Array:
            """The power of the motion beyond noise, and that times the height above the plane."""
            # A leaning rod's differences are nearly those of a wrong center, so that is left free.
            free = sums[0, 1] / (sums[1, 1] + _ROUNDING)
            power = sums[0, 0] - free * sums[0, 1] - np.quantile(sums[3, 3], 0.25)
            return np.array([power, free * sums[1, 2] - sums[0, 2]])

        power, raised = by_rows(whole := blocks.sum(axis=0))
        if not (total := power.sum()) > 0:
            return unknown
        height = (v @ power - raised.sum()) / total
        # The rise with v is known, which tests whether this is what the differences show.
        if (
            not 0.5 * (v - height) ** 2 @ power
            < (v - height) @ raised
            < 2 * (v - height) ** 2 @ power
        ):
            return unknown
        # Rows share their noise and much of their bias, so the jackknife is over directions.
        others = [by_rows(whole - block) for block in blocks]
        misses = [(v - height) @ power - raised.sum() for power, raised in others]
        return float(height), float(np.std(misses) * math.sqrt(_BLOCKS - 1) / total)

    def _slopes(self, values: Array, weights: Array) -> list[Array]:
        """How values move with the center, with the roll, and with the depth of what they show."""
        u, v = self._u, self._v
        across = np.gradient(values, axis=2) * weights
        down = np.zeros_like(across)
        if v.any():
            down = np.gradient(values, float(v[1, 0, 0] - v[0, 0, 0]), axis=0) * weights
        lacking = np.isnan(across + down + values)
        across[lacking] = down[lacking] = 0
        return [across, v * across - u * down, v * down]


@dataclass(frozen=True)
class _Level:
    """Sinograms whose bins are `scale` of the caller's, smoothed by a Gaussian of sigma 1."""

    values: Array
    scale: int
    source_detector: float
    band: RowBand | None

    def pairs(self, views: _ViewOrder, center: float, roll: float) -> _RayPairs | None:
        """The opposite rays about an axis, in the caller's bins, if there are any."""
        center = binned_index(center, self.scale)
        if not _LEAST_OVERLAP <= center <= self.values.shape[2] - 1 - _LEAST_OVERLAP:
            return None
        values, u, v = self._upright(center, roll)
        fan = np.arctan(u / self._focus)
        directions = views.directions(fan[-1])
        front = views.interpolate(values, directions[:, None] + fan)
        back = views.interpolate(values, directions[:, None] + fan + np.pi)[..., ::-1]
        if directions[1] <= directions[0] or np.isnan(front + back).all():
            return None
        shared = _SMOOTHED ** (1 if self.band is None else 2)
        shared *= max(1.0, np.diff(views.angles).mean() / (directions[1] - directions[0]))
        turn = float(directions[1] - directions[0])
        return _RayPairs(front + back, front - back, u.astype("f4"), v.astype("f4"), shared, turn)

    def plane(self, fit: _PairFit) -> tuple[float, float]:
        """As that of `_RayPairs`, in the caller's bins."""
        if (pairs := self.pairs(fit.views, fit.center, fit.roll)) is None:
            return 0.0, math.inf
        height, error = pairs.plane(1 / (self._focus * pairs.turn))
        # The few directions of a short scan share most of their bias, which a jackknife misses.
        return height * self.scale, error * self.scale * np.pi / (pairs.turn * _DIRECTIONS)

    @property
    def _slant(self) -> float:
        return self.band.slant if self.band else 0.0

    @property
    def _focus(self) -> float:
        """The distance from the source to the detector along the ray that meets the axis."""
        return self.source_detector / math.cos(self._slant)

    def _upright(self, center: float, roll: float) -> tuple[Array, Array, Array]:
        """The values on a grid about the axis, with NaN off the detector; its u and its v."""
        rows, _, bins = self.values.shape
        half = int(min(center, bins - 1 - center))
        u, band = np.arange(-half, half + 1.0), self.band or RowBand(0.0, 1.0)
        v = (np.arange(rows)[:, None] - band.center_row) * band.spacing
        x, y = square_on(u, v, self._slant, self.source_detector)
        row = band.center_row + (y * np.cos(roll) - x * np.sin(roll)) / band.spacing
        column = center + x * np.cos(roll) + y * np.sin(roll)
        inside = (np.abs(2 * row - rows + 1) < rows) & (np.abs(2 * column - bins + 1) < bins)
        out = np.zeros((*row.shape, self.values.shape[1]), np.float32)
        out[~inside] = np.nan
        for r, down in _neighbours(row, rows):
            for c, across in _neighbours(column, bins):
                corner = self.values[r, :, c]
                out += np.multiply(corner, (down * across)[..., None], out=corner)
                del corner
        return out.swapaxes(1, 2), u, v[..., None] * (self.band is not None and rows > 1)


def _neighbours(place: Array, count: int) -> list[tuple[Array, Array]]:
    """The two indices around each place, with their weights."""
    place = np.clip(place, 0, count - 1)
    low, share = place.astype(int), (place % 1).astype(np.float32)
    return [(low, 1 - share), (np.minimum(low + 1, count - 1), share)]

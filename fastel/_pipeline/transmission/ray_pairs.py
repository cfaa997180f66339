"""The rays that a fan or cone beam measures twice.

In the plane of the source's orbit, the ray at the angle ``g`` to the central one in the view ``b``
is measured again, at ``-g`` in the view ``b + pi - 2 g``. Away from that plane the two only cross,
so each row counts by how well it agrees.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fastel._checks import Array

LEAST_OVERLAP = 2
"""Bins on each side of the axis, which a slope needs."""
CHANCE = 4.0
"""Standard errors, which noise does not reach."""
_DIRECTIONS = 48  # of rays that are compared; more cost time and add little
_FEWEST_ROWS = 8  # for a line through them to show its own error
_ROUNDING = 1e-10  # a variance that is negligible in data whose range is one
_SMOOTHED = 2 * math.sqrt(math.pi)  # samples that share their noise after a Gaussian of sigma 1


@dataclass(frozen=True)
class Band:
    """Says that sinograms are neighbouring rows of a cone beam's detector."""

    center_row: float  # the index among them at which the central ray arrives
    spacing: float  # between them, in bins
    roll: float | None = None  # in radians, if it is known


@dataclass(frozen=True)
class Views:
    """The views in order around the circle, from the end of the widest gap."""

    order: Array
    angles: Array  # from zero; on a full turn the first view comes again at the end

    @classmethod
    def of(cls, angles: Array) -> Views:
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


class Pairs:
    """The sums and differences of opposite rays: (rows, directions, bins), NaN where one lacks.

    `mismatch` is the variance of the differences over that of the sums, and `doubt` how far chance
    may move its logarithm.
    """

    def __init__(self, sums: Array, differences: Array, u: Array, v: Array, shared: float) -> None:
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
        self.doubt = 2 * CHANCE * math.sqrt(shared / counts.sum())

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
        normal, pull, move = products[:, :2], products[:, 2], np.zeros(2)
        move[free] = -np.linalg.lstsq(normal[np.ix_(free, free)], pull[free], rcond=None)[0]
        signal = normal[1, 1] - noise
        return move, math.sqrt(self._shared * normal[1, 1]) / signal if signal > 0 else math.inf

    def plane(self) -> tuple[float, float]:
        """The v of the orbit's plane, and its standard error: infinite if it does not show.

        Opposite rays see a detail at heights that differ by its depth times their slope, and that
        depth shows in how fast it moves. So, with ``a`` the direction, ``d/du`` of the differences
        is ``-d/dv d/da`` of the sums times the slope, which is linear in v and zero in the plane.
        """
        v, unknown = self._v.ravel(), (0.0, math.inf)
        if len(v) < _FEWEST_ROWS:
            return unknown
        motion = np.gradient(np.gradient(self._sums, axis=0), axis=1)
        products = motion * np.gradient(self._differences, axis=2)
        energy = np.where(np.isnan(products), 0, np.square(motion)).sum(axis=(1, 2), dtype=float)
        slopes = -np.nansum(products, axis=(1, 2), dtype=float) / (energy + _ROUNDING)
        inner = np.flatnonzero(energy[1:-1] > _ROUNDING) + 1  # the end rows' smoothing is one-sided
        if len(inner) < _FEWEST_ROWS - 2:
            return unknown
        line, spread = np.polyfit(v[inner], slopes[inner], 1, w=np.sqrt(energy[inner]), cov=True)
        if not line[0] > CHANCE * math.sqrt(spread[0, 0]):
            return unknown
        at = np.array([-line[1] / line[0], 1])
        return float(at[0]), math.sqrt(at @ spread @ at) / line[0]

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
class Level:
    """Sinograms whose bins are `scale` of the caller's, smoothed by a Gaussian of sigma 1."""

    values: Array
    scale: int
    focus: float
    band: Band | None

    def pairs(self, views: Views, center: float, roll: float) -> Pairs | None:
        """The opposite rays about an axis, in the caller's bins, if there are any."""
        center = (center + 0.5) / self.scale - 0.5
        if not LEAST_OVERLAP <= center <= self.values.shape[2] - 1 - LEAST_OVERLAP:
            return None
        values, u, v = self._upright(center, roll)
        fan = np.arctan(u / self.focus)
        directions = views.directions(fan[-1])
        front = views.interpolate(values, directions[:, None] + fan)
        back = views.interpolate(values, directions[:, None] + fan + np.pi)[..., ::-1]
        if directions[1] <= directions[0] or np.isnan(front + back).all():
            return None
        shared = _SMOOTHED ** (1 if self.band is None else 2)
        shared *= max(1.0, np.diff(views.angles).mean() / (directions[1] - directions[0]))
        return Pairs(front + back, front - back, u.astype("f4"), v.astype("f4"), shared)

    def _upright(self, center: float, roll: float) -> tuple[Array, Array, Array]:
        """The values on a grid about the axis, with NaN off the detector; its u and its v."""
        rows, _, bins = self.values.shape
        half = int(min(center, bins - 1 - center))
        u, band = np.arange(-half, half + 1.0), self.band or Band(0.0, 1.0)
        v = (np.arange(rows)[:, None] - band.center_row) * band.spacing
        row = band.center_row + (v * np.cos(roll) - u * np.sin(roll)) / band.spacing
        column = center + u * np.cos(roll) + v * np.sin(roll)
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

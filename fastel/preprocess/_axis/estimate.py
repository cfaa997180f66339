"""What every estimator of the axis returns, and how those of several slices combine."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import unbinned_index

_SURE = 4  # standard errors
_LIKELIER = 2  # in squared standard errors: a ratio of likelihoods of e
_UNSEEN_TILT = 0.2  # bins by which the axis leans at the last row: less is not worth interpolating


@dataclass(frozen=True)
class AxisEstimate:
    """Where the axis lies, and how well that is known. The defaults are for a certain one."""

    center: float  # a bin index
    score: float = np.inf  # above 1 is more than chance; infinite if a test of its own was passed
    spread: float = 0.0  # how far the estimators disagree, in bins
    error: float = 0.0  # the standard error, in bins
    seen: float | None = None  # where the data show the axis, if `center` was given and is wrong
    # What only opposite rays show:
    sense: int = 1  # -1 if the angles must be negated
    sense_known: bool = False  # if not, both senses fit alike
    roll: float = 0.0  # in radians
    center_row: float | None = None  # the row of a cone's mid-plane

    def uncertainty(self, bins: int) -> float:
        """How far it may be off, if that is enough to show in an image; else zero."""
        off = max(self.spread, self.error if np.isfinite(self.error) else 0)
        return off if off > max(2, bins / 250) else 0.0

    def rounded(self) -> AxisEstimate:
        """To a hundredth of a bin, so that a run resumed on another machine finds the same."""
        return replace(self, center=round(self.center, 2))

    def unbinned(self, factor: int) -> AxisEstimate:
        """The same on the detector from which `factor` bins were merged."""
        center = unbinned_index(self.center, factor)
        return replace(self, center=center, spread=self.spread * factor, error=self.error * factor)


UNSEEN = AxisEstimate(np.nan, 0.0, 0.0, np.inf)


def signed(value: float) -> list[float]:
    """A header's value, and the same with the other sign."""
    return [value, -value]


def supported(found: float, error: float, stated: list[float], sure: float = _SURE) -> float:
    """A stated value unless the data lie `sure` standard errors from it, and else what they show.

    The first holds against the others until one of those is several times as likely.
    """
    misses = np.square((found - np.array(stated)) / error)
    best = int(misses.argmin()) if misses.min() < misses[0] - _LIKELIER else 0
    if misses[best] <= sure**2:
        return stated[best]
    return float(found + (stated[best] - found) / misses[best])  # as far as it stands out


def _columns(estimates: list[AxisEstimate]) -> Array:
    return np.array([(one.center, one.score, one.spread, one.error) for one in estimates]).T


def consensus(estimates: list[AxisEstimate]) -> AxisEstimate:
    """The axis that most slices agree on."""
    found = _columns(estimates)
    centers, scores, spreads, errors = found[:, found[1] > 1]
    if not len(centers):
        return UNSEEN
    middle = centers[np.argmin(np.abs(centers - centers[:, None]) @ np.log(scores))]
    near = np.abs(centers - middle) < np.maximum(1, 3 * errors)
    weights = 1 / (errors[near] ** 2 + 0.02**2)  # nothing is known to better than a 50th of a bin
    center = float(np.average(centers[near], weights=weights + 1e-9))
    error = float((weights.sum() + 1e-9) ** -0.5)
    return AxisEstimate(center, float(scores[near].max()), float(spreads[near].min()), error)


def tilt(
    heights: Array, estimates: list[AxisEstimate], rows: int, *, refining: bool = False
) -> tuple[float, float] | None:
    """The center at height zero and its slope in bins a row, if the axis clearly leans.

    Once frames are turned anyway, a better angle costs nothing: `refining` accepts a smaller one.
    """
    centers, scores, _, errors = _columns(estimates)
    clear = (scores > 1) & np.isfinite(errors)
    if clear.sum() < 3:
        return None
    heights, centers, errors = heights[clear], centers[clear], errors[clear] + 0.02
    # The median of the slopes between pairs is not misled by a row or two.
    first, second = np.triu_indices(len(heights), 1)
    slope = np.median((centers[second] - centers[first]) / (heights[second] - heights[first]))
    away = np.abs((level := centers - slope * heights) - np.median(level))
    kept = away <= np.maximum(_SURE * errors, _SURE * np.median(away))
    if kept.sum() < 3:
        return None
    heights, centers, weights = heights[kept], centers[kept], 1 / errors[kept]
    (slope, center), covariance = np.polyfit(heights, centers, 1, w=weights, cov="unscaled")
    scatter = np.sum(((centers - center - slope * heights) * weights) ** 2) / (len(heights) - 2)
    error = np.sqrt(covariance[0, 0] * max(scatter, 0.5))
    return (float(center), float(slope)) if leans(slope, error, rows, refining=refining) else None


def leans(slope: float, error: float, length: int, *, refining: bool, sure: float = _SURE) -> bool:
    """Whether a slope stands out from its standard error, and shows over so many pixels."""
    sure, least = (1, _UNSEEN_TILT / 10) if refining else (sure, _UNSEEN_TILT)
    return bool(abs(slope) >= max(sure * error, least / (length / 2)))

"""The level of the air beside the object, which should be zero and seldom is."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel.preprocess._frames import sinograms
from fastel.preprocess._pixels import each_slice, require_finite

_SHARES = (0.2, 0.1, 0.05, 0.02)  # of the detector: the bands that are tested for air


def remove_air_level(sinogram: ArrayLike, *, width: int | None = None) -> Array:
    """Subtract from each view the level of the air at the detector's ends.

    This mends a drifting beam, and flats taken at another intensity. An end that the object
    covers is not used, so a sinogram truncated on both sides is returned unchanged. In a stack,
    slices that show no air get the level of those that do.

    Parameters
    ----------
    sinogram : (views, detectors) or (slices, views, detectors) array_like
        Finite line integrals.
    width : int, optional
        The number of bins at each end that are known to be air. By default they are detected.

    Returns
    -------
    ndarray
        Of the same shape.
    """
    stack = sinograms("sinogram", sinogram)
    require_finite(stack)
    if width is not None:
        _checks.integer("width", width, maximum=stack.shape[-1] // 2)
    air = Air.of(stack.reshape(-1, *stack.shape[-2:]), width)
    return stack.copy() if air is None else each_slice(stack, air.remove)


@dataclass(frozen=True)
class Air:
    """What all slices of a scan share, so that each can be mended on its own."""

    contrast: float
    usual: Array  # the level of each view, for a slice that shows no air
    width: int | None

    @classmethod
    def of(cls, stack: Array, width: int | None = None) -> Air | None:
        """Learn from some slices. None if none of them shows air."""
        contrast = contrast_of(stack)
        found = (_background(one, contrast, width) for one in stack)
        levels = [background.mean(axis=1) for background in found if background is not None]
        return cls(contrast, np.median(levels, axis=0), width) if levels else None

    def remove(self, sinogram: Array) -> None:
        """Mend one slice in place."""
        background = _background(sinogram, self.contrast, self.width)
        sinogram -= self.usual[:, None] if background is None else background


def contrast_of(stack: Array) -> float:
    """The usual range of values within a view, in the slice where it is largest."""
    spans = (
        np.ptp(np.percentile(one[:: -(-len(one) // 32)], [1, 99], axis=1), axis=0) for one in stack
    )
    return float(max(np.median(span) for span in spans))


def air_widths(sinogram: Array, contrast: float) -> tuple[int, int]:
    """How many bins at the left and the right end hold nothing but air."""
    bins = sinogram.shape[1]
    widths = [w for w in (max(4, int(share * bins)) for share in _SHARES) if 4 * w <= bins]
    left, right = (
        next((w for w in widths if _is_air(side[:, :w], contrast, bins)), 0)
        for side in (sinogram, sinogram[:, ::-1])
    )
    return left, right


def _line(profile: Array) -> tuple[float, float]:
    """The slope of a profile per bin, and its standard error."""
    x = np.arange(len(profile)) - (len(profile) - 1) / 2
    scatter = np.sqrt(np.mean(np.diff(profile, 2) ** 2) / 6)
    return float(x @ profile / (x @ x)), float(scatter / np.sqrt(x @ x))


def _is_air(band: Array, contrast: float, bins: int) -> bool:
    """Air does not grow denser towards the middle, and holds no detail that moves."""
    profile = band.mean(axis=0, dtype=np.float64)
    rise, error = (bins * value for value in _line(profile))
    if rise > 3 * error + 0.02 * contrast or rise + 2 * error > 2 * contrast:
        return False
    if len(band) < 3:
        return True
    rest = band - profile
    rest -= rest.mean(axis=1, keepdims=True)
    shared = (rest[1:] * rest[:-1]).mean(axis=1)  # noise does not last from view to view
    doubt = 3 * shared.std() / np.sqrt(len(shared))
    return bool(shared.mean() - doubt <= (0.005 * contrast) ** 2)


def _background(sinogram: Array, contrast: float, width: int | None) -> Array | None:
    """The air's level in every bin, or None if neither end shows air."""
    left, right = (width, width) if width else air_widths(sinogram, contrast)
    bins = sinogram.shape[1]
    used = np.r_[:left, bins - right : bins]
    if not len(used):
        return None
    x = np.linspace(-1, 1, bins)
    air = sinogram[:, used].astype(float)
    shapes = np.stack([np.ones(bins), x - x[used].mean()][: 2 if left and right else 1])
    bow = np.zeros(bins)
    # A beam that has changed shape since the flats makes the air fall towards the middle.
    if min(left, right) >= max(4, bins // 10):
        profile = air.mean(axis=0)
        slopes = _line(profile[:left]), _line(profile[left:][::-1])
        if all(slope < -3 * error for slope, error in slopes):
            bow = np.polyfit(x[used], profile, 2)[0] * x**2
    air -= bow[used]
    norms = (shapes[:, used] ** 2).sum(axis=1)
    levels = air @ shapes[:, used].T / norms
    rest = air - levels @ shapes[:, used]
    noise = (rest - rest.mean(axis=0)).var() / norms
    return _denoised(levels, noise) @ shapes + bow


def _denoised(levels: Array, noise: Array) -> Array:
    """Follow the views only as far as they vary by more than the noise of the estimate."""
    from scipy.ndimage import gaussian_filter1d

    trend = gaussian_filter1d(levels, max(1, len(levels) / 50), axis=0, mode="nearest")
    rest = levels - trend
    return trend + rest * np.clip(1 - noise / (rest.var(axis=0) + 1e-300), 0, 1)

"""The level of the air beside the object, which should be zero and seldom is."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._runtime.threads import each
from fastel.preprocess._counts import local_noise
from fastel.preprocess._frames import SURE, bin_pixels, sinograms, thinned
from fastel.preprocess._pixels import each_slice, require_finite

_SHARES = (0.2, 0.1, 0.05, 0.02)  # of the detector: the bands that are tested for air
_BLOCKS = 48  # across a sinogram, in which noise is averaged away
_NARROWEST = 4  # bins of such a band
_LEVEL = 0.02  # of the contrast: air may rise by this much across the detector
FLICKER = 0.03  # of the beam: a smaller jump may be the object's


def remove_air_level(sinogram: ArrayLike, *, width: int | None = None) -> Array:
    """Subtract from each view the level of the air at the detector's ends [1]_.

    This corrects for a drifting beam, and flats taken at another intensity. An end that the object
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
        Line integrals, of the same shape.

    References
    ----------
    .. [1] M. Rivers, "Tutorial Introduction to X-ray Computed Microtomography Data Processing",
       University of Chicago (1998).

    Examples
    --------
    >>> import numpy as np
    >>> from fastel.preprocess import remove_air_level
    >>> disc = np.sqrt(np.maximum(1 - np.linspace(-2, 2, 64) ** 2, 0))
    >>> drift = np.linspace(0.1, 0.3, 40)[:, None]
    >>> np.allclose(remove_air_level(disc + drift), disc, atol=1e-3)
    True
    """
    stack = sinograms("sinogram", sinogram)
    require_finite(stack)
    if width is not None:
        _checks.integer("width", width, maximum=stack.shape[-1] // 2)
    air = Air.of(stack.reshape(-1, *stack.shape[-2:]), width)
    return stack.copy() if air is None else each_slice(stack, air.remove)


@dataclass(frozen=True)
class Air:
    """What all slices of a scan share, so that each can be corrected on its own."""

    contrast: float
    usual: Array  # the level of each view, for a slice that shows no air
    width: int | None

    @classmethod
    def of(cls, stack: Array, width: int | None = None) -> Air | None:
        """Learn from some slices. None if none of them shows air."""
        contrast = contrast_of(stack)
        found = each(lambda one: _background(one, contrast, width), stack)
        levels = [amounts @ shapes.mean(axis=1) for amounts, shapes in filter(None, found)]
        return cls(contrast, np.median(levels, axis=0), width) if levels else None

    def remove(self, sinogram: Array) -> None:
        """Correct one slice in place."""
        background = _background(sinogram, self.contrast, self.width)
        amounts, shapes = background or (self.usual[:, None], np.ones((1, sinogram.shape[1])))
        sinogram -= amounts.astype(sinogram.dtype) @ shapes.astype(sinogram.dtype)


def contrast_of(stack: Array) -> float:
    """The usual range of values within a view, in the slice where it is largest."""
    spans = (np.ptp(np.percentile(thinned(one), [1, 99], axis=1), axis=0) for one in stack)
    return float(max(np.median(span) for span in spans))


def level_widths(sinogram: Array, contrast: float) -> tuple[int, int]:
    """How many bins at the left and the right end look like air."""
    return _air_width(sinogram, contrast), _air_width(sinogram[:, ::-1], contrast)


def _air_widths(sinogram: Array, contrast: float) -> tuple[int, int]:
    """How many bins at the left and the right end hold nothing but air."""
    left, right = level_widths(sinogram, contrast)
    if not (left and right):
        return left, right
    # An even part of the object, as near an offset axis, is denser than the air at the other end
    # by more than the slope of that air leads to.
    ends = sinogram[:, :left].mean(axis=0), sinogram[:, ::-1][:, :right].mean(axis=0)
    low, high = sorted(ends, key=np.mean)
    slope, error = (sinogram.shape[1] * value for value in _line(low))
    if high.mean() - low.mean() < 0.1 * contrast + 2 * max(slope + error, 0):
        return left, right
    return (left, 0) if low is ends[0] else (0, right)


def _air_width(sinogram: Array, contrast: float) -> int:
    """Air does not grow denser towards the middle, and holds no detail that moves."""
    bins = sinogram.shape[1]
    widths = [w for w in (max(_NARROWEST, int(s * bins)) for s in _SHARES) if 4 * w <= bins]
    profile = sinogram[:, : max(widths, default=0)].mean(axis=0, dtype=np.float64)
    wider: list[float] = []
    for width in widths:
        rise, error = (bins * value for value in _line(profile[:width]))
        level = rise <= SURE * error + _LEVEL * contrast and rise + 2 * error <= 2 * contrast
        # A narrow band may seem level by its noise alone, as within a large object. It must be
        # clearly more so than the bands that hold the object's edge.
        beside = not wider or rise + 2 * error < max(*wider, _LEVEL * contrast)
        if level and beside and _is_still(sinogram[:, :width], profile[:width], contrast):
            return width
        wider.append(rise)
    return 0


def _line(profile: Array) -> tuple[float, float]:
    """The slope of a profile per bin, and its standard error."""
    x = np.arange(len(profile)) - (len(profile) - 1) / 2
    scatter = np.sqrt(np.mean(np.diff(profile, 2) ** 2) / 6)
    return float(x @ profile / (x @ x)), float(scatter / np.sqrt(x @ x))


def _is_still(band: Array, profile: Array, contrast: float) -> bool:
    if len(band) < 3:
        return True
    rest = band - profile.astype(band.dtype)
    rest -= rest.mean(axis=1, keepdims=True)
    # Noise does not last from view to view.
    shared = np.einsum("ij,ij->i", rest[1:], rest[:-1]) / len(profile)
    chance = SURE * shared.std() / np.sqrt(len(shared))
    return bool(shared.mean() - chance <= (0.005 * contrast) ** 2)


def _background(sinogram: Array, contrast: float, width: int | None) -> tuple[Array, Array] | None:
    """The air's level as (views, k) amounts of (k, bins) shapes; None if neither end shows air."""
    left, right = (width, width) if width else _air_widths(sinogram, contrast)
    bins = sinogram.shape[1]
    used = np.r_[:left, bins - right : bins]
    if not len(used):
        return None
    x = np.linspace(-1, 1, bins)
    air = np.hstack([sinogram[:, :left], sinogram[:, bins - right :]])
    shapes = np.stack([np.ones(bins), x - x[used].mean()][: 2 if left and right else 1])
    bow = np.zeros(bins)
    # A beam that has changed shape since the flats makes the air fall towards the middle.
    if min(left, right) >= max(_NARROWEST, int(_SHARES[1] * bins)):
        profile = air.mean(axis=0)
        slopes = _line(profile[:left]), _line(profile[left:][::-1])
        if all(slope < -SURE * error for slope, error in slopes):
            bow = np.polyfit(x[used], profile, 2)[0] * x**2
    air -= bow[used].astype(air.dtype)
    basis = shapes[:, used].astype(air.dtype)
    norms = (basis**2).sum(axis=1)
    levels = air @ basis.T / norms
    rest = thinned(air - levels @ basis)
    amounts = _denoised(levels.astype(float), (rest - rest.mean(axis=0)).var() / norms)
    return np.column_stack([amounts, np.ones(len(air))]), np.vstack([shapes, bow])


def _denoised(levels: Array, noise: Array) -> Array:
    """Follow each view, the trend and the mean only as far as they exceed the estimate's noise."""
    from scipy.ndimage import gaussian_filter1d

    sigma, mean = max(1, len(levels) / 50), levels.mean(axis=0, keepdims=True)
    trend = gaussian_filter1d(levels, sigma, axis=0, mode="nearest")
    # The fewer values a part has, the further its noise may stray, and the more is allowed for.
    parts = (levels - trend, 1), (trend - mean, 0.5 / sigma), (mean, SURE**2 / len(levels))
    kept = [
        part * np.clip(1 - share * noise / (np.mean(part**2, axis=0) + 1e-100), 0, 1)
        for part, share in parts
    ]
    return kept[0] + kept[1] + kept[2]


def find_air(stack: Array, flats: bool = False) -> Air | None:
    """As `Air.of`, but a level that absorbs may be more of the object, which leaves the field."""
    if (air := Air.of(stack)) is None or (level := np.median(air.usual)) <= FLICKER:
        return air
    if flats and level > air.contrast / 4:
        # To overrule the flats by so much takes the widest band: a narrow one is level by chance.
        widest = max(max(_air_widths(one, air.contrast)) for one in stack)
        if widest < int(_SHARES[0] * stack.shape[2]):
            return None
    return None if falls_below_zero(each_slice(stack, air.remove)) else air


def flicker(stack: Array) -> Array | None:
    """Without air, the beam shows only by sudden jumps of whole views. The level of each view."""
    from scipy.ndimage import median_filter

    if stack.shape[1] < 16:
        return None
    steps = np.diff(stack, axis=1).mean(axis=(0, 2))
    jumps = steps - median_filter(steps, 7, mode="mirror")
    jumps[np.abs(jumps) < max(FLICKER, 10 * np.median(np.abs(np.diff(steps))))] = 0
    levels = np.append(0, np.cumsum(jumps))
    return levels - np.median(levels) if jumps.any() else None


def falls_below_zero(sample: Array) -> bool:
    """Whether line integrals are clearly negative, as those of a positive image never are."""
    bins = sample.shape[2]
    some = thinned(sample.swapaxes(0, 1)).swapaxes(0, 1)
    blocks = bin_pixels(some, max(1, bins // _BLOCKS))
    blocks = bin_pixels(blocks, max(1, some.shape[1] // _BLOCKS), axis=1)
    noise = np.sqrt(max(np.median(local_noise(one)[1]) for one in blocks))
    # Air that is uneven by a twentieth of the object is common, and better cut away.
    below = blocks < -(SURE * noise + 0.05 * np.ptp(blocks))
    return bool(below.mean(axis=(1, 2)).max() > 0.01)

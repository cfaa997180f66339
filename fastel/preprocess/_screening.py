"""What raw frames show before any correction: their kind, and which are of no use."""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel.preprocess._air import FLICKER, contrast_of, level_widths
from fastel.preprocess._frames import SIGMAS, SURE, coarsely, thinned
from fastel.preprocess._pixels import fill_missing

_DIM = 0.25  # of the usual beam: none drifts this far, so a frame below it is left out
_OFF = 0.01  # of the usual beam: one below this is, however gradually it got there
_LEAST_NOISE = 0.25  # of the root of a value: that of 16 photons for each count
_PILED = 0.02  # of the pixels: more at the highest value are no hot columns
_DARK_LIMIT = 0.005  # of the beam: a dark that strays by less changes no image


def by_angle(angles: Array, views: Array) -> Array:
    """The views with neighbours in angle next to each other, as interlaced scans have them not."""
    steps = np.diff(angles[views])
    if ((steps >= 0).all() or (steps <= 0).all()) and np.ptp(angles[views]) < 4 * np.pi:
        return views
    return views[np.argsort(angles[views] % (2 * np.pi), kind="stable")]


def blank_views(raw: Array) -> Array:
    """Which frames were dropped or never written, and so hold only zeros."""
    some = thinned(raw.T).T
    blank = ~(np.isfinite(some) & (some != 0)).any(axis=(1, 2))
    blank[blank] = ~np.nan_to_num(raw[blank]).any(axis=(1, 2))
    return blank


def dark_views(levels: Array) -> Array:
    """Which views saw next to no beam, by the share that arrives, in order of angle."""
    usual = np.percentile(levels, 80)
    dark = levels < _OFF * usual
    dim = np.flatnonzero(levels < _DIM * usual)
    for run in np.split(dim, np.flatnonzero(np.diff(dim) > 1) + 1) if len(dim) else []:
        # A slab also dims as it turns edge-on, but gradually.
        around = levels[max(run[0] - 2, 0) : run[-1] + 3].max()
        dark[run] |= np.median(levels[run]) < _DIM * around and levels[run].max() < around / 2
    return dark & (usual > 0)


def lit_darks(levels: Array, brightest: float) -> Array:
    """The darks that saw light or were dropped. Most may be lit, so the lowest show the level."""
    least = min(levels[levels != 0], default=0)
    beam = max(brightest - least, 0)
    low = levels[(levels <= least + 0.1 * beam) & ((levels != 0) | (least == 0))]
    usual = np.quantile(low, 0.5, method="lower")
    scatter = np.quantile(np.abs(low - usual), 0.5, method="lower")
    return np.abs(levels - usual) > max(_DARK_LIMIT * beam, SURE * SIGMAS * scatter)


def shaded_flats(profiles: Array, times: Array) -> Array:
    """The flats that differ from the others of their group. Whatever spoils one makes it darker."""
    levels = profiles.mean(axis=1)
    if not levels.max() > 0:
        return np.zeros(len(levels), bool)
    bad = levels < _DIM * levels.max()
    for time in np.unique(times[~bad]):
        group = np.flatnonzero((times == time) & ~bad)
        bright = group[levels[group] >= np.quantile(levels[group], 0.5, method="higher")]
        usual = np.median(profiles[bright], axis=0)
        strays = np.sqrt(np.mean((profiles[group] - usual) ** 2, axis=1)) / usual.mean()
        # Neighbouring parts of a difference tell its noise, which few photons make large.
        noise = np.median(np.abs(np.diff(profiles[group] - usual, axis=1))) / usual.mean()
        typical = max(np.quantile(strays, 0.5, method="lower"), noise)
        bad[group] = strays > max(FLICKER, SURE * typical)
    return bad


def negative_share(frames: Array) -> float:
    """The share of the values that lie clearly below zero, once the dark is subtracted."""
    above = coarsely(frames)
    above = above[np.isfinite(above)]
    # Behind an opaque object noise makes half of the values negative, but only slightly.
    return float(np.mean(above < -0.05 * np.percentile(np.abs(above), 99)))


def saturation(raw: Array) -> tuple[float, float] | None:
    """The highest value and the share of intensities at it, if they pile up there."""
    sample = np.nan_to_num(thinned(raw).astype(float))
    ceiling = sample.max()
    clipped = sample == ceiling
    if not _PILED < clipped.mean() < 1:
        return None
    # Air is as even in simulated data, but then the rest has no noise either.
    full_scale = ceiling >= 255 and np.log2(ceiling + 1) % 1 == 0
    if full_scale or _is_noisy(np.where(clipped, np.nan, sample)):
        return float(ceiling), float(clipped.mean())
    return None


def _is_noisy(values: Array) -> bool:
    """Whether values are counts with photon noise, which is white and grows as their root."""
    low, high = (np.abs(np.diff(values, order)) for order in (2, 6))
    known = np.isfinite(high)
    if not known.any() or (values[np.isfinite(values)] % 1).any():
        return False
    # As standard deviations: binomials give the gains.
    low, high = np.median(low[..., 2:-2][known]) / 6**0.5, np.median(high[known]) / 924**0.5
    return bool(high > 0.8 * low and high * SIGMAS > _LEAST_NOISE * np.sqrt(np.nanmedian(values)))


def guess_data(raw: Array) -> str | None:
    """Intensities are highest beside the object, and line integrals lowest. None if unclear."""
    stack = fill_missing(raw.swapaxes(0, 1))
    one = max(stack, key=lambda one: contrast_of(one[None]))
    contrast = contrast_of(one[None])
    profile, edge = one.mean(axis=0), max(3, one.shape[1] // 32)
    ends = [np.median(profile[:edge]), np.median(profile[-edge:])]
    # With an offset axis the object covers one end, and only the other, flat one tells.
    flat = np.minimum(level_widths(one, contrast), level_widths(-one, contrast))
    level = np.mean([end for end, is_flat in zip(ends, flat, strict=True) if is_flat] or ends)
    excess = profile.mean() - level
    if level <= _OFF * contrast and not stack.max() <= 0 < -excess:
        excess = np.inf  # no beam is that dark beside the object
    # Values from which each view's mean was taken no longer show their sign.
    centred = stack.min() < -0.25 * contrast and abs(stack.mean()) < _OFF * contrast
    clear = abs(excess) > (0.005 if flat.any() else 0.1) * contrast
    if centred or not clear or (excess < 0 and level <= 0):
        return None
    return "attenuation" if excess > 0 else "intensity"

"""What the raw projections show before any correction: their kind, and which are of no use."""

from __future__ import annotations

import numpy as np

from fastel import preprocess
from fastel._checks import Array
from fastel._io.errors import NeedsOption, ScanError
from fastel._pipeline.report import spans
from fastel._pipeline.request import Request
from fastel._spelling import option
from fastel.preprocess._air import contrast_of, level_widths

_PARTS = 16  # of a row, each wide enough to average the noise away
_DIM = 0.25  # of the usual beam: a view that falls below this at once is left out
_OFF = 0.01  # of the usual beam: one below this is, however gradually it got there
_LEAST_NOISE = 0.25  # of the root of a value: that of 16 photons for each count
_PILED = 0.02  # of the pixels: more at the highest value are no hot columns


def coarsely(frames: Array) -> Array:
    """The means of a few parts of each row: (frames, parts)."""
    parts = preprocess.bin_pixels(frames, max(1, frames.shape[2] // _PARTS))
    return parts.reshape(len(frames), -1)


def by_angle(angles: Array, views: Array) -> Array:
    """The views with neighbours in angle next to each other, as interlaced scans have them not."""
    steps = np.diff(angles[views])
    if ((steps >= 0).all() or (steps <= 0).all()) and np.ptp(angles[views]) < 4 * np.pi:
        return views
    return views[np.argsort(angles[views] % (2 * np.pi), kind="stable")]


def blank_views(request: Request, raw: Array) -> Array:
    """Which frames were dropped or never written, and so hold only zeros."""
    some = raw[..., :: max(1, raw.shape[2] // 64)]
    blank = ~(np.isfinite(some) & (some != 0)).any(axis=(1, 2))
    blank[blank] = ~np.nan_to_num(raw[blank]).any(axis=(1, 2))
    if blank.all():
        frames = request.scan.projections
        if not np.nan_to_num(frames[:: -(-len(frames) // 4)]).any():
            raise ScanError("the projections hold nothing but zeros or NaN")
        return ~blank
    names = spans(request.views[blank])
    if blank.mean() > 0.1:
        raise ScanError(
            f"{blank.sum()} of {len(raw)} projections are blank, so the scan is incomplete: "
            f"to use the rest, give {option('skip_views', names)}"
        )
    if blank.any():
        request.report.mended.append(f"left out {blank.sum()} blank views: {names}")
    return blank


def dark_views(request: Request, levels: Array, views: Array) -> Array:
    """Which views saw next to no beam, by the share that arrives, in order of angle."""
    usual = np.percentile(levels, 80)
    dark = levels < _OFF * usual
    dim = np.flatnonzero(levels < _DIM * usual)
    for run in np.split(dim, np.flatnonzero(np.diff(dim) > 1) + 1) if len(dim) else []:
        # A slab also dims as it turns edge-on, but gradually.
        around = levels[max(run[0] - 2, 0) : run[-1] + 3].max()
        dark[run] |= np.median(levels[run]) < _DIM * around and levels[run].max() < around / 2
    if not usual > 0:
        return np.zeros_like(dark)
    if dark.any():
        request.report.mended.append(
            f"left out {dark.sum()} dark views, in which the beam was off or blocked: "
            f"{spans(views[dark])}"
        )
    return dark


def check_saturation(request: Request, raw: Array) -> None:
    """Doubt intensities that pile up at their highest value."""
    sample = np.nan_to_num(raw[:: -(-len(raw) // 64)].astype(float))
    ceiling = sample.max()
    clipped = sample == ceiling
    if not _PILED < clipped.mean() < 1:
        return
    # Air is as even in simulated data, but then the rest has no noise either.
    full_scale = ceiling >= 255 and np.log2(ceiling + 1) % 1 == 0
    if full_scale or _is_noisy(np.where(clipped, np.nan, sample)):
        request.report.doubted.append(
            f"the detector is saturated: {clipped.mean():.0%} of the values are at "
            f"{ceiling:g}, so thin parts come out wrong; shorten the exposure"
        )


def _is_noisy(values: Array) -> bool:
    """Whether values are counts with photon noise, which is white and grows as their root."""
    low, high = (np.abs(np.diff(values, order)) for order in (2, 6))
    known = np.isfinite(high)
    if not known.any() or (values[np.isfinite(values)] % 1).any():
        return False
    # As standard deviations: the median of |noise| is 0.67, and binomials give the gains.
    low, high = np.median(low[..., 2:-2][known]) / 6**0.5, np.median(high[known]) / 924**0.5
    return bool(high > 0.8 * low and high / 0.67 > _LEAST_NOISE * np.sqrt(np.nanmedian(values)))


def guess_data(request: Request, raw: Array) -> str:
    """Intensities are highest beside the object, and line integrals lowest."""
    stack = preprocess.fill_missing(raw.swapaxes(0, 1))
    one = max(stack, key=lambda one: contrast_of(one[None]))
    contrast = contrast_of(one[None])
    profile, edge = one.mean(axis=0), max(3, one.shape[1] // 32)
    ends = [np.median(profile[:edge]), np.median(profile[-edge:])]
    # With an offset axis the object covers one end, and only the other, flat one tells.
    flat = np.minimum(level_widths(one, contrast), level_widths(-one, contrast))
    level = np.mean([end for end, is_flat in zip(ends, flat, strict=True) if is_flat] or ends)
    excess = profile.mean() - level
    if level <= 0.01 * contrast and not stack.max() <= 0 < -excess:
        excess = np.inf  # no beam is that dark beside the object
    # Values from which each view's mean was taken no longer show their sign.
    centred = stack.min() < -0.25 * contrast and abs(stack.mean()) < 0.01 * contrast
    clear = abs(excess) > (0.005 if flat.any() else 0.1) * contrast
    if centred or not clear or (excess < 0 and level <= 0):
        raise NeedsOption(
            f"the values could be intensities or line integrals: say which with "
            f"{option('data', 'intensity')} or {option('data', 'attenuation')}, "
            f"or give {option('flats')}"
        )
    data = "attenuation" if excess > 0 else "intensity"
    request.report.assumed.append(
        f"values taken as {data}, from their profile ({option('data')} overrides)"
    )
    return data

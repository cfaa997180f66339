"""From detector frames to line integrals: flat and dark correction, binning and the log."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array

SURE = 4  # standard deviations: what every step asks of an estimate before it acts
ZINGER_THRESHOLD = 6.0  # standard deviations, which one value in a billion reaches
SIGMAS = 1.4826  # in the median size of Gaussian noise
_VIEWS = 128  # that show what is usual
_PARTS = 16  # of a row, each wide enough to average the noise away


def floats(name: str, value: ArrayLike) -> Array:
    """``value`` as float32, or float64 if it is that. Masked values become NaN."""
    array = _checks.numeric(name, value)
    array = array.astype(np.float64 if array.dtype == np.float64 else np.float32, copy=False)
    return np.where(np.ma.getmask(value), np.nan, array) if np.ma.is_masked(value) else array


def sinograms(name: str, value: ArrayLike) -> Array:
    """``value`` as a sinogram or a stack of them, in floats."""
    array = floats(name, value)
    if array.ndim not in (2, 3):
        raise ValueError(
            f"{name} must have shape (views, detectors) or (slices, views, detectors), "
            f"not {array.shape}"
        )
    return array


def thinned(views: Array) -> Array:
    """Enough of the views, evenly spread, for a statistic of all."""
    return views[:: -(-len(views) // _VIEWS)]


def normalize(
    projections: ArrayLike,
    flats: ArrayLike,
    darks: ArrayLike | None = None,
    *,
    flat_views: ArrayLike | None = None,
) -> Array:
    """Flat and dark correction [1]_: ``(projections - dark) / (flat - dark)``.

    Parameters
    ----------
    projections : (views, rows, columns) or (views, columns) array_like
        Intensities, in the order of `fastel.load`.
    flats, darks : (rows, columns) or (frames, rows, columns) array_like
        In the unit of the projections, and without the axis of rows if those have none.
        A stack is averaged, without its outliers.
    flat_views : (frames,) array_like, optional
        For each flat, how many projections were taken before it. The flat of a view is then
        interpolated between the groups before and after, which follows a drifting beam.

    Returns
    -------
    ndarray
        The transmitted fraction, in the shape of `projections`.
        NaN marks a dead pixel, whose flat is no brighter than its dark.

    References
    ----------
    .. [1] A. C. Kak and M. Slaney, "Principles of Computerized Tomographic Imaging", IEEE Press
       (1988), chapter 4.

    Examples
    --------
    >>> from fastel.preprocess import normalize
    >>> normalize([[60, 35, 10]], flats=[110, 110, 10], darks=[10, 10, 10]).tolist()
    [[0.5, 0.25, nan]]
    """
    data = floats("projections", projections)
    if data.ndim not in (2, 3):
        raise ValueError(f"projections must have two or three axes, not shape {data.shape}")
    dark = 0 if darks is None else average(_stack("darks", darks, data))
    stack = _stack("flats", flats, data)
    when = np.zeros(len(stack)) if flat_views is None else floats("flat_views", flat_views)
    if when.shape != (len(stack),):
        raise ValueError(f"flat_views has shape {when.shape}, but there are {len(stack)} flats")
    times = np.unique(when)
    beams = np.stack([average(stack[when == time]) - dark for time in times])
    return transmitted(data, dark, beams, times, np.arange(len(data)))


def transmitted(data: Array, dark: Array | int, beams: Array, times: Array, views: Array) -> Array:
    """Divide some `views` by the `beams`, which are flats less the dark, taken at `times`."""
    beams = np.where(beams > 0, beams, np.nan)
    out = np.subtract(data, dark, dtype=np.float64 if data.dtype == np.float64 else np.float32)
    with np.errstate(invalid="ignore", over="ignore"):
        if len(times) == 1:
            out /= beams[0].astype(out.dtype)
            return out
        place = np.interp(views + 0.5, times, range(len(times)))
        below = np.minimum(place.astype(int), len(times) - 2)
        for group in np.unique(below):
            between = below == group
            share = (place[between] - group).astype(out.dtype)
            change = np.multiply.outer(share, beams[group + 1] - beams[group])
            out[between] /= beams[group] + change
    return out


def _stack(name: str, value: ArrayLike, data: Array) -> Array:
    frames = floats(name, value)
    if data.shape[1:] not in (frames.shape, frames.shape[1:]):
        raise ValueError(
            f"{name} has shape {frames.shape}, which does not fit projections of {data.shape}"
        )
    return frames.reshape(-1, *data.shape[1:])


def average(frames: Iterable[Array]) -> Array:
    """The mean of each pixel, without the values of spots, which would leave rings."""
    from scipy.special import ndtri

    rest = iter(frames)  # one at a time, as they may come from disk
    first = next(rest)
    count, total, low, high = 1, first.astype(float), first.copy(), first.copy()
    with np.errstate(invalid="ignore"):
        for frame in rest:
            count += 1
            total += frame
            np.minimum(low, frame, out=low)
            np.maximum(high, frame, out=high)
        if count == 1:
            return total
        spread = np.subtract(high, low, dtype=float)
        usual = np.median(np.nan_to_num(thinned(spread)))
        # The noise follows from the usual range of so many values.
        limit = usual + ZINGER_THRESHOLD * usual / (2 * ndtri(0.5 ** (1 / count)))
        mean = total / count
        if (hit := spread > limit).any():
            values = np.stack([frame[hit] for frame in frames]).astype(float)
            near = np.abs(values - np.quantile(values, 0.5, axis=0, method="lower")) <= limit / 2
            mean[hit] = (values * near).sum(axis=0) / near.sum(axis=0)
        return mean


def minus_log(transmission: ArrayLike) -> Array:
    """Turn transmitted fractions into line integrals, by the Beer-Lambert law [1]_.

    Parameters
    ----------
    transmission : array_like
        Fractions of the open beam, of any shape.

    Returns
    -------
    ndarray
        ``-log(transmission)``, which has no unit, in the same shape. It is NaN where that is not
        finite; `fill_missing` replaces those.

    References
    ----------
    .. [1] A. C. Kak and M. Slaney, "Principles of Computerized Tomographic Imaging", IEEE Press
       (1988), chapter 4.

    Examples
    --------
    >>> import numpy as np
    >>> from fastel.preprocess import minus_log
    >>> minus_log(np.exp([-0.5, -2.0, -np.inf])).round(6).tolist()
    [0.5, 2.0, nan]
    """
    values = floats("transmission", transmission)
    with np.errstate(divide="ignore", invalid="ignore"):
        logged = -np.log(values)
    return np.where(np.isfinite(logged), logged, np.nan)


def bin_pixels(data: ArrayLike, factor: int, *, axis: int = -1) -> Array:
    """Average groups of neighbouring pixels along one axis, as a wider aperture would [1]_.

    Pixels left over at the end are dropped, and NaN is left out of its group. A detector index
    ``c`` becomes ``(c + 0.5) / factor - 0.5``.

    Parameters
    ----------
    data : array_like
        Of any shape.
    factor : int
        The size of a group, in pixels.
    axis : int
        The axis to shorten; by default that of the detector's columns.

    Returns
    -------
    ndarray
        In the unit of `data`, with ``n // factor`` values in place of the ``n`` along `axis`.

    References
    ----------
    .. [1] A. C. Kak and M. Slaney, "Principles of Computerized Tomographic Imaging", IEEE Press
       (1988), chapter 5.

    Examples
    --------
    >>> import numpy as np
    >>> from fastel.preprocess import bin_pixels
    >>> bin_pixels([1, 3, np.nan, 8, 100], 2).tolist()
    [2.0, 8.0]
    """
    values = np.moveaxis(floats("data", data), axis, -1)
    count = values.shape[-1] // _checks.integer("factor", factor, maximum=values.shape[-1])
    groups = values[..., : count * factor].reshape(*values.shape[:-1], count, factor)
    with np.errstate(invalid="ignore"):
        means = np.einsum("...i->...", groups) / values.dtype.type(factor)
        holed = ~np.isfinite(means)
        known = np.isfinite(groups[holed])
        means[holed] = np.where(known, groups[holed], 0).sum(axis=-1) / known.sum(axis=-1)
    return np.moveaxis(means, -1, axis)


def coarsely(frames: Array) -> Array:
    """The means of a few parts of each row: (frames, parts)."""
    parts = bin_pixels(frames, max(1, frames.shape[2] // _PARTS))
    return parts.reshape(len(frames), -1)


@dataclass(frozen=True, eq=False)
class Beam:
    """The averaged dark, and above it the beam of each group of flats."""

    dark: Array
    beams: Array
    times: Array  # the projections before each group

    def transmitted(self, frames: Array, views: Array, rows: Array) -> Array:
        """The fraction that passes in some rows of some views; NaN at dead pixels."""
        fractions = transmitted(frames, self.dark[rows], self.beams[:, rows], self.times, views)
        return fractions.astype(np.float32, copy=False)

    def levels(self, frames: Array, views: Array, rows: Array) -> Array:
        """The share of the beam that arrives in each view, over all these rows."""
        some = slice(None, None, 1 + frames.shape[2] // 512)
        frames, dark, beams = frames[..., some], self.dark[rows, some], self.beams[:, rows, some]
        arrived = np.nan_to_num(coarsely(frames) - coarsely(dark[None])).sum(axis=1)
        sent = np.nan_to_num(coarsely(beams)).sum(axis=1)
        return arrived / np.interp(views + 0.5, self.times, sent)

"""From detector frames to line integrals."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array


def floats(name: str, value: Any) -> Array:
    """``value`` as float32, or float64 if it is that. Masked values become NaN."""
    array = _checks.numeric(name, value)
    array = array.astype(np.float64 if array.dtype == np.float64 else np.float32, copy=False)
    return np.where(np.ma.getmask(value), np.nan, array) if np.ma.is_masked(value) else array


def sinograms(name: str, value: Any) -> Array:
    """``value`` as a sinogram or a stack of them, in floats."""
    array = floats(name, value)
    if array.ndim not in (2, 3):
        raise ValueError(
            f"{name} must have shape (views, detectors) or (slices, views, detectors), "
            f"not {array.shape}"
        )
    return array


def normalize(
    projections: ArrayLike,
    flats: ArrayLike,
    darks: ArrayLike | None = None,
    *,
    flat_views: ArrayLike | None = None,
) -> Array:
    """Flat and dark correction: ``(projections - dark) / (flat - dark)``.

    Parameters
    ----------
    projections : (views, rows, columns) or (views, columns) array_like
        Intensities, in the order of `fastel.load`.
    flats, darks : array_like
        One frame, or a stack of them. A stack is averaged, without its outliers.
    flat_views : (frames,) array_like, optional
        For each flat, how many projections were taken before it. The flat of a view is then
        interpolated between the groups before and after, which follows a drifting beam.

    Returns
    -------
    ndarray
        The transmitted fraction. NaN marks a dead pixel, whose flat is no brighter than its dark.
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
    beams[~(beams > 0)] = np.nan
    out = np.subtract(data, dark, dtype=data.dtype)
    with np.errstate(invalid="ignore", over="ignore"):
        if len(times) == 1:
            out /= beams[0]
            return out
        for view, place in enumerate(
            np.interp(np.arange(len(out)) + 0.5, times, range(len(times)))
        ):
            below = min(int(place), len(times) - 2)
            out[view] /= beams[below] + (place - below) * (beams[below + 1] - beams[below])
    return out


def _stack(name: str, value: ArrayLike, data: Array) -> Array:
    frames = floats(name, value)
    if data.shape[1:] not in (frames.shape, frames.shape[1:]):
        raise ValueError(
            f"{name} has shape {frames.shape}, which does not fit projections of {data.shape}"
        )
    return frames.reshape(-1, *data.shape[1:])


def average(frames: Iterable[Array]) -> Array:
    """The mean of each pixel without its two extremes, so that a zinger leaves no ring."""
    count, total, low, high = 0, np.zeros(()), np.array(np.inf), np.array(-np.inf)
    with np.errstate(invalid="ignore"):
        for frame in frames:  # one at a time, as they may come from disk
            count, total = count + 1, total + frame
            low, high = np.minimum(low, frame), np.maximum(high, frame)
        return total / count if count < 3 else (total - low - high) / (count - 2)


def minus_log(transmission: ArrayLike) -> Array:
    """Turn transmitted fractions into line integrals.

    Parameters
    ----------
    transmission : array_like
        Of any shape.

    Returns
    -------
    ndarray
        ``-log(transmission)``, with NaN where that is not finite; `fill_missing` mends those.
    """
    values = floats("transmission", transmission)
    with np.errstate(divide="ignore", invalid="ignore"):
        logged = -np.log(values)
    return np.where(np.isfinite(logged), logged, np.nan)


def bin_pixels(data: ArrayLike, factor: int, *, axis: int = -1) -> Array:
    """Average groups of neighbouring pixels along one axis.

    Pixels left over at the end are dropped, and NaN is left out of its group. A detector index
    ``c`` becomes ``(c + 0.5) / factor - 0.5``.

    Parameters
    ----------
    data : array_like
        Of any shape.
    factor : int
        The size of a group.
    axis : int
        The axis to shorten; by default that of the detector's columns.

    Returns
    -------
    ndarray
    """
    values = np.moveaxis(floats("data", data), axis, -1)
    count = values.shape[-1] // _checks.integer("factor", factor, maximum=values.shape[-1])
    total = np.zeros((*values.shape[:-1], count), values.dtype)
    present = np.zeros_like(total)
    for offset in range(factor):
        part = values[..., offset : count * factor : factor]
        known = np.isfinite(part)
        np.add(total, part, out=total, where=known)
        present += known
    with np.errstate(invalid="ignore"):
        return np.moveaxis(total / present, -1, axis)

"""Resampling on the detector: uneven bins made even, and shifts by fractions of a pixel."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._runtime.jit import Worker, parallel, split
from fastel.preprocess._frames import floats

CUBIC_REACH = 2  # the samples on each side that an interpolated value depends on


@dataclass(frozen=True, eq=False)
class EvenBins:
    """Counts on an evenly spaced detector.

    Attributes
    ----------
    counts : ndarray
        With the same total in each view as the bins that were not masked.
    factors : ndarray
        Of the same shape: how many working bins went into each new one. The expected counts are
        the line integrals times these, so they go to the ``factors`` of a solver.
    spacing : float
        The width of a new bin.
    center : float
        The index of position zero.

    Examples
    --------
    >>> from fastel.preprocess import resample_bins
    >>> even = resample_bins([1.0, 2.0, 4.0, 1.0], [-3.0, -1.0, 1.0, 3.0])
    >>> even.spacing, round(float(even.counts.sum()), 3)
    (2.0, 8.0)
    """

    counts: Array
    factors: Array
    spacing: float
    center: float


def resample_bins(
    counts: ArrayLike,
    positions: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    spacing: float | None = None,
) -> EvenBins:
    """Share the counts of uneven bins among even ones, by the lengths that they overlap.

    For a ring of PET crystals, this is the arc correction [1]_.

    Parameters
    ----------
    counts : (..., detectors) array_like
        Resample a background, such as randoms, with the same arguments.
    positions : (detectors,) array_like
        The signed distance of each bin's centre from the axis, in any unit of length, and in
        rising or falling order.
    mask : (..., detectors) array_like of bool, optional
        True where a bin measures, False in the gaps between detector blocks.
    spacing : float, optional
        The new width, in the unit of `positions`. By default that of the bin nearest the axis.

    Returns
    -------
    EvenBins
        In rising order of position.

    References
    ----------
    .. [1] F. H. Fahey, "Data acquisition in PET imaging", Journal of Nuclear Medicine Technology
       30 (2002) 39.

    Examples
    --------
    >>> from fastel.preprocess import resample_bins
    >>> even = resample_bins([4, 6, 8], positions=[-2, 0, 2], spacing=2 / 3)
    >>> even.counts.shape, round(float(even.counts.sum())), even.center
    ((9,), 18, 4.0)
    """
    from scipy.sparse import csr_array

    values = floats("counts", counts)
    place = _checks.real_array("positions", positions)
    if place.shape != values.shape[-1:] or place.size < 2:
        raise ValueError(f"positions has shape {place.shape}, but counts has {values.shape}")
    works = np.ones((), bool) if mask is None else _checks.numeric("mask", mask) != 0
    works = _checks.broadcast("mask", works, values.shape)
    values = _checks.finite("counts", np.where(works, values, 0))
    if place[0] > place[-1]:
        place, values, works = place[::-1], values[..., ::-1], works[..., ::-1]
    steps = np.diff(place)
    if steps.min() <= 0:
        raise ValueError("positions must rise, or fall, from each bin to the next")
    edges = np.r_[place[0] - steps[0] / 2, place[:-1] + steps / 2, place[-1] + steps[-1] / 2]
    nearest = np.abs(place).argmin()
    width = np.diff(edges)[nearest] if spacing is None else _checks.positive("spacing", spacing)
    # The new bins line up with the old one at the axis, where the object is.
    edges = (edges - place[nearest]) / width + 0.5
    first = np.floor(edges[0] + 1e-6)
    count = _checks.integer(
        "the number of even bins", int(np.ceil(edges[-1] - first - 1e-6)), maximum=_checks.MAX_SIDE
    )
    edges = np.clip(edges - first, 0, count)
    cuts = np.union1d(edges, np.arange(1, count))
    middles = (cuts[1:] + cuts[:-1]) / 2
    old = np.searchsorted(edges, middles) - 1
    shares = csr_array(
        (np.diff(cuts) / np.diff(edges)[old], (old, middles.astype(int))), shape=(len(place), count)
    )
    even, factors = (
        (part.reshape(-1, len(place)) @ shares)
        .reshape(*values.shape[:-1], count)
        .astype(values.dtype)
        for part in (values, works)
    )
    return EvenBins(even, factors, float(width), float(-first - place[nearest] / width))


def smooth_randoms(randoms: Array, mask: Array) -> Array:
    """The expected randoms from their noisy measurement; they vary slowly over a sinogram."""
    from scipy.ndimage import gaussian_filter

    width = (0, randoms.shape[1] / 16, randoms.shape[2] / 32)
    total, share = (
        gaussian_filter(part.astype(np.float32), width)
        for part in (np.where(mask, randoms, 0), mask)
    )
    return np.where(mask, total / np.maximum(share, 1e-6), 0)


@parallel
def _interpolate(worker: Worker, lines: Array, places: Array, shifts: Array, out: Array) -> None:
    last = lines.shape[1] - 1
    for line in split(worker, len(lines)):
        values = lines[line]
        for at in range(len(places)):
            place = min(max(places[at] + shifts[line], 0.0), last)
            below = int(place)
            x = place - below
            a, b = values[max(below - 1, 0)], values[below]
            c, d = values[min(below + 1, last)], values[min(below + 2, last)]
            cubic = 2 * a - 5 * b + 4 * c - d + x * (3 * (b - c) + d - a)
            out[line, at] = b + 0.5 * x * (c - a + x * cubic)


def shifted(values: Array, shifts: Array, places: Array | None = None, axis: int = -1) -> Array:
    """The values at ``places + shifts`` along an axis, by Keys's cubic; the ends go on level.

    `shifts` is broadcast over the other axes. By default `places` is every index.

    R. Keys, "Cubic convolution interpolation for digital image processing", IEEE Transactions on
    Acoustics, Speech, and Signal Processing 29 (1981) 1153.
    """
    lines = np.require(np.moveaxis(values, axis, -1), np.float32, ("C", "W"))
    *others, length = lines.shape
    wanted = np.arange(length, dtype=float) if places is None else places.astype(float)
    moves = np.broadcast_to(shifts, others).astype(float, order="C").ravel()
    out = np.empty((len(moves), len(wanted)), np.float32)
    _interpolate(lines.reshape(-1, length), wanted, moves, out)
    return np.moveaxis(out.reshape(*others, -1), -1, axis)

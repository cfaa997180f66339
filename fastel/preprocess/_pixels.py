"""Dead, hot and zero pixels."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel.preprocess._frames import sinograms


def each_slice(sinogram: ArrayLike, mend: Callable[[Array], None]) -> Array:
    """Copy a sinogram or a stack, and let `mend` change each slice of the copy."""
    out = np.array(sinograms("sinogram", sinogram), order="C")
    for one in out.reshape(-1, *out.shape[-2:]):
        mend(one)
    return out


def require_finite(sinogram: Array) -> None:
    """Refuse missing values, and say how to mend them."""
    _checks.finite("sinogram", sinogram, ": fill_missing mends them")


def fill_missing(sinogram: ArrayLike) -> Array:
    """Replace NaN and infinity, as left by dead and zero pixels, from their neighbours.

    Values are interpolated along the detector. A view with no value at all is interpolated
    between views, and a slice with none becomes zero.

    Parameters
    ----------
    sinogram : (views, detectors) or (slices, views, detectors) array_like

    Returns
    -------
    ndarray
        Of the same shape, and finite.
    """
    return each_slice(sinogram, fill)


def fill(sinogram: Array) -> None:
    """Interpolate the missing values of one slice in place."""
    for lines in (sinogram, sinogram.T):
        known = np.isfinite(lines)
        for at in np.flatnonzero(known.any(axis=1) & ~known.all(axis=1)):
            good, bad = np.flatnonzero(known[at]), np.flatnonzero(~known[at])
            lines[at, bad] = np.interp(bad, good, lines[at, good])
        if known.any(axis=1).all():
            return
    sinogram[~np.isfinite(sinogram)] = 0


def remove_zingers(sinogram: ArrayLike, *, threshold: float = 6.0) -> Array:
    """Replace single values that a hot pixel or a stray photon made far too bright.

    Parameters
    ----------
    sinogram : (views, detectors) or (slices, views, detectors) array_like
        Finite line integrals, in which such a value is too low.
    threshold : float
        By how many standard deviations of the noise a value must lie below its eight neighbours.
        It must also be twice as far from them as they are from each other, which keeps edges.

    Returns
    -------
    ndarray
        Of the same shape, with the median of the neighbours in place of each zinger.
    """
    limit = _checks.positive("threshold", threshold)

    def mend(one: Array) -> None:
        require_finite(one)
        views, bins = one.shape
        if min(views, bins) < 3:
            return
        padded = np.pad(one, 1, mode="reflect")
        around = [
            padded[i : i + views, j : j + bins] for i, j in np.ndindex(3, 3) if (i, j) != (1, 1)
        ]
        low, high = around[0].copy(), around[0].copy()
        for neighbour in around[1:]:
            np.minimum(low, neighbour, out=low)
            np.maximum(high, neighbour, out=high)
        noise = 1.05 * np.median(np.abs(np.diff(one[:: -(-views // 64)], axis=1)))
        hit = low - one > np.maximum(limit * noise, 2 * (high - low))
        one[hit] = np.median([neighbour[hit] for neighbour in around], axis=0)

    return each_slice(sinogram, mend)

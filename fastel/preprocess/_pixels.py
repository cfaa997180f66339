"""Dead, hot and zero pixels."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._runtime.threads import each
from fastel.preprocess._frames import SIGMAS, ZINGER_THRESHOLD, sinograms, thinned


def each_slice(sinogram: ArrayLike, correct: Callable[[Array], None]) -> Array:
    """Copy a sinogram or a stack, and let `correct` change each slice of the copy."""
    out = np.array(sinograms("sinogram", sinogram), order="C")
    each(correct, out.reshape(-1, *out.shape[-2:]))
    return out


def require_finite(sinogram: Array) -> None:
    """Refuse missing values, and say how to replace them."""
    _checks.finite("sinogram", sinogram, ": fill_missing replaces them")


def fill_missing(sinogram: ArrayLike) -> Array:
    """Replace NaN and infinity, as left by dead and zero pixels, from their neighbours.

    Values are interpolated along the detector, as for dead stripes in [1]_. A view with no value
    at all is interpolated between views, and a slice with none becomes zero.

    Parameters
    ----------
    sinogram : (views, detectors) or (slices, views, detectors) array_like
        Line integrals, or values in any other unit.

    Returns
    -------
    ndarray
        Of the same shape, and finite.

    References
    ----------
    .. [1] N. T. Vo, R. C. Atwood and M. Drakopoulos, "Superior techniques for eliminating ring
       artifacts in X-ray micro-tomography", Optics Express 26 (2018) 28396.

    Examples
    --------
    >>> import numpy as np
    >>> from fastel.preprocess import fill_missing
    >>> fill_missing([[1, np.nan, 3], [2, 2, np.inf]]).tolist()
    [[1.0, 2.0, 3.0], [2.0, 2.0, 2.0]]
    """
    return each_slice(sinogram, fill)


def fill(sinogram: Array, empty: float = 0.0) -> None:
    """Interpolate the missing values of one slice in place; if all are, they become `empty`."""
    for lines in (sinogram, sinogram.T):
        known = np.isfinite(lines)
        if known.all():
            return
        for at in np.flatnonzero(known.any(axis=1) & ~known.all(axis=1)):
            good, bad = np.flatnonzero(known[at]), np.flatnonzero(~known[at])
            lines[at, bad] = np.interp(bad, good, lines[at, good])
        if known.any(axis=1).all():
            return
    sinogram[~np.isfinite(sinogram)] = empty


def remove_zingers(sinogram: ArrayLike, *, threshold: float = ZINGER_THRESHOLD) -> Array:
    """Replace single values that a hot pixel or a stray photon made far too bright [1]_.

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

    References
    ----------
    .. [1] M. Rivers, "Tutorial Introduction to X-ray Computed Microtomography Data Processing",
       University of Chicago (1998).

    Examples
    --------
    >>> import numpy as np
    >>> from fastel.preprocess import remove_zingers
    >>> sinogram = np.random.default_rng(0).normal(1, 0.01, (20, 30))
    >>> sinogram[5, 7] = 0.2
    >>> round(float(remove_zingers(sinogram)[5, 7]), 1)
    1.0
    """
    limit = _checks.positive("threshold", threshold)

    def correct(one: Array) -> None:
        require_finite(one)
        at, around = zingers(one, limit * roughness(one))
        one[at] = np.median(one[around], axis=0)

    return each_slice(sinogram, correct)


def roughness(sinogram: Array) -> float:
    """The usual step between neighbouring bins, as the standard deviation of such noise."""
    steps = np.abs(np.diff(thinned(sinogram), axis=1))
    return float(SIGMAS * np.median(steps) / 2**0.5) if steps.size else 0.0


def zingers(values: Array, depth: float) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The indices of the values that lie `depth` below their eight neighbours, and of those."""
    views, bins = values.shape
    suspect = np.zeros(values.shape, bool)
    if min(views, bins) >= 3:
        step = np.diff(values, axis=1)
        suspect[:, 1:], suspect[:, 0] = step < -depth, True
        suspect[:, :-1] &= step > depth
    view, column = np.divmod(np.flatnonzero(suspect), bins)
    down, across = np.delete(np.indices((3, 3)).reshape(2, 9, 1) - 1, 4, axis=1)
    rows, columns = (  # mirrored at the edges
        last - np.abs(last - np.abs(index))
        for index, last in ((view + down, views - 1), (column + across, bins - 1))
    )
    around = values[rows, columns]
    low, high = around.min(axis=0), around.max(axis=0)
    hit = low - values[view, column] > np.maximum(depth, 2 * (high - low))
    return (view[hit], column[hit]), (rows[:, hit], columns[:, hit])

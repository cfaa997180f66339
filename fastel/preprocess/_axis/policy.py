"""Which estimators are asked, and what is made of their answers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._geometry.angles import checked_angles
from fastel._geometry.planar import CircularScan, FanBeam, ParallelBeam
from fastel._runtime.threads import each
from fastel.preprocess._air import find_air
from fastel.preprocess._axis.estimate import AxisEstimate, consensus, tilt
from fastel.preprocess._axis.opposite_rays import align
from fastel.preprocess._axis.sharpness import sharpest
from fastel.preprocess._axis.symmetry import CLEAR, locate
from fastel.preprocess._frames import bin_pixels, sinograms
from fastel.preprocess._pixels import fill_missing

_PRECISE = 0.08  # bins: a third of the quarter bin that is aimed at
_THICKEST = 16  # slices that are summed where each is too noisy
_CHANCE = 1.2  # the score that noise reaches when many slices and places are tried
SAMPLES = 7  # slices from which a decision is made


def strengths(stack: Array) -> Array:
    """How much each finite slice shows."""
    return stack[:, :: -(-stack.shape[1] // 64)].std(axis=(1, 2))


def strongest(stack: Array, count: int) -> Array:
    """Up to so many of the finite slices that show the most."""
    shown = strengths(stack)
    best = np.argsort(-shown)[:count]
    return stack[best[shown[best] >= shown[best[0]] / 2]]


def is_reversed(stack: Array, geometry: CircularScan) -> bool:
    """Whether finite slices show that a fan turned against its angles."""
    if not isinstance(geometry, FanBeam):
        return False
    found = align(strongest(stack, 3), geometry.angles, geometry._source_detector_bins)
    return found is not None and found.sense < 0


def by_height(
    sample: Array, rows: Array, read: Callable[[Array], Array], count: int, geometry: CircularScan
) -> tuple[Array, list[AxisEstimate]]:
    """The axis at some heights: in the sample slices, or in thicker ones if those are too noisy.

    The sample is made of (slices, merged) `rows`, out of `count`. `read` gives other slices.
    """

    def estimate(one: Array) -> AxisEstimate:
        return locate(one, geometry.angles, geometry._source_detector_bins)

    estimates = each(estimate, sample)
    thick = min(_THICKEST * rows.shape[1], count // len(rows))
    if consensus(estimates).error > _PRECISE and thick > rows.shape[1]:
        firsts = ((np.arange(len(rows)) + 0.5) * count / len(rows) - thick / 2).astype(int)
        rows = firsts[:, None] + np.arange(thick)
        estimates = each(estimate, read(rows))
    return rows.mean(axis=1), estimates


def decide(
    found: AxisEstimate,
    geometry: CircularScan,
    given: float | None = None,
    *,
    interior: Array | None = None,
    slack: float | None = None,
) -> AxisEstimate:
    """The axis to use.

    One that is given stays, with `seen` set if the data contradict it by more than their error and
    `slack` bins. If they show none, the geometry's own is assumed, with a score of zero.
    `interior` holds finite slices of a scan without air, whose sharpness settles a rough estimate.
    """
    if given is not None:
        if slack is None:
            # Where the object leaves the field, real data show the axis only to a few bins.
            slack = max(0.4, geometry.n_detectors * (1e-3 if interior is None else 5e-3))
        off = abs(given - found.center) - 2 * (found.error + found.spread)
        wrong = found.score >= CLEAR and off >= slack
        return AxisEstimate(given, seen=found.center if wrong else None)
    if found.score < _CHANCE:
        return AxisEstimate(geometry.center, score=0.0)
    if interior is not None and max(found.spread, found.error) > 1:
        reach = max(2.5 * found.spread, 8 * found.error, 8)
        best = sharpest(strongest(interior, 1)[0], geometry._with(center=found.center), reach)
        if best is not None:
            return AxisEstimate(round(best, 1))
    return found


def find_center(sinogram: ArrayLike, angles: ArrayLike | CircularScan) -> float:
    """Find the rotation axis to a fraction of a pixel.

    Scans may cover half or a full turn, in any order of views, and be noisy or truncated. In a
    full turn the axis may lie near the edge of the detector.

    The estimators and the rules are those of `reconstruct_scan`. The axis comes from the symmetry
    of opposite views [1]_ and the path of the centroid [2]_, and in an interior scan where those
    fail, from the sharpness of the image [3]_. Noisy slices are averaged with their neighbours.

    Parameters
    ----------
    sinogram : (views, detectors) or (slices, views, detectors) array_like
        Line integrals. NaN marks a missing value. Slices are in the order of their rows.
    angles : (views,) array_like, ParallelBeam, FanBeam or Projector
        Angles in radians of a parallel-beam scan, or a geometry, whose own centre is ignored.

    Returns
    -------
    float
        The 0-based detector index of the axis, as ``center=`` of a geometry takes it. If the axis
        leans, that in the middle of the stack.

    Raises
    ------
    ValueError
        If the data do not show where the axis is, as when they hold only noise.

    Warns
    -----
    UserWarning
        If they show it only roughly, as when half a turn sees a small part of a smooth object.
        Also if the axis leans by over a pixel, or a fan turned against its angles.

    References
    ----------
    .. [1] N. T. Vo et al., "Reliable method for calculating the center of rotation in
       parallel-beam tomography", Optics Express 22 (2014) 19078.
    .. [2] S. G. Azevedo et al., "Calculation of the rotational centers in computed tomography
       sinograms", IEEE Transactions on Nuclear Science 37 (1990) 1525.
    .. [3] T. Donath, F. Beckmann and A. Schreyer, "Automated determination of the center of
       rotation in tomography data", Journal of the Optical Society of America A 23 (2006) 1048.

    Examples
    --------
    >>> import numpy as np
    >>> import fastel
    >>> angles = np.linspace(0, np.pi, 90, endpoint=False)
    >>> track = 34.5 + 12 * np.cos(angles[:, None] - 1)  # of a blob that circles bin 34.5
    >>> sinogram = np.exp(-((np.arange(64) - track) ** 2) / 20)
    >>> round(fastel.find_center(sinogram, angles), 1)
    34.5
    """
    stack = sinograms("sinogram", sinogram)
    stack = stack.reshape(-1, *stack.shape[-2:])
    geometry = getattr(angles, "geometry", angles)
    if hasattr(geometry, "vectors"):
        raise TypeError("find_center needs a circular scan: angles, a ParallelBeam or a FanBeam")
    theta = geometry.angles if isinstance(geometry, CircularScan) else checked_angles(geometry)
    views, bins = stack.shape[1:]
    if len(theta) != views or getattr(geometry, "n_detectors", bins) != bins:
        raise ValueError(
            f"sinogram has {views} views of {bins} detectors, which does not fit {len(theta)} "
            f"angles of {getattr(geometry, 'n_detectors', bins)} detectors"
        )
    if views < 2 or bins < 8:
        raise ValueError(f"sinogram is too small to show its axis: {views} x {bins}")
    scan = (
        geometry if isinstance(geometry, CircularScan) else ParallelBeam(theta % (2 * np.pi), bins)
    )
    shown = _rows_that_show(stack)
    picks = np.unique(np.linspace(0, len(shown) - 1, SAMPLES).astype(int))
    sample = fill_missing(stack[shown[picks]])
    if is_reversed(sample, scan):
        _checks.warn(
            "opposite rays agree only with the angles negated: the fan turned the other way"
        )
        scan = scan._with(-scan.angles)

    def read(some: Array) -> Array:
        return np.concatenate([bin_pixels(stack[shown[one]], len(one), axis=0) for one in some])

    places, estimates = by_height(stack[shown[picks]], picks[:, None], read, len(shown), scan)
    heights = np.interp(places, range(len(shown)), shown)
    found, half = consensus(estimates), (len(stack) - 1) / 2
    if line := tilt(heights - half, estimates, len(stack)):
        found = replace(found, center=line[0])
        if (lean := abs(line[1]) * half) > 1:
            _checks.warn(
                f"the axis leans: at the ends of the stack it lies {lean:.1f} pixels aside"
            )
    found = decide(found, scan, interior=None if find_air(sample) else sample)
    if not found.score:
        raise ValueError("the sinogram does not show where the rotation axis is: give the center")
    if off := found.uncertainty(bins):
        _checks.warn(
            f"the axis at {found.center:.1f} may be off by {off:.0f} pixels: check the image"
        )
    return found.center


def _rows_that_show(stack: Array) -> Array:
    """The indices of the slices with much contrast, or of all if they are few."""
    if len(stack) <= SAMPLES:
        return np.arange(len(stack))
    known = (one[np.isfinite(one)] for one in stack)
    contrast = np.array([values.std() if values.size else 0 for values in known])
    return np.flatnonzero(contrast >= 0.5 * contrast.max())

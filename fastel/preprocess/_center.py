"""The position of the rotation axis, from the consistency of a sinogram with its mirror image.

About the true axis, ``p(angle + pi, t) = p(angle, -t)``. So each scan can be split into rows that
must be odd in ``t`` and rows that must be even. A full turn gives them as the difference and the
sum of opposite views. Half a turn gives them as what a fit by even, or by odd, harmonics of the
angle leaves over, since the even part of a sinogram has only even harmonics, up to an order set
by the object's size. The axis is where these symmetries hold best.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._geometry import CircularScan, FanBeam
from fastel.preprocess._frames import bin_pixels, sinograms
from fastel.preprocess._pixels import fill_missing
from fastel.preprocess._stripes import remove_stripes
from fastel.preprocess._symmetry import Symmetry

_MAX_VIEWS = 480  # neighbouring views are averaged down to this many
_MAX_SLICES = 7


def find_center(sinogram: ArrayLike, angles: ArrayLike | CircularScan) -> float:
    """Find the rotation axis to a fraction of a pixel.

    Scans may cover half or a full turn, in any order of views, and be noisy or truncated. In a
    full turn the axis may lie near the edge of the detector.

    Parameters
    ----------
    sinogram : (views, detectors) or (slices, views, detectors) array_like
        Line integrals. NaN marks a missing value. Up to seven slices of a stack are used.
    angles : (views,) array_like, ParallelBeam, FanBeam or Projector
        Angles in radians of a parallel-beam scan, or a geometry, whose own centre is ignored.

    Returns
    -------
    float
        The 0-based detector index of the axis, as ``center=`` of a geometry takes it.

    Raises
    ------
    ValueError
        If the data do not show where the axis is, as when they hold only noise.

    Warns
    -----
    UserWarning
        If they show it only roughly, as when half a turn sees a small part of a smooth object.

    References
    ----------
    The test for half a turn follows the idea of N. T. Vo et al., "Reliable method for calculating
    the center of rotation in parallel-beam tomography", Optics Express 22 (2014) 19078.
    """
    stack = sinograms("sinogram", sinogram)
    stack = stack.reshape(-1, *stack.shape[-2:])
    geometry = getattr(angles, "geometry", angles)
    if hasattr(geometry, "vectors"):
        raise TypeError("find_center needs a circular scan: angles, a ParallelBeam or a FanBeam")
    theta = geometry.angles if isinstance(geometry, CircularScan) else _checks.angles(geometry)
    views, bins = stack.shape[1:]
    if len(theta) != views or getattr(geometry, "n_detectors", bins) != bins:
        raise ValueError(
            f"sinogram has {views} views of {bins} detectors, which does not fit {len(theta)} "
            f"angles of {getattr(geometry, 'n_detectors', bins)} detectors"
        )
    if views < 2 or bins < 8:
        raise ValueError(f"sinogram is too small to show its axis: {views} x {bins}")
    focus = np.inf  # the distance from the source to the detector, in bins
    if isinstance(geometry, FanBeam):
        focus = (geometry.source_origin + geometry.origin_detector) / geometry.detector_spacing
    if len(stack) > _MAX_SLICES:
        contrast = np.array([np.std(one, where=np.isfinite(one)) for one in stack])
        usable = np.flatnonzero(~(contrast < 0.5 * np.nanmax(contrast)))
        stack = stack[np.unique(usable[np.linspace(0, len(usable) - 1, _MAX_SLICES).astype(int)])]
    found = np.array([_locate(one, theta, focus) for one in stack])
    centers, weights, doubts = found[found[:, 1] > 1].T
    if not len(centers):
        raise ValueError("the sinogram does not show where the rotation axis is: give the center")
    middle = centers[np.argmin(np.abs(centers - centers[:, None]) @ np.log(weights))]
    near = np.abs(centers - middle) < 1
    center = float(np.average(centers[near], weights=weights[near]))
    if (doubt := doubts[near].min()) > 2:
        _checks.warn(f"the axis at {center:.1f} may be off by {doubt:.0f} pixels: check the image")
    return center


def _locate(sinogram: Array, angles: Array, focus: float) -> tuple[float, float, float]:
    """The axis of one slice, how clearly it stands out (above 1 is more than chance), and how far
    the ways of finding it disagree."""
    values = remove_stripes(fill_missing(sinogram), width=2).astype(float)
    if np.ptp(values) == 0:
        return np.nan, 0.0, 0.0
    values, angles = _in_order(values / np.ptp(values), angles)
    if angles[-1] + np.diff(angles).max(initial=0) < np.deg2rad(165):
        return (*_fit_centroids(values, angles), 0.0) if np.isinf(focus) else (np.nan, 0.0, 0.0)
    index = np.arange(values.shape[1])
    center, clarity = float(index.mean()), 0.0
    # A fan's rays depend on the axis, but a wrong guess does little more than turn the object.
    for _ in range(1 if np.isinf(focus) else 2):
        splits = _split(values - values.mean(), angles, np.arctan((index - center) / focus))
        places, scores = zip(*(split.search() for split in splits), strict=True)
        refined = np.array([s.refine(place) for s, place in zip(splits, places, strict=True)])
        center, clarity = float(refined[np.argmax(scores)]), max(scores)
    rivals = refined[np.array(scores) > max(1, clarity / 3)]
    return center, clarity, float(np.abs(rivals - center).max(initial=0))


def _fit_centroids(values: Array, angles: Array) -> tuple[float, float]:
    """On a short arc no view has a mirror image, but a whole object's centroid still circles."""
    edge = max(2, values.shape[1] // 32)
    mass = values - np.median(np.hstack([values[:, :edge], values[:, -edge:]]))
    sums = mass.sum(axis=1)
    ends = max(abs(mass[:, :edge].mean()), abs(mass[:, -edge:].mean()))
    if len(angles) < 5 or not sums.std() < 0.1 * sums.mean() or ends > 0.1 * mass.mean():
        return np.nan, 0.0
    design = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    centroids, solver = mass @ np.arange(mass.shape[1]) / sums, np.linalg.pinv(design)
    fit = solver @ centroids
    error = np.std(centroids - design @ fit, ddof=3) * np.linalg.norm(solver[0])
    return float(fit[0]), float(1 / (error + 1e-3))


def _in_order(values: Array, angles: Array) -> tuple[Array, Array]:
    """Sort the views around the circle, from the end of the widest gap, and thin them."""
    wrapped = np.sort(angles % (2 * np.pi))
    start = wrapped[(np.diff(wrapped, append=wrapped[0] + 2 * np.pi).argmax() + 1) % len(wrapped)]
    angles = (angles - start + 1e-6) % (2 * np.pi)
    order = np.argsort(angles)
    values, angles = values[order], angles[order]
    firsts = np.flatnonzero(np.diff(angles, prepend=-1) > 1e-5)  # merge repeats of a view
    firsts = firsts[:: -(-len(firsts) // _MAX_VIEWS)]
    sizes = np.diff(firsts, append=len(angles))
    return np.add.reduceat(values, firsts) / sizes[:, None], np.add.reduceat(angles, firsts) / sizes


def _split(values: Array, angles: Array, fan: Array) -> list[Symmetry]:
    """The ways to split the scan. `fan` is the angle of each bin's ray to the central one."""
    steps = np.diff(angles)
    slack = 0.01 * float(np.median(steps))
    if len(angles) > 2 and 2 * np.pi - angles[-1] < min(2.5 * steps.max(), 0.6 * np.pi):
        closed = np.concatenate([angles - 2 * np.pi, angles, angles + 2 * np.pi])
        first = angles[angles < np.pi - slack]
        return [_opposite_views(np.tile(values, (3, 1)), closed, first, fan)]
    covered = angles[(angles + fan.min() > -slack) & (angles + fan.max() < angles[-1] + slack)]
    first = covered[covered + np.pi + fan.max() < angles[-1] + slack]
    if len(first) > len(angles) // 8:
        return [_opposite_views(values, angles, first, fan)]
    if fan.any() and len(covered) > 2:
        values, angles = _parallel_views(values, angles, covered, fan), covered
    return _harmonics(values, angles)


def _parallel_views(values: Array, angles: Array, wanted: Array, fan: Array) -> Array:
    """Interpolate the rays that run in the `wanted` directions."""
    place = np.interp(wanted[:, None] + fan, angles, np.arange(len(angles)))
    below = np.minimum(place.astype(int), len(angles) - 2)
    low, high = (np.take_along_axis(values, below + at, axis=0) for at in (0, 1))
    return low + (place - below) * (high - low)


def _opposite_views(values: Array, angles: Array, first: Array, fan: Array) -> Symmetry:
    front, back = (
        bin_pixels(_parallel_views(values, angles, first + turn, fan), -(-len(first) // 64), axis=0)
        for turn in (0, np.pi)
    )
    return Symmetry(front - back, front + back, np.full(len(front), np.inf), full_turn=True)


def _harmonics(values: Array, angles: Array) -> list[Symmetry]:
    """Expand the views in orthonormal bases that span ever more even, or odd, harmonics."""
    index = np.arange(len(angles))
    even_orders, odd_orders = 2 * ((index + 1) // 2), 2 * (index // 2) + 1
    rests = []
    for orders in (even_orders, odd_orders):
        basis = np.cos(np.outer(angles, orders) - np.pi / 2 * (index % 2))
        rests.append(np.linalg.qr(basis)[0].T @ values)
    # At frequency k, an object of radius r has harmonics up to about k r.
    limit = (even_orders - 3) / (0.6 * values.shape[1])
    # It may also be far larger than the detector. Its slopes then show the detail that a window
    # would smear its smooth bulk over. The slope of an even row is odd.
    slopes = [np.gradient(rest, axis=1) for rest in rests]
    return [
        Symmetry(rests[0], rests[1], limit, full_turn=False),
        Symmetry(slopes[1], slopes[0], limit / 3, full_turn=False),
    ]

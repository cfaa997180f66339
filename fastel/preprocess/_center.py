"""The position of the rotation axis, from a sinogram's mirror symmetry and its centroids."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastel import _checks
from fastel._checks import Array
from fastel._geometry.angles import checked_angles
from fastel._geometry.planar import CircularScan, FanBeam
from fastel._runtime.threads import each
from fastel.preprocess._frames import bin_pixels, sinograms
from fastel.preprocess._parity import split_by_parity
from fastel.preprocess._pixels import fill
from fastel.preprocess._stripes import subtract_stripes

_MAX_VIEWS = 480  # neighbouring views are averaged down to this many
_MAX_BINS = 400  # and bins to fewer than this, as only low frequencies are compared
_MAX_SLICES = 7
_CLEAR = 2  # a score over chance that no other place is likely to beat
_UNEVEN_AIR = 1e-3  # of the detector: how far it may move a centroid


class Sighting(NamedTuple):
    """An estimate of the axis."""

    center: float
    clarity: float  # above 1 is more than chance
    doubt: float  # how far the ways of finding it disagree, in bins
    error: float  # the standard error that noise leaves, in bins

    def uncertainty(self, bins: int) -> float:
        """How far it may be off, if that is enough to show in an image; else zero."""
        off = max(self.doubt, self.error if np.isfinite(self.error) else 0)
        return off if off > max(2, bins / 250) else 0.0


_UNSEEN = Sighting(np.nan, 0.0, 0.0, np.inf)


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
    theta = geometry.angles if isinstance(geometry, CircularScan) else checked_angles(geometry)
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
        known = (one[np.isfinite(one)] for one in stack)
        contrast = np.array([values.std() if values.size else 0 for values in known])
        usable = np.flatnonzero(contrast >= 0.5 * contrast.max())
        stack = stack[np.unique(usable[np.linspace(0, len(usable) - 1, _MAX_SLICES).astype(int)])]
    found = consensus(each(lambda one: locate(one, theta, focus), stack))
    if found is None:
        raise ValueError("the sinogram does not show where the rotation axis is: give the center")
    if off := found.uncertainty(bins):
        _checks.warn(
            f"the axis at {found.center:.1f} may be off by {off:.0f} pixels: check the image"
        )
    return found.center


def consensus(sightings: list[Sighting]) -> Sighting | None:
    """The axis that most slices agree on; None if none shows it."""
    found = np.array(sightings)
    centers, clarities, doubts, errors = found[found[:, 1] > 1].T
    if not len(centers):
        return None
    middle = centers[np.argmin(np.abs(centers - centers[:, None]) @ np.log(clarities))]
    near = np.abs(centers - middle) < np.maximum(1, 3 * errors)
    weights = 1 / (errors[near] ** 2 + 0.02**2)  # nothing is known to better than a 50th of a bin
    center = float(np.average(centers[near], weights=weights + 1e-9))
    error = float((weights.sum() + 1e-9) ** -0.5)
    return Sighting(center, float(clarities[near].max()), float(doubts[near].min()), error)


def locate(sinogram: Array, angles: Array, focus: float = np.inf) -> Sighting:
    """The axis of one slice. `focus` is the distance from the source to the detector, in bins."""
    factor = 1 + sinogram.shape[1] // _MAX_BINS
    values, angles = _in_order(sinogram, angles)
    values = np.array(bin_pixels(values, factor) if factor > 1 else values)
    fill(values)
    if np.ptp(values) == 0 or values.shape[1] < 8:
        return _UNSEEN
    values = ((values - values.mean()) / np.ptp(values)).astype(np.float32)
    subtract_stripes(values, 2, None)
    centroids = _by_centroids(values, angles) if np.isinf(focus) else _UNSEEN
    found = _UNSEEN
    if angles[-1] + np.diff(angles).max(initial=0) >= np.deg2rad(165):
        found = _by_symmetry(values, angles, focus / factor, whole=centroids.clarity > _CLEAR)
    found = _combined(found, centroids, _UNEVEN_AIR * values.shape[1])
    center = (found.center + 0.5) * factor - 0.5
    return Sighting(center, found.clarity, found.doubt * factor, found.error * factor)


def _combined(symmetry: Sighting, centroids: Sighting, bias: float) -> Sighting:
    """Weight by inverse variance. Centroids stand noise better, and symmetry real data's flaws."""
    if centroids.clarity <= 1 or symmetry.clarity <= 1 or np.isinf(symmetry.error):
        return centroids if centroids.clarity > 1 else symmetry
    gap, variance = centroids.center - symmetry.center, centroids.error**2 + bias**2
    total = variance + symmetry.error**2
    if gap**2 > 5**2 * total:
        return symmetry if symmetry.clarity > 2 * _CLEAR else centroids
    share = symmetry.error**2 / total
    doubt = symmetry.doubt * (1 - share)
    return Sighting(
        symmetry.center + share * gap, symmetry.clarity, doubt, (share * variance) ** 0.5
    )


def _by_symmetry(values: Array, angles: Array, focus: float, whole: bool) -> Sighting:
    """`whole` says that the object is known to stay within the detector."""
    index = np.arange(values.shape[1])
    center = float(index.mean())
    # A fan's rays depend on the axis, but a wrong guess does little more than turn the object.
    for _ in range(1 if np.isinf(focus) else 2):
        splits = split_by_parity(values, angles, np.arctan((index - center) / focus))
        splits = splits[:1] if whole else splits
        # A full turn is quick to search, and its axis may lie where a rough search sees nothing.
        found = [one.search(None if one.full_turn else one.rough_place()[0]) for one in splits]
        if max(score for _, score in found) < _CLEAR and not splits[0].full_turn:
            found = [split.search() for split in splits]
        clarity = max(score for _, score in found)
        candidates = {
            score: split.refine(place)
            for split, (place, score) in zip(splits, found, strict=True)
            if score == clarity or score > max(1, clarity / 3)
        }
        center, error = candidates[clarity]
    doubt = max(abs(other - center) for other, _ in candidates.values())
    return Sighting(center, clarity, doubt, error)


def _by_centroids(values: Array, angles: Array) -> Sighting:
    """A whole object's centroid circles the axis, even where no view has a mirror image."""
    from scipy.ndimage import maximum_filter, uniform_filter

    bins = values.shape[1]
    edge = max(2, bins // 32)
    mass = values - (values[:, :edge].mean() + values[:, -edge:].mean()) / 2
    ends = abs(mass[:, :edge].mean())
    if len(angles) < 5 or ends > 0.1 * mass.mean():
        return _UNSEEN
    # The air adds only noise, and with the longest lever.
    smooth = uniform_filter(mass, 5)
    noise = np.hstack([smooth[:, 2 : 2 + edge], smooth[:, -2 - edge : -2]]).std()
    inside = maximum_filter(smooth > 4 * noise, 5)
    if abs(mass.sum(where=~inside)) < 0.02 * mass.sum():
        mass = mass * inside
    sums = mass.sum(axis=1, dtype=float)
    trend = uniform_filter(sums, max(1, len(sums) // 8))  # which is free of the noise
    if not (trend.std() < 0.1 * sums.mean() and sums.min() > 0):
        return _UNSEEN
    design = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    centroids, solver = mass @ np.arange(bins) / sums, np.linalg.pinv(design)
    fit = solver @ centroids
    error = float(np.std(centroids - design @ fit, ddof=3) * np.linalg.norm(solver[0]))
    return Sighting(float(fit[0]), 1 / (error + 1e-3), 0.0, error)


def _in_order(values: Array, angles: Array) -> tuple[Array, Array]:
    """Sort the views around the circle, from the end of the widest gap, and thin them."""
    wrapped = np.sort(angles % (2 * np.pi))
    start = wrapped[(np.diff(wrapped, append=wrapped[0] + 2 * np.pi).argmax() + 1) % len(wrapped)]
    angles = (angles - start + 1e-6) % (2 * np.pi)
    order = np.argsort(angles)
    angles = angles[order]
    firsts = np.flatnonzero(np.diff(angles, prepend=-1) > 1e-5)  # merge repeats of a view
    firsts = firsts[:: -(-len(firsts) // _MAX_VIEWS)]
    sizes = np.diff(firsts, append=len(angles))
    total = values[order[firsts]]
    for step in range(1, sizes.max()):
        total[sizes > step] += values[order[firsts[sizes > step] + step]]
    return total / sizes[:, None].astype(total.dtype), np.add.reduceat(angles, firsts) / sizes

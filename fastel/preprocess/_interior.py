"""Scans of a small part of a large object.

Most of each ray then lies outside the image, and that share would be drawn as a bright rim. So the
uniform cylinder that fits the mean view is replaced by one of the same material that just fills
the solver's margin. What differs from a cylinder, which is all that is of interest, stays as it is.

Detail far outside sweeps through the views faster than anything in the margin can, and a solver
would imitate it with wild values at the rim. FBP ignores it. So at low frequencies, the views are
made those that their FBP projects to.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fastel._checks import Array
from fastel._geometry.angles import is_half_turn
from fastel._geometry.planar import CircularScan, binned_index
from fastel._projectors import Projector
from fastel._projectors.grid import REACH
from fastel._solvers.fbp import fbp
from fastel.preprocess._bins import shifted
from fastel.preprocess._coarse import BLUR
from fastel.preprocess._frames import bin_pixels

_LARGE = 1.7  # of the field of view: the radius of an object that the margin alone cannot hold
_BINS = 256  # that resolve the low frequencies, if the views do
_ROUND_TRIP = 1 / 3  # the variance, in bins squared, of the blur of FBP plus forward projection
_ENDS = 32  # the share of the detector at each end whose level is taken


@dataclass(frozen=True, eq=False)
class Exterior:
    """The line integrals of what lies beyond the margin."""

    profile: Array  # by bin
    by_view: Array  # by stored view: the slow change of the level, as when a slab tilts
    level: float  # of the detector's ends, in the slice that it was learnt from
    radius: float  # of the smaller cylinder, in bins
    coarse: Projector | None = None  # of the low frequencies, with the margin
    factor: int = 1  # of its bins

    @classmethod
    def of(cls, sinogram: Array, views: Array, count: int, center: float) -> Exterior | None:
        """Learn from a slice at some of `count` stored views. None if the object is not large."""
        from scipy.ndimage import gaussian_filter1d

        t = np.arange(sinogram.shape[1]) - center
        field, mean, ends = np.abs(t).max() + 0.5, sinogram.mean(axis=0), _ends(sinogram)
        if not mean.min() > 0.6 * mean.max():
            return None
        # A cylinder's projection, squared, is 4 mu^2 (R^2 - t^2).
        slope, top = np.polyfit(t**2, mean.astype(float) ** 2, 1)
        curvature, radius = max(-slope, 0), REACH * field
        if top < curvature * (_LARGE * field) ** 2:
            return None
        if slope > 0:
            top = mean.mean() ** 2
        profile = np.sqrt(top - curvature * t**2) - np.sqrt(curvature * (radius**2 - t**2))
        by_view = np.zeros(count, np.float32)
        by_view[views] = gaussian_filter1d(ends - ends.mean(), len(views) / 20, mode="nearest")
        return cls(profile.astype(np.float32), by_view, float(ends.mean()), radius)

    def for_solver(self, geometry: CircularScan) -> Exterior:
        """The same, which also removes the far detail, if the views surround the object."""
        if not is_half_turn(geometry.angles):
            return self
        factor = max(2, -(-geometry.n_detectors // min(_BINS, geometry.n_views)))
        side = 2 * int(np.ceil(self.radius / factor))
        return replace(self, coarse=Projector(geometry._binned(factor), side), factor=factor)

    def remove(self, sinogram: Array, views: Array) -> None:
        """Correct one slice in place. One that holds less of the object loses as much less."""
        share = np.float32(_ends(sinogram).mean() / self.level)
        sinogram -= share * self.profile
        sinogram -= share * self.by_view[views, None]
        if self.coarse is not None:
            sinogram -= _far_detail(sinogram, self.coarse, self.factor)


def _far_detail(sinogram: Array, A: Projector, factor: int) -> Array:
    from scipy.ndimage import gaussian_filter1d

    low = bin_pixels(sinogram, factor)
    far = gaussian_filter1d(low, np.sqrt(BLUR**2 + _ROUND_TRIP), mode="nearest")
    far -= gaussian_filter1d(A.forward(fbp(low, A)), BLUR, mode="nearest")
    return shifted(far, np.zeros(1), binned_index(np.arange(sinogram.shape[1]), factor))


def _ends(sinogram: Array) -> Array:
    width = max(1, sinogram.shape[1] // _ENDS)
    return (sinogram[:, :width].mean(axis=1) + sinogram[:, -width:].mean(axis=1)) / 2

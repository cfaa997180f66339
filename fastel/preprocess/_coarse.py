"""Small, smooth copies of sinograms, and the image that fits them best.

At low frequencies a scan has far more views than it needs, so no image can fit data whose
geometry is wrong. That takes milliseconds to see, whatever the scan's size.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastel._checks import Array
from fastel._geometry.angles import is_full_turn
from fastel._geometry.planar import CircularScan
from fastel._projectors import Projector
from fastel.preprocess._counts import local_noise
from fastel.preprocess._frames import bin_pixels

BLUR = 1.0  # in coarse bins: the Gaussian after which pixels model any object
_ITERATIONS = 20
_RAMP_END = 0.15  # cycles a pixel: few views sample higher frequencies evenly
_MARGIN = 1.6  # the grid's width over the field's, for an object that leaves the field
_HELD_BACK = 0.1  # of each view's free change, which keeps what the data hardly fix from wandering


def rms(values: Array) -> float:
    """The root of the mean square."""
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


def field_width(geometry: CircularScan) -> int:
    """In bins: the detector's width, or the larger field of a full turn about an offset axis."""
    bins = geometry.n_detectors
    offset = abs(geometry.center - (bins - 1) / 2)
    wider = is_full_turn(geometry.angles) and offset > 0.05 * bins
    return bins + 2 * math.ceil(offset) * wider


@dataclass(frozen=True, eq=False)
class Coarse:
    """Binned and blurred (slices, views, bins) line integrals."""

    data: Array
    geometry: CircularScan
    factor: int  # bins that were merged
    noise: float  # its standard deviation in `data`
    truncated: bool  # the object leaves the field of view
    used: Array | None = None  # marks the rays that count, if not all do

    @classmethod
    def of(cls, sinograms: Array, geometry: CircularScan, bins: int) -> Coarse:
        """Reduce a stack to at most so many bins."""
        from scipy.ndimage import gaussian_filter1d

        factor = -(-geometry.n_detectors // bins)
        geometry = geometry._binned(factor)
        data = gaussian_filter1d(bin_pixels(sinograms, factor), BLUR, mode="nearest")
        # Bins half as wide show the noise with less of the object in it.
        finer = -(-factor // 2)
        tiles = np.concatenate([local_noise(bin_pixels(one, finer))[1] for one in sinograms])
        variance = np.minimum(tiles, 8 * np.median(tiles)).mean() * finer / factor
        noise = float(np.sqrt(variance / (2 * np.sqrt(np.pi) * BLUR)))
        ends = np.sqrt(np.mean(data[..., [0, -1]] ** 2, axis=(0, 1)))
        if is_full_turn(geometry.angles) and field_width(geometry) > geometry.n_detectors:
            ends = ends[[0 if 2 * geometry.center > geometry.n_detectors else 1]]  # the far one
        return cls(data, geometry, factor, noise, bool(ends.max() > 0.03 * rms(data) + 2 * noise))

    def views(self, index: Array | slice) -> Coarse:
        """Some of the views."""
        geometry = self.geometry._with(self.geometry.angles[index])
        used = None if self.used is None else self.used[:, index]
        return replace(self, data=self.data[:, index], geometry=geometry, used=used)

    @cached_property
    def projector(self) -> Projector:
        """On a grid that holds the object."""
        bins, center = self.geometry.n_detectors, self.geometry.center
        width = 2 * max(center + 0.5, bins - 0.5 - center)
        return Projector(self.geometry, int(width * (_MARGIN if self.truncated else 1)) + 3)

    def levelled(self, values: Array) -> Array:
        """The values without each view's mean, if there is no air to show what it should be."""
        if self.used is None:
            return values - values.mean(axis=2, keepdims=True) if self.truncated else values
        count = np.maximum(self.used.sum(axis=2, keepdims=True, dtype=values.dtype), 1)
        mean = (values * self.used).sum(axis=2, keepdims=True) / count
        return (values - mean * self.truncated) * self.used

    def fit(self, free: Free, start: Array | None = None, where: Array | None = None) -> Array:
        """The images whose projections come closest to the data, but for the `free` changes.

        They differ from `start` mostly `where` that is large.
        """
        from scipy.fft import irfft2, rfft2
        from scipy.sparse.linalg import LinearOperator, lsqr

        A, data = self.projector, self.data
        shape, side = (len(data), *A.image_shape), A.image_shape[0]
        x = np.arange(side) - (side - 1) / 2
        scale = (np.hypot(x, x[:, None]) <= side / 2) * (np.float32(1) if where is None else where)
        # The root of the ramp filter, on each side, makes low frequencies all converge alike.
        frequency = np.hypot(np.fft.rfftfreq(side), np.fft.fftfreq(side)[:, None])
        root = np.sqrt(np.clip(frequency, 0.5 / side, _RAMP_END)).astype(np.float32)

        def sharpen(images: Array) -> Array:
            return irfft2(rfft2(images.reshape(shape)) * root, shape[1:])

        def rest(values: Array) -> Array:
            return free.without(self.levelled(values.reshape(data.shape)))

        operator = LinearOperator(
            (data.size, int(np.prod(shape))),
            matvec=lambda images: rest(A.forward(scale * sharpen(images))).ravel(),
            rmatvec=lambda values: sharpen(scale * A.adjoint(rest(values))).ravel(),
            dtype=np.float32,
        )
        wanted = rest(data if start is None else self.residual(start)).ravel()
        change = scale * sharpen(lsqr(operator, wanted, atol=0, btol=0, iter_lim=_ITERATIONS)[0])
        return change if start is None else start + change

    def residual(self, images: Array) -> Array:
        """What the images leave unexplained."""
        return self.levelled(self.data - self.projector.forward(images))

    @cached_property
    def slope(self) -> Array:
        """How the data change as each view is read one coarse bin further on."""
        return self.levelled(np.gradient(self.data, axis=2))


@dataclass(frozen=True, eq=False)
class Free:
    """Changes, as (k, slices, views, bins), that a fit may make to the data in any amounts."""

    changes: Array
    by_view: bool  # each view has amounts of its own

    @cached_property
    def _inverse(self) -> Array:
        gram = self._summed(np.einsum("ksvb,lsvb->vkl", self.changes, self.changes, dtype=float))
        # A view that hardly changes, such as an empty one, gets no large amount.
        usual = np.einsum("vkk->k", gram) / len(gram)
        return np.linalg.inv(gram + np.diag(1e-3 * usual + 1e-30)).astype(np.float32)

    def _summed(self, of_views: Array) -> Array:
        return of_views if self.by_view else of_views.sum(axis=0, keepdims=True)

    def amounts(self, values: Array) -> Array:
        """The (k, views) or (k, 1) amounts that fit the values best."""
        products = self._summed(np.einsum("ksvb,svb->vk", self.changes, values))
        return np.einsum("vkl,vl->kv", self._inverse, products)

    def without(self, values: Array) -> Array:
        """The values less nearly all that the changes explain."""
        amounts = (1 - _HELD_BACK * self.by_view) * self.amounts(values)
        return values - (self.changes * amounts[:, None, :, None]).sum(axis=0)

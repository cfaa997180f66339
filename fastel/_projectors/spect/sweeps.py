"""The tables that the SPECT kernels need, and the order in which they run."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from fastel import _checks
from fastel._checks import Array
from fastel._projectors.spect import kernels
from fastel._runtime import simd
from fastel._runtime.threads import thread_count

_REACH = 3.0  # sigmas; what is cut off is made up for in the filter's variance
_LAYER_BYTES = 2**24  # views go in batches, so that their layers stay in the last cache


@dataclass(frozen=True, eq=False)
class Camera:
    """A parallel-hole camera's orbit and response. Lengths are in pixels."""

    angles: Array
    radii: Array
    bins: int
    center: float
    slope: float
    intercept: float
    slice_spacing: float
    """Infinite if the slices are independent."""

    def subset(self, views: Array) -> Camera:
        """The same camera in some of its positions."""
        return replace(self, angles=self.angles[views], radii=self.radii[views])


@functools.lru_cache(maxsize=1024)
def gaussian_taps(variance: float) -> Array:
    """Half of a sampled Gaussian, whose sum is one and whose variance is exact, however small."""
    squares = np.arange(np.ceil(_REACH * np.sqrt(variance)) + 1) ** 2
    low, high = 0.0, 1.0
    for _ in range(40):  # the variance grows with the ratio of the first two taps
        ratio = (low + high) / 2
        taps = ratio**squares / (2 * np.sum(ratio**squares) - 1)
        low, high = (ratio, high) if 2 * squares @ taps < variance else (low, ratio)
    return taps


def interleaved(images: Array) -> Array:
    """A stack in the kernels' layout. Its rows are of odd length, so that columns cache well."""
    slices, rows, columns = images.shape
    lanes = simd.lanes(images.dtype)
    volume = simd.aligned_zeros((-(-slices // lanes), rows, columns | 1, lanes), images.dtype)
    kernels.interleave(_checks.native(images, images.dtype), volume, True)
    return volume


class Sweeps:
    """Projects stacks of one slice shape, through an `interleaved` map of attenuation per pixel."""

    def __init__(self, camera: Camera, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._camera, self._shape, self._dtype = camera, shape, dtype
        rows, columns = shape
        cos, sin = np.cos(camera.angles), np.sin(camera.angles)
        left, top = -(columns - 1) / 2, (rows - 1) / 2
        # Each is a value at the first pixel, its step down the rows, and its step along a row.
        position = np.stack([camera.center + left * cos + top * sin, -sin, cos], axis=1)
        depth = np.stack([camera.radii + left * sin - top * cos, cos, sin], axis=1)
        deepest = np.max(camera.radii + np.abs(left * sin) + np.abs(top * cos))
        self._taps, self._reach = _filters(camera, float(deepest), dtype)
        self._border = self._taps.shape[2] + 2  # beyond the filters' reach, three bins are lost
        position[:, 0] += self._border
        self._by_rows = np.abs(cos) >= np.abs(sin)
        for table in (position, depth):
            table[~self._by_rows] = table[~self._by_rows][:, [0, 2, 1]]
        sigma = camera.slope * depth + [camera.intercept, 0, 0]
        self._views = np.column_stack([position, sigma, np.sign(depth[:, 1])])

    def forward(self, images: Array, mu: Array, gain: float) -> Array:
        """``gain`` times the sums along the rays."""
        volume = interleaved(images)
        data = np.empty((len(images), len(self._views), self._camera.bins), self._dtype)
        for chosen, frame, layers in self._batches(volume):
            views = self._views[chosen]
            kernels.sweep(False)(volume, mu, frame, views, self._camera.intercept, layers)
            kernels.blur(False)(layers, self._taps, self._reach, gain, chosen, data)
        return data

    def adjoint(self, data: Array, mu: Array, gain: float) -> Array:
        """The transpose of `forward`."""
        data = _checks.native(data, self._dtype)
        images = np.zeros((len(data), *self._shape), self._dtype)
        volume = interleaved(images)
        for chosen, frame, layers in self._batches(volume):
            views = self._views[chosen]
            kernels.blur(True)(layers, self._taps, self._reach, gain, chosen, data)
            kernels.sweep(True)(volume, mu, frame, views, self._camera.intercept, layers)
        kernels.interleave(images, volume, False)
        return images

    def _batches(self, volume: Array) -> list[tuple[Array, Array, Array]]:
        """Views that sweep the same way, with their frame and room for their layers."""
        (rows, columns), (groups, _, pitch, lanes) = self._shape, volume.shape
        shape = (groups, self._taps.shape[1], self._camera.bins + 2 * self._border, lanes)
        threads = thread_count()
        count = threads * max(_LAYER_BYTES // int(threads * np.prod(shape) * volume.itemsize), 1)
        layers = simd.aligned_zeros((min(count, len(self._views)), *shape), self._dtype)
        frames = {
            True: np.array([rows, columns, pitch * lanes, lanes]),
            False: np.array([columns, rows, lanes, pitch * lanes]),
        }
        return [
            (chosen, frame, layers[: len(chosen)])
            for by_rows, frame in frames.items()
            if len(views := np.flatnonzero(self._by_rows == by_rows))
            for chosen in np.split(views, range(count, len(views), count))
        ]


def _filters(camera: Camera, deepest: float, dtype: np.dtype) -> tuple[Array, Array]:
    """Each layer's filters along the bins and the slices, and how far they reach."""
    first, last = np.sqrt([camera.intercept, camera.intercept + camera.slope * deepest])
    # The margin allows for rounding in the kernel.
    count = int((last - first) / kernels.LAYER_STEP + 0.01) + 2 if camera.slope else 1
    variances = (first + kernels.LAYER_STEP * np.arange(count)) ** 4
    left = [
        np.maximum(variances - kernels.FOOTPRINT_VARIANCE, 0),
        variances / camera.slice_spacing**2,
    ]
    filters = [[gaussian_taps(float(variance)) for variance in axis] for axis in left]
    reach = np.array([[len(taps) - 1 for taps in axis] for axis in filters])
    table = np.zeros((*reach.shape, reach.max() + 1), dtype)
    for axis, layer in np.ndindex(reach.shape):
        table[axis, layer, : reach[axis, layer] + 1] = filters[axis][layer]
    return table, reach

"""SPECT kernels. A vector holds one pixel of a *group* of slices, so one weight serves them all.

A view sweeps the image line by line, away from the camera. Each voxel's photons are attenuated, and
shared among three bins of two *layers*: planes of the detector that each stand for one width of the
blur. The layers are then blurred and summed. Sharing out a voxel keeps its counts at any angle,
which sampling a turned image does not.

``volume`` is (groups, rows, pitch, lanes). So is ``mu``, unless one group serves all or it is
empty. ``layers`` is (views, groups, widths, bordered bins, lanes).
``frame`` holds the number of lines, their length, and the strides between lines and along one.
A row of ``views`` holds a voxel's bordered bin and its blur, each as a value
at the first voxel and its steps in those two directions, and then +1 if the first line is the
nearest to the camera, or -1.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastel import _checks
from fastel._checks import Array
from fastel._runtime import simd
from fastel._runtime import simd as v
from fastel._runtime.jit import Worker, inline, parallel, split
from fastel._runtime.threads import thread_count

LAYER_STEP = 0.075
"""Between the roots of adjacent layers' sigmas, in pixels: a blend of two is Gaussian to 2%."""
FOOTPRINT_VARIANCE = 0.25
"""The least that three bins can give wherever a voxel falls: that of a quadratic B-spline."""

_OPAQUE = 40.0  # an optical depth that lets nothing through, yet gives no denormal number
_APART = 5  # voxels this far apart share no bin, so neither waits for the other's store


@inline
def _transmission(depth: Any) -> Any:
    """``exp(-depth)``, to 3e-4 at a depth of 5, from the series of its eighth root."""
    x = v.minimum(depth, _OPAQUE) * 0.125
    series = v.fma(v.fma(v.fma(x, 1 / 120, 1 / 24), x, 1 / 6), x, 0.5)
    root = v.fma(v.fma(series, x, 1.0), x, 1.0)
    root *= root
    root *= root
    return 1.0 / (root * root)


@inline
def _attenuate(
    mu: Array, at: int, frame: Array, view: Array, line: int, depths: Array, passed: Array
) -> None:
    """Find what reaches the camera from each voxel of a line, and add the line to ``depths``.

    ``depths`` are the optical depths so far, along rays that lie one voxel apart on every line.
    """
    lanes, length = v.width(mu), 1 / abs(view[2])
    shift = frame[0] + line * view[1] / view[2]
    ray, high = int(shift) * lanes, v.zeros(mu) + (shift - int(shift))
    low, carried, left = 1.0 - high, v.zeros(mu), v.load(depths, ray)
    for i in range(frame[1]):
        own, right = v.load(mu, at + i * frame[3]) * length, v.load(depths, ray + lanes)
        v.store(passed, i * lanes, _transmission(v.fma(own, 0.5, v.fma(low, left, high * right))))
        v.store(depths, ray, v.fma(low, own, left + carried))
        ray, carried, left = ray + lanes, high * own, right
    v.store(depths, ray, left + carried)


@inline
def _locate(
    view: Array, line: int, count: int, least: float, bins: int, shares: Array, places: Array
) -> None:
    """For each voxel of a line: its first bin, its three bins' shares, and the far layer's."""
    lanes, room, span = v.width(shares), len(places), abs(view[2])
    for i in range(0, count, lanes):
        along = v.iota(shares) + i
        position = v.fma(along, view[2], view[0] + line * view[1])
        position = v.minimum(v.maximum(position, 1.0), bins - 2.0)
        nearest = v.floor(position + 0.5)
        offset = position - nearest
        sigma = v.maximum(v.fma(along, view[5], view[3] + line * view[4]), least)
        layer = (v.sqrt(sigma) - v.sqrt(v.zeros(shares) + least)) * (1 / LAYER_STEP)
        # A sharp camera sees the voxel's own shadow. With enough blur, a spline is part of it.
        spline = v.minimum(sigma * sigma * (1 / FOOTPRINT_VARIANCE), 1.0)
        shadow, overhang = (1.0 - spline) * (1 / span), (span - 1) / 2
        low, high = 0.5 - offset, 0.5 + offset
        low = v.fma(spline * 0.5, low * low, shadow * v.maximum(overhang - offset, 0.0))
        high = v.fma(spline * 0.5, high * high, shadow * v.maximum(overhang + offset, 0.0))
        v.store(shares, i, low)
        v.store(shares, room + i, 1.0 - low - high)
        v.store(shares, 2 * room + i, high)
        v.store(shares, 3 * room + i, layer - v.floor(layer))
        v.store(places, i, v.fma(v.floor(layer), bins, nearest - 1.0))


@inline
def _deposit(layers: Array, at: int, shares: Array, i: Any, value: Any) -> None:
    for tap in range(3):
        place = at + tap * v.width(layers)
        v.store(layers, place, v.fma(shares[tap, i], value, v.load(layers, place)))


@inline
def _collect(layers: Array, at: int, shares: Array, i: Any) -> Any:
    value = shares[0, i] * v.load(layers, at)
    for tap in range(1, 3):
        value = v.fma(shares[tap, i], v.load(layers, at + tap * v.width(layers)), value)
    return value


@inline
def _start(array: Array) -> int:
    """The first index at which vectors do not straddle cache lines."""
    return int(-np.intp(array.ctypes.data) % v.REGISTER_BYTES // array.itemsize)


@inline
def _clear(array: Array, start: int, count: int) -> None:
    for at in range(start, start + count, v.width(array)):
        v.store(array, at, v.zeros(array))


@functools.cache
def sweep(adjoint: bool) -> Any:
    """The kernel that fills the layers from the volume, or adds them to it.

    A task owns what it writes: a view of a group forwards, and lines of a group in the adjoint.
    """

    @parallel
    def sweep_lines(
        worker: Worker,
        volume: Array,
        mu: Array,
        frame: Array,
        views: Array,
        least: float,
        layers: Array,
    ) -> None:
        n_views, groups, widths, bins, _ = layers.shape
        lanes, lines, count = v.width(volume), frame[0], frame[1]
        places = np.empty(count + lanes, np.int32)
        shares = np.empty((4, len(places)), volume.dtype)
        scratch = np.ones((2 * lines + 2 * count + 3) * lanes, volume.dtype)
        passed, depths = scratch[_start(scratch) :], scratch[_start(scratch) + count * lanes :]
        plane, owned = bins * lanes, split(worker, groups * (lines if adjoint else n_views))
        for task in range(groups * n_views):
            group, index = task // n_views, task % n_views
            first, last = 0, lines
            if adjoint:
                first = max(owned.start - group * lines, 0)
                last = min(owned.stop - group * lines, lines)
            if first >= last or not (adjoint or owned.start <= task < owned.stop):
                continue
            view, base = views[index], (index * groups + group) * widths * plane
            _clear(depths, 0, (2 * lines + count + 2) * lanes)
            if not adjoint:
                _clear(layers, base, widths * plane)
            for line in range(last) if view[6] > 0 else range(lines - 1, first - 1, -1):
                at = group * (volume.size // groups) + line * frame[2]
                if mu.size:
                    _attenuate(mu, at % mu.size, frame, view, line, depths, passed)
                if not first <= line < last:
                    continue
                _locate(view, line, count, least, bins, shares, places)
                for phase in range(1 if adjoint else _APART):
                    for step in range(phase, count, 1 if adjoint else _APART):
                        i, voxel = np.uint64(step), at + step * frame[3]
                        near, far = base + places[i] * lanes, shares[3, i]
                        reaching = v.load(passed, step * lanes)
                        if adjoint:
                            value = _collect(layers, near, shares, i)
                            if widths > 1:
                                other = _collect(layers, near + plane, shares, i)
                                value = v.fma(far, other - value, value)
                            v.store(volume, voxel, v.fma(reaching, value, v.load(volume, voxel)))
                        else:
                            value = reaching * v.load(volume, voxel)
                            if widths > 1:
                                _deposit(layers, near + plane, shares, i, far * value)
                                value = v.fma(-far, value, value)
                            _deposit(layers, near, shares, i, value)

    return sweep_lines


@inline
def _filtered(values: Array, at: int, stride: int, taps: Array, reach: int) -> Any:
    """A symmetric filter's output for one vector."""
    total = taps[0] * v.load(values, at)
    for k in range(1, reach + 1):
        pair = v.load(values, at - k * stride) + v.load(values, at + k * stride)
        total = v.fma(taps[np.uint64(k)], pair, total)
    return total


@functools.cache
def blur(adjoint: bool) -> Any:
    """The kernel that blurs the layers and sums them into the data, or the other way round.

    ``taps`` is (along bins or slices, widths, distance), and ``reach`` says where each filter ends.
    The layers belong to the views ``chosen`` of the data, which are multiplied by ``gain``.
    """

    @parallel
    def blur_layers(
        worker: Worker,
        layers: Array,
        taps: Array,
        reach: Array,
        gain: float,
        chosen: Array,
        data: Array,
    ) -> None:
        n_views, groups, widths, wide, _ = layers.shape
        slices, _, bins = data.shape
        lanes, border, cast = v.width(data), (wide - bins) // 2, data.dtype.type
        # Two planes hold the slices of each bin in a row, with zeros wherever a filter reaches.
        pitch = (groups + taps.shape[2] // lanes + 1) * lanes
        start, size = 2 * border * pitch, (bins + 4 * border + 1) * pitch
        scratch = np.zeros(2 * size + lanes, data.dtype)
        half, whole = scratch[_start(scratch) :], scratch[_start(scratch) + size :]
        for task in split(worker, n_views):
            view = chosen[task]
            _clear(whole, start, bins * pitch)
            if adjoint:
                for s in range(slices):
                    for b in range(bins):
                        whole[np.uint64(start + b * pitch + s)] = cast(gain) * data[s, view, b]
            for layer in range(widths):
                across, axial = taps[0, layer], taps[1, layer]
                for stage in range(2):
                    for group in range(groups):
                        there = ((task * groups + group) * widths + layer) * wide + border
                        here, edge = start + group * lanes, border if adjoint and stage else 0
                        for b in range(-edge, bins + edge):
                            at, place = here + b * pitch, (there + b) * lanes
                            if adjoint and stage:
                                value = _filtered(half, at, pitch, across, reach[0, layer])
                                v.store(layers, place, value)
                            elif adjoint:
                                v.store(half, at, _filtered(whole, at, 1, axial, reach[1, layer]))
                            elif stage:
                                value = _filtered(half, at, 1, axial, reach[1, layer])
                                v.store(whole, at, v.load(whole, at) + value)
                            else:
                                value = _filtered(layers, place, lanes, across, reach[0, layer])
                                v.store(half, at, value)
            if not adjoint:
                for s in range(slices):
                    for b in range(bins):
                        data[s, view, b] = cast(gain) * whole[np.uint64(start + b * pitch + s)]

    return blur_layers


@parallel
def interleave(worker: Worker, images: Array, volume: Array, inwards: bool) -> None:
    """Copy a stack into the lanes of a volume, or back."""
    slices, rows, columns = images.shape
    lanes = v.width(volume)
    for task in split(worker, len(volume) * rows):
        group, row = np.uint64(task // rows), np.uint64(task % rows)
        for lane in range(min(lanes, slices - task // rows * lanes)):
            s = np.uint64(task // rows * lanes + lane)
            for c in range(np.uint64(columns)):
                if inwards:
                    volume[group, row, c, lane] = images[s, row, c]
                else:
                    images[s, row, c] = volume[group, row, c, lane]


# The tables that the SPECT kernels need, and the order in which they run.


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
    interleave(_checks.native(images, images.dtype), volume, True)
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
            sweep(False)(volume, mu, frame, views, self._camera.intercept, layers)
            blur(False)(layers, self._taps, self._reach, gain, chosen, data)
        return data

    def adjoint(self, data: Array, mu: Array, gain: float) -> Array:
        """The transpose of `forward`."""
        data = _checks.native(data, self._dtype)
        images = np.zeros((len(data), *self._shape), self._dtype)
        volume = interleaved(images)
        for chosen, frame, layers in self._batches(volume):
            views = self._views[chosen]
            blur(True)(layers, self._taps, self._reach, gain, chosen, data)
            sweep(True)(volume, mu, frame, views, self._camera.intercept, layers)
        interleave(images, volume, False)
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
    count = int((last - first) / LAYER_STEP + 0.01) + 2 if camera.slope else 1
    variances = (first + LAYER_STEP * np.arange(count)) ** 4
    left = [
        np.maximum(variances - FOOTPRINT_VARIANCE, 0),
        variances / camera.slice_spacing**2,
    ]
    filters = [[gaussian_taps(float(variance)) for variance in axis] for axis in left]
    reach = np.array([[len(taps) - 1 for taps in axis] for axis in filters])
    table = np.zeros((*reach.shape, reach.max() + 1), dtype)
    for axis, layer in np.ndindex(reach.shape):
        table[axis, layer, : reach[axis, layer] + 1] = filters[axis][layer]
    return table, reach

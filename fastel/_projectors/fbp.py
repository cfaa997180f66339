"""Filtered back-projection of 2D scans: the rays' weights, the ramp filter and the back-projection.

The method is that of Kak and Slaney, Principles of Computerized Tomographic Imaging (1988), chapter
3. Lines that a fan measures twice share their weight smoothly, after Parker, Med. Phys. 9, 254
(1982). The back-projection interpolates evenly, where a thin ray's transpose would not.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fastel._checks import MAX_SIDE, Array, memory_for, native
from fastel._geometry.planar import ParallelVectors, cross
from fastel._projectors import gridded_fbp, gridding
from fastel._projectors.fourier import LANES
from fastel._projectors.protocol import Apodiser
from fastel._runtime import simd as v
from fastel._runtime.jit import Worker, parallel, split
from fastel._runtime.threads import by_rows, each

if TYPE_CHECKING:
    from fastel._projectors.planar import Planar


def _coverage(angles: Array, period: float) -> tuple[Array, float, float]:
    """The angle that each view stands for, and the start and length of the arc that all cover."""
    turns = np.round(angles / period % 1, 7) % 1
    distinct, which, repeats = np.unique(turns * period, return_inverse=True, return_counts=True)
    gaps = np.diff(distinct, append=distinct[0] + period)
    widest, start, length = int(gaps.argmax()), 0.0, period
    if len(gaps) > 1:
        others = np.delete(gaps, widest)
        if gaps[widest] > 3 * others.max():  # a missing wedge, which its neighbours cannot fill
            start = distinct[widest] + gaps[widest] - others.mean() / 2
            gaps[widest] = others.mean()
            length = float(gaps.sum())
    return ((gaps + np.roll(gaps, 1)) / (2 * repeats))[which], start, length


def _plateau(x: Array, length: float, edge: float) -> Array:
    """One on [0, length], falling smoothly to zero over ``edge`` at both ends."""
    return np.sin(np.pi / 2 * np.clip(np.minimum(x, length - x) / edge, 0, 1)) ** 2


def _rays(vectors: Array, bins: Array, fan: bool) -> tuple[Array, Array]:
    """The direction of each ray, and its signed distance from the axis."""
    first, middle, step = np.split(vectors[:, None], 3, axis=2)
    points = middle + bins[:, None] * step
    rays = points - first if fan else -first
    rays = rays / np.hypot(rays[..., :1], rays[..., 1:])
    return rays, cross(points, rays)


def ray_weights(A: Planar) -> Array:
    """What to multiply the data by before filtering, so that each line counts once."""
    geometry, fan = A.geometry, A.geometry._divergent
    vectors = geometry._vectors()
    bins = np.arange(geometry.n_detectors) - (geometry.n_detectors - 1) / 2
    angles = np.arctan2(vectors[:, 1], vectors[:, 0])
    widths, start, arc = _coverage(angles, 2 * np.pi)
    ends, half = _rays(vectors, bins[[0, -1]], fan)[1], geometry._pixel_size() / 2
    low, high = np.median(ends.min(axis=1)) - half, np.median(ends.max(axis=1)) + half
    lopsided = abs(low + high) > 4 * half and low < 0 < high
    if not fan and not (lopsided and arc > 1.9 * np.pi):
        return _coverage(angles, np.pi)[0][:, None].astype(A.dtype)

    def share(weights: Array, vectors: Array, angles: Array, widths: Array) -> None:
        """Each line is seen again from its other end, unless the scan or detector stops short."""
        first, (rays, offset) = vectors[:, None, :2], _rays(vectors, bins, fan)
        own, other = np.ones(offset.shape), np.ones(offset.shape)
        if lopsided:
            edge = min(-low, high, max(abs(low + high), 32 * half))
            # The filter continues the last bin, so a short taper has to be down to zero there.
            inset = half * (edge < 32 * half)
            first_bin, span, fall = low + inset, high - low - 2 * inset, max(edge - inset, half / 2)
            own *= _plateau(offset - first_bin, span, fall)
            other *= _plateau(-offset - first_bin, span, fall)
        along = -(first * rays).sum(axis=2, keepdims=True)
        if arc < 2 * np.pi:
            opposite = first + 2 * along * rays
            turned = np.arctan2(opposite[..., 1], opposite[..., 0])
            edge = max((arc - np.pi) / 2, 0.1)
            own *= _plateau((angles - start) % (2 * np.pi), arc, edge)
            other *= _plateau((turned - start) % (2 * np.pi), arc, edge)
        weights[...] = (
            widths * (own + 1e-12) / (own + other + 1e-12) * (along[..., 0] if fan else 1)
        )

    weights = np.empty(A.data_shape, A.dtype)
    by_rows(share, weights, vectors, angles[:, None], widths[:, None])
    return weights


_CACHED_VALUES = 2**18  # what a task holds of padded views, so that each step finds them in cache


def _response(length: int, window: Apodiser) -> Array:
    """The gain at each frequency of a complex transform."""
    from scipy import fft

    # The ramp is sampled in space: sampling it in frequency would shift the image's level.
    lag = np.minimum(np.arange(length), length - np.arange(length))
    taps = np.where(lag % 2, -1 / (np.pi * np.maximum(lag, 1)) ** 2, 0.25 * (lag == 0))
    return (fft.rfft(taps).real * window(fft.rfftfreq(length)))[..., lag]


def _continuation(bins: int, margin: int) -> tuple[Array, int]:
    """How a view fades beyond its ends, and the length of the transform that filters it."""
    from scipy import fft

    tail = bins // 3
    fade = np.cos(np.pi / 2 * np.arange(1, tail + 1) / (tail + 1)) ** 2
    return fade, fft.next_fast_len(2 * (bins + max(margin, tail)), real=True)


def filtered(data: Array, weights: Array, window: Apodiser, margin: int) -> Array:
    """Weighted and ramp-filtered views, on a detector ``margin`` bins wider at each end.

    The filter is real, so two views share one complex transform, which takes half the time.
    """
    from scipy import fft

    slices, n_views, bins = data.shape
    fade, length = _continuation(bins, margin)
    fade, tail, start = fade.astype(data.dtype), len(fade), max(margin, len(fade))
    response = np.repeat(_response(length, window).astype(data.dtype), 2, axis=-1)
    result = np.empty((slices, n_views, bins + 2 * margin), data.dtype)
    pairs = -(-_CACHED_VALUES // (2 * slices * length))

    def filter_from(first: int) -> None:
        chosen = slice(first, first + 2 * pairs)
        views, out = data[:, chosen] * weights[..., chosen, :], result[:, chosen]
        shape = (slices, (views.shape[1] + 1) // 2, length)
        padded = np.zeros(shape, np.result_type(data.dtype, np.complex64))
        for part, half in ((padded.real, views[:, ::2]), (padded.imag, views[:, 1::2])):
            rows = part[:, : half.shape[1]]
            rows[..., start - tail : start] = half[..., :1] * fade[::-1]
            rows[..., start : start + bins] = half
            rows[..., start + bins : start + bins + tail] = half[..., -1:] * fade
        spectrum = fft.fft(padded, overwrite_x=True)
        spectrum.view(data.dtype)[...] *= response
        kept = fft.ifft(spectrum, overwrite_x=True)[..., start - margin : start + bins + margin]
        out[:, ::2], out[:, 1::2] = kept.real, kept.imag[:, : views.shape[1] // 2]

    each(filter_from, range(0, n_views, 2 * pairs))
    return result


_BLOCK_SHARE = 0.5  # of the memory, beyond which slices go one by one
_ROWS = 8  # that stay in cache while every view passes
_NEAREST = 1e-3  # of the detector's distance: a pixel nearer the source counts as that far
_NEAR_SIDE = 1.3  # how much more than the axis a usual fan magnifies the corners near its source


@parallel
def _back_project_fan(worker: Worker, views: Array, maps: Array, out: Array) -> None:
    """Add views to an image. Each is followed by a pair of vectors of zeros."""
    lanes = v.width(out)
    last = views.shape[1] - 2 * lanes - 1.0
    for band in split(worker, (len(out) + _ROWS - 1) // _ROWS):
        for view in range(len(views)):
            at, across_step, depth_step = view * views.shape[1], maps[view, 0, 2], maps[view, 1, 2]
            for row in range(band * _ROWS, min((band + 1) * _ROWS, len(out))):
                across = maps[view, 0, 0] + maps[view, 0, 1] * row
                depth = maps[view, 1, 0] + maps[view, 1, 1] * row
                for column in range(0, out.shape[1], lanes):
                    x = v.iota(out) + column
                    inverse = 1.0 / v.maximum(v.fma(x, depth_step, depth), _NEAREST)
                    place = v.minimum(v.maximum(v.fma(x, across_step, across) * inverse, 0.0), last)
                    low = np.floor(v.lowest(place))
                    if v.highest(place) - low < 2 * lanes - 1:
                        window, within = v.load_pair(views, at + int(low)), place - low
                        left, right = v.permute(window, 0, within), v.permute(window, 1, within)
                    else:
                        left, right = v.gather(views, at, place), v.gather(views, at + 1, place)
                    value = v.fma(v.fraction(place), right - left, left)
                    pixel = row * out.shape[1] + column
                    v.store(out, pixel, v.fma(value, inverse * inverse, v.load(out, pixel)))


class Backprojector:
    """Back-projects filtered views, ``margin`` bins wider at each end, over a projector's grid."""

    def __init__(self, A: Planar, kernel: str = "strip") -> None:
        vectors, bins = A.geometry._vectors(), A.geometry.n_detectors
        first, middle, step = np.split(vectors, 3, axis=1)
        self._shape, self._fan = A.grid.shape, A.geometry._divergent
        radius = A.pixel_size * np.hypot(*A.grid.shape) / 2
        # The filter's tails beyond the detector cancel the rest in the image's corners.
        off_axis = np.abs(cross(middle, first) / cross(step, first)).max()
        needed = (
            off_axis
            + radius / A.geometry._pixel_size() * (_NEAR_SIDE if self._fan else 1)
            - bins / 2
        )
        self.margin = int(np.clip(np.ceil(needed), 0, min(2 * bins, (MAX_SIDE - bins) // 2)))
        wide = bins + 2 * self.margin
        if not self._fan:
            geometry = ParallelVectors(vectors, wide) if self.margin else A.geometry
            same = not self.margin and kernel == A.kernel
            traced = A if same else replace(A, geometry=geometry, kernel=kernel)
            self._wide = gridding.cheaper(geometry, A.grid, "strip", A.dtype) or traced
            self._gain = np.asarray(1 / A.pixel_size**2, A.dtype)
            return
        # A pixel's bin is across / depth; both are affine in its row and column.
        corner = A.pixel_size * np.array([1 - self._shape[1], self._shape[0] - 1]) / 2
        moves = np.stack(np.broadcast_arrays(corner - first, [0, -A.pixel_size], [A.pixel_size, 0]))
        focal = cross(middle - first, step)
        depth = cross(moves, step) / focal
        across = cross(middle - first, moves) / focal + depth * (wide - 1) / 2
        self._maps = np.ascontiguousarray(np.stack([across.T, depth.T], axis=1))
        self._gain = (1 / np.abs(focal)[:, None]).astype(A.dtype)

    def block_bytes(self, slices: int) -> int:
        """The scratch of `in_blocks` for a stack, or zero if it would take none of it."""
        if self._fan or not isinstance(self._wide, gridding.Gridded) or slices < gridded_fbp.FEWEST:
            return 0
        bins = self._wide.data_shape[1] - 2 * self.margin
        return gridded_fbp.scratch_bytes(self._wide, _continuation(bins, self.margin)[1])

    def in_blocks(self, data: Array, weights: Array, window: Apodiser, images: Array) -> int:
        """Filter and back-project the first slices, as many as go quicker in blocks."""
        needed = self.block_bytes(len(data))
        if not 0 < needed <= _BLOCK_SHARE * memory_for(needed):
            return 0
        assert isinstance(self._wide, gridding.Gridded)
        rest = len(data) % LANES
        count, dtype = len(data) - rest * (rest < gridded_fbp.FEWEST), images.dtype
        fade, length = _continuation(data.shape[2], self.margin)
        response = _response(length, window).astype(dtype)
        ramp = gridded_fbp.Ramp(weights * self._gain, fade.astype(dtype), response, self.margin)
        gridded_fbp.reconstruct(self._wide, native(data[:count], dtype), ramp, images[:count])
        return count

    def __call__(self, views: Array) -> Array:
        by_rows(lambda rows, gain: np.multiply(rows, gain, out=rows), views, self._gain)
        if not self._fan:
            return self._wide.adjoint(views)
        (rows, columns), lanes = self._shape, v.lanes(views.dtype)
        images = np.zeros((len(views), rows, -(-columns // lanes) * lanes), views.dtype)
        for one, image in zip(np.pad(views, ((0, 0), (0, 0), (0, 2 * lanes))), images, strict=True):
            _back_project_fan(one, self._maps, image)
        return images[..., :columns]

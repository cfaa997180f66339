"""A 2D projector without tables, for work too small to repay them and for one view at a time."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from fastel._checks import Array
from fastel._projectors.footprints import span, spreads, taps, weight
from fastel._projectors.grid import KERNELS, STRIP, Grid
from fastel._projectors.rays import line
from fastel._runtime import simd as v
from fastel._runtime.jit import Kernel, Worker, inline, parallel, serial, split
from fastel._runtime.threads import thread_count

_BAND = 32  # the most rows of tiles that SART updates at once, so that their sums stay in cache
_PIXELS_AT_ONCE = 2**24  # some tens of milliseconds of updates
_PLANES = 3  # a pixel's sums over rays: of weighted steps, of weights, and of weighted lengths
_ROUNDING = 2e-5  # in pixels: no more than this is the weight of a ray that only touches a pixel


class Rows(NamedTuple):
    """The three arrays of a CSR matrix."""

    weights: Array
    pixels: Array
    starts: Array


class SartStep(NamedTuple):
    """How SART moves a pixel.

    It stays put unless its weights times their rays' lengths sum to more than ``least``. A ray
    does not count if it is too short to reach that with the weight of a whole pixel.
    """

    relaxation: float
    least: float
    low: float
    high: float


class Direct:
    """The weights of `Projector`, in float32, with nothing to set up.

    ``vectors`` are those of a geometry, and are not checked.
    """

    def __init__(self, vectors: Array, bins: int, fan: bool, grid: Grid, kernel: str) -> None:
        self._shape, self._pixel = grid.shape, float(grid.pixel_size)
        self._bins, self._variant = bins, (KERNELS[kernel], fan)
        # Complex numbers are the quickest way to move all three vectors into columns and rows.
        points = vectors.view(complex).conj() / self._pixel
        points[:, 1 - fan : 2] += complex(grid.shape[1] - 1, grid.shape[0] - 1) / 2
        self._views = points.view(float)
        rows, columns = (max(-(-side // SIDE), 2) for side in grid.shape)
        self._bands = -(-rows // _BAND)
        # An odd number in a row keeps a column of tiles out of one cache set.
        self._band_shape = -(-rows // self._bands), columns | 1
        self._room = 4 * max(grid.shape)  # a guess at the most pixels in a ray

    def _tiles(self, image: Array | None = None) -> Array:
        rows, columns = self._band_shape
        tiles = v.aligned_zeros((self._bands * rows, columns, AREA), np.float32)
        if image is not None:
            _copy(image, tiles, True)
        return tiles

    def forward(self, image: Array) -> Array:
        """Project an image."""
        sinogram = np.empty((len(self._views), self._bins), np.float32)
        _project(*self._variant, False)(self._views, self._pixel, self._tiles(image), sinogram)
        return sinogram

    def adjoint(self, sinogram: Array) -> Array:
        """Back-project a sinogram."""
        tiles, image = self._tiles(), np.empty(self._shape, np.float32)
        _project(*self._variant, True)(self._views, self._pixel, tiles, sinogram)
        _copy(image, tiles, False)
        return image

    def sart(
        self,
        order: Array,
        sinogram: Array,
        active: Array,
        free: Array,
        step: SartStep,
        image: Array,
    ) -> None:
        """Update the pixels that are 1 in ``free`` from each view of ``order`` in turn.

        The others must be zero, and stay so. A pixel moves by the weighted mean of its ``active``
        rays' residuals, each over its ray's length in the free pixels.
        """
        tiles, tasks = self._tiles(image), min(self._bands, thread_count())
        sums = v.aligned_zeros((tasks, *self._band_shape, _PLANES * AREA), np.float32)
        parts = np.empty((2, self._bands, self._bins, 2))
        problem = self._views, self._pixel, order, sinogram, active, self._tiles(free)
        # Tasks must wait for each other after every view. One alone only stops to allow Ctrl-C.
        at_once = 1 if tasks > 1 else _PIXELS_AT_ONCE // tiles.size + 1
        for turn in range(0, len(order) + 1, at_once):
            turns = turn, min(turn + at_once, len(order) + 1)
            _sart(*self._variant)(*problem, tuple(step), turns, parts, sums, tiles)
        _copy(image, tiles, False)

    def rows(self, rays: Array) -> Rows:
        """The weights of the rays with these indices in the flat sinogram, in no order."""
        lister = _list(*self._variant, v.lanes(np.float32))
        starts = np.zeros(len(rays) + 1, np.uint64)
        while True:
            size = (len(rays) + 1) * self._room
            weights, pixels = np.empty(size, np.float32), np.empty(size, np.uint32)
            scan = self._views, self._pixel, self._bins, self._shape
            if lister(*scan, rays, weights, pixels, starts):
                return Rows(weights[: starts[-1]], pixels[: starts[-1]], starts)
            self._room *= 2


@serial
def _copy(image: Array, tiles: Array, to_tiles: bool) -> None:
    """Copy an image into its tiles, or back."""
    side = np.uint64(SIDE)
    for row in range(np.uint64(image.shape[0])):
        pixels, band, top = image[row], tiles[row // side], row % side * side
        for column in range(np.uint64(image.shape[1])):
            if to_tiles:
                band[column // side, top + column % side] = pixels[column]
            else:
                pixels[column] = band[column // side, top + column % side]


@inline
def _aim_view(
    kernel: int, fan: bool, views: Array, view: int, pixel: float, tiles: Array, rays: Array
) -> None:
    longest = SIDE * max(tiles.shape[0], tiles.shape[1])
    for ray in range(len(rays)):
        aim(kernel, fan, views, view, ray - (len(rays) - 1) / 2, longest, pixel, rays[ray])


@functools.cache
def _project(kernel: int, fan: bool, adjoint: bool) -> Kernel:
    @serial
    def project(views: Array, pixel: float, tiles: Array, sinogram: Array) -> None:
        rays = np.empty((sinogram.shape[1], COLUMNS))
        for view in range(len(views)):
            _aim_view(kernel, fan, views, view, pixel, tiles, rays)
            for ray in range(len(rays)):
                scale = rays[ray, SCALE]
                if adjoint:
                    walk(kernel, fan, tiles, 0, rays, ray, (sinogram[view, ray] * scale,), None)
                else:
                    sinogram[view, ray] = (
                        walk(kernel, fan, tiles, 0, rays, ray, None, None)[0] * scale
                    )

    return project


@inline
def _update(sums: Array, step: tuple[float, ...], free: Array, band: Array) -> None:
    """Move a band of tiles as its sums say, and clear those."""
    (relaxation, least, low, high), zero = step, v.zeros(band)
    for tile in range(band.size // AREA):
        for part in range(0, AREA, v.width(band)):
            at, source = tile * AREA + part, _PLANES * tile * AREA + part
            mean = v.load(sums, source) / v.load(sums, source + AREA)
            mean = v.by_sign(v.load(sums, source + 2 * AREA) - least, zero, mean)
            value = v.minimum(high, v.maximum(low, v.fma(mean, relaxation, v.load(band, at))))
            v.store(band, at, v.by_sign(v.load(free, at) - 0.5, zero, value))
            for plane in range(_PLANES):
                v.store(sums, source + plane * AREA, zero)


@inline
def _shares(
    measured: Array, active: Array, shortest: float, parts: Array, rays: Array, out: Array
) -> None:
    """What each ray adds to the planes of sums, given the bands' parts of its sum and length."""
    for ray in range(len(rays)):
        total, length, scale = 0.0, 0.0, rays[ray, SCALE]
        for band in range(len(parts)):
            total += scale * parts[band, ray, 0]
            length += scale * parts[band, ray, 1]
        scale *= active[ray] and length > shortest
        out[ray, 0] = scale * (measured[ray] - total) / length
        out[ray, 1], out[ray, 2] = scale, scale * length


@functools.cache
def _sart(kernel: int, fan: bool) -> Kernel:
    @parallel
    def sart(
        worker: Worker,
        views: Array,
        pixel: float,
        order: Array,
        sinogram: Array,
        active: Array,
        free: Array,
        step: tuple[float, ...],
        turns: tuple[int, int],
        parts: Array,
        sums: Array,
        tiles: Array,
    ) -> None:
        """In a turn, each band is updated from one view and, still in cache, projected in the next.

        ``parts`` holds each band's part of that projection, for even turns and for odd ones.
        """
        bands, bins, height = parts.shape[1], parts.shape[2], sums.shape[1]
        rays, later = np.empty((bins, COLUMNS)), np.empty((bins, COLUMNS))
        shares = np.empty((bins, _PLANES), np.float32)
        for task in split(worker, len(sums)):
            _aim_view(kernel, fan, views, order[max(turns[0] - 1, 0)], pixel, tiles, later)
            for turn in range(*turns):
                view, upcoming = order[max(turn - 1, 0)], order[min(turn, len(order) - 1)]
                rays, later, own, found = later, rays, sums[task], parts[1 - turn % 2]
                _aim_view(kernel, fan, views, upcoming, pixel, tiles, later)
                _shares(
                    sinogram[view], active[view], step[1] / pixel, parts[turn % 2], rays, shares
                )
                for index in split((task, len(sums)), bands):
                    top = index * height
                    band, mask = tiles[top : top + height], free[top : top + height]
                    if turn:
                        for ray in range(bins):
                            if shares[ray, 1]:
                                added = shares[ray, 0], shares[ray, 1], shares[ray, 2]
                                walk(kernel, fan, own, top, rays, ray, added, None)
                        _update(own, step, mask, band)
                    if turn < len(order):
                        for ray in range(bins):
                            total, length = walk(kernel, fan, band, top, later, ray, None, mask)
                            found[index, ray, 0], found[index, ray, 1] = total, length

    return sart


@functools.cache
def _list(kernel: int, fan: bool, lanes: int) -> Kernel:
    @serial
    def list_weights(
        views: Array,
        pixel: float,
        bins: int,
        shape: tuple[int, int],
        chosen: Array,
        weights: Array,
        pixels: Array,
        starts: Array,
    ) -> bool:
        """Fill the CSR arrays; false if they are too short."""
        shares, offsets = np.empty(lanes, np.float32), np.empty(lanes, np.int32)
        rays, end, least = np.empty((1, COLUMNS)), np.uint64(0), np.float32(_ROUNDING * pixel)
        for index, ray in enumerate(chosen):
            bin_ = ray % bins - (bins - 1) / 2
            aim(kernel, fan, views, ray // bins, bin_, max(shape), pixel, rays[0])
            rows, columns = (shape[1], shape[0]) if rays[0, TRANSPOSED] else shape
            down, across = (1, shape[1]) if rays[0, TRANSPOSED] else (shape[1], 1)
            first, last = rows_met(rays, 0, 0.0, 0, columns, rows)
            for top in range(first, last, lanes):
                base, place, offset, count = taps(kernel, rays, 0, top, lanes, weights)
                if np.int64(end) + count * lanes > len(weights):
                    return False
                for _ in range(count):
                    v.store(shares, 0, weight(kernel, fan, place, offset) * rays[0, SCALE])
                    v.store(offsets, 0, offset)
                    offset += 1.0
                    for lane in range(min(lanes, last - top)):
                        column = base + offsets[lane]
                        pixels[end] = (top + lane) * down + column * across
                        weights[end] = shares[lane]
                        inside = np.uint64(column) < np.uint64(columns)
                        end += np.uint64(inside & (shares[lane] > least))
            starts[index + 1] = end
        return True

    return list_weights


# Rays worked out as they are needed, and walked over an image cut into 4 x 4 tiles.
#
# A thin ray meets at most two tiles in each row or column of tiles that it steps through. Rays of
# every direction so share one layout, which lets a view be projected without any preparation.


SIDE = 4
AREA = SIDE * SIDE
_ONE = 1 << 40  # a pixel: positions step as integers, which keeps the vector units free

# The columns of a ray after the six that `footprints` reads.
SCALE, TRANSPOSED, HALF_WIDTH, COLUMNS = 6, 7, 8, 9


@inline
def aim(
    kernel: int,
    fan: bool,
    views: Array,
    view: int,
    along: float,
    longest: int,
    pixel: float,
    ray: Array,
) -> None:
    """Describe the ray ``along`` bins from the middle. ``views`` are as `in_pixels` gives them."""
    axis = 1 if abs(line(fan, views, view, along, 0)[1]) > 1 else 0
    position, slope = line(fan, views, view, along, axis)
    stretch = math.sqrt(1 + slope * slope)
    ray[0], ray[1], ray[2], ray[3] = position, slope, position, slope
    ray[SCALE], ray[TRANSPOSED], ray[HALF_WIDTH] = pixel * stretch, axis, 1.0
    if kernel == STRIP:
        ray[0], ray[1] = line(fan, views, view, along - 0.5, axis)
        ray[2], ray[3] = line(fan, views, view, along + 0.5, axis)
        ray[4], ray[5] = views[view, axis], views[view, 1 - axis]
        gap, growth = ray[2] - ray[0], ray[3] - ray[1]
        width = math.atan2(growth, 1 + ray[1] * ray[3]) if fan else gap / stretch
        ray[SCALE] = pixel / abs(width)
        ray[HALF_WIDTH] += 0.5 * max(abs(gap), abs(gap + growth * longest)) + abs(growth)


@inline
def rows_met(
    rays: Array, ray: int, shift: float, low: int, high: int, rows: int
) -> tuple[int, int]:
    """The rows from which and until which a ray is near the columns ``low`` to ``high``."""
    slope, half = 0.5 * (rays[ray, 1] + rays[ray, 3]), rays[ray, HALF_WIDTH]
    start = 0.5 * (rays[ray, 0] + rays[ray, 2]) + slope * shift
    inverse = 1 / (slope if slope else 1e-20)
    one, other = (low - half - start) * inverse, (high + half - start) * inverse
    return int(min(max(min(one, other), 0), rows)), int(min(max(max(one, other) + 1, 0), rows))


@inline
def _ramp(t: v.Vector, spread: float) -> v.Vector:
    """The integral up to ``t`` of a ramp that rises from 0 at 0 to ``spread`` at ``spread``."""
    risen = v.minimum(v.maximum(t, 0.0), spread)
    return risen * v.fma(risen, -0.5, t)


@inline
def _even_strip(x: v.Vector, reach: float, gap: float, spread: tuple[float, ...]) -> v.Vector:
    """A pixel's area in a strip ``gap`` wide and ``x`` away. Symmetry halves `weight`'s work."""
    t = reach - v.absolute(x)
    return (_ramp(t, spread[0]) - _ramp(t - 1.0, spread[0]) - _ramp(t - gap, spread[0])) * spread[1]


@inline
def walk(
    kernel: int,
    fan: bool,
    tiles: Array,
    top: int,
    rays: Array,
    ray: int,
    values: tuple[float, ...] | None,
    mask: Array | None,
) -> tuple[float, float]:
    """Follow a ray over ``tiles``, which start ``top`` tiles down the image. No scale applies.

    With ``values`` None, return its sum, and that over the like tiles of ``mask``. Otherwise each
    tile has a plane for each of the values, to which that one is added.
    """
    transposed, depth = rays[ray, TRANSPOSED] != 0, tiles.shape[2]
    down, right = (tiles.shape[0], tiles.shape[1] * depth, top * SIDE), (tiles.shape[1], depth, 0)
    steps, step_stride, start = right if transposed else down
    count, stride, origin = down if transposed else right
    first, last = rows_met(rays, ray, start, origin, origin + count * SIDE, steps * SIDE)
    if first >= last:
        return 0.0, 0.0
    begin, end = first // SIDE, (last + SIDE - 1) // SIDE
    slope, spread = rays[ray, 1], spreads(kernel, rays, ray, tiles)
    total = length = v.zeros(tiles)
    wedge, even = kernel == STRIP and fan, kernel == STRIP and not fan
    # Pixels within `reach` of the line have weight: of a strip's middle, or of a wedge's left edge.
    centre, gap, reach, number = rays[ray, 0], abs(rays[ray, 2] - rays[ray, 0]), 1.0, 2
    if even:
        centre, reach = (centre + rays[ray, 2]) / 2, (gap + spread[0] + 1) / 2
        number = min((int((SIDE - 1) * abs(slope) + 2 * reach) + SIDE - 1) // SIDE + 1, count)
    back = int((min(slope * (SIDE - 1), 0.0) + 1 - reach) * _ONE)
    for part in range(0, AREA, v.width(tiles)):
        rows = v.floor((v.iota(tiles) + part) * (1 / SIDE))
        columns = v.iota(tiles) + part - rows * SIDE
        along, across = (columns, rows) if transposed else (rows, columns)
        lefts, rights = along * slope - across, along * rays[ray, 3] - across
        position = int((centre + slope * (start + begin * SIDE) - origin) * _ONE)
        for step in range(begin, end):
            row = start + step * SIDE
            if wedge:
                low, high = span(kernel, rays, ray, row, SIDE)
                tile = max(int(low - origin) // SIDE, 0)
                number = min(int(high + 1 - origin) // SIDE + 1, count) - tile
            else:
                tile = min(max((position + back) // (SIDE * _ONE), 0), count - number)
            here = v.zeros(tiles) + (position - tile * (SIDE * _ONE))
            x = edge = source = height = v.fma(here, 1 / _ONE, lefts)
            position += int(slope * SIDE * _ONE)
            if wedge:
                column = origin + tile * SIDE
                edge = rights + (rays[ray, 2] + rays[ray, 3] * row - column)
                source, height = (rays[ray, 4] - column) - across, along + (row - rays[ray, 5])
            place = (x, edge, source, v.maximum(height * height, 0.01)), spread
            at, offset = step * step_stride + tile * stride + part, v.zeros(tiles)
            for _ in range(number):
                if even:
                    share = _even_strip(x - offset, reach, gap, spread)
                else:
                    share = weight(kernel, fan, place, offset)
                if mask is not None:
                    length = v.fma(share, v.load(mask, at), length)
                if values is None:
                    total = v.fma(share, v.load(tiles, at), total)
                else:
                    for plane in range(len(values)):
                        to = at + plane * AREA
                        v.store(tiles, to, v.fma(share, values[plane], v.load(tiles, to)))
                at, offset = at + stride, offset + SIDE
    return float(v.total(total)), 0.0 if mask is None else float(v.total(length))

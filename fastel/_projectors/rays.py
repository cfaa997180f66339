"""Any 2D scan as tables of rays, which drive the kernels of `fan` and `stacks` or give the matrix.

Rays are grouped by the axis that they step along, and by their slope.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fastel import _checks
from fastel._checks import Array
from fastel._geometry.planar import Geometry
from fastel._projectors import fan, stacks
from fastel._projectors.footprints import taps, weight
from fastel._projectors.grid import LEAST_SLOPE, STRIP, Grid, in_pixels
from fastel._runtime import simd
from fastel._runtime.jit import Kernel, Worker, inline, parallel, serial, split
from fastel._runtime.threads import thread_count

if TYPE_CHECKING:
    from scipy import sparse


_WIDEST_WEDGE = math.radians(40)  # beyond it, an edge of a bin may run along the rows


@dataclass(frozen=True)
class Family:
    """The rays that step along one axis and meet the image.

    They come in ``lanes + 1`` groups, whose slopes are nearest to ``2 * group / lanes - 1``.
    """

    transposed: bool
    shape: tuple[int, int]
    groups: Array  # where each starts, and where the last ends
    rays: Array  # see `footprints`
    reach: Array  # the first band that a ray meets, and one past the last
    scale: Array
    index: Array  # its place in the flat sinogram
    room: int  # the most pixels that a ray covers in a row
    splay: float  # the most that the slope of an edge differs from its ray's


@inline
def line(fan: bool, vectors: Array, view: int, along: float, axis: int) -> tuple[float, float]:
    """A ray's column in row 0 and its slope, where columns count along x or along y."""
    x = vectors[view, 2 + axis] + along * vectors[view, 4 + axis]
    y = vectors[view, 3 - axis] + along * vectors[view, 5 - axis]
    slope = (vectors[view, axis] - fan * x) / (vectors[view, 1 - axis] - fan * y)
    if abs(slope) < LEAST_SLOPE:
        slope = 0.0
    return x - slope * y, slope


@inline
def _rows_met(
    start: float, slope: float, margin: float, rows: int, columns: int
) -> tuple[int, int]:
    """The first row in which a line is within ``margin`` of the image, and one past the last."""
    inverse = 1 / (slope if slope else 1e-20)
    left, right = (-margin - start) * inverse, (columns + margin - start) * inverse
    first, last = min(left, right), max(left, right) + 1
    return int(min(max(first, 0.0), float(rows))), int(min(max(last, 0.0), float(rows)))


@functools.cache
def _tabulate(strip: bool, fan: bool, lanes: int) -> Kernel:
    """The kernel that lists each ray at its view's and group's cursor. With no room it counts."""

    @parallel
    def tabulate(
        worker: Worker,
        vectors: Array,
        shape: Array,
        bins: int,
        pixel_size: float,
        cursors: Array,
        widest: Array,
        rays: Array,
        reach: Array,
        scale: Array,
        index: Array,
    ) -> None:
        for view in split(worker, len(vectors)):
            for k in range(bins):
                along = k - (bins - 1) / 2
                axis = np.intp(abs(line(fan, vectors, view, along, np.intp(0))[1]) > 1)
                rows, columns = shape[axis], shape[1 - axis]
                start, slope = line(fan, vectors, view, along, axis)
                left, right, room = (start, slope), (start, slope), abs(slope)
                factor = math.sqrt(1 + slope * slope)
                if strip:
                    left = line(fan, vectors, view, along - 0.5, axis)
                    right = line(fan, vectors, view, along + 0.5, axis)
                    gap, growth = right[0] - left[0], right[1] - left[1]
                    room = max(abs(gap), abs(gap + growth * (rows + lanes)))
                    room += max(abs(left[1]), abs(right[1]))
                    width = abs(math.atan2(growth, 1 + left[1] * right[1]) if fan else gap / factor)
                    factor, widest[view, 1] = 1 / width, max(widest[view, 1], width)
                    widest[view, 2] = max(widest[view, 2], abs(growth))
                first, last = _rows_met(start, slope, 2 + room, rows, columns)
                if first == last:
                    continue
                widest[view, 0] = max(widest[view, 0], room)
                group = axis * (lanes + 1) + int((slope + 1) * (lanes / 2) + 0.5)
                ray = cursors[view, group]
                cursors[view, group] += 1
                if len(rays):
                    rays[ray, 0], rays[ray, 1] = left
                    if strip:
                        rays[ray, 2], rays[ray, 3] = right
                        rays[ray, 4], rays[ray, 5] = vectors[view, axis], vectors[view, 1 - axis]
                    reach[ray, 0], reach[ray, 1] = first // lanes, (last + lanes - 1) // lanes
                    scale[ray], index[ray] = pixel_size * factor, view * bins + k

    return tabulate


def families(
    geometry: Geometry, grid: Grid, kernel: int, dtype: np.dtype[np.floating]
) -> list[Family]:
    """Those of the upright and the transposed family that have rays."""
    lanes, strip, vectors = simd.lanes(dtype), kernel == STRIP, in_pixels(geometry, grid)
    widest = np.zeros((len(vectors), 3))

    def tabulate(cursors: Array, count: int) -> tuple[Array, ...]:
        rays, reach = np.empty((count, 6 if strip else 2)), np.empty((count, 2), np.int32)
        tables = rays, reach, np.empty(count, dtype), np.empty(count, np.intp)
        _tabulate(strip, geometry._divergent, lanes)(
            vectors, np.array(grid.shape), geometry.n_detectors, grid.pixel_size, cursors, widest,
            *tables,
        )  # fmt: skip
        return tables

    counts = np.zeros((len(vectors), 2 * (lanes + 1)), np.intp)
    tabulate(counts, 0)
    room, wedge, splay = widest.max(axis=0)
    if geometry._divergent and wedge > _WIDEST_WEDGE:
        raise ValueError("the strip kernel needs bins that subtend under 40 degrees")
    starts = np.concatenate([[0], np.cumsum(counts.T)])
    tables = tabulate(starts[:-1].reshape(counts.T.shape).T.copy(), starts[-1])
    found = []
    for axis, shape in enumerate((grid.shape, grid.shape[::-1])):
        groups = starts[:: len(vectors)][axis * (lanes + 1) :][: lanes + 2]
        rays, reach, scale, index = (table[groups[0] : groups[-1]] for table in tables)
        if len(rays):
            most = int(room) + 3 if strip else 2
            found.append(
                Family(
                    bool(axis), shape, groups - groups[0], rays, reach, scale, index, most, splay
                )
            )
    return found


@functools.cache
def entries(kernel: int, fan: bool, lanes: int) -> Kernel:
    """The kernel that lists each ray's pixels and weights. With no room for them it only counts."""

    @serial
    def list_entries(
        rays: Array,
        reach: Array,
        scale: Array,
        shape: Array,
        strides: Array,
        cursor: Array,
        pixels: Array,
        weights: Array,
    ) -> None:
        shares, offsets = np.empty(lanes, weights.dtype), np.empty(lanes, np.int32)
        for ray in range(len(rays)):
            for top in range(reach[ray, 0] * lanes, reach[ray, 1] * lanes, lanes):
                base, located, offset, count = taps(kernel, rays, ray, top, lanes, weights)
                for _ in range(count):
                    simd.store(shares, 0, weight(kernel, fan, located, offset))
                    simd.store(offsets, 0, offset)
                    offset += 1.0
                    for lane in range(min(lanes, shape[0] - top)):
                        column = base + offsets[lane]
                        if shares[lane] > 0 and 0 <= column < shape[1]:
                            if len(weights):
                                row = top + lane
                                pixels[cursor[ray]] = row * strides[0] + column * strides[1]
                                weights[cursor[ray]] = shares[lane] * scale[ray]
                            cursor[ray] += 1

    return list_entries


_BUNDLE = 32  # rays for each column


class Rays:
    """Blocks of slices and the matrix in every geometry, and single slices of a fan."""

    def __init__(
        self, geometry: Geometry, grid: Grid, kernel: int, dtype: np.dtype[np.floating]
    ) -> None:
        self._dtype, self._shape = dtype, grid.shape
        self._lanes = lanes = simd.lanes(dtype)
        # A block of slices has a border, whole bands along both axes, and odd sides for the cache.
        self._sides = [-(-side // lanes) * lanes + 3 for side in grid.shape]
        self._variant = (kernel, geometry._divergent and kernel == STRIP, lanes)
        self._size = (geometry.n_views, geometry.n_detectors)
        self._families = families(geometry, grid, kernel, dtype)

    def forward(self, image: Array, out: Array) -> None:
        out[...] = 0
        self._sweep(image, out, adjoint=False)

    def adjoint(self, sinogram: Array, out: Array) -> None:
        out[...] = 0
        self._sweep(out, sinogram, adjoint=True)

    def _sweep(self, image: Array, sinogram: Array, adjoint: bool) -> None:
        for family in self._families:
            # Room on each side of a band for its shear, and for rays that enter or leave.
            margin = int((1 + family.splay) * self._lanes) + 12
            fan.sweep(self._variant[0], self._lanes, adjoint)(
                image.reshape(-1), np.array(family.shape), self._strides(family), margin,
                family.groups, family.rays, family.reach, family.scale, family.index, sinogram,
            )  # fmt: skip

    def _strides(self, family: Family) -> Array:
        """From one of the family's rows to the next in the flat image, and likewise for columns."""
        return np.array([1, self._shape[1]] if family.transposed else [self._shape[1], 1])

    @functools.cached_property
    def _places(self) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """Where each pixel and each ray goes in a block of slices, and with what factor."""
        rows, columns = np.indices(self._shape, np.uint32, sparse=True)
        pixels = ((rows + 1) * self._sides[1] + columns + 1).ravel()
        index = np.concatenate([np.empty(0, int), *(family.index for family in self._families)])
        # Rays that miss the image share a spare place, with a factor of zero.
        rays = np.full(self._size[0] * self._size[1], len(index), np.uint32)
        rays[index], scale = np.arange(len(index)), np.zeros(len(rays), self._dtype)
        for family in self._families:
            scale[family.index] = family.scale
        return (pixels, np.ones(len(pixels), self._dtype)), (rays, scale)

    def _through_block(self, source: Array, out: Array, adjoint: bool) -> None:
        lanes, block = self._lanes, self._lanes * simd.BLOCK_REGISTERS
        volume = simd.aligned_zeros((self._sides[0] * self._sides[1], block), self._dtype)
        values = simd.aligned_zeros((self._size[0] * self._size[1] + 1, block), self._dtype)
        ends = [(*self._places[0], volume), (*self._places[1], values)]
        stacks.shuttle(source.reshape(len(out), -1), *ends[adjoint], True)
        done = 0
        for family in self._families:
            strides = [self._sides[1] * block, block][:: -1 if family.transposed else 1]
            tables = (np.array([family.shape[1], *strides]), family.rays, family.reach, family.room)
            bundles = -(-len(family.rays) // (_BUNDLE * family.shape[1]))
            if not adjoint:
                bundles += -bundles % thread_count()
            stacks.sweep(*self._variant, adjoint)(
                volume, *tables, bundles, -(-family.shape[0] // lanes), values[done:]
            )
            done += len(family.rays)
        stacks.shuttle(out.reshape(len(out), -1), *ends[not adjoint], False)

    def forward_block(self, images: Array, out: Array) -> None:
        """Project as many slices as fit one block."""
        self._through_block(images, out, adjoint=False)

    def adjoint_block(self, sinograms: Array, out: Array) -> None:
        """Back-project as many slices as fit one block."""
        self._through_block(sinograms, out, adjoint=True)

    def matrix(self) -> sparse.csr_array:
        """The operator as a CSR matrix."""
        from scipy import sparse

        def visit(family: Family, cursor: Array, pixels: Array, weights: Array) -> Array:
            entries(*self._variant)(
                family.rays, family.reach, family.scale, np.array(family.shape),
                self._strides(family), cursor, pixels, weights,
            )  # fmt: skip
            return cursor

        counts = np.zeros(self._size[0] * self._size[1], np.int64)
        nowhere = np.empty(0, np.int32), np.empty(0, self._dtype)
        for family in self._families:
            counts[family.index] = visit(family, counts[family.index], *nowhere)
        starts = np.concatenate([[0], np.cumsum(counts)])
        _checks.fits_memory("the sparse matrix", int(starts[-1]) * (4 + self._dtype.itemsize))
        pixels, weights = np.empty(starts[-1], np.int32), np.empty(starts[-1], self._dtype)
        for family in self._families:
            visit(family, starts[family.index], pixels, weights)
        shape = (len(counts), self._shape[0] * self._shape[1])
        index = np.int32 if starts[-1] < 2**31 else np.int64  # SciPy would widen the pixels too
        matrix = sparse.csr_array((weights, pixels, starts.astype(index)), shape=shape)
        matrix.sort_indices()
        return matrix

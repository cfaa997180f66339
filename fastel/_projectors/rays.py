"""Any geometry as a table of rays: one slice, a block of slices, or the sparse matrix."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastel import _checks, _simd
from fastel._checks import Array
from fastel._geometry import Geometry
from fastel._jit import thread_count
from fastel._projectors import ray_kernels, stack_kernels
from fastel._projectors.lines import STRIP, Grid, trace

_BANDS_PER_TASK = 32
_BUNDLE = 32  # rays for each column


@dataclass(frozen=True)
class _Family:
    """The rays that step along one axis, ordered so that neighbours cross the same pixels."""

    transposed: bool
    shape: tuple[int, int]
    rays: Array  # see `footprints`
    reach: Array  # the first band that a ray meets, and one past the last
    scale: Array
    index: Array  # its place in the flat sinogram
    room: int  # the most pixels that a ray covers in a row


def _table(geometry: Geometry, grid: Grid, kernel: int) -> tuple[Array, list[Array], Array]:
    """For each ray: whether it is transposed, its columns of the table, and its scale."""
    bins = np.arange(geometry.n_detectors, dtype=float)
    middle = trace(geometry, grid, bins)
    flipped = middle.transposed
    rows, columns = grid.shape
    half = (np.where(flipped, columns, rows) - 1) / 2
    if kernel != STRIP:
        table = [middle.position - middle.slope * half, middle.slope]
        return flipped, table, grid.pixel_size * np.hypot(1, middle.slope)
    left, right = (trace(geometry, grid, bins + side, flipped) for side in (-0.5, 0.5))
    table = [left.position - left.slope * half, left.slope]
    table += [right.position - right.slope * half, right.slope]
    source = geometry._vectors()[:, :2] / grid.pixel_size
    x, y = source[:, :1] + (columns - 1) / 2, (rows - 1) / 2 - source[:, 1:]
    table += [np.where(flipped, y, x), np.where(flipped, x, y)]
    if geometry._divergent:
        width = np.abs(np.arctan(right.slope) - np.arctan(left.slope))
        if width.max() > 0.7:
            raise ValueError("the strip kernel needs bins that subtend under 40 degrees")
    else:
        width = np.abs(right.position - left.position) / np.hypot(1, middle.slope)
    return flipped, table, grid.pixel_size / width


def _rows_met(start: Array, slope: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
    """The first row in which an edge is near the image, and one past the last."""
    margin = 2 + np.abs(slope)
    safe = np.where(slope == 0, 1e-20, slope)
    ends = (-margin - start) / safe, (shape[1] + margin - start) / safe
    return np.clip(np.minimum(*ends), 0, shape[0]), np.clip(np.maximum(*ends) + 1, 0, shape[0])


def _family(
    transposed: bool, shape: tuple[int, int], index: Array, rays: Array, scale: Array, lanes: int
) -> _Family:
    if rays.shape[1] == 2:
        (first, last), room = _rows_met(rays[:, 0], rays[:, 1], shape), 2
    else:
        gap, growth = rays[:, 2] - rays[:, 0], rays[:, 3] - rays[:, 1]
        widest = np.maximum(np.abs(gap), np.abs(gap + growth * (shape[0] + lanes)))
        widest += np.abs(rays[:, 1:4:2]).max(axis=1)
        start, slope = rays[:, 0] + gap / 2, rays[:, 1] + growth / 2
        first, last = _rows_met(start + widest / 2, slope, (shape[0], shape[1] + widest))
        room = int(widest.max(initial=0)) + 3
    middle = rays[:, 0] + rays[:, 1] * shape[0] / 2
    fan_out = np.floor(rays[:, 1] * max(shape[0] / 48, 7))
    order = np.argsort(fan_out * 4 * sum(shape) + middle)
    order = order[first[order] < last[order]]
    reach = np.stack([first[order] // lanes, np.ceil(last[order] / lanes)], axis=1).astype(np.int32)
    return _Family(transposed, shape, rays[order], reach, scale[order], index[order], room)


class Rays:
    """Traces each ray on its own, so it serves every geometry."""

    def __init__(self, geometry: Geometry, grid: Grid, kernel: int, dtype: np.dtype[Any]) -> None:
        self._dtype, self._shape = dtype, grid.shape
        self._lanes = lanes = _simd.lanes(dtype)
        self._margin = ray_kernels.margin.py_func(lanes)
        # A block of slices has a border, whole bands along both axes, and odd sides for the cache.
        self._sides = [-(-side // lanes) * lanes + 3 for side in grid.shape]
        self._variant = (kernel, geometry._divergent and kernel == STRIP, lanes)
        self._size = (geometry.n_views, geometry.n_detectors)
        flipped, table, scale = _table(geometry, grid, kernel)
        self._families = []
        for transposed, shape in ((False, grid.shape), (True, grid.shape[::-1])):
            chosen = np.broadcast_to(flipped == transposed, self._size)
            *columns, factor = (np.broadcast_to(a, self._size)[chosen] for a in (*table, scale))
            rays, index = np.stack(columns, axis=1), np.flatnonzero(chosen)
            family = _family(transposed, shape, index, rays, factor.astype(dtype), lanes)
            if len(family.rays):
                self._families.append(family)

    def _bands(self, family: _Family) -> Array:
        rows, columns = family.shape
        shape = (-(-rows // self._lanes), (columns + 2 * self._margin), self._lanes)
        return _simd.aligned_zeros(shape, self._dtype)

    def forward(self, image: Array, out: Array) -> None:
        out[...] = 0
        for family in self._families:
            bands, source = self._bands(family), image.T if family.transposed else image
            for lane in range(self._lanes):
                rows = source[lane :: self._lanes]
                bands[: len(rows), self._margin : -self._margin, lane] = rows
            ray_kernels.forward(*self._variant)(
                bands, family.rays, family.reach, family.scale, family.index, thread_count(),
                out.reshape(-1),
            )  # fmt: skip

    def adjoint(self, sinogram: Array, out: Array) -> None:
        out[...] = 0
        for family in self._families:
            bands, target = self._bands(family), out.T if family.transposed else out
            values = sinogram.reshape(-1)[family.index] * family.scale
            tasks = thread_count() * -(-len(bands) // (thread_count() * _BANDS_PER_TASK))
            ray_kernels.adjoint(*self._variant)(values, family.rays, family.reach, tasks, bands)
            rows = bands[:, self._margin : -self._margin].transpose(0, 2, 1)
            target += rows.reshape(-1, family.shape[1])[: len(target)]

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
        lanes, block = self._lanes, self._lanes * _simd.BLOCK_REGISTERS
        volume = _simd.aligned_zeros((self._sides[0] * self._sides[1], block), self._dtype)
        values = _simd.aligned_zeros((self._size[0] * self._size[1] + 1, block), self._dtype)
        ends = [(*self._places[0], volume), (*self._places[1], values)]
        stack_kernels.shuttle(source.reshape(len(out), -1), *ends[adjoint], True)
        done = 0
        for family in self._families:
            strides = [self._sides[1] * block, block][:: -1 if family.transposed else 1]
            tables = (np.array([family.shape[1], *strides]), family.rays, family.reach, family.room)
            bundles = -(-len(family.rays) // (_BUNDLE * family.shape[1]))
            if not adjoint:
                bundles += -bundles % thread_count()
            stack_kernels.sweep(*self._variant, adjoint)(
                volume, *tables, bundles, -(-family.shape[0] // lanes), values[done:]
            )
            done += len(family.rays)
        stack_kernels.shuttle(out.reshape(len(out), -1), *ends[not adjoint], False)

    def forward_block(self, images: Array, out: Array) -> None:
        """Project as many slices as fit one block."""
        self._through_block(images, out, adjoint=False)

    def adjoint_block(self, sinograms: Array, out: Array) -> None:
        """Back-project as many slices as fit one block."""
        self._through_block(sinograms, out, adjoint=True)

    def matrix(self) -> Any:
        """The operator as a CSR matrix."""
        from scipy import sparse

        def visit(family: _Family, cursor: Array, pixels: Array, weights: Array) -> Array:
            strides = np.array([1, self._shape[1]] if family.transposed else [self._shape[1], 1])
            ray_kernels.entries(*self._variant)(
                family.rays, family.reach, family.scale, np.array(family.shape), strides,
                cursor, pixels, weights,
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
        matrix = sparse.csr_matrix((weights, pixels, starts), shape=shape)
        matrix.sort_indices()
        return matrix

"""Any geometry as a table of rays: one slice, a block of slices, or the sparse matrix."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np

from fastel import _checks
from fastel._checks import Array
from fastel._geometry.planar import Geometry
from fastel._projectors.planar import ray_kernels, stack_kernels
from fastel._projectors.planar.lines import STRIP, Grid
from fastel._projectors.planar.ray_tables import Family, families
from fastel._runtime import simd
from fastel._runtime.threads import thread_count

if TYPE_CHECKING:
    from scipy import sparse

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
            margin = int((1 + family.bend) * self._lanes) + 12
            ray_kernels.sweep(self._variant[0], self._lanes, adjoint)(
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

    def matrix(self) -> sparse.csr_matrix:
        """The operator as a CSR matrix."""
        from scipy import sparse

        def visit(family: Family, cursor: Array, pixels: Array, weights: Array) -> Array:
            ray_kernels.entries(*self._variant)(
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
        matrix = sparse.csr_matrix((weights, pixels, starts), shape=shape)
        matrix.sort_indices()
        return matrix

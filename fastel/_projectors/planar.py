"""The system of a 2D scan, which serves each slice of a stack."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import Geometry
from fastel._projectors import gridding, offset
from fastel._projectors.fbp import Backprojector, filtered, ray_weights
from fastel._projectors.grid import KERNELS, Grid, centred_scan, field_of_view, margin_for, shadows
from fastel._projectors.parallel import ParallelSlice
from fastel._projectors.protocol import (
    Analytic,
    Apodiser,
    Batching,
    Extensible,
    Reducible,
    System,
)
from fastel._projectors.rays import Rays
from fastel._projectors.response import RAY_OVERLAP, Response, scan_spectrum
from fastel._runtime import pool, simd
from fastel._runtime.threads import each, thread_count

if TYPE_CHECKING:
    from scipy import sparse


_CACHED_PIXELS = 2**19  # what a solver's arrays may hold and still stay in cache
_LARGE_ABREAST = 4  # larger slices that are solved side by side, each in memory of its own


@dataclass(eq=False)
class Planar(Analytic, Extensible, Reducible):
    """Rays through square pixels. Its tables are built at first use."""

    geometry: Geometry
    grid: Grid
    kernel: str
    dtype: np.dtype[np.floating]

    def __post_init__(self) -> None:
        self.image_shape = self.grid.shape
        self.data_shape = (self.geometry.n_views, self.geometry.n_detectors)

    @property
    def pixel_size(self) -> float:
        return self.grid.pixel_size

    def forward(self, images: Array) -> Array:
        return self._apply(images, adjoint=False)

    def adjoint(self, data: Array) -> Array:
        return self._apply(data, adjoint=True)

    def subset(self, views: Array) -> Planar:
        return replace(self, geometry=self.geometry._subset(views))

    def matrix(self) -> sparse.csr_array:
        return self._rays.matrix()

    def table_bytes(self) -> int:
        """The memory of the tables and scratch, at most."""
        rays, pixels = self.shape
        cells = self.n_views * sum(self.image_shape)
        return 64 * rays + self.dtype.itemsize * (3 * pixels + 8 * cells)

    @functools.cached_property
    def response(self) -> Response:
        views, side = self.n_views, float(np.mean(self.image_shape))
        bins = self.pixel_size / self.geometry._pixel_size()
        diagonal = RAY_OVERLAP * views * self.pixel_size**2 * bins
        return Response(diagonal, lambda in_plane, _: scan_spectrum(in_plane, views, side), bins)

    @functools.cached_property
    def directions(self) -> Array:
        first = self.geometry._vectors()[:, :2]
        return np.round(np.arctan2(first[:, 0], -first[:, 1]), 6) % (2 * np.pi)

    def fbp(self, data: Array, window: Apodiser) -> Array:
        if move := offset.to_mirror(self.geometry):
            geometry, data = offset.moved(self.geometry, data, move)
            return replace(self, geometry=geometry).fbp(data, window)
        return self._back(filtered(data, self._ray_weights, window, self._back.margin))

    def fbp_in_blocks(self, data: Array, window: Apodiser, images: Array) -> int:
        if offset.to_mirror(self.geometry):
            return 0
        return self._back.in_blocks(data, self._ray_weights, window, images)

    def block_bytes(self, slices: int) -> int:
        return self._back.block_bytes(slices)

    def first_image(self, data: Array, window: Apodiser) -> Array:
        views = filtered(data, self._ray_weights, window, self._quick_back.margin)
        return np.ascontiguousarray(self._quick_back(views))

    @functools.cached_property
    def gridded(self) -> System | None:
        return gridding.cheaper(self.geometry, self.grid, self.kernel, self.dtype)

    @functools.cached_property
    def refined(self) -> System | None:
        return gridding.cheaper(self.geometry, self.grid, self.kernel, self.dtype, refined=True)

    def tiles(self, side: int, corners: Array) -> tuple[Planar, Array] | None:
        if self.geometry._divergent:
            return None
        grid = Grid((side, side), self.pixel_size)
        small = replace(self, geometry=centred_scan(self.geometry, grid), grid=grid)
        return small, shadows(self.geometry, self.grid, corners + (side - 1) / 2)

    def binned(self, factor: int) -> Planar | None:
        rows, columns, bins = (n // factor for n in (*self.image_shape, self.data_shape[1]))
        if not bins:
            return None
        grid = Grid((rows, columns), self.pixel_size * factor)
        return replace(self, geometry=self.geometry._binned(factor), grid=grid)

    def margin_for(self, data: Array) -> int:
        return margin_for(self.geometry, self.grid, data)

    def enlarged(self, margin: int) -> Planar:
        rows, columns = (side + 2 * margin for side in self.image_shape)
        return replace(self, grid=Grid((rows, columns), self.pixel_size)) if margin else self

    def field_of_view(self) -> Array:
        return field_of_view(self.geometry, self.grid).astype(self.dtype)

    @property
    def batching(self) -> Batching:
        scratch = self._block, self._worth_a_block
        if self.geometry._divergent:
            return Batching(self._block, False, *scratch)
        fitting = _CACHED_PIXELS // self.shape[1]
        abreast = thread_count() if fitting else min(thread_count(), _LARGE_ABREAST)
        return Batching(min(max(fitting, abreast), self._block - 1), True, *scratch)

    @functools.cached_property
    def _ray_weights(self) -> Array:
        return ray_weights(self)

    @functools.cached_property
    def _back(self) -> Backprojector:
        return Backprojector(self)

    @functools.cached_property
    def _quick_back(self) -> Backprojector:
        # Its moire is gone in an iteration, and its kernel is compiled already.
        return Backprojector(self, self.kernel)

    @functools.cached_property
    def _rays(self) -> Rays:
        return Rays(self.geometry, self.grid, KERNELS[self.kernel], self.dtype)

    @functools.cached_property
    def _single(self) -> Rays | ParallelSlice:
        if self.geometry._divergent:
            return self._rays
        return ParallelSlice(self.geometry, self.grid, KERNELS[self.kernel], self.dtype)

    @property
    def _block(self) -> int:
        return simd.lanes(self.dtype) * simd.BLOCK_REGISTERS

    @functools.cached_property
    def _worth_a_block(self) -> int:
        """The fewest slices that go as a block, which is then quicker than one by one."""
        if not self.geometry._divergent:
            return self._block
        # A strip's edges cross at the source, where one slice's differences of sums turn negative.
        sources = np.abs(self.geometry._vectors()[:, 1::-1]) / self.pixel_size
        inside = (sources < np.array(self.image_shape) / 2 + 1).all(axis=1).any()
        return 1 if inside and self.kernel == "strip" else self._block * 3 // 8

    def _apply(self, stack: Array, adjoint: bool) -> Array:
        shape = self.image_shape if adjoint else self.data_shape
        out = pool.empty((len(stack), *shape), self.dtype)
        done = 0
        while len(stack) - done >= self._worth_a_block:
            part = slice(done, done := done + self._block)
            project_block = self._rays.adjoint_block if adjoint else self._rays.forward_block
            project_block(stack[part], out[part])

        def project(index: int) -> None:
            (self._single.adjoint if adjoint else self._single.forward)(stack[index], out[index])
            if self.kernel == "strip" and stack[index].min() >= 0:
                # Differences of sums can round to just below zero, which counts must never be.
                np.maximum(out[index], 0, out=out[index])

        # Small slices take a thread each, as long as there is one for every thread.
        rest = range(done, len(stack))
        small = len(rest) > 1 and self.shape[1] <= _CACHED_PIXELS
        abreast = len(rest) - len(rest) % thread_count() if small else 0
        each(project, rest[:abreast])
        for index in rest[abreast:]:
            project(index)
        return out

"""One slice in parallel beam."""

from __future__ import annotations

import threading

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import Geometry
from fastel._projectors.planar import parallel_kernels as kernels
from fastel._projectors.planar.lines import Grid
from fastel._projectors.planar.parallel_tables import Tables
from fastel._runtime import simd
from fastel._runtime.threads import thread_count

_VIEWS_PER_TASK = 12  # which share a band of rows while it is in cache


class ParallelSlice:
    """Projects one slice at a time. Its tables are a few sinograms in size."""

    def __init__(
        self, geometry: Geometry, grid: Grid, kernel: int, dtype: np.dtype[np.floating]
    ) -> None:
        self._kernel, self._dtype = kernel, dtype
        self._block = simd.lanes(dtype) * simd.BLOCK_REGISTERS
        self._tables = Tables(geometry, grid, kernel, dtype)
        self._scratch = threading.local()
        # Rows, columns, first index and row stride of the padded image and of its transpose.
        layout, start = [], 0
        for rows, columns in (grid.shape, grid.shape[::-1]):
            stride = simd.odd_lines(columns + kernels.ROWS + self._block + 4, dtype)
            layout.append((rows, columns, start + stride, stride))
            start += (rows + 1) * stride
        self._layout, self._padded_size = np.array(layout), start

    def _buffer(self, name: str, shape: tuple[int, ...]) -> Array:
        """Scratch that is this thread's own, and whose zeros last from call to call."""
        buffers = vars(self._scratch)
        if name not in buffers:
            buffers[name] = simd.aligned_zeros(shape, self._dtype)
        return buffers[name]

    def forward(self, image: Array, out: Array) -> None:
        tables, threads = self._tables, thread_count()
        padded = self._buffer("padded", (self._padded_size,))
        kernels.pack(image, padded, self._layout)
        tasks = threads * -(-len(tables.views) // (threads * _VIEWS_PER_TASK))
        kernels.forward(self._kernel, self._block)(
            padded, self._layout, tables.views, tables.passes, tables.slots, tables.scale,
            *tables.by_pass, tables.n_upright, tasks, out,
        )  # fmt: skip

    def adjoint(self, sinogram: Array, out: Array) -> None:
        tables = self._tables
        values = self._buffer("values", (len(tables.slots), *tables.phase.shape))
        kernels.spread_views(self._kernel)(
            sinogram, tables.views, tables.passes, tables.slots, tables.scale, values
        )
        back_project = kernels.adjoint(self._kernel, self._block // 2)
        back_project(values, *tables.by_pass, 0, tables.n_upright, False, out)
        if tables.n_upright < len(tables.phase):
            back_project(values, *tables.by_pass, tables.n_upright, len(tables.phase), True, out)

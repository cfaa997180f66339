"""One slice in parallel beam: the tables that `parallel_kernels` run on."""

from __future__ import annotations

import threading

import numpy as np

from fastel import _simd
from fastel._checks import Array
from fastel._geometry import Geometry
from fastel._jit import thread_count
from fastel._projectors import parallel_kernels as kernels
from fastel._projectors.lines import LEAST_SLOPE, STRIP, Grid, in_pixels

_VIEWS_PER_TASK = 12


def _odd_lines(count: int, dtype: np.dtype[np.floating]) -> int:
    """Round up to an odd number of cache lines, so that rows fall into different cache sets."""
    line = 64 // dtype.itemsize
    return (-(-count // line) | 1) * line


class ParallelSlice:
    """Projects one slice at a time. Its tables are a few sinograms in size."""

    def __init__(
        self, geometry: Geometry, grid: Grid, kernel: int, dtype: np.dtype[np.floating]
    ) -> None:
        self._kernel, self._dtype = kernel, dtype
        self._block = _simd.lanes(dtype) * _simd.BLOCK_REGISTERS
        self._scratch = threading.local()
        self._lay_out(grid.shape)

        count = geometry.n_detectors + (kernel == STRIP)  # of rays, or of the edges of bins
        vectors = in_pixels(geometry, grid)
        transposed = np.abs(vectors[:, 0]) > np.abs(vectors[:, 1])
        self._views = np.argsort(transposed, kind="stable")
        upright, vectors = len(vectors) - np.count_nonzero(transposed), vectors[self._views]
        vectors[upright:] = vectors[upright:, [1, 0, 3, 2, 5, 4]]
        ray_x, ray_y, x, y, step_x, step_y = vectors.T
        slope = ray_x / ray_y
        slope[np.abs(slope) < LEAST_SLOPE] = 0
        step = step_x - slope * step_y
        sides = np.repeat(self._layout[:, :2], (upright, len(step) - upright), axis=0)
        start = x - slope * (y - (sides[:, 0] - 1) / 2) - step * ((count - 1) / 2)
        lines = np.column_stack([start, step, slope, sides])

        # The allowance keeps rays that are one pixel apart in one pass despite rounding.
        rays_per_cell = np.minimum(np.ceil((1 - 1e-12) / np.abs(step)), count)
        self._passes = np.zeros(len(step) + 1, np.intp)
        np.cumsum(rays_per_cell.astype(np.intp), out=self._passes[1:])
        self._n_upright, passes = int(self._passes[upright]), int(self._passes[-1])
        reach = int((np.abs(slope) * sides[:, 0] + sides[:, 1]).max())
        self._phase = _simd.aligned_zeros(
            (passes, _odd_lines(reach + self._block + 6, dtype)), dtype
        )
        self._slots = np.empty((1 + (kernel == STRIP), len(step), count), np.uint32)
        by_row = (passes, _odd_lines(max(grid.shape), dtype))
        spread = np.empty((passes, 2), dtype)
        self._tables = (self._phase, spread, np.empty(by_row, np.int32), np.empty(by_row, dtype))
        kernels.tabulate(lines, self._passes, self._slots, *self._tables)

        scale = grid.pixel_size * np.hypot(1, slope)
        self._scale = (scale / step if kernel == STRIP else scale).astype(dtype)

    def _lay_out(self, shape: tuple[int, int]) -> None:
        """Rows, columns, first index and row stride of the padded image and of its transpose."""
        gap = kernels.ROWS + self._block + 4
        layout, start = [], 0
        for rows, columns in (shape, shape[::-1]):
            stride = _odd_lines(columns + gap, self._dtype)
            layout.append((rows, columns, start + stride, stride))
            start += (rows + 1) * stride
        self._layout, self._padded_size = np.array(layout), start

    def _buffer(self, name: str, shape: tuple[int, ...]) -> Array:
        """Scratch that is this thread's own, and whose zeros last from call to call."""
        buffers = vars(self._scratch)
        if name not in buffers:
            buffers[name] = _simd.aligned_zeros(shape, self._dtype)
        return buffers[name]

    def forward(self, image: Array, out: Array) -> None:
        padded = self._buffer("padded", (self._padded_size,))
        kernels.pack(image, padded, self._layout)
        threads = thread_count()
        tasks = threads * -(-len(self._views) // (threads * _VIEWS_PER_TASK))
        kernels.forward(self._kernel, self._block)(
            padded, self._layout, self._views, self._passes, self._slots, self._scale,
            *self._tables, self._n_upright, tasks, out,
        )  # fmt: skip

    def adjoint(self, sinogram: Array, out: Array) -> None:
        values = self._buffer("values", (len(self._slots), *self._phase.shape))
        kernels.spread_views(self._kernel)(
            sinogram, self._views, self._passes, self._slots, self._scale, values
        )
        back_project = kernels.adjoint(self._kernel, self._block // 2)
        tables = (values, *self._tables)
        back_project(*tables, 0, self._n_upright, False, out)
        if self._n_upright < len(self._phase):
            back_project(*tables, self._n_upright, len(self._phase), True, out)

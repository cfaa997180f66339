"""One slice in parallel beam: the tables that `parallel_kernels` run on."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np

from fastel import _simd
from fastel._checks import Array
from fastel._geometry import Geometry
from fastel._jit import thread_count
from fastel._projectors import parallel_kernels as kernels
from fastel._projectors.lines import MIN_SPREAD, STRIP, Grid, trace

_VIEWS_PER_TASK = 12


def _odd_lines(count: int, dtype: np.dtype[Any]) -> int:
    """Round up to an odd number of cache lines, so that rows fall into different cache sets."""
    line = 64 // dtype.itemsize
    return (-(-count // line) | 1) * line


def _rank_in_cell(cell: Array) -> Array:
    """How many earlier rays of the view lie in the same cell."""
    index = np.arange(cell.shape[1], dtype=np.int32)
    starts = np.where(np.diff(cell, axis=1, prepend=-1) != 0, index, 0)
    return index - np.maximum.accumulate(starts, axis=1)


class ParallelSlice:
    """Projects one slice at a time. Its tables are a few sinograms in size."""

    def __init__(self, geometry: Geometry, grid: Grid, kernel: int, dtype: np.dtype[Any]) -> None:
        self._kernel, self._dtype = kernel, dtype
        self._block = _simd.lanes(dtype) * _simd.BLOCK_REGISTERS
        self._scratch = threading.local()
        self._lay_out(grid.shape)

        bins = np.arange(geometry.n_detectors + (kernel == STRIP)) - 0.5 * (kernel == STRIP)
        lines = trace(geometry, grid, bins)
        self._views = np.argsort(lines.transposed[:, 0], kind="stable")
        axis = lines.transposed[self._views, 0].astype(np.intp)
        position, slope = lines.position[self._views], lines.slope[self._views]
        rows, columns = self._layout[axis, :1], self._layout[axis, 1:2]

        offset = -slope * (np.minimum(np.arange(max(grid.shape)), rows - 1) - (rows - 1) / 2)
        shift = np.floor(offset)
        row_phase = (offset - shift).astype(dtype)
        lowest = shift.min(axis=1, keepdims=True)
        shift = (shift - lowest).astype(np.int32)

        # The nudge keeps rays that are one pixel apart in separate cells despite rounding.
        whole = np.floor(position + 1e-12)
        cell = whole - (lowest - 1)
        reach = shift.max(axis=1, keepdims=True) + columns + 2
        cells = _odd_lines(int(reach.max()) + self._block + 2, dtype)
        inside = (cell >= 0) & (cell < reach)
        # Rays that miss the image go to spare cells, which no pixel meets.
        cell = np.where(inside, cell, np.where(cell < 0, cells - 1, cells - 2)).astype(np.int32)
        rank = np.where(inside, _rank_in_cell(cell), 0)
        counts = rank.max(axis=1) + 1
        self._passes = np.concatenate([[0], np.cumsum(counts)])
        self._n_upright = int(counts[axis == 0].sum())
        slots = [rank * cells + cell, cell] if kernel == STRIP else [rank * cells + cell]
        self._slots = np.stack(slots).astype(np.uint32)

        self._phase = _simd.aligned_zeros((int(self._passes[-1]), cells), dtype)
        flat = self._passes[:-1, None] * cells + self._slots[0]
        self._phase.reshape(-1)[flat] = np.where(inside, position - whole, 0)
        spread = np.repeat(np.maximum(np.abs(slope[:, 0]), MIN_SPREAD), counts)
        self._spread = np.stack([spread, 1 / spread], axis=1).astype(dtype)
        self._by_pass = tuple(np.repeat(table, counts, axis=0) for table in (shift, row_phase))
        self._by_row = tuple(table.T.copy() for table in self._by_pass)

        scale = grid.pixel_size * np.hypot(1, slope[:, 0])
        if kernel == STRIP:
            scale *= geometry.n_detectors / (position[:, -1] - position[:, 0])
            # An edge left of the image has no mass before it, like cell 0, which holds none.
            self._slots[1][self._slots[1] == cells - 1] = 0
        self._scale = scale.astype(dtype)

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
            self._phase, self._spread, *self._by_pass, self._n_upright, tasks, out,
        )  # fmt: skip

    def adjoint(self, sinogram: Array, out: Array) -> None:
        values = self._buffer("values", (len(self._slots), *self._phase.shape))
        kernels.spread_views(self._kernel)(
            sinogram, self._views, self._passes, self._slots, self._scale, values
        )
        back_project = kernels.adjoint(self._kernel, self._block // 2)
        tables = (values, self._phase, self._spread, *self._by_row)
        back_project(*tables, 0, self._n_upright, False, out)
        if self._n_upright < len(self._phase):
            back_project(*tables, self._n_upright, len(self._phase), True, out)

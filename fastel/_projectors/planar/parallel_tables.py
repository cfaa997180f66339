"""A parallel-beam scan as the cells, passes and shifts that `parallel_kernels` describes."""

from __future__ import annotations

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import Geometry
from fastel._projectors.planar.lines import LEAST_SLOPE, MIN_SPREAD, STRIP, Grid, in_pixels
from fastel._runtime import simd
from fastel._runtime.jit import Worker, parallel, split

_SWAP = np.array([1, 0, 3, 2, 5, 4])  # x and y


@parallel
def _tabulate(
    worker: Worker,
    lines: Array,
    passes: Array,
    slots: Array,
    phase: Array,
    spread: Array,
    used: Array,
    shift: Array,
    row_phase: Array,
) -> None:
    """Fill the tables from each view's first position, step, slope, rows and columns.

    A ray's slot is its place in its view's passes. For the edges of bins, it has its cell too.
    ``used`` bounds the cells that hold rays, as the image may reach beyond the detector.
    """
    count, cells = slots.shape[2], phase.shape[1]
    for view in split(worker, len(lines)):
        start, step, slope = lines[view, 0], lines[view, 1], lines[view, 2]
        first, last, middle = passes[view], passes[view + 1], (lines[view, 3] - 1) / 2
        lowest = np.floor(-abs(slope) * middle)
        one_end, other_end = start - lowest + 1, start + (count - 1) * step - lowest + 1
        for p in range(first, last):
            used[p, 0] = min(max(min(one_end, other_end) - 1, 0.0), cells - 1.0)
            used[p, 1] = min(max(max(one_end, other_end) + 2, 0.0), cells - 1.0)
            spread[p, 0] = max(abs(slope), MIN_SPREAD)
            spread[p, 1] = 1 / spread[p, 0]
            for row in range(shift.shape[1]):
                offset = slope * (middle - row)
                shift[p, row] = np.floor(offset) - lowest
                row_phase[p, row] = offset - np.floor(offset)
        reach = np.floor(abs(slope) * middle) - lowest + lines[view, 4] + 2
        whole, rank = -np.inf, 0
        for i in range(count):
            k = i if step > 0 else count - 1 - i
            position, rank = start + k * step, rank + 1
            if position >= whole + 1 or rank == last - first:
                whole, rank = max(np.floor(position), whole + 1), 0
            cell = whole - lowest + 1
            # Rays that miss the image go to a spare cell, which no pixel meets.
            slot = cells - 1
            if 0 <= cell < reach:
                slot = rank * cells + np.int64(cell)
                phase[first + rank, np.int64(cell)] = position - whole
            slots[-1, view, k] = min(max(cell, 0.0), cells - 1.0)
            slots[0, view, k] = slot


class Tables:
    """The views that step along rows come first, and each kind is in order of slope."""

    def __init__(
        self, geometry: Geometry, grid: Grid, kernel: int, dtype: np.dtype[np.floating]
    ) -> None:
        edges = kernel == STRIP
        count = geometry.n_detectors + edges
        vectors = in_pixels(geometry, grid)
        transposed = np.abs(vectors[:, :1]) > np.abs(vectors[:, 1:2])
        ray_x, ray_y, x, y, step_x, step_y = np.where(transposed, vectors[:, _SWAP], vectors).T
        rows, columns = np.where(transposed, grid.shape[::-1], grid.shape).T
        slope = ray_x / ray_y
        slope[np.abs(slope) < LEAST_SLOPE] = 0
        step = step_x - slope * step_y
        start = x - slope * (y - (rows - 1) / 2) - step * ((count - 1) / 2)
        scale = grid.pixel_size * np.hypot(1, slope)
        # The allowance keeps rays that are one pixel apart in one pass despite rounding.
        rays_per_cell = np.minimum(np.ceil((1 - 1e-12) / np.abs(step)), count).astype(np.intp)

        self.views = np.lexsort((slope, transposed[:, 0]))
        self.scale = (scale / step if edges else scale)[self.views].astype(dtype)
        self.passes = np.concatenate([[0], rays_per_cell[self.views].cumsum()])
        self.n_upright = int(self.passes[-1 - np.count_nonzero(transposed)])
        self.slots = np.empty((1 + edges, len(step), count), np.uint32)

        passes, block = int(self.passes[-1]), simd.lanes(dtype) * simd.BLOCK_REGISTERS
        cells = int((np.abs(slope) * rows + columns).max()) + block + 6
        self.phase = simd.aligned_zeros((passes, simd.odd_lines(cells, dtype)), dtype)
        spread, used = np.empty((passes, 2), dtype), np.empty((passes, 2), np.intp)
        shift = np.empty((passes, simd.odd_lines(max(grid.shape), dtype)), np.int32)
        self.by_pass = (self.phase, spread, used, shift, np.empty(shift.shape, dtype))
        lines = np.array([start, step, slope, rows, columns]).T[self.views]
        _tabulate(np.ascontiguousarray(lines), self.passes, self.slots, *self.by_pass)

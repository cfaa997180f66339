"""One slice in parallel beam: the weights of `reference`, without a gather or a scatter.

Within a view all rays have one slope, so in row ``r`` a ray sits at ``P - o[r]``. Split both terms
into a whole part and a phase: ``P = cell + phase`` and ``o[r] = shift[r] + row_phase[r]``. The ray
then lies ``d = phase - row_phase[r]``, less than one pixel, from pixel ``cell - shift[r]``, and
touches only that pixel and the neighbour on the side of ``d``. With rays stored by cell, adjacent
cells meet adjacent pixels, and both directions run on plain vector loads.

A *pass* holds at most one ray per cell; a view whose rays are denser than pixels takes several.
The strip kernel traces the edges of bins instead, and finds the image's mass to the left of each.
"""

from __future__ import annotations

import functools
import threading
from typing import Any

import numpy as np

from fastel._checks import Array
from fastel._geometry.planar import Geometry
from fastel._projectors.grid import LEAST_SLOPE, LINEAR, MIN_SPREAD, SIDDON, STRIP, Grid, in_pixels
from fastel._runtime import simd
from fastel._runtime import simd as v
from fastel._runtime.jit import Kernel, Worker, inline, parallel, split
from fastel._runtime.threads import thread_count

ROWS = 16
"""Rows that are summed in registers before a sum goes back to memory."""
_PASSES = 48  # whose cells stay in the first cache while a band's rows read them


@inline
def _neighbour_share(kernel: int, distance: Any, spread: Any, inverse: Any) -> Any:
    """What the neighbour takes of a ray ``distance`` pixels off, which covers ``spread`` pixels."""
    if kernel == LINEAR:
        return distance
    beyond = distance - 0.5
    share = v.saturate(v.fma(beyond, inverse, 0.5))
    if kernel == SIDDON:
        return share
    return share * v.fma(0.5 - 0.5 * share, spread, beyond)  # its integral


@parallel(balance=True)
def pack(worker: Worker, image: Array, padded: Array, layout: Array) -> None:
    """Copy the image and its transpose between the zeros of ``padded``."""
    rows, columns = image.shape
    lanes = v.width(image)
    for band in split(worker, (rows + lanes - 1) // lanes):
        top = band * lanes
        for row in range(top, min(top + lanes, rows)):
            for column in range(0, columns, lanes):
                values = v.load_some(image, row * columns + column, columns - column)
                v.store(padded, layout[0, 2] + row * layout[0, 3] + column, values)
        downwards = v.minimum(v.iota(image), rows - top - 1) * columns
        for column in range(columns):
            values = v.gather(image, top * columns + column, downwards)
            v.store_some(padded, layout[1, 2] + column * layout[1, 3] + top, values, rows - top)


@functools.cache
def forward(kernel: int, block: int) -> Kernel:
    """The kernel that projects a packed image; ``block`` is the number of lanes in a block."""

    @parallel(balance=True)
    def project(
        worker: Worker,
        padded: Array,
        layout: Array,
        views: Array,
        passes: Array,
        slots: Array,
        scale: Array,
        phase: Array,
        spread: Array,
        used: Array,
        shift: Array,
        row_phase: Array,
        n_upright: int,
        tasks: int,
        out: Array,
    ) -> None:
        cells = phase.shape[1]
        for task in split(worker, tasks):
            first = task * len(views) // tasks
            last = (task + 1) * len(views) // tasks
            size = (passes[last] - passes[first]) * cells
            sums = np.zeros(2 * size if kernel == STRIP else size, padded.dtype)
            for top in range(0, shift.shape[1], ROWS):
                for p in range(passes[first], passes[last]):
                    axis = 0 if p < n_upright else 1
                    bottom = min(top + ROWS, layout[axis, 0])
                    if bottom <= top:
                        continue
                    stride = layout[axis, 3]
                    low = min(shift[p, top], shift[p, bottom - 1])
                    high = max(shift[p, top], shift[p, bottom - 1]) + layout[axis, 1] + 2
                    width, inverse = spread[p, 0], spread[p, 1]
                    for cell in range(max(low, used[p, 0]), min(high, used[p, 1]), block):
                        at = (p - passes[first]) * cells + cell
                        ray_phase = v.load_block(phase, p * cells + cell)
                        total, mass = v.zeros_block(padded), v.zeros_block(padded)
                        start = layout[axis, 2] + top * stride + cell - 1
                        row, stop = np.uint64(top), start + (bottom - top) * stride
                        while start < stop:  # LLVM would unroll a `for`, and run out of registers
                            pixel = start - shift[p, row]
                            d = ray_phase - row_phase[p, row]
                            start, row = start + stride, row + np.uint64(1)
                            left = v.load_block(padded, pixel - 1)
                            right = v.load_block(padded, pixel + 1)
                            own, other = v.between(left, right), v.by_sign(d, left, right)
                            share = _neighbour_share(kernel, v.absolute(d), width, inverse)
                            if kernel == STRIP:
                                mass += own
                                total += v.fma(v.copysign(share, d), other - own, own * d)
                            else:
                                total += v.fma(share, other - own, own)
                        v.store(sums, at, v.load_block(sums, at) + total)
                        if kernel == STRIP:
                            v.store(sums, size + at, v.load_block(sums, size + at) + mass)
            for index in range(first, last):
                start = (passes[index] - passes[first]) * cells
                view, factor = views[index], scale[index]
                if kernel != STRIP:
                    for k in range(out.shape[1]):
                        out[view, k] = factor * sums[np.uint64(start + slots[0, index, k])]
                    continue
                before, running = np.empty(cells), 0.0
                for cell in range(cells):
                    here = sums[np.uint64(size + start + cell)]
                    before[cell] = running + 0.5 * here
                    running += here
                previous = 0.0
                for k in range(out.shape[1] + 1):
                    edge = before[slots[1, index, k]] + sums[np.uint64(start + slots[0, index, k])]
                    if k > 0:
                        out[view, k - 1] = factor * (edge - previous)
                    previous = edge

    return project


@functools.cache
def spread_views(kernel: int) -> Kernel:
    """The kernel that sorts a sinogram into cells. Cells without a ray keep their zero."""

    @parallel(balance=True)
    def spread(
        worker: Worker,
        sinogram: Array,
        views: Array,
        passes: Array,
        slots: Array,
        scale: Array,
        values: Array,
    ) -> None:
        bins, cells = sinogram.shape[1], values.shape[2]
        flat = values.flat
        for index in split(worker, len(views)):
            p, view, factor = passes[index], views[index], scale[index]
            start = p * cells
            if kernel != STRIP:
                for k in range(bins):
                    flat[start + slots[0, index, k]] = factor * sinogram[view, k]
                continue
            steps = np.zeros(cells)
            previous = 0.0
            for k in range(bins + 1):
                value = factor * np.float64(sinogram[view, k]) if k < bins else 0.0
                flat[start + slots[0, index, k]] = previous - value
                steps[slots[1, index, k]] += previous - value
                previous = value
            running = 0.0
            for back in range(cells):
                cell = np.uint64(cells - 1 - back)
                values[1, p, cell] = running + 0.5 * steps[cell]
                running += steps[cell]

    return spread


@inline
def _misses(used: Array, shift: Array, p: int, top: int, column: int, block: int) -> bool:
    """Whether no ray of a pass meets the tile that starts at this pixel."""
    return not used[p, 0] - block - ROWS < column + shift[p, top] < used[p, 1] + ROWS


@functools.cache
def adjoint(kernel: int, block: int) -> Kernel:
    """The kernel that back-projects the passes of one axis. A task owns a band of rows.

    It keeps three sums, so it works on pairs of registers; ``block`` is the lanes in a pair.
    """

    @parallel(balance=True)
    def back_project(
        worker: Worker,
        values: Array,
        phase: Array,
        spread: Array,
        used: Array,
        shift: Array,
        row_phase: Array,
        first: int,
        last: int,
        transposed: bool,
        out: Array,
    ) -> None:
        rows, columns = (out.shape[1], out.shape[0]) if transposed else out.shape
        cells, lanes = phase.shape[1], v.width(out)
        # A band's part of the tables, turned so that the inner loop reads it in order.
        starts, phases = np.empty(ROWS * _PASSES, np.intp), np.zeros(ROWS * _PASSES, out.dtype)
        width = (columns + 2 + block - 1) // block * block
        for band in split(worker, (rows + ROWS - 1) // ROWS):
            top = band * ROWS
            count = min(ROWS, rows - top)
            # What each pixel gets, the part that it hands on, and that part signed by its side.
            plane = ROWS * width
            sums = np.zeros(3 * plane + 2, out.dtype)
            for begin in range(first, last, _PASSES):
                end = min(begin + _PASSES, last)
                for k in range(begin, end):
                    for line in range(count):
                        starts[line * _PASSES + k - begin] = k * cells + shift[k, top + line]
                        phases[line * _PASSES + k - begin] = row_phase[k, top + line]
                for column in range(0, width, block):
                    low, high = begin, end
                    while low < high and _misses(used, shift, low, top, column, block):
                        low += 1
                    while low < high and _misses(used, shift, high - 1, top, column, block):
                        high -= 1
                    for line in range(count):
                        at = line * width + column
                        whole = v.load_pair(sums, at)
                        handed = v.load_pair(sums, plane + at)
                        signed = v.load_pair(sums, 2 * plane + at)
                        p, entry = np.uint64(low), np.uint64(line * _PASSES + low - begin)
                        while p != np.uint64(high):  # not a `for`, as in `forward`
                            cell = column + starts[entry]
                            value = v.load_pair(values, cell)
                            d = v.load_pair(phase, cell) - phases[entry]
                            distance = v.absolute(d)
                            share = _neighbour_share(kernel, distance, spread[p, 0], spread[p, 1])
                            sided = d if kernel == LINEAR else v.copysign(share, d)
                            if kernel == STRIP:
                                whole += v.fma(value, d, v.load_pair(values, phase.size + cell))
                                share, sided = sided, share
                            else:
                                whole += value
                            handed = v.fma(value, share, handed)
                            signed = v.fma(value, sided, signed)
                            p, entry = p + np.uint64(1), entry + np.uint64(1)
                        v.store(sums, at, whole)
                        v.store(sums, plane + at, handed)
                        v.store(sums, 2 * plane + at, signed)
            for line in range(count):
                for column in range(0, columns, lanes):
                    at = line * width + column
                    from_left = v.load(sums, plane + at) + v.load(sums, 2 * plane + at)
                    from_right = v.load(sums, plane + at + 2) - v.load(sums, 2 * plane + at + 2)
                    kept = v.load(sums, at + 1) - v.load(sums, plane + at + 1)
                    pixels = v.fma(from_left + from_right, 0.5, kept)
                    v.store(sums, at, pixels)
                    if not transposed:
                        v.store_some(out, (top + line) * columns + column, pixels, columns - column)
            for line in range(0, count if transposed else 0, lanes):
                for column in range(columns):
                    at = column * rows + top + line
                    pixels = v.gather(sums, line * width + column, v.iota(out) * width)
                    v.store_some(out, at, v.load_some(out, at, count - line) + pixels, count - line)

    return back_project


# The scan as cells, passes and shifts.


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
            stride = simd.odd_lines(columns + ROWS + self._block + 4, dtype)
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
        pack(image, padded, self._layout)
        tasks = threads * -(-len(tables.views) // (threads * _VIEWS_PER_TASK))
        forward(self._kernel, self._block)(
            padded, self._layout, tables.views, tables.passes, tables.slots, tables.scale,
            *tables.by_pass, tables.n_upright, tasks, out,
        )  # fmt: skip

    def adjoint(self, sinogram: Array, out: Array) -> None:
        tables = self._tables
        values = self._buffer("values", (len(tables.slots), *tables.phase.shape))
        spread_views(self._kernel)(
            sinogram, tables.views, tables.passes, tables.slots, tables.scale, values
        )
        back_project = adjoint(self._kernel, self._block // 2)
        back_project(values, *tables.by_pass, 0, tables.n_upright, False, out)
        if tables.n_upright < len(tables.phase):
            back_project(values, *tables.by_pass, tables.n_upright, len(tables.phase), True, out)

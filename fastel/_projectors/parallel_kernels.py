"""Parallel-beam kernels that need no gather, scatter or permutation.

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
from typing import Any

import numpy as np

from fastel import _simd as v
from fastel._checks import Array
from fastel._jit import Worker, inline, parallel, split
from fastel._projectors.lines import LINEAR, SIDDON, STRIP

ROWS = 16
"""Rows that are summed in registers before a sum goes back to memory."""
_PASSES = 48


@inline
def _neighbour_share(kernel: int, distance: Any, spread: Any, inverse: Any) -> Any:
    """What the neighbour takes of a ray ``distance`` pixels off, which covers ``spread`` pixels."""
    if kernel == LINEAR:
        return distance
    beyond = distance - 0.5
    share = v.minimum(v.maximum(v.fma(beyond, inverse, 0.5), 0.0), 1.0)
    if kernel == SIDDON:
        return share
    return share * v.fma(0.5 - 0.5 * share, spread, beyond)  # its integral


@parallel
def pack(worker: Worker, image: Array, padded: Array, layout: Array) -> None:
    """Copy the image and its transpose between the zeros of ``padded``."""
    rows, columns = image.shape
    for band in split(worker, (rows + ROWS - 1) // ROWS):
        first = band * ROWS
        count = min(ROWS, rows - first)
        for row in range(first, first + count):
            start = np.uint64(layout[0, 2] + row * layout[0, 3])
            for column in range(columns):
                padded[start + np.uint64(column)] = image[row, column]
        lanes, downwards = v.width(image), v.iota(image) * columns
        whole = count // lanes * lanes
        for column in range(columns):
            at = layout[1, 2] + column * layout[1, 3] + first
            for row in range(0, whole, lanes):
                v.store(
                    padded, at + row, v.gather(image, (first + row) * columns + column, downwards)
                )
        for row in range(first + whole, first + count):
            for column in range(columns):
                padded[np.uint64(layout[1, 2] + column * layout[1, 3] + row)] = image[row, column]


@functools.cache
def forward(kernel: int, block: int) -> Any:
    """The kernel that projects a packed image; ``block`` is the number of lanes in a block."""

    @parallel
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
                    for cell in range(low, high, block):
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
            before = np.empty(cells if kernel == STRIP else 0)
            for index in range(first, last):
                start = (passes[index] - passes[first]) * cells
                view, factor = views[index], scale[index]
                if kernel != STRIP:
                    for k in range(out.shape[1]):
                        out[view, k] = factor * sums[np.uint64(start + slots[0, index, k])]
                    continue
                running = 0.0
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
def spread_views(kernel: int) -> Any:
    """The kernel that sorts a sinogram into cells. Cells without a ray keep their zero."""

    @parallel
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
        flat = values.reshape(-1)
        for index in split(worker, len(views)):
            p, view, factor = passes[index], views[index], scale[index]
            start = p * cells
            if kernel != STRIP:
                for k in range(bins):
                    flat[np.uint64(start + slots[0, index, k])] = factor * sinogram[view, k]
                continue
            steps = np.zeros(cells)
            previous = 0.0
            for k in range(bins + 1):
                value = factor * np.float64(sinogram[view, k]) if k < bins else 0.0
                flat[np.uint64(start + slots[0, index, k])] = previous - value
                steps[slots[1, index, k]] += previous - value
                previous = value
            running = 0.0
            for back in range(cells):
                cell = np.uint64(cells - 1 - back)
                values[1, p, cell] = running + 0.5 * steps[cell]
                running += steps[cell]

    return spread


@functools.cache
def adjoint(kernel: int, block: int) -> Any:
    """The kernel that back-projects the passes of one axis. A task owns a band of rows.

    It keeps three sums, so it works on pairs of registers; ``block`` is the lanes in a pair.
    """

    @parallel
    def back_project(
        worker: Worker,
        values: Array,
        phase: Array,
        spread: Array,
        shift: Array,
        row_phase: Array,
        first: int,
        last: int,
        transposed: bool,
        out: Array,
    ) -> None:
        rows, columns = (out.shape[1], out.shape[0]) if transposed else out.shape
        cells = phase.shape[1]
        width = (columns + 2 + block - 1) // block * block
        for band in split(worker, (rows + ROWS - 1) // ROWS):
            top = band * ROWS
            count = min(ROWS, rows - top)
            # What each pixel gets, the part that it hands on, and that part signed by its side.
            sums = np.zeros((3, ROWS, width), out.dtype)
            plane = ROWS * width
            for begin in range(first, last, _PASSES):
                end = min(begin + _PASSES, last)
                for column in range(0, width, block):
                    for line in range(count):
                        row, at = np.uint64(top + line), line * width + column
                        whole = v.load_pair(sums, at)
                        handed = v.load_pair(sums, plane + at)
                        signed = v.load_pair(sums, 2 * plane + at)
                        p, start = np.uint64(begin), begin * cells + column
                        while start < end * cells:  # not a `for`, as in `forward`
                            cell = start + shift[row, p]
                            value = v.load_pair(values, cell)
                            d = v.load_pair(phase, cell) - row_phase[row, p]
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
                            p, start = p + np.uint64(1), start + cells
                        v.store(sums, at, whole)
                        v.store(sums, plane + at, handed)
                        v.store(sums, 2 * plane + at, signed)
            half = out.dtype.type(0.5)
            for line in range(count):
                for c in range(columns):
                    from_left = sums[1, line, c] + sums[2, line, c]
                    from_right = sums[1, line, c + 2] - sums[2, line, c + 2]
                    kept = sums[0, line, c + 1] - sums[1, line, c + 1]
                    sums[0, line, c] = kept + half * (from_left + from_right)
                if not transposed:
                    for c in range(columns):
                        out[top + line, c] = sums[0, line, c]
            if transposed:
                lanes, downwards = v.width(out), v.iota(out) * width
                even = count // lanes * lanes
                for c in range(columns):
                    for line in range(0, even, lanes):
                        at = c * rows + top + line
                        v.store(
                            out, at, v.load(out, at) + v.gather(sums, line * width + c, downwards)
                        )
                for line in range(even, count):
                    for c in range(columns):
                        out[c, top + line] += sums[0, line, c]

    return back_project
